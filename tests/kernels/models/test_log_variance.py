import numpy as np
import pytest
from scipy import special, stats

from tests.support.sv import MODELS, reference
from tickvol_kernels import run_filter, simulate
from tickvol_kernels.models import find_model
from tickvol_kernels.models.log_variance import exact_step

STEPS = 300_000


def shocks(path):
    """ε at each step but the first and last, with the η into it and the η out of it."""
    x = path.log_variance - 0.25
    eta = x[1:] - 0.975 * x[:-1]
    return (path.returns * np.exp(-path.log_variance / 2))[1:-1], eta[:-1], eta[1:]


def test_plain_returns_have_the_closed_form_moments():
    y = simulate("sv", {"mu": -1, "phi": 0.8, "sigma": 0.4}, STEPS).returns
    spread, logs = 0.16 / 0.36, np.log(y**2)
    assert y.var() == pytest.approx(np.exp(-1 + spread / 2), rel=0.02)
    assert stats.kurtosis(y, fisher=False) == pytest.approx(3 * np.exp(spread), rel=0.05)
    expected = 0.8 * spread / (spread + np.pi**2 / 2)
    assert np.corrcoef(logs[1:], logs[:-1])[0, 1] == pytest.approx(expected, abs=0.006)


@pytest.mark.parametrize(
    ("model", "before", "after"), [("sv", 0, 0), ("svl", 0, -0.8), ("svl2", -0.8, 0), ("jpr", -0.8, 0)]
)
def test_each_model_pairs_the_return_with_its_own_move(model, before, after):
    epsilon, into, onward = shocks(simulate(model, reference(model), STEPS))
    assert np.corrcoef([epsilon, into, onward])[0, 1:] == pytest.approx([before, after], abs=0.006)


def test_the_correction_removes_the_mean_that_jpr_has():
    assert simulate("svl2", reference("svl2"), STEPS).returns.mean() == pytest.approx(0, abs=0.008)
    assert simulate("jpr", reference("jpr"), STEPS).returns.mean() == pytest.approx(-0.076, abs=0.008)


def test_jumps_come_at_their_rate_and_size():
    jumps = simulate("svlj", reference("svlj"), STEPS).extra["jump"]
    assert np.mean(jumps != 0) == pytest.approx(0.01, rel=0.06)
    assert jumps[jumps != 0].var() == pytest.approx(10, rel=0.08)


def test_one_long_step_is_the_sum_of_many_short_ones():
    decay, count = 0.9 ** (7 / 10_000), 10_000
    _, small, _ = exact_step(0.9, 0.3, -0.8, 7 / count)
    loadings = small * decay ** np.arange(count)
    sigma = np.linalg.norm(loadings)
    expected = decay**count, sigma, -0.8 * loadings.sum() / np.sqrt(count) / sigma
    assert exact_step(0.9, 0.3, -0.8, 7.0) == pytest.approx(expected)


def test_the_state_keeps_its_stationary_law_over_gaps_of_any_length():
    elapsed = 10 ** np.random.default_rng(0).uniform(-6, 6, 50_000)
    path = simulate("wcsvl", reference("wcsvl"), elapsed=elapsed)
    assert path.log_variance.var() == pytest.approx(0.025 / (1 - 0.975**2), rel=0.04)
    assert np.std(path.returns / np.sqrt(elapsed * np.exp(path.log_variance))) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("model", MODELS)
def test_the_joint_density_integrates_to_the_grid_likelihood(model):
    values, returns = reference(model, phi=0.6, sigma=0.5), np.array([-2.0, 0.7])
    elapsed, x = np.array([0.5, 2.0]) if model == "wcsvl" else None, np.arange(-3, 4, 0.25)
    density = find_model(model).log_density
    logs = [density(values, returns, np.array([a, b]), elapsed) for a in x for b in x]
    exact = run_filter(returns, model, values, method="grid", elapsed=elapsed).log_likelihood.sum()
    assert special.logsumexp(logs) + 2 * np.log(0.25) == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize(
    ("model", "values", "message"),
    [
        ("svx", {}, "unknown model 'svx': choose from"),
        ("svl", reference("sv"), r"needs a value for rho \(leverage\)"),
        ("sv", reference("svl"), "no parameter 'rho': it takes mu, phi, sigma"),
        ("sv", reference("sv", phi=1), "phi .* must be above -1 and below 1, not 1"),
        ("sv", reference("sv", sigma=float("nan")), "sigma .* must be above 0"),
        ("sv", reference("sv", mu="big"), "mu must be a number"),
        ("sv", reference("sv", mu=5000), "overflows"),
        ("wcsvl", reference("wcsvl"), "needs the elapsed time"),
    ],
)
def test_impossible_requests_name_their_cause(model, values, message):
    with pytest.raises(ValueError, match=message):
        simulate(model, values, 10)
