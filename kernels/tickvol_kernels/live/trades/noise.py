"""Bounce and rounding: how large they are, and how long a return must be to stand out from them."""

import math

from tickvol_kernels.live.records import NOISE, Record, clamp, floats, integers
from tickvol_kernels.numerics.jit import lean_kernel

_NOISE_SHARE = 0.3  # of a pooled return's variance, at which pooling aims
_MEMORY = 1_000  # pooled returns
_LONGEST_POOL_SECONDS = 30.0
_LONGEST_POOL_BARS = 4
_CATCH_UP = 3.0
_STUCK = 12  # zero returns in a row, after which they say nothing of the noise

FIELDS = [
    *floats("pool_target pool_move pool_exposure pool_seconds pool_closed"),
    *floats("noise mean_square last_move noise_sum noise_weight"),
    *integers("observations pool_trades still"),
]


@lean_kernel
def _learn_noise(state: Record, move: float, grid: float) -> None:
    """Independent errors in prices give cov(y_t, y_{t-1}) = -noise / 2."""
    if state.mean_square == 0:
        state.mean_square = move * move
    # The floor keeps a still market from taking all the weight, and CUSUM from seeing exact zeros.
    floor = max(grid * grid / 6, 1e-3 * state.gain * state.usual_square)
    usual = max(state.mean_square, floor)
    move = clamp(move, -4 * math.sqrt(usual), 4 * math.sqrt(usual))
    weight = 1 / (usual + state.noise)
    if state.noise_weight == 0:
        state.noise_weight = 4 * weight
    state.noise_sum += -2 * weight * move * state.last_move - state.noise_sum / _MEMORY
    state.noise_weight += weight - state.noise_weight / _MEMORY
    state.last_move = move
    state.mean_square = usual + (move * move - usual) / min(state.observations + 2, 50)
    # No error is much larger than a change of price. This bound follows a change of regime at once.
    state.noise = max(
        min(state.noise_sum / state.noise_weight, 1.5 * state.mean_square, 2 * state.usual_square), floor
    )


@lean_kernel
def _learn_pool(state: Record, bar: Record, longest: float) -> None:
    share = clamp(state.noise / state.mean_square, 0.01 * _NOISE_SHARE, 1.0)
    target = state.pool_target * (share / _NOISE_SHARE) ** max(0.03, 4 / (20 + state.observations))
    state.pool_target = clamp(target, min(0.4 * bar.next_seconds, longest), longest)


@lean_kernel
def pool(state: Record, bar: Record, move: float, seconds: float) -> None:
    """Add a move over so many seconds to the pool, which goes to the filters once it is long enough."""
    state.pool_move += move
    state.pool_closed += bar.closed_seconds
    state.pool_seconds += bar.next_seconds if bar.in_tick_time else seconds
    state.pool_exposure += 1.0 if bar.in_tick_time else seconds
    state.pool_trades += state.bar_trades
    longest = max(_LONGEST_POOL_SECONDS, _LONGEST_POOL_BARS * min(bar.next_seconds, 300.0))
    # The filtered path needs some trades to catch up with a move.
    caught_up = state.gain == 1 or state.pool_trades * state.gain >= _CATCH_UP
    shortest = max(0.5 * bar.next_seconds, state.pool_target) if caught_up else longest
    if state.fresh_trades > 1 and state.pool_exposure > 0 and state.pool_seconds >= shortest:
        bar.move, bar.exposure = state.pool_move, state.pool_exposure
        bar.elapsed, bar.reopened = state.pool_seconds, state.pool_closed
        state.pool_move = state.pool_exposure = state.pool_seconds = state.pool_closed = 0.0
        state.pool_trades = 0
        state.observations += 1
        state.still = state.still + 1 if bar.move == 0 else 0
        if state.without & NOISE:
            state.noise = 1e-3 * state.usual_square
            state.mean_square += (bar.move**2 - state.mean_square) / min(state.observations, 50)
        elif state.still < _STUCK and (state.mean_square > 0 or bar.move != 0):
            _learn_noise(state, bar.move, bar.grid)
            _learn_pool(state, bar, longest)
    bar.noise = state.noise
    bar.step = state.observations
