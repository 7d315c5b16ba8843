"""Takes each record through the trade stages: raw records in, bars and events out.

The stages run trade by trade, since the screen and the clock use what the noise stage learnt from the last
bar. Each is handed its own record to change, and others' only to read.
"""

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.live.records import (
    CLOCK,
    GAP,
    SECOND,
    SOURCE_GAP,
    TRADE_AHEAD,
    Record,
    Records,
    is_trade,
    layout,
    new_event,
)
from tickvol_kernels.live.trades import bars as sampling
from tickvol_kernels.live.trades import ids, noise, order, prices, realised, screen
from tickvol_kernels.numerics.jit import lean_kernel

ROOM = 8 * order.MOST_WAITING  # More bars, and more events, than one record can give.

# The stages' records lie side by side, so that a trade touches few cache lines. That of `ids` is large, and
# is used only by trades that have one, so it is kept apart.
STATE = layout(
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
    noise.pool(state.noise, bar, state.bars.fresh_trades > 1, state.screen.usual_square)


@lean_kernel
def _close_if_due(state: Record, bars: Records, events: Records, cursor: Record, now_ns: int) -> None:
    if 0 < sampling.due_ns(state.bars) <= now_ns:
        _close_bar(state, bars, events, cursor)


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
        before = state.prices.path
        if prices.follow(state.prices, state.screen, cursor.without):
            noise.end_pooling(state.noise)
        realised.add_step(state.realised, ts_ns, state.prices.path - before, state.prices.gain)
    if is_full:
        _close_bar(state, bars, events, cursor)


@lean_kernel
def _receive(state: Record, id_state: Record, events: Records, cursor: Record, record: Record) -> None:
    """Queues a trade, unless it is a duplicate or late."""
    ts_ns, ahead = record.ts_ns, record.kind == TRADE_AHEAD
    order.count(state.order)
    if ids.is_duplicate(id_state, record.id, record.price, ts_ns - state.order.latest_ns):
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
    order.enqueue(state.order, events, cursor, ts_ns, record.price, ahead, sampling.wall_bar_ns(state.bars))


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
        if not (is_trade(record.kind) or state.order.ticks):
            continue
        if state.bars.clock_changed:
            sampling.announce_change(state.bars, events, cursor, state.order.latest_ns)
        if is_trade(record.kind):
            _receive(state, id_states[cursor.instrument], events, cursor, record)
        elif record.kind == GAP:
            _report_gap(state, events, cursor, record)
        elif record.kind != CLOCK:
            raise ValueError("a record is of an unknown kind")
        now_ns = record.ts_ns if record.kind == CLOCK else 0
        while state.order.waiting and order.may_admit(
            state.order, state.screen.accepted > 0, sampling.wall_bar_ns(state.bars), now_ns
        ):
            _admit(state, bars, events, cursor)
        if now_ns:
            _close_if_due(state, bars, events, cursor, now_ns)
    return len(records)


@lean_kernel
def set_clock(states: Records, row: int, clock: int, size: int) -> None:
    """Gives an instrument its clock. A change is announced at its next record."""
    state = states[row]
    if sampling.set_clock(state.bars, clock, size, state.order.ticks > 0):
        noise.change_clock(state.noise)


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


def accepted_ns(state: Record) -> int:
    """The stamp of the last trade that passed the screen."""
    return int(state["screen"]["accepted_ns"])


def set_counts(state: Record, id_state: Record, late: int, duplicates: int, outliers: int) -> None:
    """Replaces the counts with those that were published."""
    state["order"]["late"], state["order"]["refuted"] = late, 0
    id_state["duplicates"], state["screen"]["outliers"] = duplicates, outliers
