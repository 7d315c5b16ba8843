"""Feeds ticks to the engine, and gives its estimates as rows in time order."""

from collections.abc import Callable, Iterator
from contextlib import closing

import numpy as np
import polars as pl

from tickvol.core.spool import Records, Spool
from tickvol.engine import STATUSES, Engine, Output, warm_up
from tickvol.offline.replay.marks import FROM_A_MARK, Marks
from tickvol.offline.replay.plan import Plan
from tickvol.sources.files import Ticks
from tickvol_kernels.live.week.answer import FIGURES

# The fixed columns come first, in the order in which they are written.
ROW = np.dtype(
    [
        ("ts_ns", "<i8"),
        ("symbol", "<i4"),
        ("status", "<i4"),
        *[
            (name, "<f8")
            for name in ("vol", "vol_lo", "vol_hi", "variance", "q01", "q05", "q95", "q99", "seconds")
        ],
        ("seconds_per_year", "<i8"),
        ("price", "<f8"),
        ("log_return", "<f8"),
        ("last_trade_ts_ns", "<i8"),
        ("seq", "<i8"),
        *[(name, "<f8") for name in ("vol_30d", "usual_vol", "open_seconds", "spread")],
    ]
)

Watcher = Callable[[Output, Records, int], None]
"""Is shown each step's output, its estimates as ROWs, and how many ticks it took."""


def _frame(rows: Records) -> pl.DataFrame:
    return pl.DataFrame(
        {name: np.ascontiguousarray(rows[name]) for name in ROW.names or ()}, nan_to_null=True
    )


class Replay:
    def __init__(self, ticks: Ticks, plan: Plan, note: Callable[[str], None]) -> None:
        plan.check_symbols(len(ticks.spans))
        self.symbols = sorted(ticks.spans)
        self.estimates = 0
        self._unused = ["spread"]  # It is a column only if some instrument is quoted.
        self._ticks, self._note = ticks, note
        self._numbers = {symbol: number for number, symbol in enumerate(self.symbols)}
        settings = [plan.instruments(symbol) for symbol in self.symbols]
        self._marks = None
        if plan.every_ns:
            spans = [ticks.spans[symbol] for symbol in self.symbols]
            self._marks = Marks(plan.every_ns, spans, [each.calendar for each in settings])
        warm_up({id(each): each for each in settings}.values())
        self.engine = Engine(plan.instruments, plan.horizon, epoch="replay", every_ns=plan.every_ns)

    def steps(self) -> Iterator[tuple[Output, int]]:
        """The engine's output for each batch, with the batch's length."""
        for batch in self._ticks:
            output = self.engine.process(batch)
            for symbol, reason in output.failures.items():
                self._note(f"{symbol}: its state broke and was started afresh: {reason}")
            yield output, len(batch)

    def _rows(self, output: Output) -> Records:
        table = output.table()
        rows = np.empty(len(table["ts_ns"]), ROW)
        for name in ROW.names or ():
            rows[name] = table[name]
        rows["symbol"] = np.array([self._numbers[symbol] for symbol in output.symbols], int)[rows["symbol"]]
        return rows

    def _mark_rows(self, symbols: list[str], marks: Records) -> Records:
        """Forecasts from marks, as rows that have nothing else."""
        rows = np.zeros(len(marks), ROW)
        rows["ts_ns"], rows["status"] = marks["ts_ns"], FROM_A_MARK
        rows["symbol"] = np.array([self._numbers[symbol] for symbol in symbols], int)[marks["instrument"]]
        for column, name in enumerate(FIGURES):
            rows[name] = marks["figures"][:, column]
        return rows

    def frames(self, watch: Watcher | None = None) -> Iterator[pl.DataFrame]:
        """Runs the engine to the end, then gives the rows, ordered by time and symbol. The first is empty."""
        with closing(Spool(ROW)) as spool:
            for output, ticks in self.steps():
                rows = self._rows(output)
                self.estimates += len(rows)
                if self._unused and (rows["spread"] >= 0).any():
                    self._unused = []
                if watch:
                    watch(output, rows, ticks)
                spool.add(self._marks.assign(rows) if self._marks else rows)
                if self._marks:
                    spool.add(self._mark_rows(*output.from_marks()))
            for symbol in self.symbols if self._marks else ():
                for marks in self.engine.mark_until(symbol, self._ticks.spans[symbol].last_ns + 1):
                    marks["instrument"] = 0
                    spool.add(self._mark_rows([symbol], marks))
            spool.end_source()
            empty = _frame(np.empty(0, ROW))
            yield self._named(empty)
            frames = map(_frame, spool)
            for frame in self._marks.fill(empty, frames) if self._marks else frames:
                yield self._named(frame.sort("ts_ns", "symbol", maintain_order=True))

    def _named(self, frame: pl.DataFrame) -> pl.DataFrame:
        return frame.drop(self._unused).with_columns(
            symbol=pl.Series(self.symbols).gather(frame["symbol"]),
            status=pl.Series(STATUSES).gather(frame["status"]),
        )
