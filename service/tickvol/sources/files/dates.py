"""Dates and time zones in words. A file has few distinct ones, so these run once each, in Python."""

import datetime
import re
import unicodedata
import zoneinfo
from functools import cache, lru_cache

from tickvol.core.spans import SECOND

DAY = 86_400 * SECOND
Zone = str | int
"""A name in the time-zone database, or a fixed offset east of UTC in nanoseconds."""

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_FILLER = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\bat\b|[td]$")
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(\d\d?)(?::?([0-5]\d))?(?::00)?", re.I)
# CST, IST and BST are left out, since each names several zones.
_HOURS_EAST = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "UT": 0,
    "EST": -5,
    "EDT": -4,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
    "MSK": 3,
    "HKT": 8,
    "SGT": 8,
    "JST": 9,
    "KST": 9,
}
_US_ZONES = {"ET": "America/New_York", "CT": "America/Chicago", "PT": "America/Los_Angeles"}


@cache
def _zone_names() -> dict[str, str]:
    return {name.upper(): name for name in zoneinfo.available_timezones() - {"localtime", "Factory"}}


def parse_zone(text: str) -> Zone | None:
    text = text.strip().replace("−", "-").upper()
    if text in _HOURS_EAST:
        return _HOURS_EAST[text] * 3_600 * SECOND
    if (offset := _OFFSET.fullmatch(text)) and int(offset[2]) <= 14:
        return int(f"{offset[1]}1") * (int(offset[2]) * 60 + int(offset[3] or 0)) * 60 * SECOND
    return _US_ZONES.get(text) or _zone_names().get(text)


def midnight(date: datetime.date) -> int:
    return (date - datetime.date(1970, 1, 1)).days * DAY


def _midnight_if_real(year: str, month: str | int, day: str) -> int | None:
    if len(year) not in (2, 4):
        return None
    full_year = int(year) + (0 if len(year) == 4 else 1900 if int(year) >= 70 else 2000)
    try:
        return midnight(datetime.date(full_year, int(month), int(day))) if 1678 < full_year < 2262 else None
    except (ValueError, OverflowError):
        return None


@lru_cache(maxsize=2**16)
def date_readings(text: str) -> dict[str, int]:
    """The date's midnight under each order of day, month and year that fits. "" stands for any order."""
    text = _FILLER.sub("", unicodedata.normalize("NFKC", text[:60]).casefold().strip(" '"))
    numbers, words = re.findall(r"[0-9]+", text), re.findall(r"[a-z]+", text)
    readings: dict[str, int | None] = {}
    if len(words) == 1 and len(numbers) == 2 and len(words[0]) >= 3:
        month = next((i + 1 for i, name in enumerate(_MONTHS) if name.startswith(words[0])), 0)
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        readings = {"": _midnight_if_real(year, month, day)}
    elif not words and len(numbers) == 1 and len(digits := numbers[0]) == 8:
        readings = {"": _midnight_if_real(digits[:4], digits[4:6], digits[6:])}
    elif month_only := re.fullmatch(r"([0-9]{4})[-/m]([0-9]{1,2})", text):
        readings = {"": _midnight_if_real(month_only[1], month_only[2], "1")}
    elif not words and len(numbers) == 3:
        a, b, c = numbers
        if len(a) == 4:
            readings = {"": _midnight_if_real(a, b, c)}
        elif "." in text and len(c) == 4 and (day_first := _midnight_if_real(c, b, a)):
            readings = {"dmy": day_first}  # No country puts the month first with points.
        else:
            readings = {"dmy": _midnight_if_real(c, b, a), "mdy": _midnight_if_real(c, a, b)}
            readings["ymd"] = _midnight_if_real(a, b, c) if len(c) <= 2 else None
    return {order: day for order, day in readings.items() if day is not None}
