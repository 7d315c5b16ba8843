"""The engine's value at risk at a backtest's marks, as `replay` and `risk` give it."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from tickvol.core.instruments import InstrumentTable
from tickvol.core.spans import Horizon
from tickvol.engine.losses import losses
from tickvol.offline.backtest.prices import Times
from tickvol.offline.backtest.rivals import FIGURES, LEVELS
from tickvol.offline.backtest.statistics import SHORTFALL_LEVEL, Floats
from tickvol.offline.frames import Note
from tickvol.offline.portfolio.run import PortfolioReplay
from tickvol.offline.replay.plan import Plan
from tickvol.offline.replay.run import Replay
from tickvol.sources.files import Ticks

Progress = Callable[[int], None]


class Forecasts(NamedTuple):
    figures: Floats
    """A row of FIGURES for each mark, with NaN where there is no forecast."""
    not_live: list[Mapping[str, str]]
    """For each mark, the status of each held symbol that is not live."""


def _blank(marks: Times) -> Forecasts:
    return Forecasts(np.full((len(marks), len(FIGURES)), np.nan), [{}] * len(marks))


def _step_ns(marks: Times) -> int:
    """The longest span of which every mark is a multiple."""
    return int(np.gcd.reduce(marks))


def of_symbol(
    ticks: Ticks, instruments: InstrumentTable, horizon: Horizon, marks: Times, note: Note, progress: Progress
) -> Forecasts:
    """The forecast route's figures for a long position of 1 in the ticks' only symbol."""
    found, places = _blank(marks), {mark: place for place, mark in enumerate(marks.tolist())}
    replay = Replay(ticks, Plan(instruments, _step_ns(marks), horizon), note)
    for frame in replay.frames(lambda _output, _rows, count: progress(count)):
        rows = frame.filter(pl.col("ts_ns").is_in(list(places))).drop_nulls(["q05", "q01"])
        for mark, symbol, status, q05, q01 in rows.select("ts_ns", "symbol", "status", "q05", "q01").rows():
            risks = {level: losses(q05, q01, level) for level in LEVELS}
            found.figures[places[mark]] = [*(risk[0] for risk in risks.values()), risks[SHORTFALL_LEVEL][1]]
            found.not_live[places[mark]] = {} if status == "live" else {symbol: status}
    return found


def of_book(
    ticks: Ticks,
    positions: Mapping[str, float],
    instruments: InstrumentTable,
    horizon: Horizon,
    marks: Times,
    note: Note,
    progress: Progress,
) -> Forecasts:
    """A portfolio's figures for these positions."""
    found, places = _blank(marks), {mark: place for place, mark in enumerate(marks.tolist())}
    replay = PortfolioReplay(ticks, positions, instruments, _step_ns(marks), note)
    replay.progress = progress
    for view in replay.views():
        if (place := places.get(view.ts_ns)) is not None:
            risk = view.risk(positions, horizon, LEVELS)
            figures = [*risk.value_at_risk.values(), risk.expected_shortfall[repr(SHORTFALL_LEVEL)]]
            found.figures[place] = np.array(figures, float)
            found.not_live[place] = {name: each for name, each in risk.not_live.items() if positions[name]}
    return found
