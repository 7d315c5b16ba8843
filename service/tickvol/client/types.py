"""What the client takes and gives, besides the estimates and events of `tickvol.messages`."""

from collections import Counter, deque
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec import Struct
from msgspec import field as wire_field

from tickvol.errors import TickvolError
from tickvol.messages import Estimate, Event, Risk


class Unreachable(TickvolError):
    """The service cannot be reached, or cannot work just now."""


class Refused(TickvolError):
    """The service answered no. `status` is the HTTP status, where there was one."""

    def __init__(self, reason: str, status: int | None = None) -> None:
        super().__init__(reason)
        self.status = status


class Tick(NamedTuple):
    symbol: str
    ts_ns: int
    price: float
    size: float | None = None
    id: str | int | None = None


class Quote(NamedTuple):
    """The best bid and offer. A side that is absent is None."""

    symbol: str
    ts_ns: int
    bid: float | None
    ask: float | None
    bid_size: float | None = None
    ask_size: float | None = None


class Bar(NamedTuple):
    """A finished bar of so many whole `seconds`, up to a day. `ts_ns` is its end."""

    symbol: str
    ts_ns: int
    seconds: int
    open: float | None
    high: float | None
    low: float | None
    close: float
    volume: float | None = None


class Cursor(NamedTuple):
    """A place in a symbol's messages. `Cursor(None, 0)` is before the first."""

    epoch: str | None
    seq: int


class Status(Struct, tag_field="type", tag="status"):
    """The symbol turned `stale`, or recovered."""

    symbol: str
    status: str


class Heartbeat(Struct, tag_field="type", tag="heartbeat"):
    """Arrives each second, with how far the workers are behind ingest."""

    lag_seconds: float | None = None


class Lost(Struct, tag_field="type", tag="lost"):
    """The messages numbered `first` to `last` are no longer in the service's history."""

    symbol: str
    first: int = wire_field(name="from")
    last: int = wire_field(name="to")


class Reset(Struct, tag_field="type", tag="reset"):
    """The symbol's numbering starts again, under a new epoch."""

    symbol: str
    epoch: str | None


class Disconnected(Struct):
    """The connection was lost, so what you hold is going out of date. The client is reconnecting."""

    reason: str


Message = Estimate | Event | Status | Heartbeat | Lost | Reset | Disconnected | Risk


class Rejection(NamedTuple):
    position: int
    """How many ticks the publisher had been given before this one."""
    symbol: str
    ts_ns: int
    reason: str


@dataclass
class Receipt:
    """A publisher's running totals."""

    sent: int = 0
    accepted: int = 0
    rejected: Counter[str] = field(default_factory=Counter)
    """How many ticks were rejected, by reason."""
    rejections: deque[Rejection] = field(default_factory=lambda: deque(maxlen=1000))
    """The latest thousand."""
    reconnects: int = 0
