"""What an option's symbol and its exchange's hours say about it."""

import datetime
import re
from typing import NamedTuple
from zoneinfo import ZoneInfo

from tickvol.core.spans import SECOND
from tickvol.sources.files.dates import date_readings, parse_zone

NEW_YORK = ZoneInfo("America/New_York")

_OCC = re.compile(r"(?:O:|\.)?([A-Z]{1,6}\d?) *(\d{6})([CP])(\d{8})(?:-\w+)?")
_DERIBIT = re.compile(r"([A-Z_]+)-(\d\d?[A-Z]{3}\d\d)-(\d+(?:D\d+)?)-([CP])")
_SETTLED_AT_THE_OPEN = {"SPX", "NDX", "RUT", "DJX", "MXEA", "MXEF"}
_OPEN, _CLOSE, _LAST_QUOTE = datetime.time(9, 30), datetime.time(16), datetime.time(16, 15)
_FRIDAY = 4
_DERIBIT_EXPIRY = 8 * 3_600 * SECOND  # After midnight, UTC.
_STAMP = re.compile(
    r"([A-Z][a-z]+\.? \d\d?,? \d{4}) (?:@|at) (\d\d?):(\d\d)(?::\d\d)?\s*([AP]M)?\s*([^\s\",;]*)"
)


class Contract(NamedTuple):
    underlying: str
    expiry_ns: int
    strike: float
    put: bool
    in_coin: bool  # Whether its price is a fraction of the forward, as for Deribit's inverse options.
    in_new_york: bool


def _nanoseconds(day: datetime.date, time: datetime.time) -> int:
    return int(datetime.datetime.combine(day, time, NEW_YORK).timestamp()) * SECOND


def parse_contract(symbol: str | None) -> Contract | None:
    """Reads a symbol like SPXW240105C04700000 or BTC-26JUN20-10500-P."""
    text = (symbol or "").upper()
    try:
        if occ := _OCC.fullmatch(text):
            day = datetime.datetime.strptime(f"20{occ[2]}", "%Y%m%d").date()
            expiry = _nanoseconds(day, _OPEN if occ[1] in _SETTLED_AT_THE_OPEN else _CLOSE)
            return Contract(occ[1][:3], expiry, int(occ[4]) / 1_000, occ[3] == "P", False, True)
        if coin := _DERIBIT.fullmatch(text):
            midnight = datetime.datetime.strptime(coin[2], "%d%b%y").replace(tzinfo=datetime.UTC)
            expiry = int(midnight.timestamp()) * SECOND + _DERIBIT_EXPIRY
            strike = float(coin[3].replace("D", "."))
            return Contract(coin[1], expiry, strike, coin[4] == "P", "_" not in coin[1], False)
    except ValueError:
        pass
    return None


def in_vix(expiries_ns: set[int]) -> set[int]:
    """The expiries that Cboe's VIX may use: each Friday's first. Others list too few strikes."""
    fridays: dict[datetime.date, int] = {}
    for expiry in sorted(expiries_ns):
        if (day := datetime.datetime.fromtimestamp(expiry // SECOND, NEW_YORK).date()).weekday() == _FRIDAY:
            fridays.setdefault(day, expiry)
    return set(fridays.values())


def saved_at(preamble: str) -> datetime.datetime | None:
    """The time at which the lines above Cboe's quote table say that it was saved."""
    if not (found := _STAMP.search(preamble)) or not (days := set(date_readings(found[1]).values())):
        return None
    hour = int(found[2]) % 12 + 12 * (found[4] == "PM") if found[4] else int(found[2])
    local = datetime.datetime(1970, 1, 1) + datetime.timedelta(
        seconds=min(days) // SECOND, hours=hour, minutes=int(found[3])
    )
    if found[5] in ("", "ET", "EST", "EDT"):
        return local.replace(tzinfo=NEW_YORK)
    if not isinstance(zone := parse_zone(found[5]), int):
        return None
    return local.replace(tzinfo=datetime.timezone(datetime.timedelta(seconds=zone // SECOND)))


def last_quoted(saved: datetime.datetime) -> int:
    """The latest time, up to this one, in Cboe's regular weekday session. Holidays are not known."""
    local = saved.astimezone(NEW_YORK)
    day = local.date() - datetime.timedelta(days=local.time() < _OPEN)
    day -= datetime.timedelta(days=max(day.weekday() - _FRIDAY, 0))
    return min(int(saved.timestamp()) * SECOND, _nanoseconds(day, _LAST_QUOTE))
