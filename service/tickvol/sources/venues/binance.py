"""Binance spot. It acknowledges any symbol, so a mistyped one shows only as silence."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from tickvol.sources.venues.candles import (
    RestCandles,
    from_milliseconds,
)
from tickvol.sources.venues.protocol import (
    Interrupted,
    News,
    Pace,
    Quote,
    Subscribed,
    SymbolRefused,
    Trade,
    Venue,
    stamp,
)

_STREAMS_A_REQUEST = 128


class Binance(Venue):
    url = "wss://data-stream.binance.vision/ws"
    other_hosts = ("stream.binance.com",)
    example = "BTCUSDT"
    pace = Pace(request=0.35)  # Five messages a second are allowed, pings and pongs among them.
    max_symbols = 1024

    def __init__(self, symbols: Sequence[str], environ: Mapping[str, str]) -> None:
        super().__init__(symbols, environ)
        self._requests = 0  # sent so far
        self._added: dict[
            int, Sequence[str]
        ] = {}  # by id, the symbols of unanswered requests after the opening

    def subscribe(self, symbols: Sequence[str]) -> list[Any]:
        return list(self._ask("SUBSCRIBE", symbols, later=self._requests > 0))

    def unsubscribe(self, symbols: Sequence[str]) -> list[Any]:
        return list(self._ask("UNSUBSCRIBE", symbols, later=False))

    def _ask(self, method: str, symbols: Sequence[str], *, later: bool) -> Iterator[Any]:
        kinds = ("trade", "bookTicker") if self.quotes else ("trade",)
        step = _STREAMS_A_REQUEST // len(kinds)
        for start in range(0, len(symbols), step):
            some = symbols[start : start + step]
            self._requests += 1
            if later:
                self._added[self._requests] = some
            streams = [f"{symbol.lower()}@{kind}" for symbol in some for kind in kinds]
            yield {"method": method, "params": streams, "id": self._requests}

    def read(self, message: Any) -> Iterator[News]:
        event = message.get("data") or message.get("error") or message
        if event.get("e") == "trade":
            ts_ns = stamp(event["T"])
            yield Trade(event["s"], ts_ns, float(event["p"]), float(event["q"]), int(event["t"]))
            self.set_clock(ts_ns)
        elif "u" in event and "B" in event:  # The spot market's best bid and offer has no type and no stamp.
            yield Quote(
                event["s"], stamp(event["T"]) if "T" in event else self.clock(), event["b"], event["a"]
            )
        elif event.get("e") == "serverShutdown":
            raise Interrupted("the venue's server is shutting down")
        elif "code" in event:
            reason = f"error {event['code']}: {event.get('msg')}"
            if not (added := self._added.pop(message.get("id"), None)):
                raise Interrupted(reason)
            yield from (SymbolRefused(symbol, reason) for symbol in added)
        elif "result" in event:
            self._added.pop(message.get("id"), None)
            yield Subscribed()


class BinanceCandles(RestCandles):
    url = "https://data-api.binance.vision"
    page = 1_000
    spacing = 0.1  # A request weighs 2, of 6,000 a minute.

    async def rows(self, symbol: str, seconds: int, start: int, end: int) -> Iterable[Sequence[Any]]:
        query: dict[str, Any] = {"startTime": start * 1000, "endTime": end * 1000 - 1, "limit": self.page}
        rows = await self.get("/api/v3/klines", symbol=symbol, interval=f"{seconds // 60}m", **query)
        return from_milliseconds(rows)
