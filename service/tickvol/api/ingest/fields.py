"""Reads a JSON tick's fields, one value at a time or a whole column at once.

A `read_x` takes any value and raises BadTick with the fault. An `x_column` takes the common case without
Python per tick, and otherwise declines with None or an exception, which leaves the column to `read_x`.
"""

import math
import re
import struct
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from tickvol.core.batch import id_key, symbol_fault
from tickvol.core.spans import SECOND


class Cause(StrEnum):
    """Why a tick was rejected, as the label of `tickvol_ticks_rejected_total` gives it."""

    SYMBOL = "symbol"
    PRICE = "price"
    TS = "ts"
    SIZE = "size"
    ID = "id"
    MALFORMED = "malformed"
    INSTRUMENT_LIMIT = "instrument_limit"


class Fault(NamedTuple):
    """What is wrong with a tick."""

    cause: Cause
    reason: str
    """For the sender to read: a fixed phrase, which never quotes what was sent."""


TOO_EARLY = Fault(Cause.TS, "ts must be after 1970")
TOO_LATE = Fault(Cause.TS, "ts is more than an hour ahead of the service's clock")
PRICE_NOT_FINITE = Fault(Cause.PRICE, "price must be finite")
PRICE_NOT_POSITIVE = Fault(Cause.PRICE, "price must be positive")
BAD_SIZE = Fault(Cause.SIZE, "size must be finite and not negative")

_BAD_STAMP = "ts must be an epoch, or RFC 3339 with an offset"
_NUMBER = re.compile(
    r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?|[+-]?(?:nan|inf|infinity)", re.I
)
_EPOCH = re.compile(r"(-?[0-9]{1,40})(?:\.([0-9]{0,40}))?(?:[eE]([+-]?[0-9]{1,2}))?")
_RFC_3339 = re.compile(
    r"(\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d):([0-5]\d|60)(?:\.(\d+))?([Zz]|[+-]\d\d:?[0-5]\d)", re.ASCII
)
_UTC_TIMES = re.compile(r"(?:(?:19|20)\d\d-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d{1,9})?Z,)++", re.ASCII)
_DECIMALS = re.compile(r"(?:[0-9]{1,18}+\.[0-9]{1,9}+,)++")
_POWERS = 10 ** np.arange(10, dtype=np.uint64)
_1970 = datetime(1970, 1, 1, tzinfo=UTC)
_MOST_REMEMBERED = 2**16  # Chosen: valid symbols kept, so that they need no second check.
_ID_DIGITS = 18  # Derived: `id_key` hashes longer numbers.
_EPOCH_DIGITS = 19  # Derived: any number this long fits in 64 bits.

_valid_symbols: set[str] = set()


class BadTick(Exception):
    """Rejects one tick."""

    def __init__(self, fault: Fault) -> None:
        self.fault = fault


def read_symbol(value: Any) -> str:
    if type(value) is not str:
        raise BadTick(
            Fault(Cause.SYMBOL, "symbol is missing" if value is None else "symbol must be a string")
        )
    if fault := symbol_fault(value):
        raise BadTick(Fault(Cause.SYMBOL, fault))
    return value


def all_symbols(names: list[Any]) -> bool:
    """Whether all are valid. Frames name the same symbols again and again, so those found so are kept."""
    if _valid_symbols.issuperset(names):
        return True
    new = set(names) - _valid_symbols
    if any(type(name) is not str or symbol_fault(name) for name in new):
        return False
    if len(_valid_symbols) > _MOST_REMEMBERED:
        _valid_symbols.clear()
    _valid_symbols.update(new)
    return True


def read_number(value: Any, cause: Cause, name: str) -> float:
    if type(value) is float or (isinstance(value, str) and _NUMBER.fullmatch(value)):
        return float(value)
    raise BadTick(Fault(cause, f"{name} is missing" if value is None else f"{name} must be a number"))


def read_price(value: Any) -> float:
    price = value if type(value) is float else read_number(value, Cause.PRICE, "price")
    if 0 < price < math.inf:
        return price
    raise BadTick(PRICE_NOT_POSITIVE if math.isfinite(price) else PRICE_NOT_FINITE)


def read_size(value: Any) -> float:
    if value is None:
        return math.nan
    size = value if type(value) is float else read_number(value, Cause.SIZE, "size")
    if 0 <= size < math.inf:
        return size
    raise BadTick(BAD_SIZE)


def read_id(value: Any) -> int:
    if value is None or type(value) in (int, str):
        return id_key(value)
    raise BadTick(Fault(Cause.ID, "id must be a string or an integer"))


def _unit(epoch: int) -> int:
    """Nanoseconds in an epoch's unit. Each reading spans the years 1973 to 5138."""
    return SECOND if epoch < 10**11 else 10**6 if epoch < 10**14 else 10**3 if epoch < 10**17 else 1


@lru_cache(maxsize=256)
def _minute_ns(minute: str, offset: str) -> int:
    try:
        return (datetime.fromisoformat(minute + offset.upper()) - _1970) // timedelta(seconds=1) * SECOND
    except ValueError:
        raise BadTick(Fault(Cause.TS, "ts is not a date and time that exists")) from None


def _written_stamp(text: str, unit: int | None) -> int:
    """Converts an epoch or an RFC 3339 time to nanoseconds, exactly. `unit` is None if unknown."""
    if match := _EPOCH.fullmatch(text):
        whole, fraction, exponent = match.groups("")
        digits, shift = int(whole + fraction), int(exponent or 0) - len(fraction)
        digits, divisor = (digits * 10**shift, 1) if shift > 0 else (digits, 10**-shift)
        return digits * (unit or _unit(digits // divisor)) // divisor
    if unit is None and (match := _RFC_3339.fullmatch(text)):
        minute, second, fraction, offset = match.groups("")
        return _minute_ns(minute, offset) + int(second + fraction[:9].ljust(9, "0"))
    raise BadTick(Fault(Cause.TS, _BAD_STAMP if unit is None else "ts_ns must be a number"))


def read_stamp(ts: Any, ts_ns: Any, latest_ns: int) -> int:
    """Returns a tick's time in nanoseconds, from `ts_ns` if it has one and otherwise from `ts`."""
    value, unit = (ts, None) if ts_ns is None else (ts_ns, 1)
    if type(value) is int:
        stamp = value * (unit or _unit(value))
    elif isinstance(value, str):
        stamp = _written_stamp(value, unit)
    else:
        raise BadTick(Fault(Cause.TS, "ts is missing" if value is None else _BAD_STAMP))
    if 0 < stamp <= latest_ns:
        return stamp
    raise BadTick(TOO_LATE if stamp > 0 else TOO_EARLY)


def packed(values: Sequence[Any], code: str) -> NDArray[Any]:
    """Makes an array several times as fast as `np.array`. Raises struct.error on a value of another type."""
    return np.frombuffer(struct.pack(f"{len(values)}{code}", *values), code)


def each(read: Callable[..., Any], rejected: dict[int, Fault], *columns: list[Any]) -> list[Any]:
    """Reads a column a value at a time. A bad value gives 0, and its tick keeps its first fault."""
    values = []
    for position, arguments in enumerate(zip(*columns, strict=True)):
        try:
            values.append(read(*arguments))
        except BadTick as error:
            rejected.setdefault(position, error.fault)
            values.append(0)
    return values


def column(
    whole: Callable[..., Any], read: Callable[..., Any], rejected: dict[int, Fault], *columns: list[Any]
) -> Any:
    """Converts a column at once with `whole`, or if that declines, a value at a time with `read`."""
    with suppress(ValueError, TypeError, struct.error):
        if (values := whole(*columns)) is not None:
            return values
    return each(read, rejected, *columns)


def floats(values: list[Any]) -> NDArray[np.float64]:
    return packed(msgspec.convert(values, list[float], strict=False), "d")


def _whole_numbers(values: list[Any], most_digits: int) -> NDArray[np.uint64] | None:
    """A column of integers, or of strings of digits."""
    if type(values[0]) is int:
        return packed(msgspec.convert(values, list[int]), "Q")
    text = ",".join(values).encode()
    commas = np.flatnonzero(np.frombuffer(b"," + text + b",", np.uint8) == ord(","))
    lengths = np.diff(commas) - 1
    if len(lengths) != len(values) or not 0 < lengths.min() <= lengths.max() <= most_digits:
        return None
    return np.fromstring(text, np.uint64, sep=",") if text.replace(b",", b"").isdigit() else None


def _absent(values: list[Any]) -> bool:
    return values[0] is None and values.count(None) == len(values)


def price_column(values: list[Any]) -> NDArray[np.float64] | None:
    prices = floats(values)
    return prices if prices.min() > 0 and prices.max() < math.inf else None


def size_column(values: list[Any]) -> NDArray[np.float64] | float | None:
    if _absent(values):
        return math.nan
    sizes = floats(values)
    return sizes if sizes.min() >= 0 and sizes.max() < math.inf else None


def id_column(values: list[Any]) -> NDArray[np.uint64] | int | None:
    if _absent(values):
        return 0
    ids = _whole_numbers(values, _ID_DIGITS)
    return ids + 1 if ids is not None and ids.max() < 10**_ID_DIGITS else None


def _utc_times(values: list[str]) -> NDArray[np.int64] | None:
    text = ",".join(values).replace("+00:00", "Z")
    if not _UTC_TIMES.fullmatch(text + ","):
        return None
    return np.array(text[:-1].split("Z,"), "datetime64[ns]").view(np.int64)


def _decimals(values: list[str]) -> tuple[NDArray[np.uint64], NDArray[np.uint64]] | None:
    """The whole parts, and the fractions in billionths."""
    if not _DECIMALS.fullmatch((text := ",".join(values)) + ","):
        return None
    numbers = np.fromstring(text.replace(".", ",1"), np.uint64, sep=",")  # The 1 keeps leading zeros.
    wholes, marked = numbers[::2], numbers[1::2]
    scales = _POWERS[np.searchsorted(_POWERS, marked, "right") - 1]
    return wholes, (marked - scales) * (SECOND // scales)


def _epochs(values: list[Any], unit: int | None) -> NDArray[Any] | None:
    """Converts a column of epochs to nanoseconds, if all are in one unit."""
    if type(values[0]) is str and "." in values[0]:
        wholes, billionths = _decimals(values) or (None, 0)
    else:
        wholes, billionths = _whole_numbers(values, _EPOCH_DIGITS), 0
    if wholes is None:
        return None
    low, high = int(wholes.min()), int(wholes.max())
    if unit is None and _unit(low) != _unit(high):
        return None
    scale = unit or _unit(low)
    return wholes * scale + billionths * scale // SECOND if high * scale < 2**63 else None


def stamp_column(ts: list[Any], ts_ns: list[Any], latest_ns: int) -> NDArray[Any] | None:
    """Converts a column of times to nanoseconds, if all have one form and are in range."""
    values, unit = (ts, None) if _absent(ts_ns) else (ts_ns, 1)
    written = unit is None and type(values[0]) is str and ":" in values[0]
    stamps = _utc_times(values) if written else _epochs(values, unit)
    if stamps is None or len(stamps) != len(values):  # A value may have held a comma.
        return None
    return stamps if stamps.min() > 0 and stamps.max() <= latest_ns else None
