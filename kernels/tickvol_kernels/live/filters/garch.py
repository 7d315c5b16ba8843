"""The GARCH recursions on the stream, with parameters learnt as it goes.

The parameters are a long-run variance L, a response a, a pull κ towards L and a skew s between −1 and 1:

    garch, gjr    ω = κL,      α = a(1 − s),  γ = 2as,   β = 1 − κ − a
    egarch        ω = κ ln L + a(√(2/π) − E|z|),  α = a,  γ = −as,  β = 1 − κ

An extended Kalman filter on (ln L, ln a, ln κ, s) follows the score of the normal likelihood, which is
recursive quasi-maximum likelihood. A return that is partly noise moves the variance by its share of signal.
"""

import math
from typing import NamedTuple

from tickvol_kernels.live.filters.interface import Clouds, LiveFilter, Rows
from tickvol_kernels.live.records import (
    EXTRAS,
    FLOAT,
    INT,
    LEVEL,
    LEVEL_SD,
    STEP,
    Record,
    Records,
    Table,
    clamp,
    layout,
)
from tickvol_kernels.models.shocks import MEAN_SIZE
from tickvol_kernels.numerics.jit import lean_kernel

GARCH, GJR, EGARCH = range(3)

_PARAMETERS = 4
_LEVEL, _RESPONSE, _PULL, _SKEW = range(_PARAMETERS)
_PRIOR_VARIANCES = (1.0, 0.5, 1.0, 0.1)  # Chosen: of each parameter.
_FORGETTING = 1e-5  # Chosen: the share of the way back to the prior covariance, each step.
_LARGEST_SHOCK = 8.0  # Chosen: a larger z would hold the variance up for hundreds of steps.
_LOST = 7.0  # Chosen: it restarts this far from the Gaussian filter, in log-variance.

_PRIOR_SQUARE_VARIANCE = 4.0  # Chosen: of z².
_PRIOR_PULL = 0.02  # Chosen.
_PRIOR_EGARCH_RESPONSE = 0.16  # Chosen.
_PRIOR_RESPONSE = 0.08  # Chosen.
_PRIOR_SQUARE_STEPS = 20  # Chosen: the returns that the prior variance of z² is worth.
_MEMORY = 1_000  # Chosen, in returns: of z's moments.
_PRIOR_SIZE_STEPS = 50  # Chosen: the returns that the priors of E|z| and E z² are worth.
_NORMAL_SQUARE_VARIANCE = 2.0  # Derived: the variance of z² for a normal z.
_LARGEST_CHANGE = 0.5  # Chosen: of a parameter, in one step.
_LEAST_RESPONSE = 0.005  # Chosen.
_MOST_RESPONSE = 0.6  # Chosen.
_LEAST_PULL = 0.001  # Chosen.
_MOST_PULL = 0.35  # Chosen.
_LEAST_SQUARE = 1e-6  # Chosen: a floor on E z².
_EGARCH_ERROR = 0.9  # Chosen: the variance of the error in ln h, over α.

STATE = layout(
    ("steps", INT),  # observations so far
    ("in_tick_time", INT),  # 1 if exposure is counted in bars
    ("variance", FLOAT),  # h, per unit of exposure
    ("square_variance", FLOAT),  # the variance of z²
    ("mean_size", FLOAT),  # the recent mean of |z|
    ("mean_square", FLOAT),  # the same of z²
    ("parameters", FLOAT, (_PARAMETERS,)),  # ln L, ln a, ln κ and s
    ("covariance", FLOAT, (_PARAMETERS, _PARAMETERS)),  # of the parameters
    ("slopes", FLOAT, (_PARAMETERS,)),  # of ln h, by each parameter
)


class Recursion(NamedTuple):
    omega: float
    alpha: float
    gamma: float
    beta: float
    exponential: bool


@lean_kernel
def next_variance(recursion: Recursion, variance: float, z: float) -> float:
    """One step of the order (1,1) model."""
    omega, alpha, gamma, beta, exponential = recursion
    if exponential:
        return math.exp(omega + alpha * (abs(z) - MEAN_SIZE) + gamma * z + beta * math.log(variance))
    return omega + ((alpha + gamma * (z < 0)) * z * z + beta) * variance


@lean_kernel
def _begin(state: Record, bar: Record, kind: int) -> None:
    """Starts from the priors, at the Gaussian filter's variance."""
    state.in_tick_time, state.variance, state.square_variance = (
        bar.in_tick_time,
        math.exp(bar.prior_mean),
        _PRIOR_SQUARE_VARIANCE,
    )
    state.mean_size, state.mean_square = MEAN_SIZE, 1.0
    state.parameters[_LEVEL], state.parameters[_PULL] = bar.prior_mean, math.log(_PRIOR_PULL)
    state.parameters[_RESPONSE], state.parameters[_SKEW] = (
        math.log(_PRIOR_EGARCH_RESPONSE if kind == EGARCH else _PRIOR_RESPONSE),
        0.0,
    )
    for j in range(_PARAMETERS):
        state.slopes[j] = 1.0 if j == _LEVEL else 0.0
        for k in range(_PARAMETERS):
            state.covariance[j, k] = _PRIOR_VARIANCES[j] if j == k else 0.0


@lean_kernel
def _along_slopes(state: Record, j: int) -> float:
    """The covariance of parameter `j` with ln h."""
    total = 0.0
    for k in range(_PARAMETERS):
        total += state.covariance[j, k] * state.slopes[k]
    return total


@lean_kernel
def _learn(state: Record, z: float, signal: float, centre: float) -> None:
    """Updates the parameters from z² − 1, which measures the error in ln h times the share of signal."""
    links = (
        _along_slopes(state, 0),
        _along_slopes(state, 1),
        _along_slopes(state, 2),
        _along_slopes(state, 3),
    )
    miss, predicted_variance = z * z - 1, 0.0
    for j in range(_PARAMETERS):
        predicted_variance += links[j] * state.slopes[j]
    state.square_variance += (miss * miss - state.square_variance) / min(
        state.steps + _PRIOR_SQUARE_STEPS, _MEMORY
    )
    gain = signal / (
        max(state.square_variance, _NORMAL_SQUARE_VARIANCE) + signal * signal * predicted_variance
    )
    parameters = state.parameters
    for j in range(_PARAMETERS):
        parameters[j] += clamp(gain * links[j] * miss, -_LARGEST_CHANGE, _LARGEST_CHANGE)
        for k in range(_PARAMETERS):
            kept = state.covariance[j, k] - gain * signal * (links[j] * links[k])
            state.covariance[j, k] = kept + _FORGETTING * ((_PRIOR_VARIANCES[j] if j == k else 0.0) - kept)
    parameters[_LEVEL] = clamp(parameters[_LEVEL], centre - _LOST, centre + _LOST)
    parameters[_RESPONSE] = clamp(parameters[_RESPONSE], math.log(_LEAST_RESPONSE), math.log(_MOST_RESPONSE))
    parameters[_PULL] = clamp(parameters[_PULL], math.log(_LEAST_PULL), math.log(_MOST_PULL))
    parameters[_SKEW] = clamp(parameters[_SKEW], -1.0, 1.0)


@lean_kernel
def _advance(state: Record, z: float, signal: float, kind: int) -> Recursion:
    """Move h on, and its slopes with it."""
    level, skew, h = state.parameters[_LEVEL], state.parameters[_SKEW], state.variance
    response, pull = math.exp(state.parameters[_RESPONSE]), math.exp(state.parameters[_PULL])
    if kind == EGARCH:
        # On a price grid E|z| is far below a normal's, which would drag h down.
        usual = state.mean_size / math.sqrt(state.mean_square)
        weight = signal / min(state.steps + _PRIOR_SIZE_STEPS, _MEMORY)
        state.mean_size += weight * (abs(z) - state.mean_size)
        state.mean_square = max(state.mean_square + weight * (z * z - state.mean_square), _LEAST_SQUARE)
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
    for j in range(_PARAMETERS):
        state.slopes[j] += share * (direct[j] + (carried - 1) * state.slopes[j])
    return recursion


@lean_kernel
def _run(states: Records, rows: Rows, bars: Records, out: Table, kind: int) -> None:
    """Takes each bar through one step of the recursion, and fills its row of `out`."""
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
        # The model takes h as known. This is the error of a Kalman filter on ln h with the same gain.
        out[i, LEVEL_SD] = math.sqrt(_EGARCH_ERROR * alpha if kind == EGARCH else 2 * alpha + gamma)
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
