"""The GARCH models beyond order (1,1) `garch`, `gjr` and `egarch`, against figures from other programs."""

import numpy as np
import pytest
from arch import univariate as arch

from tests.support.daily import SP500_START, daily
from tickvol_kernels import fit, run_filter, run_forecast, simulate


def plain(omega, alpha, beta, **more):
    return {"omega": omega, "alpha": alpha, "beta": beta, **more}


def to(omega, alpha, **more):
    return {"omega_to": omega, "alpha_to": alpha, **more}


# On the S&P 500: the model, its parameters, the log-likelihood and the next variance.
REFERENCES = [
    ("garch", plain(0.05, 0.09, 0.87), -2771.371060, 2.070885),
    ("tgarch", plain(0.04, 0.05, 0.89, gamma=0.07), -2764.033400, 1.742044),
    ("aparch", plain(0.04, 0.08, 0.89, gamma=0.35, delta=1.4), -2753.916920, 1.940184),
    ("agarch", plain(0.04, 0.09, 0.87, gamma=0.3), -2757.484259, 2.036841),
    ("ngarch", plain(0.05, 0.08, 0.86, gamma=0.5), -2753.646708, 2.006667),
    # Higgins and Bera's nonlinear ARCH.
    ("aparch", plain(0.7 * 1.1**0.7, 0.2, 0, alpha2=0.1, gamma=0, delta=1.4), -2857.358462, 0.912401),
    ("sign-garch", plain(0.06, 0.12, 0.9) | to(0.04, 0.04, beta_to=0.86), -2753.332902, 2.116715),
    ("st-garch", plain(0.06, 0.13, 0.87) | to(0.04, 0.04, slope=2, location=0.1), -2750.249935, 2.038288),
    ("ls-garch", plain(0.1, 0.09, 0.7, weight=0.3, level_shape=3, level_scale=0.5), -2775.434832, 1.474380),
    ("nn-garch", plain(0.02, 0.08, 0.87, weight=0.2, slope=-2, location=-0.75), -2781.590767, 2.116389),
    (
        "tv-garch",
        plain(0.04, 0.05, 0.9) | to(0.07, 0.13, beta_to=0.82, slope=20, location=0.8),
        -2748.421792,
        1.840426,
    ),
]
EACH_REFERENCE = pytest.mark.parametrize(("model", "values", "log_likelihood", "following"), REFERENCES)


@pytest.fixture(scope="module")
def sp500(real_data):
    return daily(real_data, "sp500_1980_1987")


@EACH_REFERENCE
def test_each_recursion_gives_its_reference_values(sp500, model, values, log_likelihood, following):
    found = run_filter(sp500, model, values | SP500_START)
    assert found.log_likelihood.sum() == pytest.approx(log_likelihood, abs=1e-6)
    assert found.extra["next_variance"][-1] == pytest.approx(following, abs=1e-6)
    ahead = run_forecast(sp500, model, values | SP500_START, horizon=2, paths=100)
    assert ahead.variance[0] == pytest.approx(following, abs=1e-6)


@pytest.mark.parametrize(("model", "values"), [each[:2] for each in REFERENCES])
def test_filtering_a_simulation_gives_back_its_variances(model, values):
    values = values | {"start": 1.0, "mean": 0.1, "ar1": 0.3, "ar2": -0.1, "nu": 6}
    drawn = simulate(model, values, 300)
    assert run_filter(drawn.returns, model, values).log_variance == pytest.approx(drawn.log_variance)


def test_filtered_historical_simulation_gives_its_reference_values(sp500):
    found = run_filter(sp500, "garch", REFERENCES[0][1] | SP500_START)
    worst = np.sort(found.residual)[:21] * np.sqrt(found.extra["next_variance"][-1])
    assert (worst[-1], worst.mean()) == pytest.approx((-3.393508, -4.752463), abs=1e-6)


@pytest.mark.parametrize(
    ("model", "best"),
    [
        ("garch", -2690.03),
        ("gjr", -2688.35),
        ("tgarch", -2687.82),
        ("ngarch", -2686.86),
        ("aparch", -2686.28),
    ],
)
def test_fits_in_any_unit_reach_the_maxima_of_arch(sp500, model, best):
    found = fit(sp500 / 100, model, shocks="t")
    assert found.log_likelihood - len(sp500) * np.log(100) == pytest.approx(best, abs=0.02)
    assert found.run_filter().log_likelihood.sum() == pytest.approx(found.log_likelihood)


def test_starting_from_the_samples_variance_reproduces_the_dem_gbp_benchmark(real_data):
    found = fit(daily(real_data, "dem2gbp_1984_1991"), "garch", mean=True, start="sample").values
    published = {"mean": -0.006190, "omega": 0.010761, "alpha": 0.153134, "beta": 0.805974}
    assert {name: found[name] for name in published} == pytest.approx(published, abs=3e-5)


def test_higher_orders_and_an_autoregressive_mean_are_recovered_and_forecast_as_by_arch():
    truth = plain(0.1, 0.05, 0.3, alpha2=0.15, beta2=0.4, mean=0.2, ar1=0.4)
    returns = simulate("garch", truth, 8_000, seed=1).returns
    found = fit(returns, "garch", mean=True, p=2, q=2, ar=1)
    assert found.parameters.keys() == truth.keys()
    for name, each in found.parameters.items():
        assert abs(each.estimate - truth[name]) < 3 * each.sd < 1

    theirs = arch.ARX(returns, lags=1, volatility=arch.GARCH(2, 0, 2))
    theirs = theirs.fix([0.2 * 0.6, 0.4, 0.1, 0.05, 0.15, 0.3, 0.4]).forecast(horizon=2)
    means, (first, second) = theirs.mean.iloc[-1].cumsum(), theirs.residual_variance.iloc[-1]
    ahead = run_forecast(returns, "garch", truth, horizon=2)
    assert ahead.variance == pytest.approx(means.to_numpy() ** 2 + [first, 1.4**2 * first + second], rel=2e-3)


@pytest.mark.filterwarnings("ignore::tickvol_kernels.ConvergenceWarning")
@pytest.mark.parametrize(("model", "values", "floor", "_"), [REFERENCES[3], *REFERENCES[6:]])
def test_the_shared_fitter_beats_the_reference_point_and_plain_garch(sp500, model, values, floor, _):
    floor = max(floor, fit(sp500, "garch").log_likelihood - 0.01) + len(sp500) * np.log(100)
    found = fit(sp500 / 100, model)
    assert found.parameters.keys() == values.keys()
    assert found.log_likelihood > floor
