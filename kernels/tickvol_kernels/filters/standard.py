"""Takes a log-variance model's problem into standard units, and its filter's output back.

Kernels see the state x − μ and returns of order one, so rescaling the returns only shifts the result.
"""

import dataclasses
import functools
import math
from typing import NamedTuple, cast

import numpy as np

from tickvol_kernels.filters.interface import FilterResult, Forecast, Problem, forecast_from_paths
from tickvol_kernels.models.log_variance import LogVarianceModel, Steps, draw_paths
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel

SV_MODELS = ("sv", "svl", "svl2", "svlj", "jpr", "wcsvl")


class Track(NamedTuple):
    """What a kernel writes for each return, in standard units."""

    mean: Floats
    variance: Floats
    log_density: Floats
    predicted_mean: Floats
    predicted_variance: Floats
    jump_probability: Floats


class Mixture(NamedTuple):
    """The state that the next step starts from, as weighted normals of one variance."""

    means: Floats
    weights: Floats
    variance: float

    @classmethod
    def normal(cls, mean: float, variance: float) -> "Mixture":
        return cls(np.array([mean]), np.ones(1), variance)


@lean_kernel
def plausible(mean: float, stationary_variance: float) -> float:
    """Hold a linear update's mean within eight stationary deviations.

    A wild return can send it down, which raises the gain on the next, and so on without end.
    """
    reach = 8 * math.sqrt(stationary_variance)
    return min(max(mean, -reach), reach)


def standardise(problem: Problem) -> tuple[Floats, Steps, Track]:
    """The returns and steps in standard units, and an empty track."""
    count = len(problem.returns)
    steps = cast(LogVarianceModel, problem.model).steps(problem.values, count, problem.elapsed)
    y = problem.returns / steps.scale
    if not (
        np.isfinite(y).all() and np.isfinite(steps.scale).all() and 0 < steps.stationary_variance < np.inf
    ):
        raise ValueError("mu or sigma is too far from the returns' scale to compute with")
    return y, steps, Track(*np.zeros((len(Track._fields), count)))


def finish(problem: Problem, steps: Steps, track: Track, state: Mixture, **extra: np.ndarray) -> FilterResult:
    return FilterResult(
        log_variance=track.mean + problem.values["mu"],
        log_variance_sd=np.sqrt(track.variance),
        log_likelihood=track.log_density - np.log(steps.scale),
        predicted_variance=track.predicted_variance * steps.scale**2,
        residual=(problem.returns / steps.scale - track.predicted_mean) / np.sqrt(track.predicted_variance),
        extra=extra | ({"jump_probability": track.jump_probability} if "p" in problem.values else {}),
        _forecast=functools.partial(_project, problem, state),
    )


def _project(
    problem: Problem, state: Mixture, horizon: int, paths: int, rng: np.random.Generator
) -> Forecast:
    """Quantiles by simulation, and moments in closed form."""
    model, mu = cast(LogVarianceModel, problem.model), problem.values["mu"]
    steps = model.steps(problem.values, horizon, None if problem.elapsed is None else np.ones(horizon))
    weights = state.weights / state.weights.sum()
    start = rng.choice(state.means, paths, p=weights) + np.sqrt(state.variance) * rng.standard_normal(paths)
    returns, states, _ = draw_paths(steps, start, rng)
    simulated = forecast_from_paths(returns, states + mu)

    decay = steps.phi ** (np.arange(horizon) + (not steps.lagged))
    added = decay**2 * state.variance + (1 - decay**2) * steps.stationary_variance
    level = np.array([weights @ np.exp(each * state.means) for each in decay]) * np.exp(added / 2)
    tilt = 0.0 if steps.lagged else steps.rho * steps.sigma - steps.shift
    squares = steps.scale**2 * (level * (1 + tilt**2) + steps.jump_probability * steps.jump_variance)
    centre = weights @ state.means
    return dataclasses.replace(
        simulated,
        log_variance=mu + decay * centre,
        log_variance_sd=np.sqrt(decay**2 * (weights @ (state.means - centre) ** 2) + added),
        # Squares add up only where returns have no mean.
        variance=squares.cumsum() if steps.lagged or model.corrected else simulated.variance,
    )
