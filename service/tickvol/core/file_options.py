"""What a user can say about a file that the file does not say itself."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field

from tickvol.core.batch import symbol_fault
from tickvol.core.spans import parse_span
from tickvol.errors import TickvolError

ROLES = (
    "time",
    "date",
    "symbol",
    "price",
    "bid",
    "ask",
    "size",
    "id",
    "open",
    "high",
    "low",
    "close",
    "bid_size",
    "ask_size",
    "seconds",
)
TIME_UNITS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
DATE_ORDERS = ("dmy", "mdy", "ymd")
TIME_FORMATS = (*TIME_UNITS, "excel", *DATE_ORDERS, "none")


@dataclass(frozen=True, slots=True)
class FileOptions:
    columns: Mapping[str, str] = field(default_factory=dict)
    """From a role to a column's name or number; empty text for none."""
    symbol: str | None = None
    timezone: str | None = None
    date: datetime.date | None = None
    time_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    column: str | None = None
    prices: bool = False
    stamp: str | None = None
    """Whether a bar's time is its `start` or its `end`."""
    bar_length: str | None = None
    """A span, such as `5m`."""
    where: Mapping[str, str] = field(default_factory=dict)
    """From a column's name or number to the value that a row must have there; `*` for any."""
    sheet: str | None = None

    def __post_init__(self) -> None:
        for role in self.columns:
            if role not in ROLES:
                raise TickvolError(f"--columns: {role!r} is not one of {', '.join(ROLES)}")
        if self.symbol is not None and (fault := symbol_fault(self.symbol)):
            raise TickvolError(f"--symbol: {fault}")
        if self.time_format not in (None, *TIME_FORMATS) and "%" not in str(self.time_format):
            choices = ", ".join(TIME_FORMATS)
            raise TickvolError(f"--time-format must be one of {choices}, or a pattern like '%d/%m/%Y %H:%M'")
        if self.decimal not in (None, ".", ",", "32nds"):
            raise TickvolError("--decimal must be '.' or ',', or 32nds for prices like 110'165")
        if self.stamp not in (None, "start", "end"):
            raise TickvolError("--stamp must be start or end")
        try:
            parse_span("1s" if self.bar_length is None else self.bar_length)
        except ValueError as error:
            raise TickvolError(f"--bar-length: {error}") from None
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise TickvolError(f"--encoding: {self.encoding!r} is unknown; try one like cp1252") from None


def parse_where(text: str) -> dict[str, str]:
    """`expiry=202403,right=C` as a mapping."""
    items = [item.partition("=") for item in text.split(",") if item.strip()]
    if not all(equals for _, equals, _ in items):
        raise TickvolError(f"--where: write {text!r} as COLUMN=VALUE, as in expiry=202403")
    return {column.strip(): value.strip() for column, _, value in items}


def parse_columns(text: str) -> dict[str, str]:
    """`time=When,price=3` as a mapping."""
    columns = {}
    for item in filter(str.strip, text.split(",")):
        role, equals, column = item.partition("=")
        if not equals:
            raise TickvolError(f"--columns: write {item!r} as ROLE=COLUMN, as in time=1,price=Last")
        role = role.strip().lower()
        columns["time" if role in ("ts", "ts_ns") else role] = column.strip()
    return columns
