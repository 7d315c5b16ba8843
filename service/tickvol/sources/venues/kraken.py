"""Kraken spot, version 2."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar

from tickvol.sources.venues.candles import (
    DAY,
    HOUR,
    NoCandles,
    RestCandles,
)
from tickvol.sources.venues.protocol import (
    Interrupted,
    News,
    Notice,
    Pace,
    Quote,
    Subscribed,
    SymbolRefused,
    Trade,
    Venue,
    each,
    stamp,
)

_TRADES, _QUOTES, _LEAVING = 1, 2, 3  # The ids of the three kinds of request.
_BEST = {"channel": "ticker", "event_trigger": "bbo"}
_TOKENISED = re.compile(r"[A-Z0-9.]+x/")  # A tokenised share, such as AAPLx/USD.


class Kraken(Venue):
    url = "wss://ws.kraken.com/v2"
    example = "BTC/USD"
    pace = Pace(silence=10.0, retry=5.0, ping=30.0)
    ping: ClassVar[Any] = {"method": "ping"}

    @staticmethod
    def spell(symbol: str) -> str:
        """Keeps a name that mixes cases, such as AAPLx or Vx. Those like btc and Btc go into capitals."""
        names = symbol.split("/")
        return "/".join(
            name.upper() if name.islower() or (name.istitle() and name[2:]) else name for name in names
        )

    def subscribe(self, symbols: Sequence[str]) -> list[Any]:
        # The snapshot repeats the last 50 trades, which heals a short break.
        requests = [_request("subscribe", _TRADES, symbols, channel="trade", snapshot=True)]
        if self.quotes:
            requests.append(_request("subscribe", _QUOTES, symbols, **_BEST, snapshot=False))
        return requests

    def unsubscribe(self, symbols: Sequence[str]) -> list[Any]:
        channels = [{"channel": "trade"}, _BEST] if self.quotes else [{"channel": "trade"}]
        return [_request("unsubscribe", _LEAVING, symbols, **channel) for channel in channels]

    def _quote(self, row: Any) -> Iterator[News]:
        ts_ns = stamp(row["timestamp"]) if "timestamp" in row else self.clock()
        yield Quote(row["symbol"], ts_ns, row["bid"], row["ask"])

    def read(self, message: Any) -> Iterator[News]:
        if message.get("channel") == "trade":
            yield from each(message["data"], _trade)
        elif message.get("channel") == "ticker":
            yield from each(message["data"], self._quote)
        elif message.get("success") is False and message.get("req_id") in (_QUOTES, _LEAVING):
            action = "subscribe to quotes" if message["req_id"] == _QUOTES else "unsubscribe"
            yield Notice(f"could not {action} for {message.get('symbol')}: {message.get('error')}")
        elif message.get("success") is False:
            if message.get("symbol") not in self.symbols:
                raise Interrupted(str(message.get("error")))
            yield SymbolRefused(message["symbol"], str(message.get("error")))
        elif message.get("channel") == "heartbeat" or message.get("method") == "subscribe":
            yield Subscribed()


def _request(method: str, identity: int, symbols: Sequence[str], **parameters: Any) -> Any:
    return {"method": method, "params": parameters | {"symbol": list(symbols)}, "req_id": identity}


def _trade(row: Any) -> Iterator[News]:
    ts_ns = stamp(row["timestamp"])
    yield Trade(row["symbol"], ts_ns, float(row["price"]), float(row["qty"]), int(row["trade_id"]))


class KrakenCandles(RestCandles):
    url = "https://api.kraken.com"
    page = 720
    spacing = 1.0  # It allows about one request a second.
    # Only the latest 720 candles of each length can be had.
    lengths = ((60, 11 * HOUR), (300, 2 * DAY), (900, 7 * DAY), (HOUR, 29 * DAY))

    async def rows(self, symbol: str, seconds: int, start: int, end: int) -> Iterable[Sequence[Any]]:
        kind = {"asset_class": "tokenized_asset"} if _TOKENISED.match(symbol) else {}
        answer = await self.get(
            "/0/public/OHLC", pair=symbol, interval=seconds // 60, since=start - seconds, **kind
        )
        if answer["error"]:
            raise NoCandles(", ".join(answer["error"]))
        [rows] = (rows for name, rows in answer["result"].items() if name != "last")
        return [(*row[:5], row[6]) for row in rows[:-1]]  # The last is still open.
