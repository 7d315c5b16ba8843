"""Stochastic volatility by maximum likelihood, through the Kalman, Gaussian or particle filter."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tickvol_kernels.estimation import sv as _sv
from tickvol_kernels.estimation.interface import Estimator, Fit
from tickvol_kernels.estimation.likelihood import Maximum, maximise, refine
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.filters.particle import checked_particles
from tickvol_kernels.filters.standard import SV_MODELS
from tickvol_kernels.models.interface import Values

_MOST_POINTS, _MOST_CELLS = 600, 3_000_000  # Beyond either, the grid is too slow to climb.
_MOST_PARTICLE_ERROR = 3.0
_MOST_JUMPS = 0.25


def gaussian_maximum(problem: Problem, *, sandwich: bool = False) -> Maximum:
    best = maximise(problem, _sv.log_densities(problem, "gaussian"), _sv.starts(problem), sandwich=sandwich)
    _sv.check_bounded(problem, best.values)
    return best


def _result(problem: Problem, best: Maximum, restate: Callable[[Values], Values], **details: Any) -> Fit:
    warnings = _sv.data_warnings(problem) + best.warnings
    if "p" in best.space.names and best.values["p"] > _MOST_JUMPS:
        warnings += (
            f"{best.values['p']:.0%} of steps jump, so jumps stand in for volatility: use svl, or mcmc",
        )
    return Fit(
        parameters=best.space.estimates(best.point, best.covariance, restate),
        log_likelihood=_sv.exact_log_likelihood(problem, restate(best.values)),
        warnings=warnings,
        details={"maximised": best.log_likelihood, **details},
    )


def _qml(problem: Problem) -> Fit:
    """ln y² is far from normal, so this is no true likelihood, and only sandwich errors are valid."""
    stepwise, restate = _sv.per_average_step(problem)
    best = maximise(stepwise, _sv.log_densities(stepwise, "kalman"), _sv.starts(stepwise), sandwich=True)
    return _result(problem, best, restate)


def _mle(problem: Problem) -> Fit:
    """The Gaussian filter is quick but inexact after a crash, so the climb ends on a coarse grid filter."""
    stepwise, restate = _sv.per_average_step(problem)
    best = gaussian_maximum(stepwise)
    phi, sigma, rho = best.values["phi"], best.values["sigma"], best.values.get("rho", 0.0)
    # Cells about as wide as a short step's move, over 24 stationary deviations.
    short = 1.0 if stepwise.elapsed is None else min(float(np.quantile(stepwise.elapsed, 0.05)), 1.0)
    points = 24 * sigma / math.sqrt(1 - phi * phi) / min(sigma * math.sqrt((1 - rho * rho) * short), 0.4)
    if (points := max(points, 80)) <= min(_MOST_POINTS, _MOST_CELLS / len(problem.returns)):
        best = refine(best, _sv.log_densities(stepwise, "grid", points=math.ceil(points)))
    return _result(problem, best, restate)


def _particle_mle(problem: Problem, *, particles: int = 1024, seed: int = 0) -> Fit:
    """With fixed random numbers, smooth resampling makes the likelihood continuous in the parameters."""
    count, (stepwise, restate) = checked_particles(particles), _sv.per_average_step(problem)
    simulated = _sv.log_densities(stepwise, "particle", particles=count, seed=seed, resampling="smooth")
    best = maximise(stepwise, simulated, [gaussian_maximum(stepwise).values], rough=True)
    result = _result(problem, best, restate, particles=count)
    if (error := abs(best.log_likelihood - result.log_likelihood)) > _MOST_PARTICLE_ERROR:
        advice = f"the particles' log-likelihood is {error:.1f} from the exact one: use more, or mle"
        return dataclasses.replace(result, warnings=(*result.warnings, advice))
    return result


ESTIMATORS = (
    Estimator("qml", ("sv", "svl", "wcsvl"), _qml),
    Estimator("mle", SV_MODELS, _mle),
    Estimator("particle-mle", SV_MODELS, _particle_mle),
)
