"""Carries the index of a pandas or polars series from the returns to the results.

Neither library is imported: a result's frame is made by the class of the caller's own.
"""

import dataclasses
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_DAY = np.timedelta64(1, "D")
_YEAR = np.timedelta64(31_557_600, "s")  # Derived: 365.25 days.
_WEEK = 7


@dataclass(frozen=True)
class Rows:
    """What labels each row of a result, and the kind of frame to give it back in."""

    frame_class: Any
    index: Any
    """A pandas index, a polars series of dates, or None for polars returns that have no dates."""
    step: float = 1.0
    """An average row's length, in the unit of time that the model's variance is per."""

    @property
    def _is_pandas(self) -> bool:
        return hasattr(self.frame_class, "iloc")

    def times(self) -> np.ndarray | None:
        """The dates as their own zone's clock shows them, or None if the index is not of dates."""
        if (index := self.index) is None:
            return None
        if not self._is_pandas:
            is_zoned = getattr(index.dtype, "time_zone", None)
            return (index.dt.replace_time_zone(None) if is_zoned else index).to_numpy()
        if hasattr(index, "to_timestamp"):
            index = index.to_timestamp()
        if index.inferred_type == "date":
            return np.array(index.tolist(), "datetime64[D]")
        return index.tz_localize(None).to_numpy() if index.dtype.kind == "M" else None

    def per_year(self, given: float | None = None) -> float | None:
        """How many rows a year holds: as `given`, or else at the dates' average pace."""
        if given is not None:
            if not 0 < given < np.inf:
                raise ValueError(f"periods_per_year must be a positive number, not {given!r}")
            return given
        if (times := self.times()) is None or not (years := (times.max() - times.min()) / _YEAR) > 0:
            return None
        return float((len(times) - 1) / years)

    def annual(self, log_variance: np.ndarray, per_year: float) -> np.ndarray:
        """The volatility of a year of such rows, in the returns' unit."""
        return np.exp(log_variance / 2) * np.sqrt(self.step * per_year)

    def part(self, start: int, stop: int | None = None) -> "Rows":
        return dataclasses.replace(self, index=None if self.index is None else self.index[start:stop])

    def following(self, count: int) -> "Rows":
        """The next dates, if these show a pace: weekdays, or a fixed step. Holidays are unknown."""
        undated = dataclasses.replace(self, index=None)
        if (times := self.times()) is None or len(times) < 2 or np.isnat(times).any():
            return undated
        gaps, steps, days = np.diff(times), np.arange(1, count + 1), times.astype("datetime64[D]")
        if len(days) > _WEEK and np.median(np.diff(days)) == _DAY and np.is_busday(days).all():
            offsets = np.busday_offset(days[-1], steps) - days[-1]
        elif (gaps == gaps[-1]).all() and gaps[-1] > 0 * _DAY:
            offsets = steps * gaps[-1]
        else:
            return undated
        if offsets[0] < _DAY and not hasattr(self.index, "to_timestamp"):  # These run on as clocks change.
            last = self.index[np.full(count, len(times) - 1)]
            return dataclasses.replace(
                self, index=last + (offsets if self._is_pandas else type(last)(offsets))
            )
        return dataclasses.replace(self, index=self._labels(times[-1] + offsets))

    def _labels(self, times: np.ndarray) -> Any:
        index = self.index
        if not self._is_pandas:
            found = type(index)(index.name, times)
            zone = getattr(index.dtype, "time_zone", None)
            if zone:
                return found.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
            return found
        found = self.frame_class(index=times).index.rename(index.name)
        if hasattr(index, "to_timestamp"):
            return found.to_period(index.freq)
        earliest = np.ones(len(found), bool)
        return found.tz_localize(getattr(index, "tz", None), ambiguous=earliest, nonexistent="shift_forward")

    def frame(self, columns: Mapping[str, np.ndarray]) -> Any:
        if self._is_pandas:
            return self.frame_class(dict(columns), index=self.index)
        return self.frame_class(dict(columns) | ({} if self.index is None else {self.index.name: self.index}))


def split_dates(returns: Any, *, several: bool = False) -> tuple[ArrayLike, Rows | None]:
    """The numbers and the labels of a series or frame. Anything else is returned as it is, with no labels.

    A frame's one column of dates labels its rows. Unless `several`, its one other column is the series.
    """
    if not hasattr(returns, "to_numpy") or not any(hasattr(returns, name) for name in ("iloc", "lazy", "dt")):
        return returns, None
    frame = returns if hasattr(returns, "columns") else returns.to_frame()
    if hasattr(frame, "iloc"):
        dated = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
        frame = frame.set_index(dated[0]) if len(dated) == 1 and frame.shape[1] > 1 else frame
        index = frame.index
    else:
        dated = [name for name, dtype in frame.schema.items() if str(dtype).startswith("Date")]
        index = frame[dated[0]] if len(dated) == 1 else None
        frame = frame if index is None else frame.drop(index.name)
    rows, values = Rows(type(frame), index), frame.to_numpy()
    if (times := rows.times()) is not None and len(times) > 1 and times[0] > times[-1]:
        warnings.warn("the dates run newest first, so the model runs backwards: sort them", stacklevel=3)
    return values[:, 0] if values.shape[1] == 1 and not several else values, rows


@dataclass(frozen=True)
class Labelled:
    """A result with a row for each of the caller's rows."""

    _rows: Rows | None = dataclasses.field(default=None, kw_only=True, repr=False, compare=False)

    @property
    def index(self) -> Any:
        """The pandas index, or the polars column of dates, of its rows. None if there is none."""
        return None if self._rows is None else self._rows.index

    def _frame(self, columns: Mapping[str, np.ndarray]) -> Any:
        if self._rows is None:
            raise ValueError("to_frame needs returns that came as a pandas or polars series: use columns()")
        return self._rows.frame(columns)

    def _volatility(self, name: str, log_variance: np.ndarray, per_year: float | None) -> dict[str, Any]:
        if self._rows is None or not (per_year := self._rows.per_year(per_year)):
            return {}
        return {name: self._rows.annual(log_variance, per_year)}
