"""Keeps trades in time order: drops late ones, holds leaps in time, and reports silences."""

from tickvol_kernels.live.records import (
    BAD_TIME,
    FLOAT,
    INT,
    LATE,
    SECOND,
    SILENCE,
    Record,
    Records,
    layout,
    new_event,
)
from tickvol_kernels.numerics.jit import lean_kernel

# Chosen: a wait is a leap, or a silence, if it is longer than these seconds, usual gaps and bars.
_LEAP_SECONDS, SILENCE_SECONDS, _USUAL_GAPS, _USUAL_BARS = 10.0, 300.0, 30, 3.0
_FIRST_SILENCE_SECONDS, _GAPS_TO_KNOW_THE_PACE = 7 * 86_400.0, 3  # Chosen: the same before the pace is known.
_LONGEST_FIRST_GAP = 60.0  # Chosen, in seconds: trades that follow candles are expected at least this often.
_GAP_MEMORY = 64  # Chosen, in gaps.
_TRADES_TO_CONFIRM = 3  # Chosen: a leap needs this many, itself included.
MOST_WAITING = 32  # Chosen: a leap that the wall clock contradicts needs this many.

# Chosen: late trades raise an event once they are this share of about so many trades, and at least so many.
_LATE_SHARE, _LATE_MEMORY, _LEAST_LATE = 0.1, 100, 10
_STRAY_SHARE, _NO_SHARE = 1e-3, 1e-9  # Chosen: below these, earlier late trades were strays; were none.
# Chosen: within this time of one such event, the next needs this many times as many late trades.
_LATE_QUIET_NS, _LATE_GROWTH = 600 * SECOND, 10

STATE = layout(
    ("ticks", INT),  # trades consumed, whatever became of them
    ("late", INT),  # trades dropped as late
    ("refuted", INT),  # trades whose stamps later ones refuted, and bad quotes and candles
    ("latest_ns", INT),  # the latest stamp admitted
    ("gaps", INT),  # between distinct stamps, so far
    ("usual_gap", FLOAT),  # their recent mean, in seconds
    ("waiting", INT),  # how many trades are in the queue below
    ("ahead", INT),  # 1 if the last to join it was stamped ahead of the wall clock
    ("leapt_from_ns", INT),  # the stamp before an admitted leap ahead of the wall clock, or 0
    ("early_run", INT),  # trades in a row, in order, well before an instrument's only stamp
    ("early_ns", INT),  # the last of their stamps
    ("late_share", FLOAT),  # of recent trades
    ("unreported", INT),  # late trades since the last event
    ("worst_lateness", FLOAT),  # among them, in seconds
    ("reported", INT),  # late trades in that event
    ("reported_ns", INT),  # its stamp
    ("waiting_ns", INT, (MOST_WAITING,)),  # the stamps of trades not yet admitted, oldest first
    ("waiting_price", FLOAT, (MOST_WAITING,)),
)

# How a trade's stamp stands to those admitted before it.
IN_ORDER, TOO_LATE, REFUTES_LEAP, REFUTES_START = range(4)


@lean_kernel
def _longest_usual_ns(state: Record, least_seconds: float, bar_ns: int) -> float:
    return max(max(least_seconds, _USUAL_GAPS * state.usual_gap) * SECOND, _USUAL_BARS * bar_ns)


@lean_kernel
def count(state: Record) -> None:
    """Counts a trade, before anything is known of it."""
    state.ticks += 1
    state.late_share *= 1 - 1 / _LATE_MEMORY if state.late_share > _NO_SHARE else 0.0


@lean_kernel
def _drop_as_late(state: Record, events: Records, cursor: Record, behind_ns: int) -> None:
    """Counts a late trade, and raises an event if they have become a real share of the feed."""
    state.late += 1
    if state.late_share < _STRAY_SHARE:
        state.unreported, state.worst_lateness = 0, 0.0
    state.unreported += 1
    state.late_share += 1 / _LATE_MEMORY
    state.worst_lateness = max(state.worst_lateness, behind_ns / SECOND)
    lately = state.latest_ns - state.reported_ns < _LATE_QUIET_NS
    enough = _LATE_GROWTH * state.reported if lately else _LEAST_LATE
    if state.late_share >= _LATE_SHARE and state.unreported >= enough:
        event = new_event(events, cursor, LATE, state.latest_ns)
        event.prints, event.seconds = state.unreported, state.worst_lateness
        state.reported, state.reported_ns = state.unreported, state.latest_ns
        state.unreported, state.worst_lateness = 0, 0.0


@lean_kernel
def _refute(state: Record, events: Records, cursor: Record, ts_ns: int, stamp_ns: int, price: float) -> None:
    """Reports that the trade stamped `ts_ns` shows an earlier trade's stamp to be wrong."""
    event = new_event(events, cursor, BAD_TIME, ts_ns)
    event.stamp_ns, event.price, event.prints = stamp_ns, price, 1
    state.refuted += 1


@lean_kernel
def _began_in_the_future(state: Record, ts_ns: int) -> bool:
    """True once a run of trades, in order, lies well before an instrument's only stamp."""
    if state.gaps or state.latest_ns - ts_ns < _LEAP_SECONDS * SECOND:
        return False
    state.early_run = state.early_run + 1 if ts_ns >= state.early_ns else 1
    state.early_ns = ts_ns
    return state.early_run >= _TRADES_TO_CONFIRM


@lean_kernel
def judge_earlier(
    state: Record, events: Records, cursor: Record, ts_ns: int, ahead: bool, last_price: float, bars: int
) -> int:
    """Judges a trade stamped before the latest. It is late, unless it shows that the latest was wrong.

    `ahead` says whether it is itself ahead of the wall clock, and `bars` is how many have been closed.
    """
    if not ahead and 0 < state.leapt_from_ns <= ts_ns < state.latest_ns - _LEAP_SECONDS * SECOND / 2:
        _refute(state, events, cursor, ts_ns, state.latest_ns, last_price)
        state.latest_ns = ts_ns
        return REFUTES_LEAP
    if not bars and _began_in_the_future(state, ts_ns):
        _refute(state, events, cursor, ts_ns, state.latest_ns, last_price)
        state.early_run = 0
        return REFUTES_START
    _drop_as_late(state, events, cursor, state.latest_ns - ts_ns)
    return TOO_LATE


@lean_kernel
def enqueue(
    state: Record, events: Records, cursor: Record, ts_ns: int, price: float, ahead: bool, bar_ns: int
) -> None:
    """Adds a trade to the queue. It refutes waiting leaps far beyond it, and is late behind nearer ones."""
    while state.waiting and ts_ns < state.waiting_ns[state.waiting - 1]:
        last = state.waiting - 1
        behind_ns = state.waiting_ns[last] - ts_ns
        if behind_ns < _longest_usual_ns(state, _LEAP_SECONDS, bar_ns) / 2 and ahead >= state.ahead:
            _drop_as_late(state, events, cursor, behind_ns)
            return
        state.waiting = last
        _refute(state, events, cursor, ts_ns, state.waiting_ns[last], state.waiting_price[last])
    state.waiting_ns[state.waiting], state.waiting_price[state.waiting], state.ahead = ts_ns, price, ahead
    state.waiting += 1


@lean_kernel
def may_admit(state: Record, started: bool, bar_ns: int, now_ns: int) -> bool:
    """Whether the oldest waiting trade is no leap, or later trades or the clock have confirmed it."""
    ts_ns = state.waiting_ns[0]
    leaps = started and ts_ns - state.latest_ns > _longest_usual_ns(state, _LEAP_SECONDS, bar_ns)
    needed = MOST_WAITING if state.ahead and not state.leapt_from_ns else _TRADES_TO_CONFIRM
    return not leaps or state.waiting >= needed or ts_ns <= now_ns


@lean_kernel
def dequeue(state: Record, started: bool) -> tuple[int, float]:
    """Takes the oldest waiting trade, and remembers where it leapt from if it is ahead of the wall clock."""
    ts_ns, price = state.waiting_ns[0], state.waiting_price[0]
    if not state.ahead:
        state.leapt_from_ns = 0
    elif not state.leapt_from_ns and (not started or ts_ns - state.latest_ns > _LEAP_SECONDS * SECOND):
        state.leapt_from_ns = max(state.latest_ns, 1)
    state.waiting -= 1
    for i in range(state.waiting):
        state.waiting_ns[i], state.waiting_price[i] = state.waiting_ns[i + 1], state.waiting_price[i + 1]
    return ts_ns, price


@lean_kernel
def advance(state: Record, events: Records, cursor: Record, ts_ns: int, started: bool, bar_ns: int) -> bool:
    """Moves the latest stamp on, and learns the usual gap. Returns whether it ends a silence."""
    silent = False
    if started and ts_ns > state.latest_ns:
        gap = (ts_ns - state.latest_ns) / SECOND
        least = SILENCE_SECONDS if state.gaps >= _GAPS_TO_KNOW_THE_PACE else _FIRST_SILENCE_SECONDS
        silent = gap * SECOND > _longest_usual_ns(state, least, bar_ns)
        if silent:
            event = new_event(events, cursor, SILENCE, ts_ns)
            event.from_ts_ns, event.seconds = state.latest_ns, gap
            gap = min(gap, _USUAL_GAPS * state.usual_gap)
        state.gaps += 1
        state.usual_gap += (gap - state.usual_gap) / min(state.gaps, _GAP_MEMORY)
    state.latest_ns = ts_ns
    return silent


@lean_kernel
def pass_candle(state: Record, end_ns: int, seconds: float) -> None:
    """Moves the latest stamp to a candle's end. The pace of the trades that follow will be learnt afresh."""
    state.latest_ns, state.leapt_from_ns = end_ns, 0
    state.gaps, state.usual_gap = _GAPS_TO_KNOW_THE_PACE, min(seconds, _LONGEST_FIRST_GAP)
