"""Portfolios as functions from a data frame of ticks to a data frame."""

import datetime
from collections.abc import Callable, Mapping
from typing import Any

import polars as pl

from tickvol.core.portfolios import check_positions
from tickvol.errors import TickvolError
from tickvol.offline.frames import Note, frame_options, over_ticks
from tickvol.offline.portfolio.options import Config, PortfolioPlan
from tickvol.sources.files import Ticks


def plain_positions(positions: Mapping[str, float]) -> dict[str, float]:
    """Checks market values from a mapping or a pandas Series. Raises TickvolError."""
    if not hasattr(positions, "items"):
        raise TickvolError('positions must map symbols to market values, as in {"SPY": -1.5e6, "IBM": 1e6}')
    # NumPy's scalars become plain numbers.
    values = {
        symbol: value.item() if hasattr(value, "item") else value for symbol, value in positions.items()
    }
    return check_positions(values)


def _work(
    positions: Mapping[str, float] | None, plan: PortfolioPlan
) -> Callable[[Ticks, Note], pl.DataFrame]:
    def work(ticks: Ticks, note: Note) -> pl.DataFrame:
        from tickvol.offline.portfolio.run import PortfolioReplay, every_symbol

        run = PortfolioReplay(ticks, positions or every_symbol(ticks), plan.instruments, plan.every_ns, note)
        return pl.concat((run.risks if positions else run.covariances)(plan.horizon), rechunk=True)

    return work


def covariance(
    frame: Any,
    *,
    every: str | None = None,
    horizon: str | None = None,
    clock: str | None = None,
    config: Config = None,
    columns: Mapping[str, str] | None = None,
    timezone: str | None = None,
    date: datetime.date | None = None,
    time_format: str | None = None,
    stamp: str | None = None,
    bar_length: str | None = None,
    where: Mapping[str, object] | None = None,
) -> Any:
    """Forecasts the covariance of each pair of symbols in a pandas or polars frame of ticks.

    The rows are those of `tickvol covariance`, by default each hour and for one trading day, in a frame of
    the same library. The other arguments, the warnings and the errors are those of `replay`.
    """
    plan = PortfolioPlan.checked(config, clock, every, horizon)
    options = frame_options(columns, None, timezone, date, time_format, stamp, bar_length, where)
    return over_ticks("covariance", frame, options, _work(None, plan))


def risk(
    frame: Any,
    positions: Mapping[str, float],
    *,
    every: str | None = None,
    horizon: str | None = None,
    clock: str | None = None,
    config: Config = None,
    columns: Mapping[str, str] | None = None,
    timezone: str | None = None,
    date: datetime.date | None = None,
    time_format: str | None = None,
    stamp: str | None = None,
    bar_length: str | None = None,
    where: Mapping[str, object] | None = None,
) -> Any:
    """Forecasts a book's value at risk over a pandas or polars frame of ticks.

    `positions` has each symbol's market value, negative for a short; a pandas Series will do. The rows are
    those of `tickvol risk`, and the rest is as for `covariance`.
    """
    plan = PortfolioPlan.checked(config, clock, every, horizon)
    work = _work(plain_positions(positions), plan)
    options = frame_options(columns, None, timezone, date, time_format, stamp, bar_length, where)
    return over_ticks("risk", frame, options, work)
