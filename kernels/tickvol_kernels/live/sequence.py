"""Around the filters: choosing their bars, filling in their outputs, and numbering what comes out."""

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.live.filters.interface import Rows, Table
from tickvol_kernels.live.filters.particle import ALARM, CUSUM, GATED, SIGMAS, TAIL_PROBABILITY
from tickvol_kernels.live.records import BAD_RETURN, BARS, SHIFT, Records, new_event
from tickvol_kernels.numerics.jit import lean_kernel


@lean_kernel
def choose_rows(row_of: Rows, bars: Records, rows: Rows) -> int:
    """A filter's row for each bar that has an observation for it, else -1. Gives how many have."""
    found = 0
    for i in range(len(bars)):
        rows[i] = row_of[bars[i].instrument] if bars[i].exposure > 0 and bars[i].started else -1
        found += rows[i] >= 0
    return found


@lean_kernel
def carry_forward(row_of: Rows, bars: Records, rows: Rows, latest: Table, out: Table) -> None:
    """Repeat a filter's latest output over the bars that it skipped."""
    for i in range(len(bars)):
        row = row_of[bars[i].instrument]
        if row >= 0:
            for column in range(out.shape[1]):
                if rows[i] >= 0:
                    latest[row, column] = out[i, column]
                out[i, column] = latest[row, column]


@lean_kernel
def add_particle_events(
    bars: Records, particle: Table, options: Records, events: Records, written: NDArray[np.int64]
) -> None:
    """Append the gate's and CUSUM's events, each placed before its bar's estimate."""
    count = written[BARS]
    for i in range(count):
        bar = bars[i]
        written[BARS] = i
        if bar.exposure > 0 and bar.started and particle[i, GATED] > 0:
            event = new_event(events, written, bar.instrument, BAD_RETURN, bar.end_ns)
            event.price, event.log_return = bar.price, bar.move
            event.evidence, event.reference = particle[i, SIGMAS], particle[i, TAIL_PROBABILITY]
        if bar.exposure > 0 and bar.started and abs(particle[i, ALARM]) > 0:
            event = new_event(events, written, bar.instrument, SHIFT, bar.end_ns)
            event.evidence, event.reference = particle[i, CUSUM], options[bar.instrument].cusum_threshold
    written[BARS] = count


@lean_kernel
def number(tapes: Records, results: Records, events: Records) -> None:
    """`events` must be in order of position."""
    next_event = 0
    for i in range(len(results) + 1):
        while next_event < len(events) and events[next_event].position <= i:
            tape = tapes[events[next_event].instrument]
            tape.seq += 1
            events[next_event].seq = tape.seq
            next_event += 1
        if i < len(results):
            tape = tapes[results[i].instrument]
            tape.seq += 1
            results[i].seq = tape.seq
