import itertools

import numpy as np
import pytest
from scipy import special, stats

from tests.support.jumps import REVERTING, TRUTH, dense_covariance, dense_log_likelihood, dynamics
from tickvol_kernels import run_filter, run_forecast, simulate
from tickvol_kernels.steps.variable_rate import COLUMNS, LEVEL, WEIGHT, prune


def test_without_jumps_it_is_the_kalman_filter():
    values, spans = REVERTING | {"jump_rate": 0}, np.random.default_rng(0).exponential(size=20)
    returns = simulate("jump-trend", values, elapsed=spans).returns
    result = run_filter(returns, "jump-trend", values, elapsed=spans)
    expected = dense_log_likelihood(dynamics(values), returns, spans)
    assert result.log_likelihood.sum() == pytest.approx(expected, abs=1e-9)
    from_residuals = stats.norm.logpdf(result.residual) - np.log(result.predicted_variance) / 2
    np.testing.assert_allclose(from_residuals, result.log_likelihood)


def test_the_likelihood_is_the_sum_over_every_pattern_of_jumps():
    values = TRUTH | {"jump_rate": 0.2, "jump_size": 0.4, "trend_jump_size": 0}
    returns, times = np.array([0.02, 0.45, -0.1, -0.9]), np.arange(1.0, 5)
    calm = dense_covariance(dynamics(values), times, ())[::2, ::2] + 0.05**2 * np.eye(4)
    terms = {
        counts: stats.poisson.logpmf(counts, 0.2).sum()
        + stats.multivariate_normal.logpdf(
            returns.cumsum(), cov=calm + 0.4**2 * np.minimum.outer(np.cumsum(counts), np.cumsum(counts))
        )
        for counts in itertools.product(range(4), repeat=4)
    }
    runs = [run_filter(returns, "jump-trend", values, seed=seed).log_likelihood.sum() for seed in range(400)]
    assert np.mean(np.exp(runs - special.logsumexp(list(terms.values())))) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("changes", [{}, {"reversion": 0.01, "trend_jump_rate": 0.05}])
def test_ninety_percent_bands_cover_the_level_and_the_trend(changes):
    values, spans = TRUTH | changes, np.random.default_rng(1).exponential(size=20_000)
    drawn = simulate("jump-trend", values, elapsed=spans, seed=2)
    found = run_filter(drawn.returns, "jump-trend", values, elapsed=spans, particles=16)
    for name in ("level", "trend"):
        errors = (found.extra[name] - drawn.extra[name]) / found.extra[f"{name}_sd"]
        assert 0.86 < np.mean(np.abs(errors) < 1.645) < 0.94
    assert found.extra["jump_probability"].sum() == pytest.approx(np.sum(drawn.extra["jumps"] > 0), rel=0.1)
    assert found.residual.var() == pytest.approx(1, rel=0.25)
    assert stats.kstest(found.extra["normal_score"], "norm").pvalue > 0.001
    assert abs(stats.kurtosis(found.extra["normal_score"])) < 0.15


@pytest.mark.parametrize("rate", [0.02, 1e-5])
def test_a_jump_of_seven_deviations_is_flagged_however_rare_jumps_are(rate):
    returns = simulate("jump-trend", TRUTH | {"jump_rate": 0}, 200, seed=3).returns
    returns[150] = 7 * 0.13 + 0.2
    found = run_filter(returns, "jump-trend", TRUTH | {"jump_rate": rate}, particles=4)
    assert np.flatnonzero(found.extra["jump_probability"] > 0.9).tolist() == [150]


def test_a_gap_with_thousands_of_jumps_counts_them_as_diffusion():
    returns, spans = np.array([0.1, 300.0, -0.1]), np.array([1.0, 1e6, 1.0])
    found = run_filter(returns, "jump-trend", TRUTH, elapsed=spans)
    assert found.extra["jump_probability"][1] == 1
    expected = stats.norm.logpdf(found.residual[1]) - np.log(found.predicted_variance[1]) / 2
    assert found.log_likelihood[1] == pytest.approx(expected, abs=1e-4)


def test_pruning_bounds_the_population_and_keeps_every_weight_on_average():
    children = np.zeros((12, COLUMNS))
    children[:, WEIGHT], children[:, LEVEL] = special.softmax(-np.arange(12) / 2), np.arange(12)
    population, totals = np.zeros((4, COLUMNS)), np.zeros(12)
    for offset in (np.arange(2_000) + 0.5) / 2_000:
        assert prune(children, offset, population) == len(set(population[:, LEVEL])) == 4
        assert population[:, WEIGHT].sum() == pytest.approx(1)
        totals[population[:, LEVEL].astype(int)] += population[:, WEIGHT] / 2_000
    np.testing.assert_allclose(totals, children[:, WEIGHT], atol=2e-4)


def test_the_unit_of_returns_changes_nothing_but_the_scale():
    returns = simulate("jump-trend", TRUTH, 300, seed=4).returns
    small = {
        name: each * (1 if name.endswith(("rate", "reversion")) else 1e-8) for name, each in TRUTH.items()
    }
    usual, scaled = run_filter(returns, "jump-trend", TRUTH), run_filter(returns * 1e-8, "jump-trend", small)
    np.testing.assert_allclose(scaled.extra["jump_probability"], usual.extra["jump_probability"], rtol=1e-6)


def test_a_forecast_spreads_as_its_simulated_quantiles_do():
    values = REVERTING | {"jump_rate": 0}
    returns = simulate("jump-trend", values, 200, seed=5).returns
    ahead = run_forecast(returns, "jump-trend", values, horizon=20)
    mean, sd = (ahead.q95 + ahead.q05) / 2, (ahead.q95 - ahead.q05) / 3.29
    np.testing.assert_allclose(ahead.variance, mean**2 + sd**2, rtol=0.05)
