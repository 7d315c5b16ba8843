import numpy as np
import pytest
from scipy import optimize, stats

from tests.support.daily import daily
from tickvol_kernels import fit, run_filter, run_forecast, simulate
from tickvol_kernels.estimation.emm_snp import Auxiliary

SVL = {"mu": -9.0, "phi": 0.95, "sigma": 0.25, "rho": -0.5}
LAGGED = SVL | {"phi": 0.4, "phi2": 0.55, "sigma": 0.35, "mean": 1e-3, "ar1": 0.2}


def test_with_one_lag_it_is_svl():
    returns = simulate("svl", SVL, 300).returns
    ours, exact = run_filter(returns, "ar-sv", SVL), run_filter(returns, "svl", SVL, method="grid")
    assert ours.log_likelihood.sum() == pytest.approx(exact.log_likelihood.sum(), abs=0.5)
    assert ours.log_variance == pytest.approx(exact.log_variance, abs=0.1)
    ahead = [run_forecast(returns, model, SVL, horizon=10).variance for model in ("ar-sv", "svl")]
    assert ahead[0] == pytest.approx(ahead[1], rel=0.1)


def test_with_more_lags_the_filter_is_calibrated_on_its_simulation():
    drawn = simulate("ar-sv", LAGGED, 2_000)
    found = run_filter(drawn.returns, "ar-sv", LAGGED, particles=500)
    assert stats.kstest(found.extra["normal_score"], "norm").pvalue > 0.01
    assert np.std((found.log_variance - drawn.log_variance) / found.log_variance_sd) == pytest.approx(
        1, abs=0.1
    )


def test_the_auxiliary_scores_are_its_likelihoods_derivatives():
    auxiliary, y = Auxiliary(ar=1, lags=2, degree=3), np.random.default_rng(0).standard_t(6, 200)
    at = np.array([0.1, 0.2, 0.1, 0.1, -0.05, -0.03, 0.85, 0.05, -0.1, 0.1])
    numerical = optimize.approx_fprime(at, lambda each: auxiliary.scores(each, y)[0], 1e-8)
    assert auxiliary.scores(at, y)[1].sum(axis=1) == pytest.approx(numerical, rel=1e-4, abs=1e-3)


def test_emm_recovers_the_parameters():
    found = fit(simulate("ar-sv", LAGGED, 4_000, seed=1).returns, "ar-sv", lags=2)
    assert found.parameters.keys() == LAGGED.keys()
    for name, each in found.parameters.items():
        assert abs(each.estimate - LAGGED[name]) < 3 * each.sd < 1, name


def test_the_sp500_does_not_reject_one_lag_in_the_mean_and_four_in_the_log_variance(real_data):
    found = fit(daily(real_data, "sp500_1980_1987"), "ar-sv")
    assert found.details["p_value"] > 0.1
    assert found.values["rho"] < 0
