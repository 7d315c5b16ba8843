"""The GARCH recursions on the stream, with parameters learnt as it goes.

The parameters are a long-run variance L, a response a, a pull κ towards L and a skew s between −1 and 1:

    garch, gjr    ω = κL,      α = a(1 − s),  γ = 2as,   β = 1 − κ − a
    egarch        ω = κ ln L + a(√(2/π) − E|z|),  α = a,  γ = −as,  β = 1 − κ

An extended Kalman filter on (ln L, ln a, ln κ, s) follows the score of the normal likelihood, which is
recursive quasi-maximum likelihood. A return that is partly noise moves the variance by its share of signal.
"""

import math

from tickvol_kernels.live.filters.interface import Clouds, LiveFilter, Rows
from tickvol_kernels.live.records import (
    EXTRAS,
    LEVEL,
    LEVEL_SD,
    STEP,
    Record,
    Records,
    Table,
    clamp,
    floats,
    integers,
    layout,
)
from tickvol_kernels.models.garch import MEAN_SIZE, Recursion, next_variance
from tickvol_kernels.numerics.jit import lean_kernel

GARCH, GJR, EGARCH = range(3)

_LEVEL, _RESPONSE, _PULL, _SKEW = range(4)
_PRIOR_VARIANCES = (1.0, 0.5, 1.0, 0.1)
_FORGETTING = 1e-5  # of the way back to the prior's doubt, each step
_LARGEST_SHOCK = 8.0  # Beyond this, one return would hold the variance up for hundreds of steps.
_LOST = 7.0  # in log-variance from the Gaussian filter's, at which the recursion starts afresh

STATE = layout(
    *integers("steps in_tick_time"),
    *floats("variance square_variance"),  # h, and the variance of z²
    *floats("mean_size mean_square"),  # of z
    ("parameters", "<f8", (4,)),
    ("covariance", "<f8", (4, 4)),
    ("slopes", "<f8", (4,)),  # of ln h, by each parameter
)


@lean_kernel
def _begin(state: Record, bar: Record, kind: int) -> None:
    state.in_tick_time, state.variance, state.square_variance = (
        bar.in_tick_time,
        math.exp(bar.prior_mean),
        4.0,
    )
    state.mean_size, state.mean_square = MEAN_SIZE, 1.0
    state.parameters[_LEVEL], state.parameters[_PULL] = bar.prior_mean, math.log(0.02)
    state.parameters[_RESPONSE], state.parameters[_SKEW] = math.log(0.16 if kind == EGARCH else 0.08), 0.0
    for j in range(4):
        state.slopes[j] = 1.0 if j == _LEVEL else 0.0
        for k in range(4):
            state.covariance[j, k] = _PRIOR_VARIANCES[j] if j == k else 0.0


@lean_kernel
def _along_slopes(state: Record, j: int) -> float:
    total = 0.0
    for k in range(4):
        total += state.covariance[j, k] * state.slopes[k]
    return total


@lean_kernel
def _learn(state: Record, z: float, signal: float, centre: float) -> None:
    """z² − 1 measures the error in ln h, times the share of signal."""
    links = (
        _along_slopes(state, 0),
        _along_slopes(state, 1),
        _along_slopes(state, 2),
        _along_slopes(state, 3),
    )
    miss, doubt = z * z - 1, 0.0
    for j in range(4):
        doubt += links[j] * state.slopes[j]
    state.square_variance += (miss * miss - state.square_variance) / min(state.steps + 20, 1_000)
    gain = signal / (max(state.square_variance, 2.0) + signal * signal * doubt)
    parameters = state.parameters
    for j in range(4):
        parameters[j] += clamp(gain * links[j] * miss, -0.5, 0.5)
        for k in range(4):
            kept = state.covariance[j, k] - gain * signal * (links[j] * links[k])
            state.covariance[j, k] = kept + _FORGETTING * ((_PRIOR_VARIANCES[j] if j == k else 0.0) - kept)
    parameters[_LEVEL] = clamp(parameters[_LEVEL], centre - _LOST, centre + _LOST)
    parameters[_RESPONSE] = clamp(parameters[_RESPONSE], math.log(0.005), math.log(0.6))
    parameters[_PULL] = clamp(parameters[_PULL], math.log(0.001), math.log(0.35))
    parameters[_SKEW] = clamp(parameters[_SKEW], -1.0, 1.0)


@lean_kernel
def _advance(state: Record, z: float, signal: float, kind: int) -> Recursion:
    """Move h on, and its slopes with it."""
    level, skew, h = state.parameters[_LEVEL], state.parameters[_SKEW], state.variance
    response, pull = math.exp(state.parameters[_RESPONSE]), math.exp(state.parameters[_PULL])
    if kind == EGARCH:
        # On a price grid E|z| is far below a normal's, which would drag h down.
        usual = state.mean_size / math.sqrt(state.mean_square)
        weight = signal / min(state.steps + 50, 1_000)
        state.mean_size += weight * (abs(z) - state.mean_size)
        state.mean_square = max(state.mean_square + weight * (z * z - state.mean_square), 1e-6)
        recursion = Recursion(
            pull * level + response * (MEAN_SIZE - usual), response, -response * skew, 1 - pull, True
        )
        new, size = next_variance(recursion, h, z), abs(z) - skew * z
        direct = (pull, response * (size - usual), pull * (level - math.log(h)), -response * z)
        carried = max(1 - pull - signal * response * size / 2, -1.0)
    else:
        omega = pull * math.exp(level)
        recursion = Recursion(omega, response * (1 - skew), 2 * response * skew, 1 - pull - response, False)
        new, size = next_variance(recursion, h, z), z * z - skew * z * abs(z)
        by_skew = -response * z * abs(z) * h / new if kind == GJR else 0.0
        direct = (omega / new, response * (size - 1) * h / new, (omega - pull * h) / new, by_skew)
        carried = (recursion.beta + (1 - signal) * response * size) * h / new
    state.variance = (1 - signal) * h + signal * new
    share = signal * new / state.variance
    for j in range(4):
        state.slopes[j] += share * (direct[j] + (carried - 1) * state.slopes[j])
    return recursion


@lean_kernel
def _run(states: Records, rows: Rows, bars: Records, out: Table, kind: int) -> None:
    for i in range(len(bars)):
        if rows[i] < 0:
            continue
        bar, state = bars[i], states[rows[i]]
        if (
            state.in_tick_time != bar.in_tick_time
            or not abs(math.log(state.variance) - bar.prior_mean) < _LOST
        ):
            _begin(state, bar, kind)
        state.steps += 1
        expected = bar.exposure * bar.season * state.variance
        z = clamp(bar.move / math.sqrt(expected + bar.noise), -_LARGEST_SHOCK, _LARGEST_SHOCK)
        signal = expected / (expected + bar.noise)
        _learn(state, z, signal, bar.prior_mean)
        _, alpha, gamma, beta, _ = _advance(state, z, signal, kind)

        out[i, LEVEL] = out[i, STEP] = state.variance
        # The model has no doubt of h. This is the error of a Kalman filter on ln h with the same gain.
        out[i, LEVEL_SD] = math.sqrt(0.9 * alpha if kind == EGARCH else 2 * alpha + gamma)
        out[i, EXTRAS], out[i, EXTRAS + 1] = alpha, beta
        if kind != GARCH:
            out[i, EXTRAS + 2] = gamma


def _filter(kind: int, extras: tuple[str, ...]) -> LiveFilter:
    """All three share one compiled kernel."""

    def run(states: Records, clouds: Clouds, rows: Rows, bars: Records, options: Records, out: Table) -> None:
        _run(states, rows, bars, out, kind)

    return LiveFilter(state=STATE, run=run, extras=extras)


GARCH_FILTER = _filter(GARCH, ("alpha", "beta"))
GJR_FILTER = _filter(GJR, ("alpha", "beta", "gamma"))
EGARCH_FILTER = _filter(EGARCH, ("alpha", "beta", "gamma"))
