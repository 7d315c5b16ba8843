import json

import numpy as np
import pytest
from scipy import special

from tests.support.jumps import REVERTING, TRUTH, dense_covariance, dense_log_likelihood, dynamics
from tickvol_kernels import fit, run_filter, simulate
from tickvol_kernels.estimation.jump_times import JumpTimes

pytestmark = pytest.mark.filterwarnings("ignore::tickvol_kernels.ConvergenceWarning")

NONE = np.empty((0, 2))
SEPARATE = REVERTING | {"jump_rate": 0.1, "jump_size": 0.4, "trend_jump_rate": 0.05, "trend_jump_size": 0.2}


@pytest.mark.parametrize(("jumps", "expected"), [(NONE, -46.101016), ([[2 + 1e-12, 0]], -0.373574)])
def test_the_likelihood_has_the_reference_values(jumps, expected):
    returns = np.diff([0, 0.1, 1.5, 1.6, 1.55], prepend=0)
    state = JumpTimes(dynamics(REVERTING), returns, np.ones(5), np.array(jumps))
    state.series = state.series._replace(first=(0.0, 0.0, (1.0, 0.0, 0.01)))
    assert state.log_likelihood() == pytest.approx(expected, abs=1e-6)


def test_the_likelihood_and_the_smoother_equal_the_dense_normal():
    model, spans = dynamics(SEPARATE), np.random.default_rng(0).exponential(size=20)
    returns = simulate("jump-trend", SEPARATE, elapsed=spans).returns
    jumps = np.array([[0.3, 0], [4.0, 1], [4.01, 0], [11.0, 1]])
    state = JumpTimes(model, returns, spans, jumps)
    assert state.log_likelihood() == pytest.approx(
        dense_log_likelihood(model, returns, spans, jumps), abs=1e-9
    )

    full = dense_covariance(model, spans.cumsum(), jumps)
    gain = full[:, ::2] @ np.linalg.inv(full[::2, ::2] + model.noise_variance * np.eye(20))
    means, squares = np.split(state.smoothed(), 2)
    np.testing.assert_allclose(means[0] + returns.cumsum(), gain[::2] @ returns.cumsum(), atol=1e-9)
    np.testing.assert_allclose(means[1], gain[1::2] @ returns.cumsum(), atol=1e-9)
    np.testing.assert_allclose((squares - means**2).T.ravel(), np.diag(full - gain @ full[::2]), atol=1e-9)


def test_jumps_that_leave_no_trace_have_their_poisson_prior():
    traceless = dynamics(TRUTH | {"jump_size": 0, "trend_jump_size": 0})
    state, counts = JumpTimes(traceless, np.zeros(400), np.ones(400), NONE), []
    for seed in range(4_000):
        state.sweep(seed)
        counts.append(len(state.jumps))
    assert np.mean(counts) == pytest.approx(8, abs=0.2)
    assert np.var(counts) == pytest.approx(8, abs=0.7)


def test_the_sampler_and_the_filter_agree_with_weighted_draws_from_the_prior():
    rng = np.random.default_rng(1)
    spans = rng.exponential(size=12)
    returns = np.array([0, 0.1, -0.4, 0, 0.1, 0.1, 0.3, 0.2, 0.3, 0.1, 0.2, 0.3]) * np.sqrt(spans)
    state = JumpTimes(dynamics(SEPARATE), returns, spans, NONE)

    def counts():
        steps = np.searchsorted(state.edges, state.jumps[:, 0]) - 1
        return np.bincount(2 * steps + state.jumps[:, 1].astype(int), minlength=24)

    drawn, scores, sampled = [], [], []
    for count in rng.poisson(0.15 * spans.sum(), 20_000):
        times = np.sort(rng.uniform(0, spans.sum(), count))
        state.jumps = np.stack([times, rng.random(count) < 1 / 3], axis=1)
        drawn.append(counts())
        scores.append(state.log_likelihood())
    for seed in range(20_000):
        state.sweep(seed)
        sampled.append(counts())
    np.testing.assert_allclose(np.mean(sampled, axis=0), special.softmax(scores) @ drawn, atol=0.04)

    runs = [run_filter(returns, "jump-trend", SEPARATE, elapsed=spans, seed=seed) for seed in range(100)]
    by_filter = special.logsumexp([each.log_likelihood.sum() for each in runs], b=1 / 100)
    assert by_filter == pytest.approx(special.logsumexp(scores, b=1 / 20_000), abs=0.1)


def test_replications_recover_the_parameters_and_date_the_large_jumps():
    errors = []
    for seed in range(5):
        drawn = simulate("jump-trend", TRUTH, 1_000, seed=seed)
        found = fit(drawn.returns, "jump-trend", chains=1, draws=400, seed=seed)
        ratios = [np.log(found.draws[name] / truth) for name, truth in TRUTH.items()]
        errors.append([each.mean() / each.std() for each in ratios])
        jumped = set(np.flatnonzero(drawn.extra["jumps"]) + 1)
        large = {row for row in jumped if abs(drawn.returns[row - 1]) > 0.9}
        assert large <= set(found.details["jump_rows"])
        assert len(set(found.details["jump_rows"]) - jumped) <= 2
    assert np.abs(errors).max() < 4
    assert np.mean(np.abs(errors) < 2) > 0.85
    assert np.abs(np.mean(errors, axis=0)).max() < 1.5


def test_with_every_parameter_fixed_it_only_dates_the_jumps():
    drawn = simulate("jump-trend", TRUTH, 2_000, seed=1)
    found = fit(drawn.returns, "jump-trend", fixed=TRUTH, chains=1, draws=300)
    report = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert report["parameters"] == {}
    assert sum(report["details"]["jump_counts"].values()) == pytest.approx(1)
    for name in ("level", "trend"):
        mean, sd = (found.path.extra[each] for each in (name, f"{name}_sd"))
        assert 0.86 < np.mean(np.abs(mean - drawn.extra[name]) < 1.645 * sd) < 0.94


def test_it_can_learn_reversion_and_separate_jumps():
    values = TRUTH | {"reversion": 0.2, "trend_jump_rate": 0.01}
    returns = simulate("jump-trend", values, 2_000, seed=2).returns
    found = fit(returns, "jump-trend", reverting=True, separate_jumps=True, chains=1, draws=400)
    assert len(found.parameters) == 9
    assert found.values["reversion"] == pytest.approx(0.2, rel=0.2)


def test_returns_that_are_mostly_zero_get_a_warning():
    rng = np.random.default_rng(3)
    found = fit(rng.normal(size=300) * (rng.random(300) < 0.1), "jump-trend", chains=1, draws=100)
    assert any("does not suit" in each for each in found.warnings)
