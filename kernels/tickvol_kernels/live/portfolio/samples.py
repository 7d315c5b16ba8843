"""Samples instruments on a grid of minutes, by rules that depend only on each one's own records.

An instrument is sampled just after each record whose stamp is in a later minute than the record before it.
That record has closed the last bar of the minute that ended. Minutes are counted from 1970.
"""

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.live.records import FLOAT, HORIZONS, INT, SECOND, Records, layout
from tickvol_kernels.numerics.jit import lean_kernel

Integers = NDArray[np.int64]

STEP_NS = 60 * SECOND  # Chosen: the longest automatic bar.
LATENESS = 5
"""Chosen, in minutes. A bar that is closed later than this counts in a later row, so no row waits longer."""
_SCALE_SECONDS = 300.0  # Chosen: returns are standardised by the forecast for this horizon.
_SCALE_HORIZON = HORIZONS.index(_SCALE_SECONDS)

CLOCK = layout(
    ("minute", INT),  # of the instrument's last record
    ("passed", INT),  # its later samples count only in rows after this minute
)
SAMPLE = layout(
    ("member", INT),  # the instrument's place in a list of symbols
    ("row", INT),  # the minute from which it counts
    ("passed", INT),  # as in CLOCK
    ("ts_ns", INT),  # the last bar's end, or 0 if there is none
    ("last_trade_ns", INT),  # that bar's last trade's stamp
    ("log_price", FLOAT),  # that trade's
    ("variance", FLOAT),  # expected of a minute's return, or 0 if it is not known
    ("progress", FLOAT),  # of the instrument's warming, from 0 to 1
    ("origin", INT),  # any number by which the caller knows where it came from
)
CROSSING = layout(
    ("slot", INT),  # the instrument's row of CLOCK
    ("symbol", INT),  # its place in the batch's symbols
    ("turn", INT),  # how many of its crossings came before, in this batch
    ("ts_ns", INT),  # the record's stamp
    ("next_minute", INT),  # of its next crossing in this batch, or 0
)


@lean_kernel
def find_crossings(
    records: Records, slots: Integers, clocks: Records, latest: Integers, turns: Integers, out: Records
) -> int:
    """Lists the records after which a sample is due, and returns how many there are.

    `slots` has each symbol's row of `clocks`, or -1, and `latest` must have -1 for each symbol. `turns` gets,
    for each record, the number of its instrument's crossings before it.
    """
    count = 0
    for i in range(len(records)):
        symbol, ts_ns = records[i].symbol, records[i].ts_ns
        turns[i] = out[latest[symbol]].turn + 1 if latest[symbol] >= 0 else 0
        if slots[symbol] < 0:
            continue
        clock, minute = clocks[slots[symbol]], ts_ns // STEP_NS
        if minute > clock.minute:
            crossing = out[count]
            crossing.slot, crossing.symbol, crossing.turn = slots[symbol], symbol, turns[i]
            crossing.ts_ns, crossing.next_minute = ts_ns, 0
            if latest[symbol] >= 0:
                out[latest[symbol]].next_minute = minute
            latest[symbol] = count
            count += 1
        clock.minute = minute
    return count


@lean_kernel
def read_last_bars(tapes: Records, forecasts: Records, rows: Integers, out: Records) -> None:
    """Writes what a SAMPLE holds of each of these instruments. A row of -1 has no instrument."""
    for i in range(len(rows)):
        sample = out[i]
        sample.ts_ns = 0
        if rows[i] >= 0 and forecasts[rows[i]].bars:
            forecast = forecasts[rows[i]]
            sample.ts_ns, sample.last_trade_ns = forecast.end_ns, forecast.last_trade_ns
            sample.log_price, sample.progress = tapes[rows[i]].bars.last_log_price, forecast.progress
            variance = forecast.term_structure[0, _SCALE_HORIZON] * (STEP_NS / SECOND / _SCALE_SECONDS)
            sample.variance = variance if variance > 0 else 0.0


@lean_kernel
def place(crossings: Records, clocks: Records, every: int, samples: Records, needed: Integers) -> int:
    """Gives each crossing's sample its row, or a `ts_ns` of 0 if it is to be dropped.

    Lists in `needed` those that may be their instrument's last by a multiple of `every` minutes, and
    returns how many they are.
    """
    count = 0
    for i in range(len(crossings)):
        crossing, sample = crossings[i], samples[i]
        clock, minute, ended = clocks[crossing.slot], crossing.ts_ns // STEP_NS, sample.ts_ns // STEP_NS
        if sample.ts_ns == 0 or minute < ended:  # There is no bar yet, or the record is late.
            sample.ts_ns = 0
            continue
        if clock.passed > ended + 1:  # A leap in time was refuted.
            clock.passed = 0
        row = max(-(-sample.ts_ns // STEP_NS), -(-crossing.ts_ns // STEP_NS) - LATENESS, clock.passed + 1)
        # The record's own stamp may be wrong, so it is believed only just beyond the last bar.
        clock.passed = max(clock.passed, min(minute, ended + 1))
        sample.member, sample.row, sample.passed = crossing.symbol, row, clock.passed
        if not minute < crossing.next_minute < -(-row // every) * every:
            needed[count] = i
            count += 1
    return count


@lean_kernel
def find_superseded(samples: Records, earliest: Integers, out: NDArray[np.bool_]) -> None:
    """Marks each sample that a later one of its member replaces, by counting from the same row or before.

    `earliest` must have the largest integer for each member.
    """
    for i in range(len(samples) - 1, -1, -1):
        member, row = samples[i].member, samples[i].row
        out[i] = row >= earliest[member]
        earliest[member] = min(earliest[member], row)
