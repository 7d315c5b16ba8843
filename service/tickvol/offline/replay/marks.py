"""`--every`: one row a symbol at each multiple of a span, from what was known before it."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
import polars as pl

from tickvol.core.calendars import are_open
from tickvol.core.spans import format_span
from tickvol.core.spool import Records
from tickvol.engine import STATUSES
from tickvol.errors import TickvolError
from tickvol.sources.files import Span
from tickvol_kernels.live.marks import first_mark_ns
from tickvol_kernels.live.week.answer import FIGURES

FROM_A_MARK = -1
"""The status of a row that is no estimate, but the forecast from each mark until the next such row."""
WINDOW_ROWS = 2**17
_MOST_ROWS = 50_000_000
_MOST_ROWS_A_TICK = 100


class Marks:
    """Marks are counted in spans since 1970. Symbols are numbered by their place in `spans`."""

    def __init__(self, every_ns: int, spans: Sequence[Span], calendars: Sequence[str | None]) -> None:
        self._every_ns, self._calendars = every_ns, calendars
        self._first = np.array([-(-span.first_ns // every_ns) for span in spans])
        self._last = np.array([span.last_ns // every_ns for span in spans])
        rows = int((self._last - self._first + 1).sum())
        if rows > max(_MOST_ROWS, _MOST_ROWS_A_TICK * sum(span.ticks for span in spans)):
            longest = spans[int(np.argmax(self._last - self._first))]
            first, last = (np.datetime64(ns, "ns").astype("M8[s]") for ns in longest[1:])
            raise TickvolError(
                f"--every {format_span(every_ns)} would give {rows:,} rows, as the ticks run from {first} "
                f"to {last}: choose a longer span, or remove a stray time"
            )

    def assign(self, rows: Records) -> Records:
        """Stamps each estimate with the first mark that may use it, and drops those that none will."""
        marks = first_mark_ns(rows["ts_ns"], rows["last_trade_ts_ns"], self._every_ns) // self._every_ns
        order = np.argsort(rows["symbol"], kind="stable")
        is_last = np.ones(len(rows), bool)
        is_last[:-1] = (np.diff(rows["symbol"][order]) != 0) | (np.diff(marks[order]) != 0)
        kept = rows.take(order[is_last])
        kept["ts_ns"] = marks[order[is_last]] * self._every_ns
        return kept

    def fill(self, empty: pl.DataFrame, assigned: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """A row for every mark, from estimates and forecasts in time order. No two frames share a time."""
        latest, start = empty, 0
        for frame in chain(assigned, [empty]):
            end = frame["ts_ns"][-1] // self._every_ns if len(frame) else int(self._last.max())
            while start <= end:
                is_unfinished = self._last >= start
                start = max(start, int(self._first[is_unfinished].min(initial=end)))
                stop = min(start + max(WINDOW_ROWS // max(int(is_unfinished.sum()), 1), 1) - 1, end)
                count = frame["ts_ns"].search_sorted(stop * self._every_ns, "right")
                known, frame = pl.concat([latest, frame[:count]]), frame[count:]
                yield self._window(start, stop, known)
                kinds = pl.struct("symbol", is_estimate=pl.col("status") != FROM_A_MARK)
                latest, start = known.filter(kinds.is_last_distinct()), stop + 1

    def _window(self, start: int, stop: int, known: pl.DataFrame) -> pl.DataFrame:
        firsts = np.maximum(self._first, start)
        counts = np.maximum(np.minimum(self._last, stop) - firsts + 1, 0)
        symbols = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        marks = np.arange(len(symbols)) + np.repeat(firsts - (np.cumsum(counts) - counts), counts)
        stamps = marks * self._every_ns
        rows, is_estimate = (
            pl.DataFrame({"ts_ns": stamps, "symbol": symbols}),
            pl.col("status") != FROM_A_MARK,
        )
        estimates = known.filter(is_estimate).drop(FIGURES)
        for part in (estimates, known.filter(~is_estimate).select("ts_ns", "symbol", *FIGURES)):
            rows = rows.join_asof(part, on="ts_ns", by="symbol", check_sortedness=False)
        rows = rows.select(known.columns)
        statuses = rows["status"].fill_null(STATUSES.index("warming")).to_numpy(writable=True)
        for calendar in filter(None, set(self._calendars)):  # The market may have shut since the estimate.
            follows = np.array([each == calendar for each in self._calendars])[symbols]
            statuses[follows & ~are_open(calendar, stamps)] = STATUSES.index("closed")
        return rows.with_columns(status=statuses)
