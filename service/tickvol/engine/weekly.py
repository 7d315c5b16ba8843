"""Runs the weekly stage for an engine, and gathers the forecasts that it makes from a replay's marks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tickvol.core.spans import Horizon
from tickvol.engine.state import Array, State
from tickvol.engine.timetables import TIMETABLES
from tickvol_kernels.live import local_time
from tickvol_kernels.live.week import stage
from tickvol_kernels.live.week.answer import FIGURES

_MARKS_AT_ONCE = 4_096  # Chosen.


class WeeklyFigures(NamedTuple):
    steady: Array
    """For each bar, the next 30 days' volatility and the usual variance per second."""
    asked: Array
    """For each bar and each of its instrument's horizons, the FIGURES."""
    from_marks: list[Array]
    """MARK records."""


NO_FIGURES = WeeklyFigures(np.empty((0, 2)), np.empty((0, 0, len(FIGURES))), [])


class Weekly:
    """With `every_ns`, it also forecasts from each multiple of that span, for `horizon` or the next step."""

    def __init__(self, state: State, horizon: Horizon | None, every_ns: int | None) -> None:
        self._arrays, self._schedules, self._every_ns = state.arrays, state.schedules, every_ns
        self._marking = np.array([(every_ns or 0, *(horizon or Horizon()), 0)], stage.MARKING)
        self._marks = np.zeros(_MARKS_AT_ONCE if every_ns else 0, stage.MARK)

    def replan(self, row: int) -> None:
        """Has an instrument take up its settings, and the calendar and zone data now installed."""
        options, days = self._arrays["calendar_options"], TIMETABLES.days
        local_time.change_zone(self._arrays["local_time"], row, options, days)
        stage.replan(self._arrays["week"], row, options, days, self._schedules.events)

    def run(self, bars: Array, results: Array, term_structures: Array) -> WeeklyFigures:
        arrays, schedules, count, done = self._arrays, self._schedules, len(bars), 0
        steady, asked = np.empty((count, 2)), np.empty((count, schedules.most_horizons, len(FIGURES)))
        from_marks = []
        while done < count:
            done = stage.run(
                arrays["week"], arrays["calendar_options"], TIMETABLES.days, schedules.events,
                bars, results, term_structures, steady, asked, self._marking, self._marks, done,
            )  # fmt: skip
            if self._every_ns:
                from_marks.append(self._take_marks())
        return WeeklyFigures(steady, asked, from_marks)

    def mark_until(self, row: int, end_ns: int) -> Iterator[Array]:
        """Forecasts from an instrument's marks between its last bar and `end_ns`."""
        states, options, done = self._arrays["week"], self._arrays["calendar_options"], False
        while not done:
            done = stage.mark_until(states, options, row, end_ns, self._marking, self._marks)
            yield self._take_marks()

    def _take_marks(self) -> Array:
        taken: Array = self._marks[: self._marking["written"][0]].copy()
        self._marking["written"] = 0
        return taken
