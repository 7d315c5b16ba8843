"""Raw records in, bars and events out: duplicates, order, leaps in time and silences."""

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.live.records import (
    AUTO,
    BAD_TIME,
    BARS,
    CLOCK,
    EVENTS,
    GAP,
    LATE,
    NEW_CLOCK,
    SECOND,
    SILENCE,
    SOURCE_GAP,
    TRADE_AHEAD,
    WALL_TIME,
    Record,
    Records,
    floats,
    integers,
    is_trade,
    layout,
    new_event,
)
from tickvol_kernels.live.trades import bars as sampling
from tickvol_kernels.live.trades import ids, noise, prices, screen
from tickvol_kernels.numerics.jit import lean_kernel

_LEAP_SECONDS, SILENCE_SECONDS = 10.0, 300.0  # at least
_USUAL_WAITS = 30  # or this many times the usual wait, if that is longer
_FIRST_SILENCE_SECONDS = 7 * 86_400.0
_TRADES_TO_CONFIRM = 3  # a leap, itself included
_TRADES_TO_CONFIRM_AHEAD = 32  # one that the wall clock contradicts
ROOM = 8 * _TRADES_TO_CONFIRM_AHEAD  # More rows than one record can give.
_LATE_MEMORY, _LATE_SHARE, _LEAST_LATE = 100, 0.1, 10  # trades; then the share and number worth an event
_LATE_QUIET_NS = 600 * SECOND  # between such events, unless ten times as many are late

ORDER = layout(
    ("leap_ns", "<i8", (_TRADES_TO_CONFIRM_AHEAD,)),
    ("leap_price", "<f8", (_TRADES_TO_CONFIRM_AHEAD,)),
    ("ahead", "<i8"),  # 1 if the last trade queued was stamped ahead of the wall clock
    ("leapt_from_ns", "<i8"),  # the stamp before a leap ahead of the wall clock that was accepted, or 0
    *integers("unreported reported reported_ns"),
    *floats("late_share worst_lateness"),
)

TAPE = layout(
    *integers("instrument without seq ticks late duplicates latest_ns waits leaps"),
    ("usual_gap", "<f8"),
    ("leap_ns", "<i8", (_TRADES_TO_CONFIRM,)),
    ("leap_price", "<f8", (_TRADES_TO_CONFIRM,)),
    *integers("early_run early_ns"),
    *integers("clock_changed old_clock old_bar_size"),
    *ids.FIELDS,
    *screen.FIELDS,
    *prices.FIELDS,
    *noise.FIELDS,
    *sampling.FIELDS,
)

ACTIVITY = layout(
    *integers("seq ticks late duplicates outliers held latest_ts_ns due_ns"),
    *floats("usual_gap_seconds progress"),
)

Written = NDArray[np.int64]


@lean_kernel
def _longest_usual_ns(state: Record, least_seconds: float) -> float:
    bar_ns = state.bar_size if state.clock <= WALL_TIME else 0
    return max(max(least_seconds, _USUAL_WAITS * state.usual_gap) * SECOND, 3.0 * bar_ns)


@lean_kernel
def _close_if_due(state: Record, bars: Records, events: Records, written: Written, now_ns: int) -> None:
    if 0 < sampling.due_ns(state) <= now_ns:
        sampling.close_bar(state, bars, events, written)


@lean_kernel
def _note_wait(state: Record, events: Records, written: Written, ts_ns: int) -> None:
    wait = (ts_ns - state.latest_ns) / SECOND
    if wait * SECOND > _longest_usual_ns(
        state, SILENCE_SECONDS if state.waits > 2 else _FIRST_SILENCE_SECONDS
    ):
        new_event(events, written, state.instrument, SILENCE, ts_ns).stamp_ns = state.latest_ns
        state.reopening = 1
        wait = min(wait, _USUAL_WAITS * state.usual_gap)
    state.waits += 1
    state.usual_gap += (wait - state.usual_gap) / min(state.waits, 64)


@lean_kernel
def _admit(
    state: Record, rival: Record, bars: Records, events: Records, written: Written, ts_ns: int, price: float
) -> None:
    if state.accepted and ts_ns > state.latest_ns:
        _close_if_due(state, bars, events, written, ts_ns)
        _note_wait(state, events, written, ts_ns)
    state.latest_ns = ts_ns
    verdict = screen.screen(state, rival, events, written, ts_ns, price)
    if verdict != screen.HELD and sampling.add_trade(state, ts_ns, verdict):
        sampling.close_bar(state, bars, events, written)


@lean_kernel
def _release(
    state: Record, order: Record, rival: Record, bars: Records, events: Records, written: Written, now_ns: int
) -> None:
    """Admit waiting trades that are no leap, or that later trades or the clock have confirmed."""
    while state.leaps:
        ts_ns, price = order.leap_ns[0], order.leap_price[0]
        leaps = state.accepted > 0 and ts_ns - state.latest_ns > _longest_usual_ns(state, _LEAP_SECONDS)
        needed = _TRADES_TO_CONFIRM_AHEAD if order.ahead and not order.leapt_from_ns else _TRADES_TO_CONFIRM
        if leaps and state.leaps < needed and ts_ns > now_ns:
            return
        if not order.ahead:
            order.leapt_from_ns = 0
        elif not order.leapt_from_ns and (
            state.accepted == 0 or ts_ns - state.latest_ns > _LEAP_SECONDS * SECOND
        ):
            order.leapt_from_ns = max(state.latest_ns, 1)
        state.leaps -= 1
        for i in range(state.leaps):
            order.leap_ns[i], order.leap_price[i] = order.leap_ns[i + 1], order.leap_price[i + 1]
        _admit(state, rival, bars, events, written, ts_ns, price)


@lean_kernel
def _refute(
    state: Record, events: Records, written: Written, ts_ns: int, stamp_ns: int, price: float
) -> None:
    event = new_event(events, written, state.instrument, BAD_TIME, ts_ns)
    event.stamp_ns, event.price, event.count = stamp_ns, price, 1
    state.outliers += 1


@lean_kernel
def _began_in_the_future(state: Record, ts_ns: int) -> bool:
    """True once a run of trades, in order, lies well before an instrument's only stamp."""
    if state.waits or state.bars or state.latest_ns - ts_ns < _LEAP_SECONDS * SECOND:
        return False
    state.early_run = state.early_run + 1 if ts_ns >= state.early_ns else 1
    state.early_ns = ts_ns
    return state.early_run >= _TRADES_TO_CONFIRM


@lean_kernel
def _drop_as_late(state: Record, order: Record, events: Records, written: Written, behind_ns: int) -> None:
    """Count a late trade, and raise an event if they have become a real share of the feed."""
    state.late += 1
    if order.late_share < 0.1 / _LATE_MEMORY:  # Those before it were strays.
        order.unreported, order.worst_lateness = 0, 0.0
    order.unreported += 1
    order.late_share += 1 / _LATE_MEMORY
    order.worst_lateness = max(order.worst_lateness, behind_ns / SECOND)
    lately = state.latest_ns - order.reported_ns < _LATE_QUIET_NS
    if order.late_share >= _LATE_SHARE and order.unreported >= (
        10 * order.reported if lately else _LEAST_LATE
    ):
        event = new_event(events, written, state.instrument, LATE, state.latest_ns)
        event.count, event.evidence = order.unreported, order.worst_lateness
        order.reported, order.reported_ns = order.unreported, state.latest_ns
        order.unreported, order.worst_lateness = 0, 0.0


@lean_kernel
def _go_back(state: Record, ts_ns: int) -> None:
    """Take back a leap in time. The open bar is dropped, and the move to the next price is no return."""
    state.latest_ns = state.accepted_ns = state.changed_ns = state.held_ns = ts_ns
    state.bar_stamp_ns = state.last_stamp_ns = state.last_end_ns = ts_ns
    state.bar_trades = state.bar_stamps = state.closed_ns = 0
    state.reopening = 1


@lean_kernel
def _queue(
    state: Record, order: Record, tables: Record, events: Records, written: Written, record: Record
) -> None:
    ts_ns, ahead = record.ts_ns, record.kind == TRADE_AHEAD
    state.ticks += 1
    order.late_share *= 1 - 1 / _LATE_MEMORY if order.late_share > 1e-9 else 0.0
    if ids.is_duplicate(state, tables, record.id, record.price, ts_ns - state.latest_ns):
        state.duplicates += 1
        return
    if state.accepted and ts_ns < state.latest_ns:
        if not ahead and 0 < order.leapt_from_ns <= ts_ns < state.latest_ns - _LEAP_SECONDS * SECOND / 2:
            _refute(state, events, written, ts_ns, state.latest_ns, state.price)
            _go_back(state, ts_ns)
        elif _began_in_the_future(state, ts_ns):
            _refute(state, events, written, ts_ns, state.latest_ns, state.price)
            state.outliers += state.accepted + state.held - 1
            state.accepted = state.held = state.bar_trades = state.last_end_ns = state.early_run = 0
            state.log_price = 0.0
        else:
            _drop_as_late(state, order, events, written, state.latest_ns - ts_ns)
            return
    while state.leaps and ts_ns < order.leap_ns[state.leaps - 1]:
        behind_ns = order.leap_ns[state.leaps - 1] - ts_ns
        if behind_ns < _longest_usual_ns(state, _LEAP_SECONDS) / 2 and ahead >= order.ahead:
            _drop_as_late(state, order, events, written, behind_ns)
            return
        state.leaps -= 1
        _refute(state, events, written, ts_ns, order.leap_ns[state.leaps], order.leap_price[state.leaps])
    order.leap_ns[state.leaps], order.leap_price[state.leaps], order.ahead = ts_ns, record.price, ahead
    state.leaps += 1


@lean_kernel
def _announce_clock(state: Record, events: Records, written: Written) -> None:
    event = new_event(events, written, state.instrument, NEW_CLOCK, state.latest_ns)
    event.price, event.count = state.clock, state.bar_size
    event.reference, event.stamp_ns = state.old_clock, state.old_bar_size
    state.clock_changed = 0


@lean_kernel
def read_tape(
    states: Records,
    id_tables: Records,
    orders: Records,
    rivals: Records,
    instruments: NDArray[np.int64],
    records: Records,
    bars: Records,
    events: Records,
    written: Written,
) -> int:
    """Consume records until the zeroed `bars` or `events` are nearly full; return how many."""
    for i in range(len(records)):
        if written[BARS] + ROOM > len(bars) or written[EVENTS] + ROOM > len(events):
            return i
        record = records[i]
        instrument = instruments[record.symbol]
        if instrument < 0 or (not is_trade(record.kind) and states[instrument].ticks == 0):
            continue
        state = states[instrument]
        if state.clock_changed:
            _announce_clock(state, events, written)
        if is_trade(record.kind):
            _queue(state, orders[instrument], id_tables[instrument], events, written, record)
        elif record.kind == GAP:
            event = new_event(events, written, instrument, SOURCE_GAP, record.ts_ns)
            event.stamp_ns, event.evidence = state.latest_ns, record.size
        elif record.kind != CLOCK:
            raise ValueError("a record is of an unknown kind")
        now_ns = record.ts_ns if record.kind == CLOCK else 0
        _release(state, orders[instrument], rivals[instrument], bars, events, written, now_ns)
        if now_ns:
            _close_if_due(state, bars, events, written, now_ns)
    return len(records)


@lean_kernel
def set_clock(states: Records, row: int, clock: int, size: int) -> None:
    """The open bar goes on under the new clock. `auto` starts from one second."""
    state = states[row]
    size = sampling.AUTO_BARS[0] if clock == AUTO else size
    if state.clock == clock and (state.bar_size == size or (clock == AUTO and state.bar_size > 0)):
        return
    if state.ticks and not state.clock_changed:
        state.clock_changed, state.old_clock, state.old_bar_size = 1, state.clock, state.bar_size
    state.clock, state.bar_size, state.bars_since_change = clock, size, 0
    state.pool_move = state.pool_exposure = state.pool_seconds = state.pool_target = 0.0
    if state.bar_trades:
        latest_ns = max(state.bar_stamp_ns, state.last_end_ns)
        state.bar_end_ns = (latest_ns // size + 1) * size if clock <= WALL_TIME else latest_ns


@lean_kernel
def read_activity(
    states: Records, orders: Records, outlooks: Records, rows: NDArray[np.int64], out: Records
) -> None:
    for i in range(len(rows)):
        state, each = states[rows[i]], out[i]
        each.seq, each.ticks, each.late, each.duplicates = (
            state.seq,
            state.ticks,
            state.late,
            state.duplicates,
        )
        each.outliers, each.held = state.outliers, state.held + state.leaps
        each.latest_ts_ns, each.usual_gap_seconds = state.latest_ns, state.usual_gap
        each.due_ns, each.progress = sampling.due_ns(state), outlooks[rows[i]].progress
        if state.leaps and not 0 < each.due_ns < orders[rows[i]].leap_ns[0]:
            each.due_ns = orders[rows[i]].leap_ns[0]
