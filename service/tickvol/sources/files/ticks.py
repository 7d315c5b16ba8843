"""The tick reader: any number of files in, their ticks out in time order."""

import os
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tickvol.core.batch import RECORD, Kind, TickBatch, kinds
from tickvol.core.file_options import FileOptions
from tickvol.core.spool import Records, Spool
from tickvol.errors import TickvolError
from tickvol.sources.files.formats import frame_table, read_tables
from tickvol.sources.files.report import Note, Report, counted
from tickvol.sources.files.rows import BAR_FIELDS, EXACT, QUOTE_FIELDS, RowReader
from tickvol.sources.files.table import Table
from tickvol.sources.files.tickers import stacked

BATCH_TICKS = 2**16


class Span(NamedTuple):
    ticks: int
    first_ns: int
    last_ns: int


def _widen(spans: dict[str, Span], symbol: str, span: Span) -> None:
    old = spans.get(symbol, span._replace(ticks=0))
    spans[symbol] = Span(
        old.ticks + span.ticks, min(old.first_ns, span.first_ns), max(old.last_ns, span.last_ns)
    )


def _note_lookalikes(symbols: Iterable[str], report: Report) -> None:
    seen: dict[str, str] = {}
    for symbol in sorted(symbols):
        first = seen.setdefault(unicodedata.normalize("NFKC", symbol).casefold().strip(" .'\""), symbol)
        if first != symbol:
            report.note(f"{first!r} and {symbol!r} are spelt differently, so they are two instruments")
            return


def _renumbered(numbers: NDArray[np.int64], records: Records) -> Records:
    """From one file's symbol numbers to all files'. A number below zero drops the symbol."""
    symbols = numbers[records["symbol"]]
    records = records.compress(symbols >= 0)
    records["symbol"] = symbols[symbols >= 0]
    return records


class Ticks:
    """Ticks that have been read and checked, to be iterated as batches in time order. Close it after use."""

    def __init__(self, options: FileOptions, note: Note, exact: bool = False) -> None:
        self.spans: dict[str, Span] = {}
        self.bad_rows = 0
        self._options, self._note = options, note
        self._numbers: dict[str, int] = {}
        self._renumberings: list[NDArray[np.int64]] = []
        self._noted: dict[str, list[str]] = {}
        self._spool = Spool(RECORD)
        self._exact = Spool(EXACT) if exact else None
        self._further_fields: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._spool.close()
        if self._exact:
            self._exact.close()

    def __len__(self) -> int:
        return sum(span.ticks for span in self.spans.values())

    def __iter__(self) -> Iterator[TickBatch]:
        symbols = list(self._numbers)
        for chunk in self._spool:
            for start in range(0, len(chunk), BATCH_TICKS):
                records = chunk[start : start + BATCH_TICKS]
                is_used = np.bincount(records["symbol"]) > 0
                records["symbol"] = (np.cumsum(is_used) - 1)[records["symbol"]]
                yield TickBatch([symbols[number] for number in np.flatnonzero(is_used).tolist()], records)

    def frames(self) -> Iterator[pl.DataFrame]:
        """The ticks as `convert` writes them. They must have been read with `exact`."""
        assert self._exact is not None
        further = [name for name in (*QUOTE_FIELDS, *BAR_FIELDS) if name in self._further_fields]
        chunks, waiting = iter(self._exact), np.empty(0, EXACT)
        for batch in self:
            records = batch.records
            columns = {name: records[name].copy() for name in ("price", "size")}
            columns |= {name: np.full(len(records), np.nan) for name in further}
            rows = np.flatnonzero(kinds(records) != Kind.TRADE.value)
            while len(waiting) < len(rows):  # Both spools give the quotes and bars in the same order.
                waiting = np.concatenate([waiting, next(chunks)])
            for name, column in columns.items():
                column[rows] = waiting[name][: len(rows)]
            waiting = waiting[len(rows) :]
            symbols = pl.Series(batch.symbols).gather(records["symbol"])
            frame = pl.DataFrame({"ts_ns": records["ts_ns"], "symbol": symbols, **columns}, nan_to_null=True)
            yield frame.cast({"seconds": pl.Int64}) if "seconds" in further else frame

    def _add(self, table: Table) -> None:
        table = stacked(table)
        report = Report(table)
        reader = RowReader(table, self._options, report)
        spans: dict[str, Span] = {}
        for block in table.blocks():
            records, exact = reader.read(block)
            self._spool.add(records)
            if self._exact and len(exact):
                self._exact.add(exact)
                for fields in (QUOTE_FIELDS, BAR_FIELDS):
                    self._further_fields.update(() if np.isnan(exact[fields[0]]).all() else fields)
            symbols, stamp = list(reader.symbols), pl.col("ts_ns")
            frame = pl.DataFrame({name: records[name] for name in ("symbol", "ts_ns")})
            for number, *span in frame.group_by("symbol").agg(pl.len(), a=stamp.min(), b=stamp.max()).rows():
                _widen(spans, symbols[number], Span(*span))
        self.bad_rows += report.finish(len(spans), "see --columns, --time-format and --timezone")
        _note_lookalikes(spans, report)
        for text in report.notes:
            self._noted.setdefault(text, []).append(table.label)
        numbers = np.full(len(reader.symbols), -1)
        for symbol in filter(spans.__contains__, reader.symbols):
            numbers[reader.symbols[symbol]] = self._numbers.setdefault(symbol, len(self._numbers))
            _widen(self.spans, symbol, spans[symbol])
        self._renumberings.append(numbers)
        for spool in filter(None, (self._spool, self._exact)):
            spool.end_source(reader.newest_first, partial(_renumbered, numbers))

    def _finish(self, label: str) -> Self:
        if not self.spans:
            if skipped := [text for text in self._noted if text.startswith("left out")]:
                raise TickvolError(f"{label}: there are no ticks: {'; '.join(skipped)}")
            raise TickvolError(f"{label}: there are no ticks: it is empty, or has no trades below its header")
        if (wanted := self._options.symbol) and list(self.spans) != [wanted]:
            self._keep(label, wanted)
        for text, (first, *others) in self._noted.items():
            self._note(
                f"{first} and {counted(len(others), 'more file')}: {text}" if others else f"{first}: {text}"
            )
        return self

    def _keep(self, label: str, wanted: str) -> None:
        """The symbol option picks one of several symbols, and renames an only one."""
        symbols = list(self.spans)
        if wanted in symbols:
            kept = wanted
            self._note(
                f"--symbol leaves out {counted(len(self) - self.spans[kept].ticks, 'tick')} of other symbols"
            )
        elif len(symbols) == 1:
            kept = symbols[0]
            self._note(f"--symbol renames {kept} to {wanted}")
        else:
            others = ", ".join(symbols[:10]) + ", ..." * (len(symbols) > 10)
            raise TickvolError(f"{label}: no tick has the symbol {wanted}; the symbols are {others}")
        for numbers in self._renumberings:
            numbers[:] = np.where(numbers == self._numbers[kept], 0, -1)
        self.spans, self._numbers = {wanted: self.spans[kept]}, {wanted: 0}


def read_ticks(
    paths: Iterable[str | os.PathLike[str]],
    options: FileOptions,
    note: Note,
    advance: Callable[[int], None] | None = None,
    *,
    exact: bool = False,
) -> Ticks:
    """Reads every file to its end, so that a fault in the last shows before any tick is used.

    `note` is told what was assumed and left out, and `advance` how many more bytes have been read.
    `exact` also keeps quotes and bars as they were written, for `Ticks.frames`.
    """
    paths = list(paths)
    ticks = Ticks(options, note, exact)
    try:
        empty = [label for path in paths for label in read_tables(path, options, ticks._add, advance)]
        ticks._finish(str(paths[0]) if len(paths) == 1 else f"{len(paths)} files")
    except BaseException:
        ticks.close()
        raise
    for label in empty:
        note(f"{label}: it has no rows")
    return ticks


def read_tick_frame(frame: pl.DataFrame | pl.LazyFrame, options: FileOptions, note: Note) -> Ticks:
    ticks = Ticks(options, note)
    try:
        if table := frame_table("the frame", "unnamed", frame.lazy()):
            ticks._add(table)
        return ticks._finish("the frame")
    except BaseException:
        ticks.close()
        raise
