"""The two-regime GARCH models, against MSGARCH 2.51 and statsmodels where those have them."""

import numpy as np
import pytest
from scipy import optimize, stats

from tests.support.daily import SP500_START, daily
from tickvol_kernels import ConvergenceWarning, fit, run_filter, run_forecast, simulate, smooth
from tickvol_kernels.estimation.regimes import Sample, likelihood_and_gradient
from tickvol_kernels.models.regimes import NAMES


def regimes(*values):
    return dict(zip(NAMES, values, strict=False))


USUAL = regimes(0.02, 0.03, 0.93, 0.3, 0.12, 0.8, 0.99, 0.96)
SMI = regimes(
    *(0.021631876, 0.087024443, 0.881493722, 0.020659832, 0.005396009, 0.994040729),
    *(0.978348087, 1 - 0.998703302),
)
BOTH = pytest.mark.parametrize("model", ["ms-garch", "ms-garch-gray"])


@pytest.fixture(scope="module")
def sp500(real_data):
    return daily(real_data, "sp500_1980_1987")


# The log-likelihood; row 1,000's probability, filtered and smoothed; the last row's; and the next variance.
@pytest.mark.parametrize(
    ("model", "values", "expected"),
    [
        ("ms-garch", USUAL, (-2734.851118, 0.029278, 0.005010, 0.170556, 2.193017)),
        ("ms-garch", USUAL | {"nu": 7}, (-2699.473380, 0.039147, 0.008762, 0.198603, 2.207242)),
        ("ms-garch-gray", USUAL, (-2783.222391, 0.082092, 0.039231, 0.220885, 2.354181)),
        (
            "ms-garch",
            regimes(0.7, 0, 0, 6, 0, 0, 0.99, 0.9) | {"start": 0},
            (-2768.413824, 0.010000, 0.002001, 0.222461, 1.802350),
        ),
    ],
)
def test_the_filter_and_smoother_give_their_reference_values(sp500, model, values, expected):
    found, smoothed = (run(sp500, model, SP500_START | values) for run in (run_filter, smooth))
    filtered, later = (each.extra["turbulent_probability"] for each in (found, smoothed))
    figures = found.log_likelihood.sum(), filtered[999], later[999], filtered[-1]
    assert (*figures, found.extra["next_variance"][-1]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("shocks", "expected"), [({}, -2734.376458), ({"nu": 7}, -2699.092530)])
def test_from_the_start_of_msgarch_the_likelihood_is_its_own(sp500, shocks, expected):
    found = run_filter(sp500, "ms-garch", USUAL | shocks, skip_first=True)
    assert found.log_likelihood.sum() == pytest.approx(expected, abs=1e-6)


@BOTH
def test_identical_regimes_are_plain_garch(sp500, model):
    found = run_filter(sp500, model, regimes(*[0.05, 0.09, 0.87] * 2, 0.9, 0.6) | SP500_START)
    assert found.log_likelihood.sum() == pytest.approx(-2771.371060, abs=1e-6)


def test_the_published_fit_to_the_swiss_index_is_reproduced(real_data):
    returns = daily(real_data, "smi_1990_2000")
    found = run_filter(returns, "ms-garch", SMI, skip_first=True)
    assert found.log_likelihood.sum() == pytest.approx(-3389.29624, abs=1e-5)
    assert np.sqrt(found.predicted_variance[1999]) == pytest.approx(2.1321726, abs=1e-6)
    assert 1 - found.extra["turbulent_probability"][1999] == pytest.approx(0.9797032, abs=1e-6)
    assert np.sqrt(found.extra["next_variance"][-1]) == pytest.approx(1.0304257, abs=1e-6)
    with pytest.warns(ConvergenceWarning) as doubts:
        fitted = fit(returns, "ms-garch", shocks="normal", start="long-run", skip_first=True)
    assert any("turbulent regime lasts only 1.0 steps" in str(each.message) for each in doubts)
    assert fitted.log_likelihood == pytest.approx(-3389.29624, abs=0.01)
    assert {name: fitted.values[name] for name in SMI} == pytest.approx(SMI, abs=2e-3)


def test_the_default_fit_finds_lasting_regimes_in_any_unit(sp500):
    found = fit(sp500 / 100, "ms-garch")
    assert found.log_likelihood - len(sp500) * np.log(100) == pytest.approx(-2682.1, abs=0.05)
    assert (found.values["p11"], found.values["p22"]) == pytest.approx((0.995, 0.973), abs=1e-3)
    assert found.converged
    held = fit(sp500 / 100, "ms-garch", fixed={"beta2": found.values["beta2"]}, starts=5)
    assert held.log_likelihood == pytest.approx(found.log_likelihood, abs=0.02)


def test_with_normal_shocks_the_second_regime_is_a_bin_for_outliers_and_the_fit_says_so(sp500):
    with pytest.warns(ConvergenceWarning):
        found = fit(sp500, "ms-garch", shocks="normal")
    assert found.log_likelihood == pytest.approx(-2693.9, abs=0.1)
    assert found.values["p22"] == pytest.approx(0.26, abs=0.02)
    assert any("marks no period" in each for each in found.warnings)


@pytest.mark.parametrize(("gray", "start", "skipped"), [(False, 1.0, 0), (True, 0.0, 1)])
def test_the_searchs_gradient_is_the_likelihoods(gray, start, skipped):
    sample = Sample(simulate("ms-garch", USUAL, 200).returns ** 2, gray, start, skipped)
    at = np.array([*USUAL.values(), 7])
    numerical = optimize.approx_fprime(at, lambda each: likelihood_and_gradient(sample, each)[0], 1e-8)
    assert likelihood_and_gradient(sample, at)[1] == pytest.approx(numerical, rel=1e-4, abs=1e-3)


@BOTH
def test_on_its_own_simulation_the_filter_is_calibrated(model):
    values = USUAL | {"nu": 7, "mean": 0.2}
    drawn = simulate(model, values, 40_000, seed=1)
    found, turbulent = run_filter(drawn.returns, model, values), drawn.extra["regime"] == 2
    assert stats.kstest(found.extra["normal_score"], "norm").pvalue > 0.01
    for likely in (found.extra["turbulent_probability"] > 0.5, found.extra["turbulent_probability"] < 0.5):
        assert turbulent[likely].mean() == pytest.approx(
            found.extra["turbulent_probability"][likely].mean(), abs=0.04
        )


def test_the_closed_form_forecast_is_the_variance_of_simulated_futures():
    values = USUAL | {"start": 4.0}
    ahead = run_forecast([0.0], "ms-garch", values | {"p11": 0.9}, horizon=30, paths=100)
    first = run_filter([0.0], "ms-garch", values | {"p11": 0.9})
    simulated = first._forecast(30, 20_000, np.random.default_rng(0))
    assert ahead.variance[0] == pytest.approx(first.extra["next_variance"][0])
    log_normal = np.exp(simulated.log_variance + simulated.log_variance_sd**2 / 2)  # Close to the mean of h.
    assert ahead.variance == pytest.approx(log_normal.cumsum(), rel=0.03)
