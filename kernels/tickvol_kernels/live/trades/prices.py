"""Gives two readings of where the price is, from the accepted trades: a running median, and a filtered path.

The path is the Kalman filter of a random walk seen through bounce, m += gain (p − m). At the right gain its
steps are uncorrelated and have the walk's own variance. The gain is learnt by minimising (p − m)².
"""

import math

from tickvol_kernels.live.records import FLOAT, INT, MEDIAN, NOISE, Record, clamp, layout
from tickvol_kernels.numerics.jit import lean_kernel

_APART = 5.0  # Tuned: a print this many usual moves from the median is replaced by the median.
_LEAST_GAIN, _MOST_GAIN = 0.02, 1.2  # Chosen.
_PLAIN_GAIN = 0.8  # Tuned: above this there is too little bounce to filter, and the path is the price.
_GAIN_MEMORY, _CURVATURE_MEMORY, _PRIOR_TRADES = 400, 100.0, 20  # Tuned, in trades.
_LARGEST_STEP = 0.05  # Chosen: one trade changes the gain by at most this share.
_LEAST_ERROR = 1e-14  # Derived: smaller errors in a log-price are rounding.
_BOUNCE_MEMORY, _USUAL_BOUNCE_MEMORY = 2_000, 100_000  # Tuned, in trades.
_RECENT = 4
# Tuned: the path is left behind if the median is this many usual errors from it for so many trades in a row.
_BEHIND, _TRADES_BEHIND = 6.0, 4
_LARGEST_SQUARE = 9  # Chosen: an error teaches at most so many usual squares.

# Every price here is a log-price.
STATE = layout(
    ("recent", FLOAT, (_RECENT,)),  # the prices before this one, oldest first
    ("median", FLOAT),  # of those and this one
    ("path", FLOAT),  # the filtered price, or the last where bounce is small
    ("gain", FLOAT),  # the path's: 1 where bounce is small
    ("tracked", FLOAT),  # the filtered price, however small bounce is
    ("tracking_gain", FLOAT),  # its gain, which is being learnt
    ("d_tracked", FLOAT),  # its derivative in the log of that gain
    ("d_square", FLOAT),  # that derivative's mean square
    ("roll", FLOAT),  # Roll's measure: what bounce adds to the variance of a return
    ("usual_roll", FLOAT),  # the same with a longer memory
    ("last_seen", FLOAT),  # the last price, or the median that replaced it
    ("last_change", FLOAT),  # the change into it
    ("usual_error", FLOAT),  # the mean square of a price less the filtered one
    ("errors", INT),  # those behind that mean
    ("behind", INT),  # trades in a row at which the path was far from the median
    ("restarted_at", INT),  # the count of trades when it was last left behind
)


@lean_kernel
def restart(state: Record, log_price: float) -> None:
    """Takes a price as it is: the first, the first after a silence, or the end of a jump."""
    for i in range(_RECENT):
        state.recent[i] = log_price
    state.median = state.path = state.tracked = state.last_seen = log_price
    state.d_tracked = state.last_change = 0.0
    if state.gain == 0:
        state.gain = state.tracking_gain = 1.0


@lean_kernel
def expect_errors(state: Record, error_variance: float, step_variance: float) -> float:
    """Sets the gain for another series of prices, from the variances of its errors and of its true steps.

    Returns the variance that those errors will add to the path's returns.
    """
    ratio = step_variance / error_variance if error_variance > 0 else math.inf
    gain = max(2 / (1 + math.sqrt(1 + 4 / ratio)), _LEAST_GAIN)  # The Kalman filter's steady state.
    restart(state, state.path)
    state.tracking_gain, state.gain = gain, 1.0 if gain > _PLAIN_GAIN else gain
    state.roll = state.usual_roll = 2 * error_variance
    state.errors = state.behind = 0
    return state.roll if gain > _PLAIN_GAIN else 0.0


@lean_kernel
def _learn_bounce(state: Record, seen: float, trades: int) -> None:
    """Updates Roll's measure, −2 cov(Δp_t, Δp_{t−1}): the noise that turns round between trades."""
    change = seen - state.last_seen
    turn = -2 * change * state.last_change
    state.roll += (turn - state.roll) / min(trades, _BOUNCE_MEMORY)
    state.usual_roll += (turn - state.usual_roll) / min(trades, _USUAL_BOUNCE_MEMORY)
    state.last_seen, state.last_change = seen, change


@lean_kernel
def bounce(state: Record) -> float:
    """What bounce adds to a return's variance. A thin hour's wider spread is left in, to be safe."""
    return max(min(state.roll, state.usual_roll), 0.0)


@lean_kernel
def _track(state: Record, seen: float, trades: int, without: int) -> None:
    """Moves the filtered price on, and its gain by a Gauss-Newton step."""
    error, gain, slope = seen - state.tracked, state.tracking_gain, state.d_tracked
    if abs(error) > _LEAST_ERROR:
        memory = min(trades + _PRIOR_TRADES, _GAIN_MEMORY)
        state.d_square += (slope * slope - state.d_square) / min(trades, _CURVATURE_MEMORY)
        step = error * slope / (memory * state.d_square) if state.d_square > 0 else 0.0
        step = clamp(step, -_LARGEST_STEP, _LARGEST_STEP)
        state.tracking_gain = clamp(gain * (1 + step), _LEAST_GAIN, _MOST_GAIN)
        state.tracked += gain * error
        state.d_tracked = (1 - gain) * slope + gain * error
    else:
        state.tracked, state.d_tracked = seen, 0.0
    plain = gain > _PLAIN_GAIN or without & NOISE
    state.path, state.gain = (seen, 1.0) if plain else (state.tracked, gain)


@lean_kernel
def _is_left_behind(state: Record, seen: float) -> bool:
    """Whether the price has moved off by more than bounce can explain, as when a peg breaks."""
    known, square = state.errors > _PRIOR_TRADES, (seen - state.tracked) ** 2
    far = known and state.gain < 1 and (state.median - state.tracked) ** 2 > _BEHIND**2 * state.usual_error
    state.behind = state.behind + 1 if far else 0
    if seen != state.last_seen:
        state.errors += 1
        square = min(square, _LARGEST_SQUARE * state.usual_error) if known else square
        state.usual_error += (square - state.usual_error) / (_GAIN_MEMORY if known else state.errors)
    return state.behind >= _TRADES_BEHIND


@lean_kernel
def follow(state: Record, screen: Record, without: int) -> bool:
    """Moves both readings on by the price that the screen has just accepted.

    Returns whether the path was left behind. It then goes to the price, and its gain is learnt afresh.
    """
    a, b, c, d, last = state.recent[0], state.recent[1], state.recent[2], state.recent[3], screen.log_price
    state.recent[0], state.recent[1], state.recent[2], state.recent[3] = b, c, d, last
    low, high = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))
    state.median = last if without & MEDIAN else clamp(last, min(low, high), max(low, high))
    seen = last if (last - state.median) ** 2 <= _APART * _APART * screen.usual_square else state.median
    left_behind = _is_left_behind(state, seen)
    if left_behind:
        state.tracked, state.tracking_gain, state.d_tracked = state.median, 1.0, 0.0
        state.errors, state.behind, state.restarted_at = 0, 0, screen.accepted - 1
    _learn_bounce(state, seen, screen.accepted)
    _track(state, seen, max(screen.accepted - state.restarted_at, 1), without)
    return left_behind
