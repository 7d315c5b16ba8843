"""Level, trend and jumps of `jump-trend`, by the variable-rate particle filter."""

import dataclasses
import functools
import math

import numpy as np
from scipy import special

from tickvol_kernels.filters.interface import Filter, FilterResult, Forecast, Problem, forecast_from_paths
from tickvol_kernels.models.jump_trend import (
    Dynamics,
    draw_normal,
    draw_states,
    dynamics_of,
    first_covariance,
    transitions,
)
from tickvol_kernels.numerics.checks import Floats, checked_count
from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.numerics.random import stream
from tickvol_kernels.steps.variable_rate import (
    CHILDREN,
    COLUMNS,
    LEVEL,
    P11,
    P22,
    TREND,
    WEIGHT,
    advance,
    averaged,
    observe,
)


def shifts_of(dynamics: Dynamics, returns: Floats, spans: Floats) -> Floats:
    """F₁₁ times the last observation, less the new one: all that the filters need of the data."""
    return np.expm1(dynamics.a * spans) * (returns.cumsum() - returns) - returns if dynamics.a else -returns


@lean_kernel
def _filter(
    dynamics: Dynamics,
    spans: Floats,
    shifts: Floats,
    moves: Floats,
    key: np.uint64,
    population: Floats,
    spare: Floats,
    out: Floats,
) -> int:
    count, moments = len(population[:1]), (0.0, 0.0, (population[0, P11], 0.0, population[0, P22]))
    for t in range(len(spans)):
        f, q = (moves[t, 0], moves[t, 1], moves[t, 2]), (moves[t, 3], moves[t, 4], moves[t, 5])
        _, out[0, t], out[1, t] = observe(moments, f, q, shifts[t], dynamics.noise_variance)
        count, (out[2, t], out[8, t], out[3, t]), moments = advance(
            dynamics, spans[t], shifts[t], stream(key, t, np.int64(0)), population, count, spare
        )
        out[4, t], out[5, t], out[6, t], out[7, t] = moments[0], moments[1], moments[2][0], moments[2][2]
    return count


def _project(
    dynamics: Dynamics, particles: Floats, last: float, horizon: int, paths: int, rng: np.random.Generator
) -> Forecast:
    drawn = rng.choice(particles, paths, p=particles[:, WEIGHT] / particles[:, WEIGHT].sum())
    start = drawn[:, [LEVEL, TREND]] + [last, 0.0] + draw_normal(drawn[:, P11:], (paths,), rng)
    states, _ = draw_states(dynamics, start, np.ones(horizon), rng)
    observed = states[..., 0] + math.sqrt(dynamics.noise_variance) * rng.standard_normal((paths, horizon))
    returns = np.diff(observed, prepend=last)
    simulated = forecast_from_paths(returns, np.full((1, horizon), math.log(dynamics.level_variance)))

    # Rare jumps make a simulated mean square noisy, so take it from the moments.
    f11, f12, _, q11, _, _ = transitions(averaged(dynamics), np.arange(1.0, horizon + 1)).T
    weight, level, trend, p11, p12, p22 = particles.T
    level = level + last
    centre, slope = weight @ level, weight @ trend
    variance = (
        f11**2 * (weight @ (p11 + (level - centre) ** 2))
        + 2 * f11 * f12 * (weight @ (p12 + (level - centre) * (trend - slope)))
        + f12**2 * (weight @ (p22 + (trend - slope) ** 2))
    )
    squares = (f11 * centre + f12 * slope - last) ** 2 + variance + q11 + dynamics.noise_variance
    return dataclasses.replace(simulated, variance=squares)


def _run(problem: Problem, *, particles: int = 64, seed: int = 0) -> FilterResult:
    size = checked_count("particles", particles, 2, 1_000_000)
    dynamics, returns = dynamics_of(problem.values), problem.returns
    spans = np.ones(len(returns)) if problem.elapsed is None else problem.elapsed
    population, spare = np.zeros((size, COLUMNS)), np.empty((CHILDREN * size, COLUMNS))
    population[0, WEIGHT], population[0, P11:] = 1.0, first_covariance(dynamics)
    shifts, moves = shifts_of(dynamics, returns, spans), transitions(averaged(dynamics), spans)
    out, observed = np.empty((9, len(returns))), returns.cumsum()
    count = _filter(dynamics, spans, shifts, moves, np.uint64(seed), population, spare, out)
    surprise, variance, log_density, jumped, level, trend, level_variance, trend_variance, below = out
    return FilterResult(
        log_variance=np.full(len(returns), np.log(dynamics.level_variance)),
        log_variance_sd=np.zeros(len(returns)),
        log_likelihood=log_density,
        predicted_variance=variance,
        residual=surprise / np.sqrt(variance),
        extra={
            "level": observed + level,
            "level_sd": np.sqrt(level_variance),
            "trend": trend,
            "trend_sd": np.sqrt(trend_variance),
            "jump_probability": jumped,
            "normal_score": special.ndtri(below.clip(1e-15, 1 - 1e-15)),
        },
        _forecast=functools.partial(_project, dynamics, population[:count], observed[-1]),
    )


FILTERS = (Filter("particle", ("jump-trend",), _run),)
