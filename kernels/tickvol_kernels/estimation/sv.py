"""What the estimators of the log-normal stochastic-volatility models share."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.filters.registry import find_filter
from tickvol_kernels.models.interface import Values
from tickvol_kernels.numerics.checks import Floats

_MEAN_LOG_CHI_SQUARE = -np.euler_gamma - math.log(2)
_MOST_ZEROS = 0.05
_LEAST_MOVES = 20
_WILDEST_SIGMA = 10.0
_NO_ZEROS = "use longer bars, or drop the zeros and add their length to the next return's elapsed time"


def log_densities(problem: Problem, method: str, **options: Any) -> Callable[[Values], Floats]:
    """Each return's predictive log density under a filter, as a function of the parameters."""
    run = find_filter(problem.model.name, method).run

    def at(values: Values) -> Floats:
        if values["sigma"] > _WILDEST_SIGMA:
            raise ValueError(
                f"sigma must be at most {_WILDEST_SIGMA:g} a step to fit, not {values['sigma']:g}"
            )
        return run(dataclasses.replace(problem, values=values), **options).log_likelihood

    return at


def check_bounded(problem: Problem, best: Values) -> None:
    """A return of exactly zero has a density that rises for ever with σ, and many outweigh the rest."""
    if best["sigma"] > 0.8 * _WILDEST_SIGMA and (zeros := np.mean(problem.returns == 0)):
        raise ValueError(
            f"{zeros:.1%} of the returns are exactly zero, so the likelihood has no maximum: {_NO_ZEROS}"
        )


def exact_log_likelihood(problem: Problem, values: Values) -> float:
    """By the grid filter; NaN if the parameters are too extreme for it."""
    try:
        return float(log_densities(problem, "grid")(values).sum())
    except ValueError:
        return math.nan


def level(problem: Problem) -> float:
    """A moment estimate of μ, which moves with the returns' unit."""
    moved = problem.returns != 0
    if moved.sum() < _LEAST_MOVES:
        raise ValueError(f"only {moved.sum()} returns are not zero, which is too few to fit")
    per_step = 0.0 if problem.elapsed is None else np.log(problem.elapsed[moved]).mean()
    return float(2 * np.log(np.abs(problem.returns[moved])).mean() - per_step - _MEAN_LOG_CHI_SQUARE)


def starts(problem: Problem) -> list[Values]:
    """Slow, usual and fast volatility: the likelihood can have a peak for each."""
    mu, names = level(problem), [each.name for each in problem.model.parameters]
    largest = float(np.sort(problem.returns**2)[-1 - len(problem.returns) // 200 :].mean())
    shared = {"mu": mu, "rho": 0.0, "p": 0.005, "jump_variance": largest}
    guesses = (
        shared | {"phi": phi, "sigma": sigma} for phi, sigma in ((0.99, 0.1), (0.95, 0.25), (0.6, 0.6))
    )
    return [{name: guess[name] for name in names} for guess in guesses]


def data_warnings(problem: Problem) -> tuple[str, ...]:
    if (zeros := np.mean(problem.returns == 0)) <= _MOST_ZEROS:
        return ()
    return (
        f"{zeros:.0%} of the returns are exactly zero, which the model cannot produce and which biases the "
        f"estimates: {_NO_ZEROS}",
    )


def _in_unit(values: Values, length: float) -> Values:
    """The same process, with time counted in units `length` times as long."""
    found = dict(values)
    if "mu" in values:
        found["mu"] += math.log(length)
    if "phi" in values:
        rate = -math.log(max(values["phi"], 1e-300))
        found["phi"] = math.exp(-rate * length)
        if "sigma" in values:
            found["sigma"] *= math.sqrt(
                math.expm1(-2 * rate * length) / math.expm1(-2 * rate) if rate else length
            )
    if "p" in values:
        found["p"] = -math.expm1(length * math.log1p(-min(values["p"], 1 - 1e-16)))
    return found


def per_average_step(problem: Problem) -> tuple[Problem, Callable[[Values], Values]]:
    """The problem with elapsed times that average one, and how to restate its parameters in the first unit.

    Starting values and priors are per step, so they would otherwise depend on the unit of time.
    """
    fixed = problem.values
    if problem.elapsed is None or ("sigma" in fixed and "phi" not in fixed):  # σ converts only with φ.
        return problem, dict
    if fixed.get("phi", 1) <= 0:
        raise ValueError(f"phi must be positive when steps have elapsed times, not {fixed['phi']:g}")
    if not 1e-3 <= (step := float(problem.elapsed.mean())) <= 1e7:
        raise ValueError(
            f"elapsed times average {step:g}, so phi per unit of time would round to 0 or 1: "
            "give them in a unit nearer to a step's length"
        )
    restated = Problem(problem.model, _in_unit(fixed, step), problem.returns, problem.elapsed / step)
    return restated, lambda values: _in_unit(values, 1 / step) | fixed
