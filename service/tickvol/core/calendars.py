"""Trading sessions, from the optional exchange-calendars package."""

import functools
import logging
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tickvol.core.spans import SECOND

SECONDS_PER_YEAR = 31_536_000  # Derived: 365 days.

# Fixed, so that results do not depend on the day they are worked out.
_FIRST_DAY, _LAST_DAY = "1985-01-01", "2050-12-31"
_TYPICAL_YEARS = np.array(["2021-01-01", "2025-01-01"], "datetime64[ns]").astype(np.int64)
_SAMPLE_DAYS = 91  # Chosen: the days at each end of a calendar whose usual week carries on beyond it.

log = logging.getLogger("tickvol")


class _Sessions(NamedTuple):
    edges: NDArray[np.int64]
    zone: str
    first_ns: int  # The package knows the sessions from this time to the next.
    last_ns: int


def _usual_weeks(sample: Any, zone: Any, dates: Any) -> NDArray[np.int64]:
    """Edges for these dates, from each weekday's commonest local hours in a sample of the schedule."""
    edges = [np.empty(0, np.int64)]
    for weekday, days in sample.groupby(sample.index.day_of_week):
        if len(days) < _SAMPLE_DAYS / 14:  # It is not a working day in most weeks.
            continue
        midnights = dates[dates.day_of_week == weekday]
        for name in ("open", "break_start", "break_end", "close"):
            local = (days[name].dt.tz_convert(zone).dt.tz_localize(None) - days.index).dropna()
            if len(local) > len(days) / 2:
                times = midnights + local.mode().iloc[0]
                is_summer = np.zeros(len(times), bool)
                edges.append(times.tz_localize(zone, is_summer, "shift_forward").as_unit("ns").asi8)
    return np.concatenate(edges)


@functools.cache
def _sessions(calendar: str) -> _Sessions:
    try:
        import exchange_calendars
        import pandas
    except ImportError:
        raise ValueError(
            "a calendar needs an extra: pip install '.[calendars]' in tickvol's folder"
        ) from None
    if calendar not in exchange_calendars.get_calendar_names():
        raise ValueError(f"{calendar[:40]!r} is not a known calendar: write one like XNYS, XLON or CMES")
    usual = exchange_calendars.get_calendar(calendar, start="2024-01-01", end="2024-02-01")
    dates, sample = pandas.date_range(_FIRST_DAY, _LAST_DAY), pandas.Timedelta(days=_SAMPLE_DAYS)
    first, last = max(dates[0], usual.bound_min() or dates[0]), min(dates[-1], usual.bound_max() or dates[-1])
    whole = exchange_calendars.get_calendar(calendar, start=first, end=last)
    has_break = whole.break_starts_nanos > 0
    breaks = [whole.break_starts_nanos[has_break], whole.break_ends_nanos[has_break]]
    before = _usual_weeks(whole.schedule[: first + sample], whole.tz, dates[dates < first])
    after = _usual_weeks(whole.schedule[last - sample :], whole.tz, dates[dates > last])
    edges = np.sort(np.concatenate([before, whole.opens_nanos, whole.closes_nanos, *breaks, after]))
    return _Sessions(edges, str(whole.tz), first.value, (last + pandas.Timedelta(days=1)).value)


def session_edges(calendar: str) -> NDArray[np.int64]:
    """Opening and closing times in turn, or a ValueError that says what is wrong with the name.

    Outside the years that the package knows, the nearest usual week carries on, with no holidays.
    """
    return _sessions(calendar).edges


def zone_of(calendar: str) -> str:
    return _sessions(calendar).zone


@functools.cache
def _warn_of_unknown_years(calendar: str) -> None:
    """Warns once in each process."""
    _, _, first_ns, last_ns = _sessions(calendar)
    log.warning(
        "The calendar %s is known only from %s to %s. Outside that its weekly hours carry on, with no "
        "holidays: a newer exchange-calendars may have them",
        calendar,
        *np.array([first_ns, last_ns - 1], "M8[ns]").astype("M8[D]"),
    )


def are_open(calendar: str, ts_ns: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Before 1985 and after 2050, the market counts as open."""
    edges, _, first_ns, last_ns = _sessions(calendar)
    if len(ts_ns) and not first_ns <= ts_ns[-1] < last_ns:
        _warn_of_unknown_years(calendar)
    passed = np.searchsorted(edges, ts_ns, side="right")
    return (passed % 2 == 1) | (passed == 0) | (passed == len(edges))


def is_open(calendar: str, ts_ns: int) -> bool:
    return bool(are_open(calendar, np.array([ts_ns]))[0])


def open_seconds(calendar: str, start_ns: int, end_ns: int) -> float:
    inside = np.clip(session_edges(calendar), start_ns, end_ns)
    unknown = int(inside[0]) - start_ns + end_ns - int(inside[-1])
    return (int((inside[1::2] - inside[::2]).sum()) + unknown) / SECOND


@functools.cache
def seconds_per_year(calendar: str | None) -> int:
    if calendar is None:
        return SECONDS_PER_YEAR
    start_ns, end_ns = (int(ts_ns) for ts_ns in _TYPICAL_YEARS)
    return round(open_seconds(calendar, start_ns, end_ns) * SECONDS_PER_YEAR * SECOND / (end_ns - start_ns))
