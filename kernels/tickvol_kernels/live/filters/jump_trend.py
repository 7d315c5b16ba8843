"""`jump-trend` on the stream: a denoised price, its trend and the probability that it has just jumped.

The diffusion's variance and the jumps' rate and size are running averages. The trend's dynamics are set,
not learnt: it lasts some fifty observations, over which it moves the price half as far as diffusion does.
"""

import math

import numpy as np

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
from tickvol_kernels.models.jump_trend import Dynamics
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import kernel, lean_kernel
from tickvol_kernels.numerics.random import stream
from tickvol_kernels.steps import variable_rate

_PARTICLES = 8  # Chosen: jump histories are soon forgotten, so a few are nearly exact.
_TREND_STEPS = 50.0  # Chosen: the trend's life, in observations.
_TREND_SHARE = 0.25  # Chosen: of the diffusion's variance over the trend's life.
_VARIANCE_MEMORY, _JUMP_MEMORY, _PRIOR_STEPS = 30, 5_000, 300  # Chosen, in observations.
_PRIOR_JUMP_PROBABILITY, _PRIOR_JUMP_SQUARE = 0.005, 50.0  # Chosen.
# Chosen: the variances that a jump counts for, or a market that woke up would be all jumps for ever.
_JUMP_IN_LEVEL = 9.0
_LOST = 7.0  # Chosen: it restarts this far from the Gaussian filter, in log-variance.
_PURPOSE = 41  # Chosen: sets its random numbers apart from the other filters'.

_LARGEST_SQUARE = 25.0  # Chosen: caps a return that is no jump, in variances.
_PRIOR_VARIANCE_STEPS = 3  # Chosen: the observations that the first variance is worth.
_LEAST_JUMP_PROBABILITY = 1e-4  # Chosen.
_MOST_JUMP_PROBABILITY = 0.05  # Chosen.
_LARGEST_JUMP = 30  # Chosen, in usual squared jumps.
_MOST_JUMP_WEIGHT = 0.5  # Chosen: of one jump in the mean size.
_LEAST_JUMP_SQUARE = 25.0  # Chosen, in variances.
_MOST_JUMP_SQUARE = 1e4  # Chosen, in variances.
_MOST_JUMP_SURPRISE = 4  # Chosen: a move's square is at most this many jump variances.

STATE = layout(
    ("steps", INT),  # observations since it began
    ("count", INT),  # particles in use
    ("in_tick_time", INT),  # 1 if exposure is counted in bars
    ("path", FLOAT),  # the last observation's log-price
    ("variance", FLOAT),  # the diffusion's, per unit of exposure
    ("seconds", FLOAT),  # of a usual observation
    ("exposure", FLOAT),  # of a usual observation
    ("jump_probability", FLOAT),  # in a usual observation
    ("jump_square", FLOAT),  # the mean squared jump, in that observation's variances
    ("population", FLOAT, (_PARTICLES, variable_rate.COLUMNS)),  # each particle's weight and moments
)


@lean_kernel
def _begin(state: Record, bar: Record) -> None:
    """Starts with one particle, at the Gaussian filter's variance."""
    state.steps, state.count, state.in_tick_time = 0, 1, bar.in_tick_time
    state.path, state.variance = bar.path - bar.move, math.exp(bar.prior_mean)
    state.seconds, state.exposure = bar.elapsed, bar.exposure
    state.jump_probability, state.jump_square = _PRIOR_JUMP_PROBABILITY, _PRIOR_JUMP_SQUARE
    for column in range(variable_rate.COLUMNS):
        state.population[0, column] = 0.0
    state.population[0, variable_rate.WEIGHT], state.population[0, variable_rate.P11] = 1.0, bar.noise / 2


@lean_kernel
def _forget_trend(state: Record, closed_seconds: float, stationary: float) -> None:
    """A closure fades the trend, but its return is no part of the level's path."""
    kept = math.exp(-closed_seconds / (_TREND_STEPS * state.seconds))
    for i in range(state.count):
        state.population[i, variable_rate.TREND] *= kept
        state.population[i, variable_rate.P12] *= kept
        state.population[i, variable_rate.P22] += (1 - kept * kept) * (
            stationary - state.population[i, variable_rate.P22]
        )


@lean_kernel
def _learn(state: Record, bar: Record, move: float, jumped: float, usual: float) -> None:
    """Updates the diffusion's variance and the jumps' rate and size."""
    expected = bar.exposure * bar.season * state.variance
    total = expected * (1 + _TREND_SHARE / _TREND_STEPS) + bar.noise
    square = (1 - jumped) * min(move * move / total, _LARGEST_SQUARE) + jumped * _JUMP_IN_LEVEL
    state.variance *= 1 + expected / total * (square - 1) / min(
        state.steps + _PRIOR_VARIANCE_STEPS, _VARIANCE_MEMORY
    )
    memory = min(state.steps + _PRIOR_STEPS, _JUMP_MEMORY)
    state.jump_probability = clamp(
        state.jump_probability + (jumped - state.jump_probability) / memory,
        _LEAST_JUMP_PROBABILITY,
        _MOST_JUMP_PROBABILITY,
    )
    size = min((move * move - bar.noise) / usual, _LARGEST_JUMP * state.jump_square)
    state.jump_square += min(jumped / (memory * state.jump_probability), _MOST_JUMP_WEIGHT) * (
        size - state.jump_square
    )
    state.jump_square = clamp(state.jump_square, _LEAST_JUMP_SQUARE, _MOST_JUMP_SQUARE)


@lean_kernel
def _observe(state: Record, bar: Record, spare: Floats, out: Floats) -> None:
    """Advances the particles over one bar, and fills its output."""
    if state.in_tick_time != bar.in_tick_time or not abs(math.log(state.variance) - bar.prior_mean) < _LOST:
        _begin(state, bar)
    state.steps += 1
    state.seconds += (bar.elapsed - state.seconds) / min(state.steps, _VARIANCE_MEMORY)
    state.exposure += (bar.exposure - state.exposure) / min(state.steps, _VARIANCE_MEMORY)
    move = bar.move if bar.reopened > 0 else bar.path - state.path  # The path has the jumps in it.
    state.path = bar.path

    usual, life = state.exposure * bar.season * state.variance, _TREND_STEPS * state.seconds
    trend_variance = _TREND_SHARE * usual / state.seconds / life
    if state.steps == 1 or bar.reopened > 0:
        _forget_trend(state, math.inf if state.steps == 1 else bar.reopened, trend_variance)
    # A normal jump of the usual size would leave part of a vast one to the trend.
    jump_variance = max(state.jump_square * usual, move * move / _MOST_JUMP_SURPRISE)
    dynamics = Dynamics(
        a=0.0,
        b=-1 / life,
        level_variance=bar.exposure * bar.season * state.variance / bar.elapsed,
        trend_variance=2 * trend_variance / life,
        noise_variance=bar.noise / 2,
        rates=(state.jump_probability / state.seconds, 0.0),
        level_jump_variances=(jump_variance, 0.0),
        trend_jump_variances=(trend_variance, 0.0),
    )
    seed = stream(bar.key, bar.step, np.int64(_PURPOSE))
    state.count, (_, _, jumped), (level, trend, covariance) = variable_rate.advance(
        dynamics, bar.elapsed, -move, seed, state.population[:], state.count, spare
    )
    _learn(state, bar, move, jumped, usual)

    out[LEVEL] = state.variance
    out[STEP] = state.variance * (1 + state.jump_probability * (state.jump_square - _JUMP_IN_LEVEL))
    out[LEVEL_SD] = math.sqrt(2 / min(state.steps + _PRIOR_VARIANCE_STEPS, _VARIANCE_MEMORY))
    out[EXTRAS], out[EXTRAS + 1] = math.exp(bar.path + level), trend
    out[EXTRAS + 2], out[EXTRAS + 3] = math.sqrt(covariance[2]), jumped


@kernel
def _run(states: Records, clouds: Clouds, rows: Rows, bars: Records, options: Records, out: Table) -> None:
    spare = np.empty((variable_rate.CHILDREN * _PARTICLES, variable_rate.COLUMNS))
    for i in range(len(bars)):
        if rows[i] >= 0:
            _observe(states[rows[i]], bars[i], spare, out[i])


FILTER = LiveFilter(state=STATE, run=_run, extras=("price", "trend", "trend_sd", "jump_probability"))
