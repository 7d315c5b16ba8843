"""OKX, version 5."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from tickvol.sources.venues.candles import (
    DAY,
    HOUR,
    NoCandles,
    RestCandles,
    from_milliseconds,
)
from tickvol.sources.venues.protocol import (
    LEAVING,
    Interrupted,
    News,
    Quote,
    Subscribed,
    Trade,
    Venue,
    each,
    stamp,
)

_UPGRADE_NOTICE = "64008"


class Okx(Venue):
    url = "wss://ws.okx.com/ws/v5/public"
    example = "BTC-USDT"
    ping = "ping"
    max_symbols = 480  # a connection's requests in an hour

    def subscribe(self, symbols: Sequence[str]) -> list[Any]:
        # An error names only its request, so each symbol has its own.
        return [
            {"id": self.number(symbol), "op": "subscribe", "args": self._channels([symbol])}
            for symbol in symbols
        ]

    def unsubscribe(self, symbols: Sequence[str]) -> list[Any]:
        return [{"id": LEAVING, "op": "unsubscribe", "args": self._channels(symbols)}]

    def _channels(self, symbols: Sequence[str]) -> list[Any]:
        channels = ("trades", "bbo-tbt") if self.quotes else ("trades",)
        return [{"channel": channel, "instId": symbol} for symbol in symbols for channel in channels]

    def read(self, message: Any) -> Iterator[News]:
        match message.get("event"):
            case None if message.get("arg", {}).get("channel") == "trades":
                yield from each(message["data"], _trade)
            case None if message.get("arg", {}).get("channel") == "bbo-tbt":
                yield from each(message["data"], partial(_quote, message["arg"]["instId"]))
            case "subscribe":
                yield Subscribed()
            case "error":
                yield self.refusal(message.get("id"), f"error {message.get('code')}: {message.get('msg')}")
            case "notice" if message.get("code") == _UPGRADE_NOTICE:
                raise Interrupted("the venue's server is about to be upgraded")


def _trade(row: Any) -> Iterator[News]:
    ts_ns, fills = stamp(row["ts"]), int(row.get("count", 1))
    yield Trade(row["instId"], ts_ns, float(row["px"]), float(row["sz"]), int(row["tradeId"]), fills)


def _quote(symbol: str, book: Any) -> Iterator[News]:
    bid, ask = (book[side][0][0] if book[side] else math.nan for side in ("bids", "asks"))
    yield Quote(symbol, stamp(book["ts"]), bid, ask)


class OkxCandles(RestCandles):
    url = "https://www.okx.com"
    page = 100
    spacing = 0.125  # It allows 20 requests in 2 s.
    # Its pages are small, so the older weeks come in longer candles.
    lengths = ((60, 3 * HOUR), (300, 2 * DAY), (900, math.inf))

    async def rows(self, symbol: str, seconds: int, start: int, end: int) -> Iterable[Sequence[Any]]:
        # `after` asks for the candles that are older than it.
        query: dict[str, Any] = {"bar": f"{seconds // 60}m", "after": end * 1000, "limit": self.page}
        answer = await self.get("/api/v5/market/history-candles", instId=symbol, **query)
        if answer["code"] != "0":
            raise NoCandles(f"error {answer['code']}: {answer.get('msg')}")
        return from_milliseconds(row for row in answer["data"] if row[-1] != "0")  # "0" marks an open one.
