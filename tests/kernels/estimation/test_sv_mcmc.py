import itertools
import math

import numpy as np
import pytest
from scipy import special, stats

from tickvol_kernels import ConvergenceWarning, fit, run_filter, simulate, smooth
from tickvol_kernels.estimation.path_density import path_density
from tickvol_kernels.models import find_model

pytestmark = pytest.mark.filterwarnings("ignore::tickvol_kernels.ConvergenceWarning")

TRUTH = {"mu": -0.5, "phi": 0.93, "sigma": 0.3, "rho": -0.6, "p": 0.03, "jump_variance": 12.0}
MODELS = ["sv", "svl", "svl2", "svlj", "jpr", "wcsvl"]


def sample(model, count, seed=1):
    values = {each.name: TRUTH[each.name] for each in find_model(model).parameters}
    elapsed = np.random.default_rng(seed).uniform(0.3, 3, count) if model == "wcsvl" else None
    elapsed = None if elapsed is None else elapsed / elapsed.mean()
    return values, elapsed, simulate(model, values, count, elapsed=elapsed, seed=seed)


def stated_priors(returns, elapsed):
    level = np.mean(np.log(returns**2 / (1 if elapsed is None else elapsed))) + 1.2703628
    return {
        "mu": stats.norm(level, 5).logpdf,
        "phi": stats.beta(20, 1.5, loc=-1, scale=2).logpdf,
        "sigma": lambda sigma: stats.invgamma(2.5, scale=0.025).logpdf(sigma**2) + np.log(2 * sigma),
        "rho": stats.uniform(-1, 2).logpdf,
        "p": stats.beta(2, 100).logpdf,
        "jump_variance": stats.invgamma(2.5, scale=25 * math.exp(level)).logpdf,
    }


@pytest.mark.parametrize("model", MODELS)
def test_the_path_density_is_the_models_own_and_its_gradient_is_right(model):
    values, elapsed, drawn = sample(model, 40)
    found = find_model(model)
    steps, rows = found.steps(values, 40, elapsed), np.empty((3, 40))
    height = path_density(drawn.returns / steps.scale, drawn.log_variance - values["mu"], steps, rows)

    def expected(move):
        return found.log_density(values, drawn.returns, drawn.log_variance + move, elapsed)

    assert height - np.log(steps.scale).sum() == pytest.approx(expected(0))
    slopes = [(expected(move) - expected(-move)) / 2e-5 for move in 1e-5 * np.eye(40)]
    assert rows[0] == pytest.approx(slopes, abs=1e-5)


@pytest.mark.parametrize(
    ("model", "axes"),
    [
        ("sv", {"mu": np.linspace(-5, 4, 37), "phi": np.tanh(np.linspace(0.5, 3.6, 12))}),
        ("svl", {"rho": np.tanh(np.linspace(-2.4, 1, 30))}),
        ("svl2", {"sigma": np.geomspace(0.06, 0.8, 30)}),
        ("jpr", {"rho": np.tanh(np.linspace(-2.4, 1, 30))}),
        ("wcsvl", {"phi": np.tanh(np.linspace(0.4, 3.2, 30))}),
        ("svlj", {"p": np.geomspace(5e-4, 0.15, 14), "jump_variance": np.geomspace(1.5, 200, 14)}),
    ],
)
def test_the_posterior_and_evidence_match_integration_of_the_grid_likelihood(model, axes):
    values, elapsed, drawn = sample(model, 100)
    fixed = {name: each for name, each in values.items() if name not in axes}
    priors, points = stated_priors(drawn.returns, elapsed), np.array(list(itertools.product(*axes.values())))
    volumes = np.prod(list(itertools.product(*map(np.gradient, axes.values()))), axis=1)
    heights = np.log(volumes) + sum(priors[name](column) for name, column in zip(axes, points.T, strict=True))
    for row, point in enumerate(points):
        at = fixed | dict(zip(axes, point, strict=True))
        exact = run_filter(drawn.returns, model, at, method="grid", elapsed=elapsed, points=120)
        heights[row] += exact.log_likelihood.sum()
    weights = special.softmax(heights)

    result = fit(drawn.returns, model, method="mcmc", fixed=fixed, elapsed=elapsed, chains=2, draws=500)

    for name, column in zip(axes, points.T, strict=True):
        mean, found = weights @ column, result.parameters[name]
        sd = math.sqrt(weights @ (column - mean) ** 2)
        assert found.estimate == pytest.approx(mean, abs=0.2 * sd)
        assert found.sd == pytest.approx(sd, rel=0.3)
    assert result.evidence.error < 0.07
    assert result.evidence.log_evidence == pytest.approx(
        special.logsumexp(heights), abs=3 * result.evidence.error + 0.03
    )


@pytest.mark.parametrize(
    ("file", "model", "reference"),
    [
        ("gbpusd_1981_1985", "sv", [(-0.86, 0.38), (0.9776, 0.011), (0.159, 0.032)]),
        ("gbpusd_1981_1985", "svl2", [(-0.93, 0.43), (0.9826, 0.010), (0.151, 0.029), (-0.151, 0.137)]),
        ("sp500_1980_1987", "svl", [(-0.220, 0.127), (0.9691, 0.0095), (0.1636, 0.022), (-0.287, 0.085)]),
    ],
)
def test_posteriors_of_real_series_match_the_reference(real_data, file, model, reference):
    returns = np.loadtxt(real_data / "daily" / f"{file}.csv", skiprows=1)
    result = fit(returns, model, method="mcmc", chains=2, draws=500, seed=1)
    for found, (mean, sd) in zip(result.parameters.values(), reference, strict=True):
        assert found.estimate == pytest.approx(mean, abs=0.3 * sd)
        assert found.ess > 250


def test_the_path_is_the_smoothed_log_variance():
    values, _, drawn = sample("svl", 150)
    fixed = {name: values[name] for name in ("mu", "phi", "sigma")}
    result = fit(drawn.returns, "svl", method="mcmc", fixed=fixed, chains=2, draws=300)
    expected = smooth(drawn.returns, "svl", result.values)
    assert np.abs(result.path.log_variance - expected.log_variance).mean() < 0.06
    assert result.path.log_variance_sd.mean() == pytest.approx(expected.log_variance_sd.mean(), rel=0.1)


def test_the_units_of_returns_and_of_time_change_nothing_but_the_parameters_units():
    _, elapsed, drawn = sample("wcsvl", 150)
    first = fit(drawn.returns, "wcsvl", method="mcmc", elapsed=elapsed, chains=1, draws=40)
    second = fit(drawn.returns / 100, "wcsvl", method="mcmc", elapsed=elapsed * 60, chains=1, draws=40)
    shift = 2 * math.log(100) + math.log(60)
    assert second.draws["mu"] + shift == pytest.approx(first.draws["mu"], abs=0.01)
    assert second.draws["phi"] ** 60 == pytest.approx(first.draws["phi"], abs=0.001)
    assert second.path.log_variance + shift == pytest.approx(first.path.log_variance, abs=0.01)
    jacobian = 150 * math.log(100)
    assert second.evidence.log_evidence - jacobian == pytest.approx(first.evidence.log_evidence, abs=0.01)


def test_a_seed_fixes_the_draws_and_a_short_run_warns():
    returns = sample("sv", 100)[2].returns
    with pytest.warns(ConvergenceWarning, match="effective sample size is under 200 for mu, phi, sigma"):
        runs = [fit(returns, "sv", method="mcmc", chains=2, draws=20, seed=seed) for seed in (1, 1, 2)]
    assert np.array_equal(runs[0].draws["phi"], runs[1].draws["phi"])
    assert not np.array_equal(runs[0].draws["phi"], runs[2].draws["phi"])
    assert not runs[0].converged


def test_gibbs_agrees_with_mcmc_even_after_a_thirty_sigma_return():
    returns = sample("sv", 100)[2].returns
    returns[50] = 30 * returns.std()
    quick = fit(returns, "sv", method="mcmc", chains=2, draws=500)
    slow = fit(returns, "sv", method="gibbs", chains=2, draws=500, thin=12)
    for name, each in quick.parameters.items():
        assert np.median(slow.draws[name]) == pytest.approx(np.median(quick.draws[name]), abs=0.25 * each.sd)
    assert np.abs(slow.path.log_variance - quick.path.log_variance).mean() < 0.1


def test_gibbs_holds_fixed_parameters_and_refuses_unequal_steps():
    returns = sample("sv", 100)[2].returns
    result = fit(returns, "sv", method="gibbs", fixed={"phi": 0.9}, chains=1, draws=20, thin=1)
    assert (list(result.parameters), result.values["phi"]) == (["mu", "sigma"], 0.9)
    with pytest.raises(ValueError, match="gibbs needs equal steps"):
        fit(returns, "sv", method="gibbs", elapsed=np.ones(100))
