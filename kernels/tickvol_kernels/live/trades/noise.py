"""Learns how large the errors in prices are, and pools bars until their move stands out from them."""

import math

from tickvol_kernels.live.records import FLOAT, INT, NOISE, Record, clamp, layout
from tickvol_kernels.numerics.jit import lean_kernel

_NOISE_SHARE, _LEAST_SHARE = 0.3, 0.01 * 0.3  # Tuned: pooling aims at this share of noise in a variance.
_MEMORY, _SQUARE_MEMORY, _PRIOR_RETURNS = 1_000, 50, 4  # Tuned, in pooled returns.
_ROUNDING = 6  # Derived: rounding two prices to a grid adds step²/6 to their difference's variance.
_LEAST_NOISE = 1e-3  # Chosen, in usual squares of a change in price.
_MOST_NOISE, _MOST_NOISE_A_CHANGE = 1.5, 2  # Chosen, in a pooled return's mean square, and in a change's.
_LARGEST_SIGMAS = 4  # Chosen: a return teaches no more than one of this size would.
_STUCK = 12  # Chosen: after so many zero returns in a row, they say nothing of the noise.

# Tuned: the pool's length moves by a power of its error, PACE / (PRIOR + returns), and never less than LEAST.
_POOL_PACE, _POOL_PRIOR, _LEAST_POOL_PACE = 4, 20, 0.03
_LEAST_TARGET_BARS, _SHORTEST_POOL_BARS = 0.4, 0.5  # Chosen: under a bar, so that every bar can be a return.
_LONGEST_POOL_SECONDS, _LONGEST_POOL_BARS, _LONGEST_BAR_SECONDS = 30.0, 4, 300.0  # Tuned.
_FAR_ABOVE_NOISE = 100  # Chosen: a bar whose realised variance is this many times the noise ends its pool.
_CATCH_UP = 3.0  # Derived: in this many trades over its gain, the path follows 95% of a move.

STATE = layout(
    ("pool_target", FLOAT),  # how many seconds a pooled return should last
    ("pool_move", FLOAT),  # the log-return pooled so far
    ("pool_exposure", FLOAT),  # its length: seconds, or bars in tick time
    ("pool_seconds", FLOAT),  # its length in seconds
    ("pool_closed", FLOAT),  # closed seconds within it
    ("pool_trades", INT),
    ("observations", INT),  # pooled returns so far
    ("still", INT),  # how many of the last were zero
    ("last_move", FLOAT),  # the last of them, capped
    ("mean_square", FLOAT),  # of them
    ("noise", FLOAT),  # the variance that errors in prices add to each
    ("noise_sum", FLOAT),  # the fading sum of −2 y_t y_{t−1}, weighted
    ("noise_weight", FLOAT),  # the fading sum of those weights
)


@lean_kernel
def _learn_noise(state: Record, bar: Record, usual_square: float) -> None:
    """Updates the noise from cov(y_t, y_{t−1}) = −noise/2, which independent errors in prices give."""
    if state.mean_square == 0:
        state.mean_square = bar.move * bar.move
    # The floor keeps a still market from taking all the weight, and CUSUM from seeing exact zeros.
    floor = max(bar.grid * bar.grid / _ROUNDING, _LEAST_NOISE * bar.gain * usual_square)
    usual = max(state.mean_square, floor)
    move = clamp(bar.move, -_LARGEST_SIGMAS * math.sqrt(usual), _LARGEST_SIGMAS * math.sqrt(usual))
    weight = 1 / (usual + state.noise)
    if state.noise_weight == 0:
        state.noise_weight = _PRIOR_RETURNS * weight
    state.noise_sum += -2 * weight * move * state.last_move - state.noise_sum / _MEMORY
    state.noise_weight += weight - state.noise_weight / _MEMORY
    state.last_move = move
    state.mean_square = usual + (move * move - usual) / min(state.observations + 2, _SQUARE_MEMORY)
    # No error is much larger than a change of price. This bound follows a change of regime at once.
    most = min(_MOST_NOISE * state.mean_square, _MOST_NOISE_A_CHANGE * usual_square)
    state.noise = max(min(state.noise_sum / state.noise_weight, most), floor)


@lean_kernel
def _learn_pool(state: Record, bar: Record, longest: float) -> None:
    """Lengthens the pool while noise is too large a share of its returns, and otherwise shortens it."""
    share = clamp(state.noise / state.mean_square, _LEAST_SHARE, 1.0)
    pace = max(_LEAST_POOL_PACE, _POOL_PACE / (_POOL_PRIOR + state.observations))
    target = state.pool_target * (share / _NOISE_SHARE) ** pace
    state.pool_target = clamp(target, min(_LEAST_TARGET_BARS * bar.next_seconds, longest), longest)


@lean_kernel
def pool(state: Record, bar: Record, has_return: bool, usual_square: float) -> None:
    """Adds a bar to the pool. Once that is long enough, it is written on the bar for the filters.

    `has_return` is false for the first trade after a silence. `usual_square` is that of a change in price.
    """
    state.pool_move += bar.change - bar.jump
    state.pool_closed += bar.closed_seconds
    state.pool_seconds += bar.next_seconds if bar.in_tick_time else bar.trade_seconds
    state.pool_exposure += 1.0 if bar.in_tick_time else bar.trade_seconds
    state.pool_trades += bar.trades
    longest = max(_LONGEST_POOL_SECONDS, _LONGEST_POOL_BARS * min(bar.next_seconds, _LONGEST_BAR_SECONDS))
    caught_up = bar.gain == 1 or state.pool_trades * bar.gain >= _CATCH_UP
    shortest = max(_SHORTEST_POOL_BARS * bar.next_seconds, state.pool_target) if caught_up else longest
    if bar.realised > _FAR_ABOVE_NOISE * state.noise > 0 and caught_up:
        shortest = _SHORTEST_POOL_BARS * bar.next_seconds
    if has_return and state.pool_exposure > 0 and state.pool_seconds >= shortest:
        bar.move, bar.exposure = state.pool_move, state.pool_exposure
        bar.elapsed, bar.reopened = state.pool_seconds, state.pool_closed
        state.pool_move = state.pool_exposure = state.pool_seconds = state.pool_closed = 0.0
        state.pool_trades = 0
        state.observations += 1
        state.still = state.still + 1 if bar.move == 0 else 0
        if bar.without & NOISE:
            state.noise = _LEAST_NOISE * usual_square
            state.mean_square += (bar.move**2 - state.mean_square) / min(state.observations, _SQUARE_MEMORY)
        elif state.still < _STUCK and (state.mean_square > 0 or bar.move != 0):
            _learn_noise(state, bar, usual_square)
            _learn_pool(state, bar, longest)
    bar.noise = state.noise
    bar.step = state.observations


@lean_kernel
def usual_rate(state: Record, bar_seconds: float) -> float:
    """Roughly the variance of a second, given the usual length of a bar."""
    return state.mean_square / max(bar_seconds, state.pool_target, 1.0)


@lean_kernel
def drop_move(state: Record) -> None:
    """Forgets the move pooled so far, which came from bad prints."""
    state.pool_move = 0.0


@lean_kernel
def end_pooling(state: Record) -> None:
    """Lets the next bar be a return, since moves have outgrown the noise."""
    state.pool_target = 0.0


@lean_kernel
def change_clock(state: Record) -> None:
    """Empties the pool, whose lengths were in the old clock's units."""
    state.pool_move = state.pool_exposure = state.pool_seconds = state.pool_target = 0.0


@lean_kernel
def expect(state: Record, noise: float) -> None:
    """Learns the noise afresh from this guess, for another series of prices."""
    state.mean_square = max(state.mean_square - state.noise, _NOISE_SHARE * state.mean_square) + noise
    state.noise, state.last_move = noise, 0.0
    state.noise_weight = _SQUARE_MEMORY / state.mean_square if state.mean_square > 0 else 0.0
    state.noise_sum = noise * state.noise_weight
