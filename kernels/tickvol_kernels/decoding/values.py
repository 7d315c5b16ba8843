"""Reads JSON strings, numbers and times from bytes.

Each reader takes the text and an offset, and returns the offset after the value, or DECLINED. Every byte is
read through `peek`, so no offset, DECLINED included, can lead outside the text.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.numerics.jit import lean_kernel

Text = NDArray[np.uint8]

_int: Any = np.int64  # A constant passed through this does not make numba compile its callee again.

DECLINED = -(2**40)  # Chosen: so far below zero that stepping on from it stays below zero.
QUOTE, COMMA, COLON = b'",:'
_SPACE, _TAB, _NEWLINE, _RETURN, _BACKSLASH, _TILDE = b" \t\n\r\\~"
_ZERO, _NINE, _POINT, _PLUS, _MINUS, _LOWER_E, _UPPER_E, _T, _Z = b"09.+-eETZ"

_SECOND = 10**9
_FULL = 9 * 10**17  # Derived: below this, one more digit keeps a number under 2^63, even as a float.
_EXACT_INTEGER = 2**53  # Derived: a float holds every integer up to this.
_EXACT_POWER = 22  # Derived: and every power of ten up to this.
_POWERS = np.array([float(10**power) for power in range(_EXACT_POWER + 1)])
_SPLITTER = 2.0**27 + 1  # Derived: it cuts a float into two halves whose products are exact.
_MARGIN = 1e-9  # Chosen: far above the relative error of the correction in `_quotient`, which is 2^-52.
_MOST_DECIMALS = 18  # Chosen, for a time.
_LAST_YEAR = 2200  # Chosen: nanoseconds since 1970 overflow in 2262.
_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_LEAP_DAYS_BEFORE_1970 = 477  # Derived.


@lean_kernel
def peek(text: Text, at: int) -> int:
    """The byte at this offset, or 0 outside the text. No reader steps over a 0."""
    index = np.uint64(at)
    return _int(text[index]) if index < np.uint64(len(text)) else 0


@lean_kernel
def skip_spaces(text: Text, at: int) -> int:
    byte = peek(text, at)
    while byte <= _SPACE and (byte == _SPACE or byte == _NEWLINE or byte == _TAB or byte == _RETURN):  # noqa: SIM109
        at += 1
        byte = peek(text, at)
    return at


@lean_kernel
def expect(text: Text, at: int, byte: int) -> int:
    return at + 1 if peek(text, at) == byte else DECLINED


@lean_kernel
def read_string(text: Text, at: int) -> tuple[int, int]:
    """Reads printable ASCII with no escapes. Also returns its last eight bytes, as a big-endian number."""
    at, tail = expect(text, at, QUOTE), 0
    byte = peek(text, at)
    while _SPACE <= byte <= _TILDE and byte != QUOTE and byte != _BACKSLASH:
        at, tail = at + 1, tail << 8 | byte
        byte = peek(text, at)
    return expect(text, at, QUOTE), tail


@lean_kernel
def _read_digits(text: Text, at: int, value: int) -> tuple[int, int]:
    """Appends one or more digits to `value`."""
    start, byte = at, peek(text, at)
    while _ZERO <= byte <= _NINE:
        if value >= _FULL:
            return DECLINED, 0
        at, value = at + 1, value * 10 + byte - _ZERO
        byte = peek(text, at)
    return at if at > start else DECLINED, value


@lean_kernel
def read_whole(text: Text, at: int) -> tuple[int, int]:
    """Reads an integer with no sign. As in JSON, a leading zero is the whole of it."""
    if peek(text, at) == _ZERO:
        return at + 1, 0
    return _read_digits(text, at, _int(0))


@lean_kernel
def _quotient(digits: int, divisor: float) -> float:
    """Divides with correct rounding, or gives NaN where the result is too near a tie to be sure of.

    Dekker's exact product gives the remainder of a first quotient, and so a correction to it. Rounding is
    monotonic, so if a slightly larger and a slightly smaller correction give one result, it is the right one.
    """
    high = float(digits)
    first = high / divisor
    first_high = first * _SPLITTER - (first * _SPLITTER - first)
    divisor_high = divisor * _SPLITTER - (divisor * _SPLITTER - divisor)
    first_low, divisor_low, product = first - first_high, divisor - divisor_high, first * divisor
    error = first_high * divisor_high - product + first_high * divisor_low + first_low * divisor_high
    error += first_low * divisor_low
    correction = (high - product - error + float(digits - int(high))) / divisor
    result = first + correction * (1 + _MARGIN)
    return result if result == first + correction * (1 - _MARGIN) else np.nan


@lean_kernel
def read_number(text: Text, at: int) -> tuple[int, float]:
    """Reads a number with no sign, as the nearest float. It is below 10^38, so a float32 holds it too."""
    at, digits = read_whole(text, at)
    power = 0
    if peek(text, at) == _POINT:
        start = at + 1
        at, digits = _read_digits(text, start, digits)
        power = start - at
    if peek(text, at) == _LOWER_E or peek(text, at) == _UPPER_E:
        sign = peek(text, at + 1)
        at, exponent = _read_digits(text, at + 1 + ((sign == _MINUS) | (sign == _PLUS)), _int(0))
        power += -exponent if sign == _MINUS else exponent
    if at < 0 or not -_EXACT_POWER <= power <= _EXACT_POWER:
        return DECLINED, 0.0
    if digits <= _EXACT_INTEGER:  # Both operands are exact, so the one rounding is correct.
        return at, digits / _POWERS[-power] if power < 0 else digits * _POWERS[power]
    value = _quotient(digits, _POWERS[-power]) if power <= 0 else np.nan
    return at if value > 0 else DECLINED, value


@lean_kernel
def _read_billionths(text: Text, at: int) -> tuple[int, int]:
    """Reads a point and a fraction, if there is one, and drops its digits after the ninth."""
    if peek(text, at) != _POINT:
        return at, 0
    end, value = _read_digits(text, at + 1, _int(0))
    decimals = end - at - 1
    if not 0 < decimals <= _MOST_DECIMALS:
        return DECLINED, 0
    if decimals > 9:
        return end, value // int(_POWERS[decimals - 9])
    return end, value * int(_POWERS[9 - decimals])


@lean_kernel
def read_epoch(text: Text, at: int, in_ns: bool) -> tuple[int, int]:
    """Reads an epoch as nanoseconds. Unless it is known to be `in_ns`, its size tells its unit."""
    at, whole = read_whole(text, at)
    at, billionths = _read_billionths(text, at)
    unit = (
        1 if in_ns or whole >= 10**17 else 10**3 if whole >= 10**14 else 10**6 if whole >= 10**11 else _SECOND
    )
    if float(whole) * unit > 10 * _FULL:
        return DECLINED, 0
    return at, whole * unit + billionths * unit // _SECOND


@lean_kernel
def _read_part(text: Text, at: int, width: int, most: int) -> tuple[int, int]:
    """Reads exactly `width` digits, for a number of at most `most`."""
    end, value = _read_digits(text, at, _int(0))
    return end if end == at + width and value <= most else DECLINED, value


@lean_kernel
def read_date_and_time(text: Text, at: int) -> tuple[int, int]:
    """Reads a time like 2024-03-01T14:30:00.25Z, or with an offset like -05:00, as nanoseconds."""
    two, twelve, last_hour, last_minute = _int(2), _int(12), _int(23), _int(59)
    at, year = _read_part(text, at, two + two, _int(_LAST_YEAR))
    at, month = _read_part(text, expect(text, at, _MINUS), two, twelve)
    at, day = _read_part(text, expect(text, at, _MINUS), two, _int(31))
    at, hour = _read_part(text, expect(text, at, _T), two, last_hour)
    at, minute = _read_part(text, expect(text, at, COLON), two, last_minute)
    at, second = _read_part(text, expect(text, at, COLON), two, last_minute)
    at, billionths = _read_billionths(text, at)
    sign = peek(text, at)
    if (sign == _PLUS) | (sign == _MINUS):
        at, hours = _read_part(text, at + 1, two, last_hour)
        at, minutes = _read_part(text, expect(text, at, COLON), two, last_minute)
        minute += (hours * 60 + minutes) * (1 if sign == _MINUS else -1)
    else:
        at = expect(text, at, _Z)
    if at < 0 or year < 1970 or not 1 <= month <= 12:
        return DECLINED, 0
    is_leap = year % 4 == 0 and (year % 100 != 0 or year % 400 == 0)
    if not 1 <= day <= _DAYS_BEFORE[month] - _DAYS_BEFORE[month - 1] + (is_leap and month == 2):
        return DECLINED, 0
    leap_days = (year - 1) // 4 - (year - 1) // 100 + (year - 1) // 400 - _LEAP_DAYS_BEFORE_1970
    days = (year - 1970) * 365 + leap_days + _DAYS_BEFORE[month - 1] + (is_leap and month > 2) + day - 1
    return at, (((days * 24 + hour) * 60 + minute) * 60 + second) * _SECOND + billionths
