"""Takes each record through the trade stages: raw records in, bars and events out.

The stages run trade by trade, since the screen and the clock use what the noise stage learnt from the last
bar. Each is handed its own record to change, and others' only to read.
"""

import math

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.live.records import (
    CANDLE,
    CANDLE_AHEAD,
    CLOCK,
    GAP,
    KIND_BITS,
    QUOTE,
    QUOTE_AHEAD,
    SECOND,
    SOURCE_GAP,
    TRADE,
    WALL_TIME,
    Record,
    Records,
    is_tick,
    is_trade,
    layout,
    new_event,
)
from tickvol_kernels.live.trades import bars as sampling
from tickvol_kernels.live.trades import (
    candle_tape,
    candles,
    choice,
    ids,
    noise,
    order,
    prices,
    quotes,
    realised,
    screen,
)
from tickvol_kernels.numerics.jit import lean_kernel

ROOM = 8 * order.MOST_WAITING  # More bars, and more events, than one record can give.

_KIND_MASK = (1 << KIND_BITS) - 1
_OTHER_FEED_NS = 5 * SECOND  # Chosen: trades and quotes may run this far apart before either is late.
_SPREAD_AS_A_MOVE = 0.25  # Chosen: the screen's usual move is at least this share of the spread.
# Chosen: trades that follow candles are pooled until there are this many, or for this long. By then their
# bounce is roughly known.
_SETTLING_TRADES, _SETTLING_SECONDS = 200, 60.0
_TRADES_BEFORE_REALISED = 1_000  # Chosen: until then, the path's steps still hold bounce.

# The stages' records lie side by side, so that a trade touches few cache lines. That of `ids` is large, and
# is used only by trades that have one, so it is kept apart.
STATE = layout(
    ("candles", candles.STATE),
    ("quotes", quotes.STATE),
    ("choice", choice.STATE),
    ("screen", screen.STATE),
    ("prices", prices.STATE),
    ("bars", sampling.STATE),
    ("noise", noise.STATE),
    ("order", order.STATE),
    ("realised", realised.STATE),
)


@lean_kernel
def _close_bar(state: Record, bars: Records, events: Records, cursor: Record) -> None:
    bar = sampling.close(
        state.bars, state.screen, state.prices, state.noise.pool_target, bars, events, cursor
    )
    realised.close(state.realised, bar)
    has_return, bar.spread = state.bars.fresh_trades > 1, math.nan
    if state.choice.mixed:
        bar.spread = quotes.usual_spread(state.quotes, bar.last_trade_ns)
        bar.made_of = QUOTE if state.choice.in_use == choice.QUOTES else TRADE
        if state.candles.candles and state.screen.accepted < _SETTLING_TRADES and not bar.in_tick_time:
            has_return = has_return and state.noise.pool_seconds >= _SETTLING_SECONDS
        if state.candles.candles and state.screen.accepted < _TRADES_BEFORE_REALISED:
            bar.realised = bar.freedom = 0.0
    noise.pool(state.noise, bar, has_return, state.screen.usual_square)


@lean_kernel
def _close_if_due(state: Record, bars: Records, events: Records, cursor: Record, now_ns: int) -> None:
    if 0 < sampling.due_ns(state.bars) <= now_ns:
        _close_bar(state, bars, events, cursor)


@lean_kernel
def _switch(state: Record, ts_ns: int, price: float, rate: float) -> None:
    """Joins the first price of the newly chosen kind to the path, so that their difference is no move."""
    chosen = state.choice
    if not state.bars.reopening:  # Beside the move across a closure, the difference does not matter.
        screen.change_series(
            state.screen, price * math.exp(chosen.switch_offset), state.prices.path, chosen.square
        )
        sampling.skip_to(state.bars, ts_ns)
    errors = choice.error_variance(chosen, state.quotes.spread, rate)
    noise.expect(state.noise, prices.expect_errors(state.prices, errors, rate * chosen.gap))
    if chosen.in_use == choice.QUOTES:
        noise.end_pooling(state.noise)
    chosen.switch_ns = 0


@lean_kernel
def _admit(state: Record, bars: Records, events: Records, cursor: Record) -> None:
    """Takes the oldest waiting trade on through the screen, the two prices and the open bar."""
    started = state.screen.accepted > 0
    ts_ns, price = order.dequeue(state.order, started)
    if started and ts_ns > state.order.latest_ns:
        _close_if_due(state, bars, events, cursor, ts_ns)
    if order.advance(state.order, events, cursor, ts_ns, started, sampling.wall_bar_ns(state.bars)):
        sampling.note_silence(state.bars)

    rate = noise.usual_rate(state.noise, state.bars.mean_seconds)
    if state.choice.mixed:
        if 0 < state.choice.switch_ns <= ts_ns:
            _switch(state, ts_ns, price, rate)
        rate = max(rate, (_SPREAD_AS_A_MOVE * state.quotes.spread) ** 2)
        state.order.refuted += state.candles.held.end_ns > 0  # No candle will now confirm it.
        state.candles.in_use = state.candles.held.end_ns = 0
    verdict = screen.judge(state.screen, events, cursor, ts_ns, price, rate)
    if verdict == screen.HELD:
        return
    if not started or verdict == screen.REBASED:
        verdict = screen.REBASED
        noise.drop_move(state.noise)
    is_full = sampling.add_trade(state.bars, ts_ns, state.screen.log_price, state.prices.path, verdict)
    if state.bars.fresh_trades == 1 or verdict == screen.JUMPED:
        prices.restart(state.prices, state.screen.log_price)
    else:
        before = state.prices.tracked
        if prices.follow(state.prices, state.screen, cursor.without):
            noise.end_pooling(state.noise)
        realised.add_step(state.realised, ts_ns, state.prices.tracked - before, state.prices.tracking_gain)
    if is_full:
        _close_bar(state, bars, events, cursor)


@lean_kernel
def _chosen_price(state: Record, record: Record) -> float:
    """The price of a trade or a quote, or zero if it is bad or of the kind that is not in use."""
    ts_ns, price, kind = record.ts_ns, record.price, choice.TRADES
    is_late = ts_ns < state.order.latest_ns - _OTHER_FEED_NS
    if not is_trade(record.kind):
        state.choice.mixed, kind = 1, choice.QUOTES
        rate = noise.usual_rate(state.noise, state.bars.mean_seconds)
        price = quotes.read(state.quotes, ts_ns, record.price, record.size, rate, is_late)
        if price == 0:
            state.order.refuted += 1
            return 0.0
    if is_late:
        state.order.late += kind != state.choice.in_use
        return price if kind == state.choice.in_use else 0.0
    is_first = not (state.order.waiting or state.bars.bars or state.bars.bar_trades)
    used = choice.is_used(state.choice, kind, ts_ns, price, state.quotes, state.order.usual_gap, is_first)
    return price if used else 0.0


@lean_kernel
def _receive(state: Record, id_state: Record, events: Records, cursor: Record, record: Record) -> None:
    """Queues a trade or a quote, unless it is a duplicate, late, bad or not in use."""
    ts_ns, price, ahead = record.ts_ns, record.price, record.kind >= QUOTE_AHEAD
    order.count(state.order)
    traded = is_trade(record.kind)
    if traded and ids.is_duplicate(id_state, record.id, price, ts_ns - state.order.latest_ns):
        return
    if state.choice.mixed or not traded:
        price = _chosen_price(state, record)
        if price == 0:
            return
    if state.screen.accepted and ts_ns < state.order.latest_ns:
        verdict = order.judge_earlier(
            state.order, events, cursor, ts_ns, ahead, state.screen.price, state.bars.bars
        )
        if verdict == order.TOO_LATE:
            return
        if verdict == order.REFUTES_LEAP:
            screen.go_back(state.screen, ts_ns)
            sampling.go_back(state.bars, ts_ns)
        else:
            screen.discard_start(state.screen)
            sampling.discard_start(state.bars)
    order.enqueue(state.order, events, cursor, ts_ns, price, ahead, sampling.wall_bar_ns(state.bars))


@lean_kernel
def _report_gap(state: Record, events: Records, cursor: Record, record: Record) -> None:
    event = new_event(events, cursor, SOURCE_GAP, record.ts_ns)
    event.from_ts_ns, event.missing = state.order.latest_ns, record.size
    event.seconds = max(record.ts_ns - event.from_ts_ns, 0) / SECOND


@lean_kernel
def read_tape(
    states: Records,
    id_states: Records,
    instruments: NDArray[np.int64],
    records: Records,
    bars: Records,
    events: Records,
    cursors: Records,
) -> int:
    """Consumes records until the zeroed `bars` or `events` are nearly full, and returns how many.

    `instruments` has the row of each of the records' symbols, or -1 for one to skip.
    """
    cursor = cursors[0]
    for i in range(len(records)):
        if cursor.bars + ROOM > len(bars) or cursor.events + ROOM > len(events):
            return i
        record = records[i]
        cursor.instrument = instruments[record.symbol]
        if cursor.instrument < 0:
            continue
        state = states[cursor.instrument]
        if not (is_tick(record.kind) or state.order.ticks):
            continue
        if state.bars.clock_changed:
            sampling.announce_change(state.bars, events, cursor, state.order.latest_ns)
        now_ns, has_candle = 0, False
        if is_trade(record.kind) or record.kind in (QUOTE, QUOTE_AHEAD):
            _receive(state, id_states[cursor.instrument], events, cursor, record)
        elif record.kind == CLOCK:
            now_ns = record.ts_ns
        elif record.kind == GAP:
            _report_gap(state, events, cursor, record)
        elif record.kind & _KIND_MASK in (CANDLE, CANDLE_AHEAD):
            has_candle = candle_tape.receive(state, events, cursor, record)
            now_ns = max(candles.start_ns(state.candles.new), 0) if has_candle else 0
        else:
            raise ValueError("a record is of an unknown kind")
        while state.order.waiting and order.may_admit(
            state.order, state.screen.accepted > 0, sampling.wall_bar_ns(state.bars), now_ns
        ):
            _admit(state, bars, events, cursor)
        if has_candle and candle_tape.is_new(state, id_states[cursor.instrument], events, cursor):
            if state.bars.bar_trades:
                sampling.end_by(state.bars, now_ns)
                _close_bar(state, bars, events, cursor)
            candle_tape.take(state, bars, events, cursor)
        elif now_ns and not has_candle:
            _close_if_due(state, bars, events, cursor, now_ns)
    return len(records)


@lean_kernel
def set_clock(states: Records, row: int, clock: int, size: int) -> None:
    """Gives an instrument its clock. A change is announced at its next record."""
    state = states[row]
    if sampling.set_clock(state.bars, clock, size, state.order.ticks > 0):
        noise.change_clock(state.noise)


def configure(state: Record, price_from: int, seconds_per_year: int) -> None:
    """Applies the settings for quotes and candles. `price_from` is one of `choice`'s settings."""
    choice.configure(state["choice"], price_from)
    candles.configure(state["candles"], seconds_per_year)


@lean_kernel
def count(state: Record, id_state: Record, out: Record) -> None:
    """Writes the trade stages' part of an ACTIVITY record."""
    queue = state.order
    out.ticks, out.late, out.duplicates = queue.ticks, queue.late, id_state.duplicates
    out.outliers, out.held = state.screen.outliers + queue.refuted, state.screen.held + queue.waiting
    out.latest_ts_ns, out.usual_gap_seconds = queue.latest_ns, queue.usual_gap
    out.clock, out.bar_size, out.due_ns = state.bars.clock, state.bars.bar_size, sampling.due_ns(state.bars)
    if queue.waiting and not 0 < out.due_ns < queue.waiting_ns[0]:
        out.due_ns = queue.waiting_ns[0]
    out.held += state.candles.held.end_ns > 0
    if state.candles.in_use:
        out.clock, out.bar_size = WALL_TIME, state.candles.seconds * SECOND
        out.usual_gap_seconds = state.candles.seconds + state.candles.usual_gap


def accepted_ns(state: Record) -> int:
    """The stamp of the last trade that passed the screen."""
    return int(state["screen"]["accepted_ns"])


def set_counts(state: Record, id_state: Record, late: int, duplicates: int, outliers: int) -> None:
    """Replaces the counts with those that were published."""
    state["order"]["late"], state["order"]["refuted"] = late, 0
    id_state["duplicates"], state["screen"]["outliers"] = duplicates, outliers
