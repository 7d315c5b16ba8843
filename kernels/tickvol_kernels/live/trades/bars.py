"""Sampling accepted trades into bars, on the wall clock, in tick time or trade by trade."""

import math

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.live.records import (
    AUTO,
    BARS,
    EVERY_TRADE,
    NEW_CLOCK,
    SECOND,
    TICK_TIME,
    WALL_TIME,
    Record,
    Records,
    floats,
    integers,
    new_event,
)
from tickvol_kernels.live.trades import prices
from tickvol_kernels.live.trades.noise import pool
from tickvol_kernels.live.trades.screen import JUMPED, REBASED, grid_return
from tickvol_kernels.numerics.jit import lean_kernel

# Each divides the next, so a bar never straddles a round time. Longer ones would only delay news of a trade.
AUTO_BARS = tuple(seconds * SECOND for seconds in (1, 5, 15, 60))
_STAMPS_A_BAR = 3.0
_LONGEST_FOR_NOISE = 16.0  # seconds; beyond this, pooling takes over and estimates keep coming
_BARS_BETWEEN_CHANGES = 16

FIELDS = [
    *integers("clock bar_size"),  # nanoseconds or trades a bar
    *integers("bars bars_since_change bar_trades bar_stamps bar_stamp_ns bar_end_ns last_end_ns"),
    *integers("fresh_trades reopening closed_ns last_stamp_ns"),
    *floats("last_path last_median last_log_price bar_jump closed_return mean_seconds mean_stamps"),
]


@lean_kernel
def _revise_auto_clock(state: Record, events: Records, written: NDArray[np.int64], stamps: int) -> None:
    current = AUTO_BARS[0]
    for size in AUTO_BARS:
        current = size if size <= state.bar_size else current
    wait = state.mean_seconds / state.mean_stamps
    if stamps > 30 * _STAMPS_A_BAR:  # A market that has woken up cannot wait for the averages.
        wait = min(wait, current / SECOND / stamps)
    elif state.bars_since_change < _BARS_BETWEEN_CHANGES:
        return
    wanted = max(_STAMPS_A_BAR * wait, min(0.6 * state.pool_target, _LONGEST_FOR_NOISE)) * SECOND
    chosen = AUTO_BARS[0]
    for size in AUTO_BARS:
        if size * (1.0 if size > current else 0.35) <= wanted:
            chosen = size
    if chosen != current:
        event = new_event(events, written, state.instrument, NEW_CLOCK, state.last_end_ns)
        event.count, event.stamp_ns = chosen, current
        event.price = event.reference = WALL_TIME
        state.bar_size = chosen
        state.bars_since_change = 0


@lean_kernel
def close_bar(state: Record, bars: Records, events: Records, written: NDArray[np.int64]) -> None:
    bar = bars[written[BARS]]
    written[BARS] += 1
    on_wall_clock = state.clock <= WALL_TIME
    bar.instrument, bar.without = state.instrument, state.without
    bar.end_ns = max(state.bar_end_ns, state.last_end_ns)
    bar.start_ns = max(state.last_end_ns, bar.end_ns - state.bar_size if on_wall_clock else 0)
    bar.last_trade_ns = state.accepted_ns
    bar.stamps = state.bar_stamps
    bar.price = state.price
    bar.log_return = state.log_price - state.last_log_price if state.accepted > 1 else math.nan
    bar.path = state.path
    bar.change = bar.path - state.last_path - state.closed_return
    bar.median, bar.bounce, bar.gain = state.median, prices.bounce(state), state.gain
    bar.median_change = bar.median - state.last_median - state.closed_return
    bar.seconds = max(bar.end_ns - state.last_end_ns - state.closed_ns, 0) / SECOND
    bar.closed_seconds, bar.closed_return = state.closed_ns / SECOND, state.closed_return
    bar.grid = state.gain * grid_return(state)
    bar.in_tick_time = state.clock == TICK_TIME

    state.bars += 1
    state.bars_since_change += 1
    memory = min(state.bars, 64 if state.clock == EVERY_TRADE else 16)
    state.mean_seconds += (bar.seconds - state.mean_seconds) / memory
    state.mean_stamps += (max(bar.stamps, 1) - state.mean_stamps) / memory
    state.last_end_ns, state.last_path, state.last_log_price = bar.end_ns, bar.path, state.log_price
    between_trades = max(state.bar_stamp_ns - state.last_stamp_ns, 0) / SECOND
    state.last_median, state.last_stamp_ns = bar.median, state.bar_stamp_ns
    if state.clock == AUTO:
        _revise_auto_clock(state, events, written, bar.stamps)
    bar.next_seconds = state.bar_size / SECOND if on_wall_clock else max(state.mean_seconds, 1e-6)
    bar.to_rate = 1 / bar.next_seconds if bar.in_tick_time else 1.0
    pool(state, bar, bar.change - state.bar_jump, between_trades)
    state.bar_trades = state.bar_stamps = state.closed_ns = 0
    state.bar_jump = state.closed_return = 0.0


@lean_kernel
def due_ns(state: Record) -> int:
    """When time alone closes the open bar, or zero if it never does."""
    if state.bar_trades == 0 or state.clock == TICK_TIME:
        return 0
    return state.bar_end_ns + 1 if state.clock == EVERY_TRADE else state.bar_end_ns


@lean_kernel
def add_trade(state: Record, ts_ns: int, verdict: int) -> bool:
    """Add the screen's accepted price to the open bar. True if that fills it."""
    leap = state.log_price - state.path
    if state.accepted == 1 or verdict == REBASED:
        state.last_path = state.last_median = state.last_log_price = state.log_price
        state.last_stamp_ns = ts_ns
        state.last_end_ns = max(state.last_end_ns, ts_ns)
        state.pool_move = state.bar_jump = state.closed_return = 0.0
        state.fresh_trades = 0
    elif state.reopening:
        state.closed_return += leap
        state.closed_ns += max(ts_ns - max(state.last_end_ns, state.bar_stamp_ns), 0)
        state.last_stamp_ns += ts_ns - state.bar_stamp_ns
        state.fresh_trades = 0
    elif verdict == JUMPED:
        state.bar_jump += leap
    if state.fresh_trades == 0 or verdict == JUMPED:
        prices.restart(state)
    else:
        prices.follow(state)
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
