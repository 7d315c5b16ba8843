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

# In English, German, French, Spanish, Italian, Portuguese, Dutch, Swedish, Polish and Russian, without
# accents. A word names a month if it starts that month's names and no other's.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari styczen stycznia январь января",
    "february februar fevrier febrero febbraio fevereiro februari luty lutego февраль февраля",
    "march marz maerz mrz mars marzo marco maart mrt marts marzec marca марта",
    "april avril abril aprile kwiecien kwietnia апрель апреля",
    "may mai mayo maggio maio mei maja маи мая",
    "june juni juin junio giugno junho czerwiec czerwca июнь июня",
    "july juli juillet julio luglio julho lipiec lipca июль июля",
    "august aout agosto augustus augusti sierpien sierpnia августа",
    "september septembre septiembre settembre setembro wrzesien wrzesnia сентябрь сентября",
    "october oktober octobre octubre ottobre outubro pazdziernika октябрь октября",
    "november novembre noviembre novembro listopada ноябрь ноября",
    "december dezember decembre diciembre dicembre dezembro desember grudzien grudnia декабрь декабря",
)
_FILLER = re.compile(
    r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:at|de|del|um|г)\b"
    r"|(?<![a-z])[td]$|^[a-z-]+\.?,(?= *\d+\.? (?:de )?[a-z]| *\d+\.\d)"  # The last is a weekday.
)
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
_DAYS_AHEAD = 31  # Chosen: a month may be dated by its end. Any later, and 67 means 1967.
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
    try:
        date = datetime.date(int(year) + 2000 * (len(year) == 2), int(month), int(day))
        if len(year) == 2 and date > datetime.date.today() + datetime.timedelta(days=_DAYS_AHEAD):
            date = date.replace(year=date.year - 100)
        return midnight(date) if 1678 < date.year < 2262 else None
    except (ValueError, OverflowError):
        return None


def _month(word: str) -> int:
    """The month's number, or 0."""
    fits = [i + 1 for i, names in enumerate(_MONTHS) if f" {word}" in f" {names}"]
    return fits[0] if len(fits) == 1 and len(word) >= 3 else 0


def _period(text: str) -> int | None:
    """The first midnight of a month, quarter or week, as in 2024-04, Apr 2024, Apr-24, 2024Q2, 2024-W14."""
    if match := re.fullmatch(r"([0-9]{4})[-/m]([0-9]{1,2})", text):
        return _midnight_if_real(match[1], match[2], "1")
    if match := re.fullmatch(r"([0-9]{1,2})[-/]([0-9]{4})", text):
        return _midnight_if_real(match[2], match[1], "1")
    if match := re.fullmatch(r"([^\W\d]{3,})\.?(?:[-/ ,]+([0-9]{4})|[-/]([0-9]{2}))", text):
        return _midnight_if_real(match[2] or match[3], _month(match[1]), "1")
    if match := re.fullmatch(r"([0-9]{4})[-/ ]([^\W\d]{3,})\.?", text):
        return _midnight_if_real(match[1], _month(match[2]), "1")
    if match := re.fullmatch(r"([0-9]{4})[- ]?q([1-4])|q([1-4])[-/ ]([0-9]{4})", text):
        return _midnight_if_real(match[1] or match[4], 3 * int(match[2] or match[3]) - 2, "1")
    if match := re.fullmatch(r"([12][0-9]{3})-?w([0-4][0-9]|5[0-3])", text):
        fourth = datetime.date(int(match[1]), 1, 4)  # It is always in the first week.
        return midnight(fourth) + (7 * (int(match[2]) - 1) - fourth.weekday()) * DAY
    return None


@lru_cache(maxsize=2**16)
def date_readings(text: str) -> dict[str, int]:
    """The date's midnight under each order of day, month and year that fits. "" stands for any order."""
    text = "".join(c for c in unicodedata.normalize("NFKD", text[:60]) if not unicodedata.combining(c))
    text = _FILLER.sub("", text.casefold().strip(" '")).strip()
    numbers, words = re.findall(r"[0-9]+", text), re.findall(r"[a-zа-я]+", text)
    readings: dict[str, int | None] = {}
    if len(numbers) < 3 and (first_day := _period(text)) is not None:
        readings = {"": first_day}
    elif len(words) == 1 and len(numbers) == 2:
        month = _month(words[0])
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        readings = {"": _midnight_if_real(year, month, day)}
    elif not words and len(numbers) == 1 and len(digits := numbers[0]) == 8:
        readings = {"": _midnight_if_real(digits[:4], digits[4:6], digits[6:])}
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
