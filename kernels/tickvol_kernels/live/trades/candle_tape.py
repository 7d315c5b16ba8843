"""Takes a candle past the trade stages, and keeps them in step with it. `state` is the tape's record."""

import math

from tickvol_kernels.live.records import CANDLE, CANDLE_AHEAD, Record, Records
from tickvol_kernels.live.trades import bars as sampling
from tickvol_kernels.live.trades import candles, order, prices, quotes, screen
from tickvol_kernels.numerics.jit import lean_kernel

_FIRST_MOVE_SECONDS = 60.0  # Chosen: a first trade after candles may move as far as this long does.


@lean_kernel
def _write(
    state: Record, candle: Record, bars: Records, events: Records, cursor: Record, jump: float
) -> None:
    """Writes a candle as a bar, and leaves the trade stages ready to go on from its close."""
    latest_ns, before = state.order.latest_ns if state.screen.accepted else 0, state.screen.log_price
    square = candles.usual_rate(state.candles) * _FIRST_MOVE_SECONDS
    screen.take(state.screen, candle.end_ns, candle.close, square)
    bar = bars[cursor.bars]
    bar.instrument, bar.without, bar.made_of = cursor.instrument, cursor.without, CANDLE
    bar.price, bar.path, bar.median = candle.close, state.screen.log_price, state.screen.log_price
    bar.log_return = bar.path - before if latest_ns else math.nan
    bar.grid, bar.spread = screen.grid_return(state.screen), quotes.usual_spread(state.quotes, candle.end_ns)
    candles.describe(state.candles, candle, events, cursor, bar, latest_ns, jump)
    cursor.bars += 1
    order.pass_candle(state.order, candle.end_ns, candle.seconds)
    prices.restart(state.prices, bar.path)
    sampling.follow_on(state.bars, bar)


@lean_kernel
def is_new(state: Record, id_state: Record, events: Records, cursor: Record) -> bool:
    """Counts a candle that is repeated, or late. It is late too if it overlaps trades or quotes."""
    own, queue = state.candles, state.order
    end_ns, latest_ns = own.new.end_ns, max(queue.latest_ns, own.held.end_ns)
    if candles.refutes_leap(own, latest_ns):
        candles.refuse_stamp(events, cursor, end_ns, latest_ns, state.screen.price)
        queue.refuted += 1 + (own.held.end_ns > 0)
        queue.latest_ns, own.held.end_ns = own.leapt_from_ns if own.leapt_from_ns > 1 else 0, 0
        return True
    if own.in_use and end_ns == latest_ns:
        id_state.duplicates += 1
        return False
    overlaps = not own.in_use and candles.start_ns(own.new) < latest_ns
    if end_ns <= latest_ns or overlaps or (queue.waiting and queue.waiting_ns[0] < end_ns):
        queue.late += 1
        return False
    return True


@lean_kernel
def take(state: Record, bars: Records, events: Records, cursor: Record) -> None:
    """Settles the held candle by the new one, and then writes or holds that."""
    own, queue = state.candles, state.order
    if own.held.end_ns > queue.latest_ns:
        jump = candles.judge_held(own, events, cursor, state.screen.price, queue.latest_ns)
        if jump != 0:
            _write(state, own.held, bars, events, cursor, jump)
        queue.refuted += jump == 0
    own.held.end_ns = 0
    if not (state.screen.accepted and candles.hold_if_far(own, cursor, state.screen.price, queue.latest_ns)):
        _write(state, own.new, bars, events, cursor, 0.0)


@lean_kernel
def receive(state: Record, events: Records, cursor: Record, record: Record) -> bool:
    """Counts and unpacks a candle. Returns false if it is unfinished, unsound or a filler."""
    state.order.ticks += 1
    state.choice.mixed = 1
    if record.kind == CANDLE_AHEAD:
        candles.refuse_stamp(
            events, cursor, state.order.latest_ns or record.ts_ns, record.ts_ns, record.price
        )
    else:
        has_trades = candles.unpack(state.candles, record, state.screen.price)
        if candles.is_sound(state.candles.new):
            return has_trades
    state.order.refuted += 1
    return False
