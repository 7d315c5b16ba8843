"""Bybit, version 5. The address picks the market: spot, linear or inverse."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

from tickvol.sources.venues.candles import (
    NoCandles,
    RestCandles,
    from_milliseconds,
)
from tickvol.sources.venues.protocol import (
    LEAVING,
    Filtered,
    News,
    Quote,
    Subscribed,
    Trade,
    Venue,
    each,
    stamp,
)


class Bybit(Venue):
    url = "wss://stream.bybit.com/v5/public/spot"
    example = "BTCUSDT"
    ping: ClassVar[Any] = {"op": "ping"}
    max_symbols = 600  # Keeps the topics under the 21,000 characters that a connection may have.

    def __init__(self, symbols: Sequence[str], environ: Mapping[str, str]) -> None:
        super().__init__(symbols, environ)
        self._best: dict[tuple[str, str], Any] = {}  # the price, by symbol and side

    def subscribe(self, symbols: Sequence[str]) -> list[Any]:
        # One bad topic may fail its whole request, so each symbol has its own.
        return [self._request("subscribe", self.number(symbol), symbol) for symbol in symbols]

    def unsubscribe(self, symbols: Sequence[str]) -> list[Any]:
        return [self._request("unsubscribe", LEAVING, symbol) for symbol in symbols]

    def _request(self, operation: str, identity: str, symbol: str) -> Any:
        topics = ("publicTrade", "orderbook.1") if self.quotes else ("publicTrade",)
        return {"req_id": identity, "op": operation, "args": [f"{topic}.{symbol}" for topic in topics]}

    def _quote(self, message: Any) -> Quote:
        """Reads the book's top level. A delta leaves out a side that has not changed."""
        book = message["data"]
        for side in "ba":
            if book[side] or message["type"] == "snapshot":
                self._best[book["s"], side] = next((price for price, size in book[side] if float(size)), None)
        return Quote(book["s"], stamp(message["ts"]), self._best[book["s"], "b"], self._best[book["s"], "a"])

    def read(self, message: Any) -> Iterator[News]:
        if message.get("topic", "").startswith("orderbook.1."):
            yield self._quote(message)
        elif "topic" in message:
            yield from each(message["data"], _trade)
        elif message.get("success") is False:
            yield self.refusal(message.get("req_id"), str(message.get("ret_msg")))
        elif message.get("op") == "subscribe":
            yield Subscribed()


def _trade(row: Any) -> Iterator[News]:
    if row.get("BT"):  # A block trade is agreed away from the book.
        yield Filtered(row["s"])
    else:
        yield Trade(row["s"], stamp(row["T"]), float(row["p"]), float(row["v"]), str(row["i"]))


class BybitCandles(RestCandles):
    url = "https://api.bybit.com"
    page = 200  # Older documentation allows no more.
    spacing = 0.05  # It allows 600 requests in 5 s.

    async def rows(self, symbol: str, seconds: int, start: int, end: int) -> Iterable[Sequence[Any]]:
        query: dict[str, Any] = {"start": start * 1000, "end": end * 1000 - 1, "limit": self.page}
        answer = await self.get(
            "/v5/market/kline", category=self.feed, symbol=symbol, interval=seconds // 60, **query
        )
        if answer["retCode"]:
            raise NoCandles(f"error {answer['retCode']}: {answer.get('retMsg')}")
        return from_milliseconds(answer["result"]["list"])
