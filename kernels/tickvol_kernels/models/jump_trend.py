"""A level x with a trend m, both of which diffuse and jump, seen through noise.

    dx = (m − reversion x) dt + sigma dW + dJ        dm = −trend_reversion m dt + trend_sigma dW' + dJ'

Returns are the changes in x plus noise, and x counts from the observation before the first return. Jumps
are normal and arrive as a Poisson process. Each moves both x and m, unless `trend_jump_rate` gives the
trend jumps of its own.
"""

import math
from typing import NamedTuple

import numpy as np

from tickvol_kernels.models.interface import Model, Parameter, Simulation, Values
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel

Triple = tuple[float, float, float]  # Elements 11, 12 and 22 of a symmetric or upper triangular matrix.

_MOST_JUMPS = 10**7


class Dynamics(NamedTuple):
    """dX = AX dt + noise, with A = [[a, 1], [0, b]]. Kinds of jump are numbered 0 and 1."""

    a: float
    b: float
    level_variance: float
    trend_variance: float
    noise_variance: float
    rates: tuple[float, float]
    level_jump_variances: tuple[float, float]
    trend_jump_variances: tuple[float, float]


def dynamics_of(values: Values) -> Dynamics:
    sizes = ("sigma", "trend_sigma", "noise", "jump_size", "trend_jump_size")
    level, trend, noise, level_jump, trend_jump = (values[name] * values[name] for name in sizes)
    return Dynamics(
        -values["reversion"],
        -values["trend_reversion"],
        level,
        trend,
        noise,
        (values["jump_rate"], values["trend_jump_rate"]),
        (level_jump, 0.0),
        (0.0 if values["trend_jump_rate"] else trend_jump, trend_jump),
    )


def first_covariance(dynamics: Dynamics) -> Triple:
    """The level is known up to one observation's noise; the trend has its stationary law without jumps."""
    return dynamics.noise_variance, 0.0, dynamics.trend_variance / (-2 * dynamics.b)


@lean_kernel
def decay(dynamics: Dynamics, span: float) -> Triple:
    """F = exp(A span)."""
    level, trend = math.exp(dynamics.a * span), math.exp(dynamics.b * span)
    apart = abs(dynamics.a - dynamics.b)
    return level, max(level, trend) * (-math.expm1(-apart * span) / apart if apart > 0 else span), trend


@lean_kernel
def spread(f: Triple, p: Triple, q: Triple) -> Triple:
    """F P Fᵀ + Q."""
    cross = f[0] * p[1] + f[1] * p[2]
    return (
        f[0] * (f[0] * p[0] + f[1] * p[1]) + f[1] * cross + q[0],
        f[2] * cross + q[1],
        f[2] * f[2] * p[2] + q[2],
    )


@lean_kernel
def diffusion(dynamics: Dynamics, span: float) -> Triple:
    """Q, the covariance that a span without jumps adds.

    The closed form cancels badly over the short spans of ticks. This sums the series of
    Q' = AQ + QAᵀ + diag(variances) over a fraction of the span, and doubles that.
    """
    a, b, doublings = dynamics.a, dynamics.b, 0
    while min(a, b) * span < -0.25 and doublings < 2100:
        span, doublings = span / 2, doublings + 1
    q = term = (dynamics.level_variance * span, 0.0, dynamics.trend_variance * span)
    for order in range(2, 17):
        share = span / order
        term = (
            2 * (a * term[0] + term[1]) * share,
            ((a + b) * term[1] + term[2]) * share,
            2 * b * term[2] * share,
        )
        q = (q[0] + term[0], q[1] + term[1], q[2] + term[2])
    for _ in range(doublings):
        q, span = spread(decay(dynamics, span), q, q), 2 * span
    return q


@lean_kernel
def with_jump(dynamics: Dynamics, kind: int, age: float, q: Triple) -> Triple:
    """Q plus what a jump adds to the covariance `age` later."""
    sizes = (dynamics.level_jump_variances[kind], 0.0, dynamics.trend_jump_variances[kind])
    return spread(decay(dynamics, age), sizes, q)


@lean_kernel
def _transitions(dynamics: Dynamics, spans: Floats, out: Floats) -> None:
    f = q = (0.0, 0.0, 0.0)
    for t in range(len(spans)):
        if t == 0 or spans[t] != spans[t - 1]:
            f, q = decay(dynamics, spans[t]), diffusion(dynamics, spans[t])
        for k in range(3):
            out[t, k], out[t, 3 + k] = f[k], q[k]


def transitions(dynamics: Dynamics, spans: Floats) -> Floats:
    """A row for each span: F, then Q."""
    out = np.empty((len(spans), 6))
    _transitions(dynamics, spans, out)
    return out


@lean_kernel
def _accumulate(moves: Floats, states: Floats) -> None:
    """Turn each path's first state and later shocks into its states."""
    for path in range(len(states)):
        for t in range(len(moves)):
            level, trend = states[path, t, 0], states[path, t, 1]
            states[path, t + 1, 0] += moves[t, 0] * level + moves[t, 1] * trend
            states[path, t + 1, 1] += moves[t, 2] * trend


def draw_normal(covariance: Floats, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Pairs with zero mean, given covariances whose last axis holds elements 11, 12 and 22."""
    p11, p12, p22 = np.moveaxis(covariance, -1, 0)
    first, second = rng.standard_normal((2, *shape))
    shared = np.divide(p12, np.sqrt(p11), out=np.zeros_like(p12), where=p11 > 0)
    rest = np.sqrt(np.maximum(p22 - shared**2, 0))
    return np.stack([np.sqrt(p11) * first, shared * first + rest * second], axis=-1)


def draw_states(
    dynamics: Dynamics, start: Floats, spans: Floats, rng: np.random.Generator
) -> tuple[Floats, np.ndarray]:
    """(level, trend) after each span, and the number of jumps in it: a row for each starting state."""
    shape, moves = (len(start), len(spans)), transitions(dynamics, spans)
    if sum(dynamics.rates) * spans.sum() * len(start) > _MOST_JUMPS:
        raise ValueError(f"these jump rates would need over {_MOST_JUMPS:,} simulated jumps")
    states = np.concatenate([start[:, None], draw_normal(moves[:, 3:], shape, rng)], axis=1)
    jumps = np.zeros(shape, dtype=np.int64)
    for kind, rate in enumerate(dynamics.rates):
        counts = rng.poisson(rate * spans, shape)
        path, step = (np.repeat(index, counts[counts > 0]) for index in np.nonzero(counts))
        f = transitions(dynamics, spans[step] * rng.random(len(step)))
        sizes = np.array([dynamics.level_jump_variances[kind], 0.0, dynamics.trend_jump_variances[kind]])
        level, trend = draw_normal(sizes, step.shape, rng).T
        np.add.at(states, (path, step + 1), np.c_[f[:, 0] * level + f[:, 1] * trend, f[:, 2] * trend])
        jumps += counts
    _accumulate(moves, states)
    return states[:, 1:], jumps


def _simulate(values: Values, count: int, elapsed: Floats | None, rng: np.random.Generator) -> Simulation:
    dynamics = dynamics_of(values)
    start = draw_normal(np.array(first_covariance(dynamics)), (1,), rng)
    states, jumps = draw_states(dynamics, start, np.ones(count) if elapsed is None else elapsed, rng)
    level, trend = states[0].T
    extra = {} if elapsed is None else {"elapsed": elapsed}
    return Simulation(
        np.diff(level + values["noise"] * rng.standard_normal(count), prepend=0.0),
        np.full(count, 2 * math.log(values["sigma"])),
        extra | {"level": level, "trend": trend, "jumps": jumps[0]},
    )


MODEL = Model(
    name="jump-trend",
    summary="constant volatility, with jumps, a trend and noise",
    parameters=(
        Parameter("sigma", "volatility of the level", 0),
        Parameter("trend_sigma", "volatility of the trend", 0, closed=True),
        Parameter("trend_reversion", "rate at which the trend fades", 0),
        Parameter("noise", "standard deviation of an observation's error", 0, closed=True),
        Parameter("jump_rate", "jumps per unit of time", 0, closed=True),
        Parameter("jump_size", "standard deviation of a jump in the level", 0, closed=True),
        Parameter("trend_jump_size", "standard deviation of a jump in the trend", 0, closed=True),
        Parameter("reversion", "rate at which the level returns to its start", 0, closed=True, default=0.0),
        Parameter("trend_jump_rate", "rate of trend jumps; 0 if joint", 0, closed=True, default=0.0),
    ),
    simulate=_simulate,
    default_method="particle",
    elapsed="optional",
)
