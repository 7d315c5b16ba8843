"""Chooses whether trades or quotes give the price of an instrument that has both.

Quotes are preferred, since a mid has no bounce. Trades take over where quotes are rare, or trail the trades,
or stop. The unused kind is followed just closely enough for a switch to start from the right level and noise.
"""

import math

from tickvol_kernels.live.records import FLOAT, INT, SECOND, Record, clamp, layout
from tickvol_kernels.numerics.jit import lean_kernel

TRADES, QUOTES = range(2)
EITHER, ONLY_TRADES, ONLY_QUOTES = range(3)  # The setting.

# All chosen. Each pair is the level at which trades take over, and that at which they give way again.
_MOSTLY_TRADES, _ENOUGH_TRADES, _TRAILING = (0.92, 0.8), (0.3, 0.15), (0.65, 0.5)
_MEMORY, _UNUSED_MEMORY, _LEVEL_MEMORY = 128, 32, 8  # In ticks.
_LEAST_TICKS = 8  # The unused kind must have had this many since the last switch.
_STOPPED_TICKS, _STOPPED_SECONDS, _STOPPED_GAPS = 4, 5.0, 10.0  # Past all three, the used kind has stopped.
_FAR_SQUARES, _LONGEST_GAP_SECONDS = 25.0, 60.0  # Caps on what one unused tick teaches.

STATE = layout(
    ("mixed", INT),  # 1 once the instrument has had anything but trades, or is told to ignore them
    ("setting", INT),  # EITHER, ONLY_TRADES or ONLY_QUOTES
    ("in_use", INT),  # TRADES or QUOTES
    ("switch_ns", INT),  # the stamp from which a switch is yet to be applied, or 0
    ("switch_offset", FLOAT),  # the new kind's log-level, less the log of its first price
    # The evidence.
    ("stamps", INT),  # distinct ones, of either kind
    ("stamp_ns", INT, (2,)),  # each kind's last
    ("trade_share", FLOAT),  # of recent distinct stamps
    ("trailing", FLOAT),  # the share of recent trades that showed the quote before them to be off
    ("last_trade", FLOAT),  # the last trade's log-price
    ("last_mid", FLOAT),  # the quote's at that time
    # The unused kind, since the last switch.
    ("ticks", INT),
    ("last", FLOAT),  # its last log-price
    ("level", FLOAT),  # the same with bounce averaged out
    ("square", FLOAT),  # the mean square of its changes
    ("gap", FLOAT),  # the mean seconds between them
    ("run", INT),  # its ticks since the used kind's last
    ("run_ns", INT),  # the first one's stamp
)


def configure(state: Record, setting: int) -> None:
    state["setting"] = setting
    state["mixed"] |= setting == ONLY_QUOTES


@lean_kernel
def _weigh(state: Record, kind: int, ts_ns: int, log_price: float, quotes: Record) -> None:
    """Updates the evidence. Of two prices that differ, the one that then moves to the other was off."""
    if ts_ns == state.stamp_ns[kind]:
        return
    state.stamps += 1
    weight = 1 / min(state.stamps + _LEAST_TICKS, _MEMORY)
    state.trade_share += ((kind == TRADES) - state.trade_share) / min(state.stamps, _MEMORY)
    if kind == TRADES and quotes.quotes:
        mid = math.log(quotes.price)
        followed = (state.last_trade - state.last_mid) * (mid - state.last_mid + log_price - state.last_trade)
        was_off = abs(log_price - mid) > quotes.spread or followed > 0
        state.trailing += weight * (was_off - state.trailing)
        state.last_trade, state.last_mid = log_price, mid


@lean_kernel
def _better(state: Record) -> int:
    level = 1 if state.in_use == TRADES else 0
    share = state.trade_share
    trailing = state.trailing > _TRAILING[level] and share > _ENOUGH_TRADES[level]
    return TRADES if trailing or share > _MOSTLY_TRADES[level] else QUOTES


@lean_kernel
def _follow_unused(state: Record, kind: int, ts_ns: int, log_price: float, spread: float) -> bool:
    """Learns from a tick of the unused kind, and returns whether its price is near the one before."""
    square, limit = (log_price - state.last) ** 2, _FAR_SQUARES * max(state.square, spread * spread)
    if state.ticks:
        memory = min(state.ticks, _UNUSED_MEMORY)
        state.square += ((min(square, limit) if limit > 0 else square) - state.square) / memory
        gap = clamp((ts_ns - state.stamp_ns[kind]) / SECOND, 0.0, _LONGEST_GAP_SECONDS)
        state.gap += (gap - state.gap) / memory
    state.ticks += 1
    bounce = spread / 2 if kind == TRADES else 0.0
    level = state.level + (log_price - state.level) / min(state.ticks, _LEVEL_MEMORY)
    state.last, state.level = log_price, clamp(level, log_price - bounce, log_price + bounce)
    state.run_ns = state.run_ns if state.run else ts_ns
    state.run += 1
    return square <= limit


@lean_kernel
def is_used(
    state: Record, kind: int, ts_ns: int, price: float, quotes: Record, usual_gap: float, is_first: bool
) -> bool:
    """Whether this trade or good quote gives the price. If it begins a switch, `switch_ns` is its stamp.

    `usual_gap` is the used kind's, in seconds. `is_first` says that no trade or quote has been used yet.
    """
    log_price, told = math.log(price), state.setting == ONLY_TRADES + kind
    _weigh(state, kind, ts_ns, log_price, quotes)
    if state.setting != EITHER and not told:
        state.stamp_ns[kind] = ts_ns
        return False
    if is_first:
        state.in_use = kind
    if kind != state.in_use:
        is_near = _follow_unused(state, kind, ts_ns, log_price, quotes.spread)
        # The earlier of two stamps is taken, so that one wrong stamp cannot cause a switch.
        known_ns = min(ts_ns, state.stamp_ns[kind])
        waited = (known_ns - state.run_ns) / SECOND
        stopped = state.run >= _STOPPED_TICKS and waited > max(_STOPPED_SECONDS, _STOPPED_GAPS * usual_gap)
        if is_near and (stopped or (state.ticks >= _LEAST_TICKS and (told or _better(state) == kind))):
            state.in_use, state.switch_ns, state.switch_offset = kind, known_ns, state.level - log_price
            state.ticks = 0
    state.stamp_ns[kind] = ts_ns
    if kind == state.in_use:
        state.run = 0
    return kind == state.in_use


@lean_kernel
def error_variance(state: Record, spread: float, rate: float) -> float:
    """The variance of the errors in the new kind's prices, at a switch: none in a mid, and bounce in a trade.

    Bounce lies within the spread. It cannot be told from movement until `rate` is known.
    """
    if state.in_use == QUOTES or not rate * state.gap > 0:
        return 0.0
    return clamp((state.square - rate * state.gap) / 2, 0.0, spread * spread / 4)
