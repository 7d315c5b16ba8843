"""Two readings of where the price is, from the accepted trades: a running median, and a filtered path.

The path is the Kalman filter of a random walk seen through bounce, m += gain (p − m). At the right gain its
steps are uncorrelated and have the walk's own variance. The gain is learnt by minimising (p − m)².
"""

from tickvol_kernels.live.records import MEDIAN, NOISE, Record, clamp, floats
from tickvol_kernels.numerics.jit import lean_kernel

_APART = 5.0  # usual moves from the median, beyond which a print waits for company
_LEAST_GAIN, _PLAIN_GAIN, _MOST_GAIN = 0.02, 0.8, 1.2
_GAIN_MEMORY = 400  # trades
_BOUNCE_MEMORY = 2_000

FIELDS = [
    ("recent", "<f8", (4,)),  # the prices before this one
    *floats("median path gain"),
    *floats("tracked tracking_gain d_tracked d_square"),  # the learner, and its derivative in log gain
    *floats("roll usual_roll last_seen last_change"),
]


@lean_kernel
def restart(state: Record) -> None:
    """Take the last price as it is: the first, the first after a silence, or the end of a jump."""
    for i in range(4):
        state.recent[i] = state.log_price
    state.median = state.path = state.tracked = state.last_seen = state.log_price
    state.d_tracked = state.last_change = 0.0
    if state.gain == 0:
        state.gain = state.tracking_gain = 1.0


@lean_kernel
def _learn_bounce(state: Record, seen: float) -> None:
    """Roll's measure: the noise that turns round from one trade to the next."""
    change = seen - state.last_seen
    turn = -2 * change * state.last_change
    state.roll += (turn - state.roll) / min(state.accepted, _BOUNCE_MEMORY)
    state.usual_roll += (turn - state.usual_roll) / min(state.accepted, 50 * _BOUNCE_MEMORY)
    state.last_seen, state.last_change = seen, change


@lean_kernel
def bounce(state: Record) -> float:
    """What bounce adds to a return's variance. A thin hour's wider spread is left in, to be safe."""
    return max(min(state.roll, state.usual_roll), 0.0)


@lean_kernel
def _track(state: Record, seen: float) -> None:
    error, gain, slope = seen - state.tracked, state.tracking_gain, state.d_tracked
    if abs(error) > 1e-14:
        memory = min(state.accepted + 20, _GAIN_MEMORY)
        state.d_square += (slope * slope - state.d_square) / min(state.accepted, _GAIN_MEMORY / 4)
        step = clamp(error * slope / (memory * state.d_square), -0.05, 0.05) if state.d_square > 0 else 0.0
        state.tracking_gain = clamp(gain * (1 + step), _LEAST_GAIN, _MOST_GAIN)
        state.tracked += gain * error
        state.d_tracked = (1 - gain) * slope + gain * error
    else:
        state.tracked, state.d_tracked = seen, 0.0
    plain = gain > _PLAIN_GAIN or state.without & NOISE
    state.path, state.gain = (seen, 1.0) if plain else (state.tracked, gain)


@lean_kernel
def follow(state: Record) -> None:
    a, b, c, d, last = state.recent[0], state.recent[1], state.recent[2], state.recent[3], state.log_price
    state.recent[0], state.recent[1], state.recent[2], state.recent[3] = b, c, d, last
    low, high = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))
    state.median = last if state.without & MEDIAN else clamp(last, min(low, high), max(low, high))
    seen = last if (last - state.median) ** 2 <= _APART * _APART * state.usual_square else state.median
    _learn_bounce(state, seen)
    _track(state, seen)
