"""Samples accepted trades into bars: on the wall clock, in tick time, or trade by trade."""

import math

from tickvol_kernels.live.records import (
    AUTO,
    EVERY_TRADE,
    FLOAT,
    INT,
    NEW_CLOCK,
    SECOND,
    TICK_TIME,
    WALL_TIME,
    Record,
    Records,
    layout,
    new_event,
)
from tickvol_kernels.live.trades.prices import bounce
from tickvol_kernels.live.trades.screen import JUMPED, REBASED, grid_return
from tickvol_kernels.numerics.jit import lean_kernel

# Each divides the next, so a bar never straddles a round time. Longer ones would only delay news of a trade.
AUTO_BARS = tuple(seconds * SECOND for seconds in (1, 5, 15, 60))
STAMPS_A_BAR = 3.0  # Tuned: `auto` aims at this many distinct stamps.
_POOL_SHARE, _LONGEST_FOR_NOISE = (
    0.6,
    16.0,
)  # Tuned: or at this share of a pooled return, up to these seconds.
_HYSTERESIS = 0.35  # Chosen: a bar is kept until the wanted length falls to this share of it.
_BARS_BETWEEN_CHANGES, _BURST_STAMPS = 16, 30 * STAMPS_A_BAR  # Chosen: unless one bar has this many stamps.
_MEMORY, _MEMORY_TRADE_BY_TRADE = 16, 64  # Chosen, in bars.
_SHORTEST_SECONDS = 1e-6  # Chosen: the next bar is expected to last at least this long.

STATE = layout(
    ("clock", INT),  # AUTO, WALL_TIME, TICK_TIME or EVERY_TRADE
    ("bar_size", INT),  # nanoseconds or trades a bar
    ("clock_changed", INT),  # 1 if a change by the user is yet to be announced
    ("old_clock", INT),  # the clock before that change
    ("old_bar_size", INT),
    ("bars", INT),  # closed so far
    ("bars_since_change", INT),  # of their size
    ("mean_seconds", FLOAT),  # of recent bars
    ("mean_stamps", FLOAT),  # distinct stamps in recent bars
    # The open bar.
    ("bar_trades", INT),
    ("bar_stamps", INT),  # distinct stamps in it
    ("bar_stamp_ns", INT),  # the last accepted trade's
    ("bar_end_ns", INT),
    ("bar_jump", FLOAT),  # the log-return of the jumps in it
    ("closed_ns", INT),  # the length of the silences before or in it
    ("closed_return", FLOAT),  # the log-return across them
    ("reopening", INT),  # 1 if the next accepted trade ends a silence
    ("fresh_trades", INT),  # accepted since the last silence
    # The last closed bar.
    ("last_end_ns", INT),
    ("last_stamp_ns", INT),  # its last trade's stamp, moved on by any silence since
    ("last_path", FLOAT),
    ("last_median", FLOAT),
    ("last_log_price", FLOAT),
)


@lean_kernel
def wall_bar_ns(state: Record) -> int:
    """A bar's length on a wall clock, and otherwise zero."""
    return state.bar_size if state.clock <= WALL_TIME else 0


@lean_kernel
def _announce(state: Record, events: Records, cursor: Record, ts_ns: int, clock: int, size: int) -> None:
    """Raises the event for a change from this clock and size to the state's."""
    event = new_event(events, cursor, NEW_CLOCK, ts_ns)
    event.clock, event.bar_size = state.clock, state.bar_size
    event.previous_clock, event.previous_bar_size = clock, size


@lean_kernel
def announce_change(state: Record, events: Records, cursor: Record, ts_ns: int) -> None:
    """Raises the event for a change that `set_clock` made."""
    _announce(state, events, cursor, ts_ns, state.old_clock, state.old_bar_size)
    state.clock_changed = 0


@lean_kernel
def set_clock(state: Record, clock: int, size: int, announce: bool) -> bool:
    """Returns whether that is a change. The open bar goes on under it. `auto` starts from one second."""
    size = AUTO_BARS[0] if clock == AUTO else size
    if state.clock == clock and (state.bar_size == size or (clock == AUTO and state.bar_size > 0)):
        return False
    if announce and not state.clock_changed:
        state.clock_changed, state.old_clock, state.old_bar_size = 1, state.clock, state.bar_size
    state.clock, state.bar_size, state.bars_since_change = clock, size, 0
    if state.bar_trades:
        latest_ns = max(state.bar_stamp_ns, state.last_end_ns)
        state.bar_end_ns = (latest_ns // size + 1) * size if clock <= WALL_TIME else latest_ns
    return True


@lean_kernel
def _revise_auto_clock(state: Record, events: Records, cursor: Record, stamps: int, pooled: float) -> None:
    """Picks the bar's length from the pace of trading, and from the seconds of a `pooled` return."""
    current = AUTO_BARS[0]
    for size in AUTO_BARS:
        current = size if size <= state.bar_size else current
    wait = state.mean_seconds / state.mean_stamps
    if stamps > _BURST_STAMPS:  # A market that has woken up cannot wait for the averages.
        wait = min(wait, current / SECOND / stamps)
    elif state.bars_since_change < _BARS_BETWEEN_CHANGES:
        return
    wanted = max(STAMPS_A_BAR * wait, min(_POOL_SHARE * pooled, _LONGEST_FOR_NOISE)) * SECOND
    chosen = AUTO_BARS[0]
    for size in AUTO_BARS:
        if size * (1.0 if size > current else _HYSTERESIS) <= wanted:
            chosen = size
    if chosen != current:
        state.bar_size, state.bars_since_change = chosen, 0
        _announce(state, events, cursor, state.last_end_ns, state.clock, current)


@lean_kernel
def _describe(state: Record, screen: Record, prices: Record, bar: Record) -> None:
    """Writes what happened in the open bar."""
    bar.end_ns = max(state.bar_end_ns, state.last_end_ns)
    bar.start_ns = max(state.last_end_ns, bar.end_ns - state.bar_size if state.clock <= WALL_TIME else 0)
    bar.last_trade_ns = screen.accepted_ns
    bar.trades, bar.stamps = state.bar_trades, state.bar_stamps
    bar.price = screen.price
    bar.log_return = screen.log_price - state.last_log_price if screen.accepted > 1 else math.nan
    bar.path, bar.median, bar.bounce, bar.gain = prices.path, prices.median, bounce(prices), prices.gain
    bar.change, bar.jump = bar.path - state.last_path - state.closed_return, state.bar_jump
    bar.median_change = bar.median - state.last_median - state.closed_return
    bar.seconds = max(bar.end_ns - state.last_end_ns - state.closed_ns, 0) / SECOND
    bar.trade_seconds = max(state.bar_stamp_ns - state.last_stamp_ns, 0) / SECOND
    bar.closed_seconds, bar.closed_return = state.closed_ns / SECOND, state.closed_return
    bar.grid = prices.gain * grid_return(screen)
    bar.in_tick_time = state.clock == TICK_TIME


@lean_kernel
def close(
    state: Record,
    screen: Record,
    prices: Record,
    pooled: float,
    bars: Records,
    events: Records,
    cursor: Record,
) -> Record:
    """Writes the open bar in the next row of `bars`, and returns it. `pooled` is a pool's seconds."""
    bar = bars[cursor.bars]
    cursor.bars += 1
    bar.instrument, bar.without = cursor.instrument, cursor.without
    _describe(state, screen, prices, bar)

    state.bars += 1
    state.bars_since_change += 1
    alike = state.bars_since_change if state.clock == TICK_TIME else state.bars  # `to_rate` must not lag.
    memory = min(alike, _MEMORY_TRADE_BY_TRADE if state.clock == EVERY_TRADE else _MEMORY)
    state.mean_seconds += (bar.seconds - state.mean_seconds) / memory
    state.mean_stamps += (max(bar.stamps, 1) - state.mean_stamps) / memory
    state.last_end_ns, state.last_path, state.last_log_price = bar.end_ns, bar.path, screen.log_price
    state.last_median, state.last_stamp_ns = bar.median, state.bar_stamp_ns
    state.bar_trades = state.bar_stamps = state.closed_ns = 0
    state.bar_jump = state.closed_return = 0.0
    if state.clock == AUTO:
        _revise_auto_clock(state, events, cursor, bar.stamps, pooled)
    on_wall_clock = state.clock <= WALL_TIME
    bar.next_seconds = (
        state.bar_size / SECOND if on_wall_clock else max(state.mean_seconds, _SHORTEST_SECONDS)
    )
    bar.to_rate = 1 / bar.next_seconds if bar.in_tick_time else 1.0
    return bar


@lean_kernel
def due_ns(state: Record) -> int:
    """When time alone closes the open bar, or zero if it never does."""
    if state.bar_trades == 0 or state.clock == TICK_TIME:
        return 0
    return state.bar_end_ns + 1 if state.clock == EVERY_TRADE else state.bar_end_ns


@lean_kernel
def add_trade(state: Record, ts_ns: int, log_price: float, path: float, verdict: int) -> bool:
    """Adds an accepted trade to the open bar, and returns whether that fills it.

    `path` is the filtered price before this trade. An instrument's first trade has the verdict REBASED.
    """
    if verdict == REBASED:
        state.last_path = state.last_median = state.last_log_price = log_price
        state.last_stamp_ns = ts_ns
        state.last_end_ns = max(state.last_end_ns, ts_ns)
        state.bar_jump = state.closed_return = 0.0
        state.fresh_trades = 0
    elif state.reopening:
        state.closed_return += log_price - path
        state.closed_ns += max(ts_ns - max(state.last_end_ns, state.bar_stamp_ns), 0)
        state.last_stamp_ns += ts_ns - state.bar_stamp_ns
        state.fresh_trades = 0
    elif verdict == JUMPED:
        state.bar_jump += log_price - path
    state.reopening = 0
    state.fresh_trades += 1

    if state.clock > WALL_TIME:
        state.bar_end_ns = ts_ns
    elif state.bar_trades == 0:
        # A trade that arrives after the wall clock closed its bar joins the next.
        state.bar_end_ns = (max(ts_ns, state.last_end_ns) // state.bar_size + 1) * state.bar_size
    state.bar_stamps += ts_ns != state.bar_stamp_ns
    state.bar_stamp_ns = ts_ns
    state.bar_trades += 1
    return state.clock == TICK_TIME and state.bar_trades >= state.bar_size


@lean_kernel
def note_silence(state: Record) -> None:
    """The move to the next accepted trade will be one across a closed market."""
    state.reopening = 1


@lean_kernel
def go_back(state: Record, ts_ns: int) -> None:
    """Drops the open bar, after a leap in time was refuted. The move to the next price is no return."""
    state.bar_stamp_ns = state.last_stamp_ns = state.last_end_ns = ts_ns
    state.bar_trades = state.bar_stamps = state.closed_ns = 0
    state.reopening = 1


@lean_kernel
def discard_start(state: Record) -> None:
    """Drops the first bar, after its stamp was refuted."""
    state.bar_trades = state.last_end_ns = 0


@lean_kernel
def skip_to(state: Record, ts_ns: int) -> None:
    """Leaves the time since the last trade out of the next return's exposure, as its move is not known."""
    state.last_stamp_ns += max(ts_ns - state.bar_stamp_ns, 0)


@lean_kernel
def end_by(state: Record, ts_ns: int) -> None:
    """Makes the open bar end no later than this."""
    state.bar_end_ns = min(state.bar_end_ns, ts_ns)


@lean_kernel
def follow_on(state: Record, bar: Record) -> None:
    """Makes the next bar start from the end of one that was made elsewhere."""
    state.last_end_ns = state.last_stamp_ns = state.bar_stamp_ns = bar.end_ns
    state.last_path = state.last_median = state.last_log_price = bar.path
    state.reopening, state.fresh_trades = 0, 1
