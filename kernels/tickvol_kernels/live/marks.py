"""Sums each instrument's realised variance over each minute and each hour, for its lasting series.

A mark is a multiple of a span since 1970. Its row takes the last estimate that was known by then, and sums
the bars that became known since the mark before.

Realised variance squares each minute's net change in the smoothed price. Squaring each bar's instead leaves
in too much of the bounce: on real trades it gave up to 2.4 times the variance of five-minute returns.
"""

import math
from typing import Any

import numpy as np

from tickvol_kernels.live.records import FLOAT, INT, SECOND, Record, Records, layout
from tickvol_kernels.numerics.jit import lean_kernel

SPANS_NS = (60 * SECOND, 3_600 * SECOND)
ROWS_A_BAR = 2 * len(SPANS_NS)  # Derived: the most rows that one bar can finish.

_SUMS = layout(
    ("mark_ns", INT),  # 0 before the first bar
    ("rewound", INT),  # 1 if time went back to this mark, after a leap was refuted
    ("variance", FLOAT),  # the sum of each minute's squared change in the smoothed log-price, without gaps
    ("gap_variance", FLOAT),  # the sum of squared log-returns across closures and lost feeds
    ("bars", FLOAT),  # how many were summed; NaN, like the sums, if some were missed
)
# A refuted leap may go back to `earlier` or `before_skip`.
STATE = layout(
    ("open", _SUMS, (len(SPANS_NS),)),  # the mark of the last bar
    ("earlier", _SUMS, (len(SPANS_NS),)),  # the one that was open before it
    ("before_skip", _SUMS, (len(SPANS_NS),)),  # the last one that was followed by a mark with no bar
    ("change", FLOAT),  # in the smoothed log-price so far in the open minute
    ("settled", FLOAT, (len(SPANS_NS),)),  # each open mark's variance before that minute
)
ROW = layout(
    ("instrument", INT),
    ("span", INT),  # its place in SPANS_NS
    ("before_seq", INT),  # The row's estimate is the last one before this number; 0 if it has none.
    ("sums", _SUMS),
)


def first_mark_ns(ts_ns: Any, last_trade_ns: Any, every_ns: int) -> Any:
    """The first mark that may use an estimate: one not before its bar's end, and after all of its trades."""
    return -(-np.maximum(ts_ns, last_trade_ns + 1) // every_ns) * every_ns


_first_mark_ns = lean_kernel(first_mark_ns)


@lean_kernel
def _set(sums: Record, mark_ns: int, rewound: int, variance: float, gap_variance: float, bars: float) -> None:
    sums.mark_ns, sums.rewound = mark_ns, rewound
    sums.variance, sums.gap_variance, sums.bars = variance, gap_variance, bars


@lean_kernel
def _copy(source: Record, target: Record) -> None:
    _set(target, source.mark_ns, source.rewound, source.variance, source.gap_variance, source.bars)


@lean_kernel
def _label(row: Record, instrument: int, span: int, before_seq: int) -> Record:
    row.instrument, row.span, row.before_seq = instrument, span, before_seq
    return row.sums


@lean_kernel
def add_bars(states: Records, bars: Records, results: Records, rows: Records) -> int:
    """Adds the bars whose results have a `seq`. Writes the rows that they finish, and returns how many."""
    count = 0
    for i in range(len(bars)):
        bar, seq = bars[i], results[i].seq
        if not seq:
            continue
        state = states[bar.instrument]
        new_minute = _first_mark_ns(bar.end_ns, bar.last_trade_ns, SPANS_NS[0]) != state.open[0].mark_ns
        state.change = bar.change if new_minute else state.change + bar.change
        for span in range(len(SPANS_NS)):
            sums, earlier, before_skip = state.open[span], state.earlier[span], state.before_skip[span]
            mark_ns = _first_mark_ns(bar.end_ns, bar.last_trade_ns, SPANS_NS[span])
            if not sums.mark_ns and bar.step > 1:  # It was restored from a version without this stage.
                _set(sums, mark_ns, 0, math.nan, math.nan, math.nan)
            elif not sums.mark_ns:
                # A series starts with the first trade, which may be some marks before the first estimate.
                start_ns = _first_mark_ns(bar.start_ns, bar.start_ns - 1, SPANS_NS[span])
                if start_ns < mark_ns:
                    _set(_label(rows[count], bar.instrument, span, 0), start_ns, 0, 0.0, 0.0, 0.0)
                    count += 1
                sums.mark_ns = mark_ns
            elif mark_ns > sums.mark_ns:
                _copy(sums, _label(rows[count], bar.instrument, span, seq))
                count += 1
                _copy(sums, earlier)
                if mark_ns > sums.mark_ns + SPANS_NS[span]:
                    _copy(sums, before_skip)
                _set(sums, mark_ns, 0, 0.0, 0.0, 0.0)
            elif mark_ns < sums.mark_ns:
                _set(sums, mark_ns, 1, 0.0, 0.0, 0.0)
                for kept in (before_skip, earlier):
                    if kept.mark_ns == mark_ns:
                        _set(sums, mark_ns, 1, kept.variance, kept.gap_variance, kept.bars)
            if new_minute:
                state.settled[span] = sums.variance
            sums.variance = state.settled[span] + state.change**2
            sums.gap_variance += bar.closed_return**2
            sums.bars += 1
    return count


def open_sums(states: Records, rows: list[int]) -> Records:
    """For each of these instruments and each span, the sums of the mark that its last bar belongs to."""
    return states["open"][rows]
