"""Puts one instrument's ticks in time order, within a window."""

from tickvol_kernels.live.records import CLOCK, SECOND, Records, is_tick
from tickvol_kernels.numerics.jit import lean_kernel

MOST_WAITING = 16_384  # Chosen, to bound an instrument's memory.
_WILD_NS = 60 * SECOND  # Chosen: a trade this far beyond the window has a wrong stamp, or its neighbour has.


@lean_kernel
def reorder(
    queue: Records, waiting: int, records: Records, window_ns: int, out: Records
) -> tuple[int, int, int]:
    """Passes `records` through `queue`, whose first `waiting` rows are sorted and which has room for all.

    A trade leaves once another is stamped a window later. Returns how many rows went to `out`, and the
    part of `queue` that still waits.
    """
    first, stop, count = 0, waiting, 0
    for i in range(len(records)):
        ts_ns, kind = records[i].ts_ns, records[i].kind
        until_ns = ts_ns - window_ns if kind == CLOCK or is_tick(kind) else 0
        if is_tick(kind) and stop > first and queue[stop - 1].ts_ns - ts_ns > window_ns + _WILD_NS:
            until_ns = queue[stop - 1].ts_ns  # One of the two stamps is wild: let the next stage judge.
        while first < stop and (queue[first].ts_ns <= until_ns or stop - first >= MOST_WAITING):
            out[count] = queue[first]
            first, count = first + 1, count + 1
        if is_tick(kind):
            slot = stop
            while slot > first and queue[slot - 1].ts_ns > ts_ns:
                queue[slot] = queue[slot - 1]
                slot -= 1
            queue[slot] = records[i]
            stop += 1
        else:
            out[count] = records[i]
            out[count].ts_ns = until_ns if kind == CLOCK else ts_ns
            count += 1
    return count, first, stop
