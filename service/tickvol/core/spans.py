"""Spans of time as users write them: 250ms, 5s, 1m, 1h, 1d."""

import re
from decimal import Decimal

SECOND = 10**9

_UNITS = {"d": 86_400 * SECOND, "h": 3_600 * SECOND, "m": 60 * SECOND, "s": SECOND, "ms": 10**6}
_SPAN = re.compile(r"([0-9]{1,12}(?:\.[0-9]{1,9})?)(ms|s|m|h|d)")
_LONGEST = 3_650 * _UNITS["d"]


def parse_span(text: str, *, allow_zero: bool = False) -> int:
    """The span in nanoseconds, or a ValueError that says how to write one."""
    match = _SPAN.fullmatch("0s" if text == "0" else text.strip())
    if not match:
        raise ValueError(f"{text[:40]!r} is not a span: write one like 250ms, 5s, 1m, 1h or 1d")
    nanoseconds = int(Decimal(match[1]) * _UNITS[match[2]])
    if nanoseconds == 0 and not allow_zero:
        raise ValueError(f"the span {text!r} must be longer than zero")
    if nanoseconds > _LONGEST:
        raise ValueError(f"the span {text!r} is longer than ten years")
    return nanoseconds


def format_span(nanoseconds: int) -> str:
    for unit, size in _UNITS.items():
        if nanoseconds >= size and nanoseconds % size == 0:
            return f"{nanoseconds // size}{unit}"
    return f"{Decimal(nanoseconds) / 10**6:f}ms" if nanoseconds else "0s"
