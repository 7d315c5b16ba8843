"""The backtest as a function on a data frame of ticks."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import msgspec
import polars as pl

from tickvol.offline.backtest.report import Report
from tickvol.offline.backtest.run import BacktestPlan, run_backtest
from tickvol.offline.backtest.text import lines
from tickvol.offline.frames import Note, frame_options, over_ticks
from tickvol.offline.portfolio.library import plain_positions
from tickvol.offline.portfolio.options import Config
from tickvol.sources.files import Ticks


@dataclass(frozen=True, slots=True, repr=False, eq=False)
class Backtest:
    """What `tickvol backtest` gives. It prints as that command's text."""

    summary: dict[str, Any]
    """What `--json` prints."""
    spans: Any
    """The rows of `--out`, in a frame of the ticks' library."""
    text: str

    def __repr__(self) -> str:
        return self.text


def backtest(
    frame: Any,
    positions: Mapping[str, float] | None = None,
    *,
    horizon: str | None = None,
    close: str | None = None,
    clock: str | None = None,
    config: Config = None,
    columns: Mapping[str, str] | None = None,
    symbol: str | None = None,
    timezone: str | None = None,
    date: datetime.date | None = None,
    time_format: str | None = None,
    stamp: str | None = None,
    bar_length: str | None = None,
    where: Mapping[str, object] | None = None,
) -> Backtest:
    """Sets value at risk against what happened, over a pandas or polars frame of ticks.

    It tests the book of `positions`, or without any a long position in the frame's one symbol. `horizon` and
    `close` are those of `tickvol backtest`. The other arguments, the warnings and the errors are `replay`'s.
    """
    book = None if positions is None else plain_positions(positions)
    plan = BacktestPlan.checked(book, config, clock, horizon, close)
    reports: list[Report] = []

    def work(ticks: Ticks, note: Note) -> pl.DataFrame:
        report, spans = run_backtest(ticks, plan, note)
        reports.append(report)
        return spans

    options = frame_options(columns, symbol, timezone, date, time_format, stamp, bar_length, where)
    spans = over_ticks("backtest", frame, options, work)
    return Backtest(msgspec.to_builtins(reports[0]), spans, "\n".join(lines(reports[0])))
