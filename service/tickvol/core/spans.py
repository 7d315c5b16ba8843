"""Spans of time as users write them: 250ms, 5s, 1m, 1h, 1d, 1w. A horizon may also be 1td."""

import re
from decimal import Decimal
from typing import NamedTuple

SECOND = 10**9

_UNITS = {"d": 86_400 * SECOND, "h": 3_600 * SECOND, "m": 60 * SECOND, "s": SECOND, "ms": 10**6}
_SPAN = re.compile(r"([0-9]{1,12}(?:\.[0-9]{1,9})?)(ms|s|m|h|d|w)")
_READ_UNITS = _UNITS | {"w": 7 * _UNITS["d"]}
_TRADING_DAYS = re.compile(r"([0-9]{1,12})td")
_LONGEST = 3_650 * _UNITS["d"]
MAX_HORIZON_NS, MAX_TRADING_DAYS = 30 * _UNITS["d"], 20  # Chosen.


def parse_span(text: str, *, allow_zero: bool = False) -> int:
    """The span in nanoseconds, or a ValueError that says how to write one."""
    match = _SPAN.fullmatch("0s" if text == "0" else text.strip())
    if not match:
        raise ValueError(f"{text[:40]!r} is not a span: write one like 250ms, 5s, 1m, 1h or 1d")
    nanoseconds = int(Decimal(match[1]) * _READ_UNITS[match[2]])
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


class Horizon(NamedTuple):
    """How far a forecast reaches: a span of wall-clock time, or else a number of trading days."""

    span_ns: int = 0
    trading_days: int = 0

    @classmethod
    def parse(cls, text: str) -> "Horizon":
        """Reads a span up to 30d, or 1td to 20td. Raises ValueError, which names the limit."""
        if match := _TRADING_DAYS.fullmatch(text.strip()):
            if not 1 <= int(match[1]) <= MAX_TRADING_DAYS:
                raise ValueError(f"the horizon {text!r} must be from 1td to {MAX_TRADING_DAYS}td")
            return cls(trading_days=int(match[1]))
        if (span_ns := parse_span(text)) > MAX_HORIZON_NS:
            raise ValueError(f"the horizon {text!r} is past the limit of {format_span(MAX_HORIZON_NS)}")
        return cls(span_ns)

    @classmethod
    def of(cls, horizon: "Horizon | int") -> "Horizon":
        """Takes a plain number as a span in nanoseconds."""
        return horizon if isinstance(horizon, Horizon) else cls(int(horizon))

    def __str__(self) -> str:
        return f"{self.trading_days}td" if self.trading_days else format_span(self.span_ns)
