"""Cuts history into spans that do not overlap: close to close for days, and on the clock otherwise."""

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np

from tickvol.core.spans import SECOND, Horizon
from tickvol.errors import TickvolError
from tickvol.offline.backtest.prices import MINUTE, Prices, Times
from tickvol.offline.backtest.statistics import Flags

DAY = 1_440 * MINUTE
_WEEK = 7 * DAY
_ZONES = ("UTC", "America/New_York", "Europe/London", "Australia/Sydney")  # One for each summer-time rule.
_CLOSURE = 30 * MINUTE  # Chosen: the shortest silence that may be a closure.
_ROUNDING = 15 * MINUTE  # Chosen: markets close on a quarter of an hour, at or after their last price.
_LEAST_SHARE = 0.2  # Chosen: a trading day has prices in this share of a usual day's minutes.
_LONGEST_BREAK = 4  # Chosen, in days without trading: a weekend and two holidays, as at Easter.
_MOST_SPANS = 1_000_000  # Chosen, to bound time and memory.


class Close(NamedTuple):
    """The time of day at which positions are valued."""

    time: datetime.time
    zone: str

    @classmethod
    def parse(cls, text: str) -> Self:
        """Reads a time and an optional zone. Raises TickvolError."""
        try:
            if not (match := re.fullmatch(r"(\d\d?):(\d\d)(?:\s+(\S+))?", str(text).strip())):
                raise ValueError
            return cls(datetime.time(int(match[1]), int(match[2])), ZoneInfo(match[3] or "UTC").key)
        except (ValueError, KeyError, OSError):
            raise TickvolError(
                f"--close: {str(text)[:70]!r} must be a time and its zone, like '16:00 America/New_York'"
            ) from None

    @classmethod
    def usual(cls, members: Sequence[Prices], zones: Sequence[str]) -> Self:
        """The time at which most of the time without prices begins, or midnight UTC if none recurs."""
        starts, lengths = [], []
        for member in members:
            silences = np.diff(member.minutes)
            starts += (-(-member.minutes[:-1][silences > _CLOSURE] // _ROUNDING) * _ROUNDING).tolist()
            lengths += np.minimum(silences[silences > _CLOSURE], _LONGEST_BREAK * DAY).tolist()
        weeks = max(int(member.ts_ns[-1] - member.ts_ns[0]) for member in members) / _WEEK
        best, most = cls(datetime.time(), "UTC"), 0
        for zone in (*zones, *_ZONES):
            times = [datetime.datetime.fromtimestamp(ns // SECOND, ZoneInfo(zone)).time() for ns in starts]
            totals: Counter[datetime.time] = Counter()
            for time, length in zip(times, lengths, strict=True):
                totals[time] += length
            for time, total in totals.most_common(1):
                days = {ns for ns, each in zip(starts, times, strict=True) if each == time}
                if total > most and len(days) >= max(weeks / 3, 2):
                    best, most = cls(time, zone), total
        return best

    def marks(self, first_ns: int, last_ns: int) -> Times:
        """Every calendar day's close, from the last before `first_ns` to the first at or after `last_ns`."""
        dates = np.arange(first_ns // DAY - 2, last_ns // DAY + 3).astype("M8[D]").tolist()
        zone = ZoneInfo(self.zone)
        seconds = [datetime.datetime.combine(date, self.time, zone).timestamp() for date in dates]
        marks = np.array(seconds, np.int64) * SECOND
        return marks[marks.searchsorted(first_ns) - 1 : marks.searchsorted(last_ns) + 1]

    def __str__(self) -> str:
        return f"{self.time:%H:%M} {self.zone}"


class Schedule(NamedTuple):
    """Span i runs from `marks[i]` to `marks[i + 1]`."""

    marks: Times
    traded: Flags
    """For each member and span, whether it traded: over days, on the span's last."""
    has_gap: Flags
    """Whether the span is longer than its horizon by more than a weekend and its holidays."""


def is_in_days(horizon: Horizon) -> bool:
    return horizon.span_ns % DAY == 0


def _active_minutes(members: Sequence[Prices], marks: Times) -> Times:
    return np.array([np.diff(member.minutes.searchsorted(marks, "right")) for member in members])


def on_the_clock(members: Sequence[Prices], span_ns: int) -> Schedule:
    """Spans between multiples of their length. Raises TickvolError if they are too many."""
    first, last = min(each.ts_ns[0] for each in members), max(each.ts_ns[-1] for each in members)
    if (count := (last - first) // span_ns) > _MOST_SPANS:
        raise TickvolError(
            f"--horizon would give {count:,} spans, past the limit of {_MOST_SPANS:,}: "
            "choose a longer one, or remove a stray time"
        )
    marks = np.arange(-(-first // span_ns), last // span_ns + 1) * span_ns
    traded = np.array([np.diff(member.last(marks)) > 0 for member in members])
    return Schedule(marks, traded, np.zeros(traded.shape[1], bool))


def close_to_close(members: Sequence[Prices], horizon: Horizon, close: Close) -> Schedule:
    """Spans of whole days. A day with a few stray prices is no trading day, and its move joins the next."""
    first, last = min(each.ts_ns[0] for each in members), max(each.ts_ns[-1] for each in members)
    bounds = close.marks(int(first), int(last))
    minutes = _active_minutes(members, bounds)
    traded = np.array([each >= _LEAST_SHARE * np.median(each[each > 0]) for each in minutes])
    closes, is_trading = bounds[1:], traded.sum(axis=0) > 0
    waits = np.min([closes - member.ts_ns[member.last(closes).clip(0)] for member in members], axis=0)
    if len(closes) == 1 or waits[-1] > np.median(np.abs(waits[is_trading])) + _ROUNDING:
        closes, traded, is_trading = closes[:-1], traded[:, :-1], is_trading[:-1]  # The data end in mid-day.

    if not horizon.trading_days:
        chosen = np.arange(0, len(closes), horizon.span_ns // DAY)
        counts = traded.cumsum(axis=1)[:, chosen]
        return Schedule(closes[chosen], np.diff(counts) > 0, np.zeros(len(chosen[1:]), bool))
    days = np.flatnonzero(is_trading)
    # A market that trades on nearly every day has no holidays, so any day without prices is lost.
    allowed = 0 if len(days) > len(closes) * 6.5 / 7 else _LONGEST_BREAK
    gaps = np.append(0, np.diff(days) - 1 > allowed).cumsum()[: len(days) : horizon.trading_days]
    chosen = days[:: horizon.trading_days]
    return Schedule(closes[chosen], traded[:, chosen[1:]], np.diff(gaps) > 0)
