"""Takes in bars that were made elsewhere, here called candles. Each gives one bar, and no trades.

A candle's return runs from the last price known to its close. After a closure it runs from its open, and the
move to that open belongs to the closure.
"""

import math

import numpy as np

from tickvol_kernels.live.records import (
    BAD_PRICE,
    BAD_TIME,
    FLOAT,
    INT,
    JUMP,
    KIND_BITS,
    SCREEN,
    SECOND,
    SECONDS_PER_YEAR,
    SILENCE,
    Record,
    Records,
    clamp,
    layout,
    new_event,
)
from tickvol_kernels.live.trades import noise
from tickvol_kernels.numerics.jit import lean_kernel

_DAY_SECONDS, _SHORTEST_DAY_SECONDS = 86_400, 82_800  # Derived: a day, and one on which clocks go forward.
_SESSIONS_A_YEAR = 252  # Chosen: the convention by which calendars give their seconds.
# Chosen: a gap is a closure if it is longer than so many usual gaps, and candles within these limits.
_USUAL_GAPS, _LEAST_CLOSURE_SECONDS, _SURE_CLOSURE_SECONDS = 30.0, 300.0, 1_800.0
_LONGER_THAN_AN_OPENING = 900  # Chosen, in seconds: the filters expect no opening burst in such candles.
_GAP_MEMORY, _RATE_MEMORY = 64, 32  # Chosen, in candles.
_FAR = 12.0  # Chosen, in usual moves: such a close waits for the next, and such a range is not believed.
_KEPT_OF_A_JUMP = 4.0  # Chosen, in usual moves: part of a jump's candle was ordinary trading.
_FIRST_RATE = 2.0**2 / SECONDS_PER_YEAR  # Chosen: until prices have moved, volatility may be 200%.
_LARGEST_SQUARE = 12.0  # Chosen: a move teaches at most so many usual squares.
_FEW = 3  # Chosen: so many candles in a row refute a stamp, and fewer do not establish a price.
_CLOSE_WEIGHT = 2 * math.log(2) - 1  # Derived: Garman and Klass's.
_RANGE_FREEDOM = 4.0  # Chosen: what a range adds to a return's one. It is 6.4 for a path seen continuously.
# Chosen: bounce widens a range far more than a return, so ranges fade out between these shares of noise.
_CLEAN_SHARE, _NOISY_SHARE = 0.08, 0.16
_ROUNDING = 1e-9  # Chosen: a close may pass its high or low by this share.
_LEAST_NEW_SHARE = 0.9  # Chosen: the range of a candle that overlaps the last by more is not used.

CANDLE = layout(
    ("end_ns", INT),
    ("seconds", INT),  # of trading in it
    ("close", FLOAT),
    ("open", FLOAT),  # This and the next two are logs of their ratio to the close, or NaN.
    ("high", FLOAT),
    ("low", FLOAT),
)
STATE = layout(
    ("in_use", INT),  # 1 if the last price came from a candle
    ("session_seconds", INT),  # of trading in a day, by the instrument's calendar
    ("seconds", INT),  # the last candle's length
    ("moves", INT),  # candles so far whose close had moved
    ("rate", FLOAT),  # their recent variance per second
    ("range_share", FLOAT),  # the recent share of a candle's variance that lay between its open and close
    ("candles", INT),  # used so far
    ("usual_gap", FLOAT),  # the recent mean seconds between candles, closures aside
    ("leapt_from_ns", INT),  # the end before the last candle, if that one followed a closure; else 0
    ("earlier", INT),  # candles in a row, in order, between that time and the last candle
    ("earlier_ns", INT),  # the last of their ends
    ("new", CANDLE),  # the one being judged
    ("held", CANDLE),  # a far one that waits for the next; its `end_ns` is 0 if there is none
    ("noise", noise.STATE),  # It is apart from that of trades, whose returns have another length.
)


def configure(state: Record, seconds_per_year: int) -> None:
    state["session_seconds"] = min(seconds_per_year // _SESSIONS_A_YEAR, _DAY_SECONDS)


@lean_kernel
def _half(word: int, shift: int) -> float:
    """One of the two float32 in a record's 64-bit field."""
    return float(np.uint32(np.uint64(word) >> np.uint64(shift)).view(np.float32))


@lean_kernel
def unpack(state: Record, record: Record, last_price: float) -> bool:
    """Reads a record into `new`. Returns false for a filler: no volume, and no price but the last one."""
    candle, pair = state.new, int(np.float64(record.size).view(np.int64))
    candle.end_ns, candle.seconds, candle.close = record.ts_ns, record.kind >> KIND_BITS, record.price
    candle.open, candle.high, candle.low = _half(pair, 32), _half(record.id, 0), _half(record.id, 32)
    if candle.seconds >= _SHORTEST_DAY_SECONDS and 0 < state.session_seconds < _SHORTEST_DAY_SECONDS:
        candle.seconds = state.session_seconds
    if not math.isfinite(candle.open) or candle.open > candle.high or candle.open < candle.low:
        candle.open = math.nan
    return not (_half(pair, 0) == 0 and candle.close == last_price and not candle.high > candle.low)


@lean_kernel
def is_sound(candle: Record) -> bool:
    """Whether its close lies between its low and its high, where it has them."""
    return not (candle.high < -_ROUNDING or candle.low > _ROUNDING)


@lean_kernel
def start_ns(candle: Record) -> int:
    return candle.end_ns - candle.seconds * SECOND


@lean_kernel
def refuse_stamp(events: Records, cursor: Record, ts_ns: int, stamp_ns: int, price: float) -> None:
    """Reports a candle whose end is wrong."""
    event = new_event(events, cursor, BAD_TIME, ts_ns)
    event.stamp_ns, event.price, event.prints = stamp_ns, price, 1


@lean_kernel
def refutes_leap(state: Record, latest_ns: int) -> bool:
    """Whether the new candle, which is behind the last, completes a run that shows that one to be wrong."""
    end_ns = state.new.end_ns
    if not (state.in_use and 0 < state.leapt_from_ns < end_ns < latest_ns):
        return False
    state.earlier = state.earlier + 1 if end_ns > state.earlier_ns else 1
    state.earlier_ns = end_ns
    return state.earlier >= _FEW


@lean_kernel
def usual_rate(state: Record) -> float:
    """The variance of a second in which the price moves. A wide first guess fades as moves are seen."""
    return state.rate + _FIRST_RATE / (1 + state.moves) ** 4


@lean_kernel
def _usual_move(state: Record, candle: Record, latest_ns: int) -> float:
    seconds = clamp((candle.end_ns - latest_ns) / SECOND, candle.seconds, candle.seconds + _DAY_SECONDS)
    return math.sqrt(usual_rate(state) * seconds)


@lean_kernel
def _log_ratio(price: float, other: float) -> float:
    return math.log(price) - math.log(other)


@lean_kernel
def hold_if_far(state: Record, cursor: Record, price: float, latest_ns: int) -> bool:
    """Holds the new candle if its close is far from `price`, and returns whether it did."""
    new, held = state.new, state.held
    usual = _usual_move(state, new, latest_ns)
    if abs(_log_ratio(new.close, price)) <= _FAR * usual or cursor.without & SCREEN:
        return False
    held.end_ns, held.seconds, held.close = new.end_ns, new.seconds, new.close
    held.open, held.high, held.low = new.open, new.high, new.low
    return True


@lean_kernel
def judge_held(state: Record, events: Records, cursor: Record, price: float, latest_ns: int) -> float:
    """Reports the held candle as a jump if the new one is nearer to it than to `price`, or else as bad.

    Returns the part of its move that is a jump, or zero for a bad one. The caller then empties `held`.
    """
    held = state.held
    move, usual = _log_ratio(held.close, price), _usual_move(state, held, latest_ns)
    confirmed = abs(_log_ratio(state.new.close, held.close)) < abs(_log_ratio(state.new.close, price))
    event = new_event(events, cursor, JUMP if confirmed else BAD_PRICE, held.end_ns)
    event.price, event.reference_price, event.prints = held.close, price, 1 + confirmed
    event.log_return, event.sigmas = move, abs(move) / usual
    kept = _KEPT_OF_A_JUMP * usual if state.moves >= _FEW else 0.0
    return move - clamp(move, -kept, kept) if confirmed else 0.0


@lean_kernel
def _closed_seconds(state: Record, candle: Record, events: Records, cursor: Record, latest_ns: int) -> float:
    """The length of the closure before a candle, or zero. A shorter gap is open time without trades."""
    gap = max(start_ns(candle) - latest_ns, 0) / SECOND
    least = clamp(_USUAL_GAPS * candle.seconds, _LEAST_CLOSURE_SECONDS, _SURE_CLOSURE_SECONDS)
    if gap <= max(least, _USUAL_GAPS * state.usual_gap):
        state.usual_gap += (gap - state.usual_gap) / _GAP_MEMORY
        return 0.0
    event = new_event(events, cursor, SILENCE, start_ns(candle))
    event.from_ts_ns, event.seconds = latest_ns, gap
    return gap


@lean_kernel
def _measure_range(state: Record, candle: Record, bar: Record) -> None:
    """Writes Garman and Klass's variance, plus the square of the move to the open, if the range is sound."""
    width, usual = candle.high - candle.low, max(usual_rate(state) * bar.seconds, bar.change**2)
    if not width * width < _FAR * _FAR * usual or bar.jump != 0:
        return
    if bar.seconds < _LEAST_NEW_SHARE * candle.seconds:
        return
    opened = -bar.change if math.isnan(candle.open) else candle.open
    width = max(candle.high, opened) - min(candle.low, opened)
    within, before = width * width / 2 - _CLOSE_WEIGHT * opened * opened, (bar.change + opened) ** 2
    noise_share = state.noise.noise / state.noise.mean_square if state.noise.mean_square > 0 else 0.0
    trust = min((_NOISY_SHARE - noise_share) / (_NOISY_SHARE - _CLEAN_SHARE), 1.0)
    if within + before > 0 and trust > 0:
        share = within / (within + before) if candle.high > candle.low else 0.0
        state.range_share += (share - state.range_share) / min(state.candles, _RATE_MEMORY)
        bar.realised, bar.freedom = within + before, 1 + trust * _RANGE_FREEDOM * state.range_share**2


@lean_kernel
def describe(
    state: Record, candle: Record, events: Records, cursor: Record, bar: Record, latest_ns: int, jump: float
) -> None:
    """Writes a candle's times and moves on a bar that has its `log_return`, and learns from them.

    `latest_ns` is the time of the last price, or 0 if there is none. `jump` is that part of the return.
    """
    closed = _closed_seconds(state, candle, events, cursor, latest_ns) if latest_ns else 0.0
    bar.start_ns, bar.end_ns = max(start_ns(candle), latest_ns), candle.end_ns
    bar.last_trade_ns = candle.end_ns - 1  # All that it says was known before its end.
    bar.seconds = (candle.end_ns - latest_ns) / SECOND - closed if latest_ns else float(candle.seconds)
    bar.change, bar.jump, bar.trade_seconds = bar.log_return, jump, bar.seconds
    if closed or not latest_ns:
        if not math.isnan(candle.open):
            bar.change = -candle.open
        elif not latest_ns or candle.seconds < min(state.session_seconds, _SHORTEST_DAY_SECONDS):
            bar.change = bar.seconds = bar.trade_seconds = 0.0  # Its own move cannot be told apart.
        limit = _FAR * _usual_move(state, candle, candle.end_ns)
        bar.jump = bar.change - clamp(bar.change, -limit, limit)
        bar.closed_seconds, bar.closed_return = closed, bar.log_return - bar.change if latest_ns else 0.0
    bar.median_change, bar.next_seconds = bar.change, candle.seconds
    bar.trades = bar.stamps = 1
    bar.gain = bar.to_rate = 1.0

    state.candles += 1
    state.in_use, state.seconds, state.earlier = 1, candle.seconds, 0
    state.leapt_from_ns = max(latest_ns, 1) if closed or not latest_ns else 0
    if bar.seconds > 0:
        _measure_range(state, candle, bar)
    if bar.change != 0 and (jump == 0 or state.moves >= _FEW):
        rate = min(bar.change**2 / bar.seconds, _LARGEST_SQUARE * usual_rate(state))
        state.moves += 1
        state.rate += (rate - state.rate) / min(state.moves, _RATE_MEMORY)
    noise.pool(state.noise, bar, True, state.rate * candle.seconds)
    if candle.seconds >= _LONGER_THAN_AN_OPENING:
        bar.reopened = 0.0
