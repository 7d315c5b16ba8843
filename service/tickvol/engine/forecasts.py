"""An instrument's forecast state, packed so that another process can answer any horizon from any time.

It has two parts, each with a checksum. The first is small, and changes with each bar. The second is the plan:
the pattern, the hours and the coming days, which change about twice a day. The whole is one after the other.
"""

import json
import math
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tickvol.core.spans import SECOND, Horizon
from tickvol.engine.output import STATUSES
from tickvol.engine.state import Array, Instrument
from tickvol.engine.timetables import TIMETABLES
from tickvol.errors import StateError
from tickvol.messages import Forecast
from tickvol_kernels.live.local_time import DAY_NS, PLANNED_DAYS, RULES
from tickvol_kernels.live.week import answer
from tickvol_kernels.live.week.stage import plan_for_day
from tickvol_kernels.live.week.state import NOW, PAST_DAYS, PLAN

LEVELS = (0.95, 0.99)
"""Those that every forecast gives."""

_VERSION = 2  # Version 1 had only the term structure.
_HEAD = struct.Struct("<BBqq")  # version, status, ts_ns, seconds_per_year
_CHECKSUM = struct.Struct("<I")
_SIZES = {1: NOW["term_structure"].itemsize, _VERSION: NOW.itemsize}
_SPARE_DAYS = 45  # Chosen: 20 trading days seldom take longer, so a start with these planned needs no more.


def _sealed(body: bytes) -> bytes:
    return body + _CHECKSUM.pack(zlib.crc32(body))


def _opened(part: bytes, symbol: str) -> bytes:
    body = part[: -_CHECKSUM.size]
    if not body or part != _sealed(body):
        raise StateError(f"the stored forecast of {symbol!r} is damaged")
    return body


def pack_now(status: str, ts_ns: int, seconds_per_year: int, now: Array) -> bytes:
    """Packs the first part from an array of one NOW record."""
    return _sealed(_HEAD.pack(_VERSION, STATUSES.index(status), ts_ns, seconds_per_year) + now.tobytes())


def pack_plan(instrument: Instrument, plan: Array, rule: int) -> bytes:
    """Packs the second part from an array of one PLAN record, with what is needed to plan other days."""
    settings = instrument.settings
    return _sealed(plan.tobytes() + json.dumps([settings.timezone, settings.calendar, RULES[rule]]).encode())


@dataclass(frozen=True, slots=True)
class ForecastState:
    """One instrument's forecasts as of its last bar, for any horizon from any time.

    A horizon is a `Horizon`, or a span in nanoseconds. It starts by default at that bar's end.
    """

    status: str
    ts_ns: int
    seconds_per_year: int
    _now: Array
    _plan: Array
    _timetable: bytes

    @classmethod
    def read(cls, stored: bytes, symbol: str) -> "ForecastState":
        """Reads what `Engine.outlook` or the store's `forecast_state` gave, or raises StateError."""
        if stored and stored[0] > _VERSION:
            raise StateError(
                f"the stored forecast of {symbol!r} is in format {stored[0]}, from a newer tickvol"
            )
        size = _HEAD.size + _SIZES.get(stored[0] if stored else 0, 0) + _CHECKSUM.size
        first = _opened(stored[:size], symbol)
        second = _opened(stored[size:], symbol) if stored[size:] else bytes(PLAN.itemsize)
        if len(stored) < size or len(second) < PLAN.itemsize or first[0] not in _SIZES:
            raise StateError(f"the stored forecast of {symbol!r} is damaged")
        version, status, ts_ns, year = _HEAD.unpack_from(first)
        if version == _VERSION:
            now = np.frombuffer(bytearray(first[_HEAD.size :]), NOW)
        else:
            now = np.zeros(1, NOW)
            term_structure = np.frombuffer(first, NOW["term_structure"], offset=_HEAD.size)
            now["end_ns"], now["term_structure"] = ts_ns, term_structure
        plan = np.frombuffer(bytearray(second[: PLAN.itemsize]), PLAN)
        return cls(STATUSES[status], ts_ns, year, now, plan, second[PLAN.itemsize :])

    def figures(self, horizon: Horizon | int, from_ns: int | None = None) -> list[float]:
        """Gives `answer.FIGURES`, with NaN for those that are not known yet.

        A start far from the last bar needs the instrument's calendar here. Raises ValueError without it.
        """
        from_ns = self.ts_ns if from_ns is None else from_ns
        out = np.empty(len(answer.FIGURES))
        answer.answer_stored(self._now, self._plan_for(from_ns // DAY_NS), from_ns, *Horizon.of(horizon), out)
        figures: list[float] = out.tolist()
        return figures

    def variance(self, horizon: Horizon | int, from_ns: int | None = None) -> float:
        """The variance from the last price known at its start to its end, or NaN if it is not known yet."""
        return self.figures(horizon, from_ns)[answer.VARIANCE]

    def seconds(self, horizon: Horizon | int, from_ns: int | None = None) -> float:
        """The horizon's length on the wall clock."""
        return self.figures(horizon, from_ns)[answer.SECONDS]

    def open_seconds(self, horizon: Horizon | int, from_ns: int | None = None) -> float:
        """The trading time expected in the horizon."""
        return self.figures(horizon, from_ns)[answer.OPEN_SECONDS]

    def is_open(self, ts_ns: int) -> bool:
        """Whether the market is expected to be trading at this time."""
        return self.open_seconds(SECOND, ts_ns) > 1 / 2

    @property
    def has_calendar(self) -> bool:
        return bool(self._plan["has_calendar"][0])

    def _plan_for(self, day: int) -> Array:
        """The stored plan if it covers a forecast from this day, or else a copy that does."""
        today = int(self._plan["first_day"][0]) + PAST_DAYS
        if not self._timetable or -1 <= day - today <= PLANNED_DAYS - PAST_DAYS - _SPARE_DAYS:
            return self._plan
        timezone, calendar, rule = json.loads(self._timetable)
        row = TIMETABLES.row_of(timezone, calendar) or RULES.index(rule)
        plan = self._plan.copy()
        plan_for_day(plan, TIMETABLES.days, row, day)
        return plan


def forecast(
    outlook: bytes,
    symbol: str,
    horizon_ns: Horizon | int,
    from_ns: int | None = None,
    levels: Sequence[float] = (),
) -> Forecast:
    """Answers one horizon from what `Engine.outlook` gave, with risk figures at `levels` as well as LEVELS.

    Raises StateError if that cannot be read, and ValueError as `ForecastState.figures` does.
    """
    from tickvol.engine.losses import losses  # Only the forecast route needs SciPy.

    state = ForecastState.read(outlook, symbol)
    from_ns = state.ts_ns if from_ns is None else from_ns
    seconds, variance, q01, q05, q95, q99, open_seconds = state.figures(horizon_ns, from_ns)
    head = (symbol, state.ts_ns, state.status, seconds, state.seconds_per_year)
    wanted = {repr(level): level for level in sorted({*LEVELS, *levels})}
    if math.isnan(variance):
        unknown: list[Any] = [
            *[None] * 6,
            dict.fromkeys(wanted),
            dict.fromkeys(wanted),
            open_seconds,
            from_ns,
        ]
        return Forecast(*head, *unknown)
    counted = open_seconds if state.has_calendar else seconds
    risks = {key: losses(q05, q01, level) for key, level in wanted.items()}
    return Forecast(
        *head,
        variance,
        math.sqrt(variance / counted * state.seconds_per_year) if counted else None,
        *(q01, q05, q95, q99),
        {key: value_at_risk for key, (value_at_risk, _) in risks.items()},
        {key: shortfall for key, (_, shortfall) in risks.items()},
        open_seconds,
        from_ns,
    )
