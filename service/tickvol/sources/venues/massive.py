"""Massive's (formerly Polygon's) US stocks."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import quote

from tickvol.core.spans import SECOND
from tickvol.sources.venues.candles import (
    from_milliseconds,
)
from tickvol.sources.venues.conditions import kept_conditions
from tickvol.sources.venues.protocol import (
    Filtered,
    Interrupted,
    News,
    Notice,
    Quote,
    Refused,
    Send,
    Subscribed,
    Trade,
    Venue,
    stamp,
)
from tickvol.sources.venues.stocks import Hours, StockCandles

_MOST_MINUTES = 50_000  # Of the minute bars from which one answer is built.


class Massive(Venue):
    url = "wss://socket.massive.com/stocks"
    other_hosts = ("delayed.massive.com", "socket.polygon.io", "delayed.polygon.io")
    example = "SPY"
    keys = ("MASSIVE_API_KEY",)

    def __init__(self, symbols: Sequence[str], environ: Mapping[str, str]) -> None:
        super().__init__(symbols, environ)
        self._key = environ["MASSIVE_API_KEY"].strip()
        self._kept = kept_conditions(environ).numbers
        self._hours = Hours(environ)
        self._subscribed = False

    def subscribe(self, symbols: Sequence[str]) -> list[Any]:
        return self._requests("subscribe", symbols)

    def unsubscribe(self, symbols: Sequence[str]) -> list[Any]:
        return self._requests("unsubscribe", symbols)

    def _requests(self, action: str, symbols: Sequence[str]) -> list[Any]:
        # A plan may have trades without quotes, so each kind has its own request.
        return [
            {"action": action, "params": ",".join(f"{kind}.{symbol}" for symbol in symbols)}
            for kind in ("TQ" if self.quotes else "T")
        ]

    @staticmethod
    def spell(symbol: str) -> str:
        return symbol.upper() if symbol.islower() else symbol  # Preferred shares mix cases: BACpB.

    def read(self, message: Any) -> Iterator[News]:
        text = message.get("message")
        match message.get("ev"), message.get("status"):
            case "T", _:
                yield self._trade(message)
            case "Q", _:
                if self._hours.include((ts_ns := stamp(message["t"])) // SECOND):
                    yield Quote(message["sym"], ts_ns, message.get("bp"), message.get("ap"))
            case "status", "connected":
                yield Send([{"action": "auth", "params": self._key}])
            case "status", "auth_success":
                self.ready = True
                yield Send(self.opening())
            case "status", "success":
                self._subscribed = True
                yield Subscribed()
            case "status", "error" if self._subscribed:
                yield Notice(f"a request was refused: {text}")
            case "status", "auth_failed":
                raise Refused(f"the key in MASSIVE_API_KEY was not accepted for this address ({text})")
            case "status", "auth_timeout" | "max_connections" | "error" as status:
                raise Interrupted(f"{status}: {text}")

    def _trade(self, row: Any) -> News:
        if not self._kept.issuperset(row.get("c") or ()):
            return Filtered(row["sym"])
        size = row.get("ds", row.get("s"))
        identity = f"{row['t']}:{row.get('q')}:{row.get('x')}:{row.get('i')}"
        return Trade(
            row["sym"], stamp(row["t"]), float(row["p"]), None if size is None else float(size), identity
        )


class MassiveCandles(StockCandles):
    url = "https://api.massive.com"
    spacing = 0.1  # The plans that can stream have no limit.

    def __init__(self, url: str, stream: str, environ: Mapping[str, str]) -> None:
        super().__init__(url, stream, environ)
        self.headers = {"Authorization": f"Bearer {environ['MASSIVE_API_KEY'].strip()}"}

    async def rows(self, symbol: str, seconds: int, start: int, end: int) -> Iterable[Sequence[Any]]:
        span = f"{seconds // 60}/minute/{start * 1000}/{end * 1000 - 1}"
        path = f"/v2/aggs/ticker/{quote(symbol, safe='')}/range/{span}"
        answer = await self.get(path, adjusted="true", sort="asc", limit=_MOST_MINUTES)
        return from_milliseconds([bar[name] for name in "tohlcv"] for bar in answer.get("results") or ())
