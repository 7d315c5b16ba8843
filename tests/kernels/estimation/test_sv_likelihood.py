import math

import numpy as np
import pytest

from tickvol_kernels import ConvergenceWarning, fit, run_filter, simulate
from tickvol_kernels.estimation import sv as _sv
from tickvol_kernels.estimation.likelihood import maximise
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.models import find_model

TRUTH = {"mu": -0.5, "phi": 0.95, "sigma": 0.3, "rho": -0.5, "p": 0.02, "jump_variance": 40.0}


def sample(model, count, seed=1):
    values = {each.name: TRUTH[each.name] for each in find_model(model).parameters}
    elapsed = np.random.default_rng(seed).uniform(0.5, 4, count) if model == "wcsvl" else None
    return values, elapsed, simulate(model, values, count, elapsed=elapsed, seed=seed).returns


def quasi_maximum(model, returns, start, fixed):
    """What `qml` does, from one start and without scoring the result on the grid."""
    problem = Problem(find_model(model), fixed, returns)
    return maximise(problem, _sv.log_densities(problem, "kalman"), [start], sandwich=True).fit().parameters


@pytest.mark.parametrize(
    ("model", "method"),
    [(each, "mle") for each in ("sv", "svl", "svl2", "svlj", "jpr", "wcsvl")]
    + [("sv", "qml"), ("svl", "qml"), ("wcsvl", "qml")],
)
def test_simulated_parameters_are_recovered(model, method):
    values, elapsed, returns = sample(model, 700)
    result = fit(returns, model, method=method, elapsed=elapsed)
    assert result.converged
    assert result.parameters["phi"].sd < 0.06
    for name, each in result.parameters.items():
        assert each.estimate == pytest.approx(values[name], abs=3 * each.sd)
        assert each.low < each.estimate < each.high


def test_mle_maximises_the_exact_likelihood_of_a_series_with_a_crash(real_data):
    returns = np.loadtxt(real_data / "daily" / "sp500_1980_1987.csv", skiprows=1)
    result = fit(returns, "svl")
    assert -2705.613 < result.log_likelihood < -2705  # The first is that at the posterior mean.
    exact = run_filter(returns, "svl", result.values, method="grid").log_likelihood.sum()
    assert result.log_likelihood == pytest.approx(exact)


@pytest.mark.parametrize("model", ["svl", "svl2"])
def test_particle_mle_agrees_with_mle(model):
    returns = sample(model, 400)[2]
    exact, simulated = fit(returns, model), fit(returns, model, method="particle-mle", particles=256, seed=1)
    assert simulated.converged
    for name, each in exact.parameters.items():
        assert simulated.parameters[name].estimate == pytest.approx(each.estimate, abs=0.7 * each.sd)
        assert simulated.parameters[name].sd == pytest.approx(each.sd, rel=0.5)


def test_particle_mle_warns_when_there_are_too_few_particles_for_a_crash():
    returns = sample("sv", 200)[2]
    returns[100] = 100
    with pytest.warns(ConvergenceWarning, match="from the exact one: use more"):
        fit(returns, "sv", method="particle-mle", particles=16, fixed={"phi": 0.95, "sigma": 0.3})


def test_chens_second_qml_row_is_reproduced_one_parameter_at_a_time():
    truth, estimates = {"mu": 0.6, "phi": 0.95, "sigma": 0.5}, {"mu": [], "phi": [], "sigma": []}
    for seed in range(60):
        returns = simulate("sv", truth, 1000, seed=seed).returns
        for name, found in estimates.items():
            others = {other: value for other, value in truth.items() if other != name}
            found.append(quasi_maximum("sv", returns, truth, others)[name].estimate)
    for name, (mean, sd) in {
        "phi": (0.9472, 0.0118),
        "mu": (0.5817, 0.3145),
        "sigma": (0.4966, 0.0514),
    }.items():
        assert np.mean(estimates[name]) == pytest.approx(mean, abs=3 * sd / math.sqrt(60))
        assert np.std(estimates[name]) == pytest.approx(sd, rel=0.25)


def test_sandwich_intervals_cover_at_about_their_stated_rate():
    covered = []
    for seed in range(30):
        values, _, returns = sample("svl", 1500, seed)
        found = quasi_maximum("svl", returns, values, {})
        covered += [each.low < values[name] < each.high for name, each in found.items()]
    assert 0.87 < np.mean(covered) < 1


def test_returns_and_elapsed_times_may_be_in_any_unit():
    _, elapsed, returns = sample("wcsvl", 500)
    first = fit(returns, "wcsvl", method="qml", elapsed=elapsed)
    second = fit(returns * 1e-6, "wcsvl", method="qml", elapsed=elapsed * 1000)
    assert second.values["mu"] == pytest.approx(first.values["mu"] + math.log(1e-12 / 1000), abs=1e-3)
    assert second.parameters["phi"].low ** 1000 == pytest.approx(first.parameters["phi"].low, abs=1e-3)
    assert second.log_likelihood == pytest.approx(first.log_likelihood + 500 * math.log(1e6), abs=1e-2)
    with pytest.raises(ValueError, match="give them in a unit nearer"):
        fit(returns, "wcsvl", elapsed=elapsed * 1e9)


def test_a_bad_print_is_taken_for_a_jump_and_spoils_nothing_else():
    returns = sample("svl", 300)[2]
    clean = fit(returns, "svl")
    returns[150] = 1e4
    spoilt = fit(returns, "svlj")
    assert spoilt.values["phi"] == pytest.approx(clean.values["phi"], abs=0.005)


def test_zero_returns_bring_a_warning_and_too_many_a_refusal():
    returns = sample("sv", 200)[2]
    with pytest.warns(ConvergenceWarning, match="of the returns are exactly zero"):
        fit(returns.round(1) * (np.abs(returns) > 0.1), "sv")
    with pytest.raises(ValueError, match="exactly zero, so the likelihood has no maximum"):
        fit(np.where(np.arange(100) % 3, 0, returns[:100]), "sv")


def test_constant_volatility_is_reported_as_a_flat_likelihood():
    with pytest.warns(ConvergenceWarning, match="no standard error for phi"):
        result = fit(np.random.default_rng(0).choice([-1.0, 1.0], 300), "sv")
    assert result.to_dict()["parameters"]["phi"]["sd"] is None
    assert result.parameters["mu"].sd == pytest.approx(math.sqrt(2 / 300), rel=0.02)
