"""Coinbase Exchange."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import quote

from tickvol.sources.venues.candles import (
    RestCandles,
    rfc_3339,
)
from tickvol.sources.venues.protocol import (
    Interrupted,
    News,
    Pace,
    Quote,
    Reached,
    Subscribed,
    SymbolRefused,
    Trade,
    Venue,
    stamp,
)


class Coinbase(Venue):
    url = "wss://ws-feed.exchange.coinbase.com"
    example = "BTC-USD"
    pace = Pace(silence=10.0, request=0.125)

    def __init__(self, symbols: Sequence[str], environ: Mapping[str, str]) -> None:
        super().__init__(symbols, environ)
        self._unanswered: list[str] = []

    def subscribe(self, symbols: Sequence[str]) -> list[Any]:
        self._unanswered += symbols
        # One bad product fails its whole request, so each has its own.
        return [self._request("subscribe", [symbol]) for symbol in symbols]

    def unsubscribe(self, symbols: Sequence[str]) -> list[Any]:
        return [self._request("unsubscribe", symbols)]

    def _request(self, kind: str, symbols: Sequence[str]) -> Any:
        channels = ["matches", "heartbeat", "ticker"] if self.quotes else ["matches", "heartbeat"]
        return {"type": kind, "product_ids": symbols, "channels": channels}

    def read(self, message: Any) -> Iterator[News]:
        match message.get("type"):
            case "match":
                price, size = float(message["price"]), float(message["size"])
                ts_ns = stamp(message["time"])
                yield Trade(message["product_id"], ts_ns, price, size, int(message["trade_id"]))
            case "heartbeat":
                yield Subscribed()
                yield from _reached(message, "last_trade_id")
            case "last_match":
                yield from _reached(message, "trade_id")
            case "ticker" if self.quotes and message.get("time"):
                yield Quote(
                    message["product_id"], stamp(message["time"]), message["best_bid"], message["best_ask"]
                )
            case "subscriptions":
                held = {symbol for channel in message["channels"] for symbol in channel["product_ids"]}
                self._unanswered = [symbol for symbol in self._unanswered if symbol not in held]
                yield Subscribed()
            case "error":
                reason = str(message.get("reason") or message.get("message"))
                if not self._unanswered:
                    raise Interrupted(reason)
                # An error names no request, but answers come in order.
                yield SymbolRefused(self._unanswered.pop(0), reason)


def _reached(message: Any, field: str) -> Iterator[News]:
    if number := int(message.get(field) or 0):  # Zero means that the server has not seen a trade yet.
        yield Reached(message["product_id"], stamp(message["time"]), number)


class CoinbaseCandles(RestCandles):
    url = "https://api.exchange.coinbase.com"
    page = 300
    spacing = 0.15  # It allows 10 requests a second.

    async def rows(self, symbol: str, seconds: int, start: int, end: int) -> Iterable[Sequence[Any]]:
        path = f"/products/{quote(symbol, safe='')}/candles"
        rows = await self.get(path, granularity=seconds, start=rfc_3339(start), end=rfc_3339(end - seconds))
        return [(at, first, high, low, last, volume) for at, low, high, first, last, volume in rows]
