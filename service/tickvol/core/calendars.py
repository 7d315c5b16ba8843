"""Trading sessions, from the optional exchange-calendars package."""

import functools

import numpy as np
from numpy.typing import NDArray

from tickvol.core.spans import SECOND

SECONDS_PER_YEAR = 31_536_000  # Derived: 365 days.

# Fixed, so that results do not depend on the day they are worked out.
_FIRST_DAY, _LAST_DAY = "1985-01-01", "2050-12-31"
_TYPICAL_YEARS = np.array(["2021-01-01", "2025-01-01"], "datetime64[ns]").astype(np.int64)


@functools.cache
def session_edges(calendar: str) -> NDArray[np.int64]:
    """Opening and closing times in turn, or a ValueError that says what is wrong with the name."""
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
    first, last = pandas.Timestamp(_FIRST_DAY), pandas.Timestamp(_LAST_DAY)
    whole = exchange_calendars.get_calendar(
        calendar, start=max(first, usual.bound_min() or first), end=min(last, usual.bound_max() or last)
    )
    has_break = whole.break_starts_nanos > 0
    breaks = [whole.break_starts_nanos[has_break], whole.break_ends_nanos[has_break]]
    return np.sort(np.concatenate([whole.opens_nanos, whole.closes_nanos, *breaks]))


def are_open(calendar: str, ts_ns: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Outside the years that the calendar knows, the market counts as open."""
    edges = session_edges(calendar)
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
