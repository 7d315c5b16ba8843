"""What a venue's parser is: text in, news out, and no I/O."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, ClassVar

import msgspec

from tickvol.core.spans import SECOND

# What a message of an unexpected shape raises on its way through a parser.
MALFORMED = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)

LEAVING = "leaving"  # the id of a request to unsubscribe

_LONGEST_LEAD_NS = 3_600 * SECOND  # as at ingest


@dataclass(slots=True)
class Trade:
    """`id` is a number where the venue counts a symbol's trades one by one, and text where it does not."""

    symbol: str
    ts_ns: int
    price: float
    size: float | None
    id: int | str | None
    fills: int = 1  # how many consecutive ids, ending at `id`, this trade merges

    def __post_init__(self) -> None:
        _check_identity(self.symbol, self.id)
        if not 0 < self.price < math.inf:
            raise ValueError("the price is not a positive number")
        if (self.size is not None and not 0 <= self.size < math.inf) or self.fills < 1:
            raise ValueError("the size cannot be right")


@dataclass(slots=True)
class Reached:
    """By this time the symbol's trades had been numbered up to `id`."""

    symbol: str
    ts_ns: int
    id: int

    def __post_init__(self) -> None:
        _check_identity(self.symbol, self.id)


@dataclass(slots=True)
class Quote:
    """The best bid and offer, with NaN for an empty side. The engine judges whether they can be used."""

    symbol: str
    ts_ns: int
    bid: float
    ask: float

    def __post_init__(self) -> None:
        _check_identity(self.symbol, None)
        self.bid, self.ask = (
            math.nan if side in (None, "") else float(side) for side in (self.bid, self.ask)
        )


def _check_identity(symbol: object, trade_id: object) -> None:
    if not isinstance(symbol, str):
        raise ValueError("the symbol is not text")
    if isinstance(trade_id, int) and not 0 <= trade_id < 2**63:
        raise ValueError("the id is out of range")


@dataclass(slots=True)
class Filtered:
    """A trade whose price is not the market's."""

    symbol: str


@dataclass(slots=True)
class Unreadable:
    reason: str


@dataclass(slots=True)
class Subscribed:
    """The subscription stands: an acknowledgement or a heartbeat, but not a mere pong."""


@dataclass(slots=True)
class SymbolRefused:
    symbol: str
    reason: str


@dataclass(slots=True)
class Notice:
    """Something that the operator should know, and that stops no trades."""

    text: str


@dataclass(slots=True)
class Send:
    """Requests that the venue is now ready for."""

    requests: list[Any]


News = Trade | Quote | Reached | Notice | Filtered | Unreadable | Subscribed | SymbolRefused | Send


class Interrupted(Exception):
    """This connection is over, and another may do better."""


class Refused(Exception):
    """The venue will not serve us, and asking again soon will not help."""


@dataclass(frozen=True, slots=True)
class Pace:
    """A venue's timing, in seconds."""

    silence: float = 30.0  # the wait for a trade or heartbeat before trying a new connection
    retry: float = 1.0  # the least time between two attempts to connect
    request: float = 0.05  # the least time between two requests
    ping: float = 15.0
    pong: float = 30.0  # the wait for a ping's answer, which finds a dead connection in a closed market


class Venue(ABC):
    """One connection's dialogue with a venue."""

    url: ClassVar[str]
    other_hosts: ClassVar[tuple[str, ...]] = ()  # the venue's further stream hosts, which share its candles
    example: ClassVar[str]
    pace: ClassVar[Pace] = Pace()
    ping: ClassVar[Any] = None  # a request that the venue needs regularly, besides websocket pings
    max_symbols: ClassVar[int | None] = None
    keys: ClassVar[tuple[str, ...]] = ()  # the environment variables that it cannot do without

    def __init__(self, symbols: Sequence[str], environ: Mapping[str, str]) -> None:
        self.symbols = list(symbols)
        self.quotes = False  # whether to ask for quotes too; set it before `opening`
        self.ready = not self.keys  # whether subscriptions may be sent
        self._numbered: list[str] = []  # the symbol of each request that was given a number
        self._lead_ns = 0  # how far the venue's stamps run ahead of this machine's clock, on arrival
        self._clock_ns = 0  # the last reading of `clock`

    @staticmethod
    def spell(symbol: str) -> str:
        """The symbol as the venue's trades write it."""
        return symbol.upper()

    def opening(self) -> list[Any]:
        """The requests to send on connecting."""
        return self.subscribe(self.symbols) if self.ready else []

    def change(self, symbols: Sequence[str]) -> list[Any]:
        """The requests that make the connection follow these symbols, leaving alone those that it has."""
        old, new = set(self.symbols), set(symbols)
        dropped = [symbol for symbol in self.symbols if symbol not in new]
        added = [symbol for symbol in symbols if symbol not in old]
        self.symbols = list(symbols)
        if not self.ready:
            return []
        return (self.unsubscribe(dropped) if dropped else []) + (self.subscribe(added) if added else [])

    @abstractmethod
    def subscribe(self, symbols: Sequence[str]) -> list[Any]:
        """The requests for these symbols' trades, and for their quotes if `quotes` is set."""

    @abstractmethod
    def unsubscribe(self, symbols: Sequence[str]) -> list[Any]:
        """The requests that undo `subscribe`."""

    def clock(self) -> int:
        """The venue's time now, judged by its last trade, for a quote with no stamp. It never goes back."""
        self._clock_ns = max(self._clock_ns, time.time_ns() + self._lead_ns)
        return self._clock_ns

    @abstractmethod
    def read(self, message: Any) -> Iterable[News]:
        """What one decoded message says. May raise Interrupted or Refused."""

    def parse(self, frame: str | bytes) -> list[News]:
        """What a frame says, its trades and quotes last and in time order."""
        if frame == "pong":
            return []
        try:
            decoded = msgspec.json.decode(frame)
        except (msgspec.DecodeError, *MALFORMED):
            return [Unreadable(f"not JSON: {frame[:80]!r}")]
        news = in_time_order(each(decoded if isinstance(decoded, list) else [decoded], self.read))
        for item in news:
            if isinstance(item, SymbolRefused) and item.symbol in self.symbols:
                self.symbols.remove(item.symbol)
        return news

    def set_clock(self, ts_ns: int) -> None:
        """Notes the stamp of a message that the venue has only just sent."""
        self._lead_ns = ts_ns - time.time_ns()

    def number(self, symbol: str) -> str:
        """An id for a request about one symbol, by which `refusal` finds the symbol again."""
        self._numbered.append(symbol)
        return str(len(self._numbered) - 1)

    def refusal(self, request_id: Any, reason: str) -> SymbolRefused | Notice:
        """The refusal of a request whose id came from `number`, or was LEAVING."""
        if request_id == LEAVING:
            return Notice(f"could not unsubscribe: {reason}")
        if not (str(request_id).isdecimal() and int(request_id) < len(self._numbered)):
            raise Interrupted(reason)
        return SymbolRefused(self._numbered[int(request_id)], reason)


def each(rows: Iterable[Any], read: Callable[[Any], Iterable[News]]) -> Iterator[News]:
    """Read rows one by one, so that a bad one costs only itself."""
    for row in rows:
        try:
            yield from read(row)
        except MALFORMED as error:
            yield Unreadable(f"{error!r:.100} in {row!r:.200}")


def in_time_order(news: Iterable[News]) -> list[News]:
    return sorted(news, key=lambda item: item.ts_ns if isinstance(item, Trade | Quote) else 0)


def stamp(written: int | str) -> int:
    """Nanoseconds from RFC 3339 in UTC, or from an epoch in milliseconds or microseconds."""
    if isinstance(written, str) and written.endswith("Z"):
        whole, _, fraction = written.removesuffix("Z").partition(".")
        seconds = int(datetime.fromisoformat(whole + "Z").timestamp())
        ts_ns = seconds * SECOND + int(fraction[:9].ljust(9, "0"))
    else:
        epoch = int(written)
        ts_ns = epoch * (10**6 if epoch < 10**14 else 10**3)
    if not 0 < ts_ns <= time.time_ns() + _LONGEST_LEAD_NS:
        raise ValueError("the time is before 1970, or more than an hour ahead of this machine's clock")
    return ts_ns
