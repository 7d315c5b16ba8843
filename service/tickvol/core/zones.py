"""When clocks go forward and back: by a few fixed rules, or in a named time zone."""

import datetime
import functools
import importlib.resources
import zoneinfo

import numpy as np
from numpy.typing import NDArray

_SUNDAYS = "Sun"
_NORTH_AMERICAN_CHANGE = 2007  # Derived: the first year of today's rule there.


def _sundays(years: NDArray[np.datetime64], month: int, nth: int) -> NDArray[np.int64]:
    """Each year's nth Sunday from the start of a month, in days since 1970. The -1st is the one before it."""
    first = (years.astype("M8[M]") + (month - 1)).astype("M8[D]")
    return np.busday_offset(first, nth - (nth > 0), "forward", weekmask=_SUNDAYS).astype(np.int64)


def rule_minutes(rule: str, days: NDArray[np.int64]) -> NDArray[np.int64]:
    """How far forward the clocks are on each day under `north-america`, `europe`, `australia` or `none`.

    The rules are written here, so that no update of zone data can change a result that has no settings.
    """
    dates = days.astype("M8[D]").astype("M8[Y]")
    years, year = np.unique(dates, return_inverse=True)
    if rule == "north-america":
        is_recent = years >= np.datetime64(str(_NORTH_AMERICAN_CHANGE))
        begins = np.where(is_recent, _sundays(years, 3, 2), _sundays(years, 4, 1))
        ends = np.where(is_recent, _sundays(years, 11, 1), _sundays(years, 11, -1))
    elif rule == "europe":
        begins, ends = _sundays(years, 4, -1), _sundays(years, 11, -1)
    elif rule == "australia":
        return 60 * ((days < _sundays(years, 4, 1)[year]) | (days >= _sundays(years, 10, 1)[year]))
    else:
        return np.zeros_like(days)
    return np.asarray(60 * ((days >= begins[year]) & (days < ends[year])))


@functools.cache
def find_zone(name: str) -> zoneinfo.ZoneInfo:
    """Reads a zone from the tzdata package, which is pinned as the system's own data is not.

    Raises ValueError for an unknown name.
    """
    data = importlib.resources.files("tzdata")
    if name not in data.joinpath("zones").read_text().split():
        raise ValueError(f"{name[:40]!r} is not a time zone: write one like America/New_York or UTC")
    with data.joinpath("zoneinfo", *name.split("/")).open("rb") as file:
        return zoneinfo.ZoneInfo.from_file(file, key=name)


def zone_minutes(name: str, days: NDArray[np.int64]) -> NDArray[np.int64]:
    """How far forward a zone's clocks are from its standard time at noon, UTC, on each day."""
    zone, none = find_zone(name), datetime.timedelta()
    noons = (datetime.datetime.fromtimestamp(noon, zone) for noon in (days * 86_400 + 43_200).tolist())
    return np.array([(noon.dst() or none).total_seconds() // 60 for noon in noons], np.int64)
