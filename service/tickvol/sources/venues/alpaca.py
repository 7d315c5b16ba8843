"""Alpaca's US stocks, version 2. The address picks the feed: iex, sip or delayed_sip."""

import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import quote

from tickvol.core.spans import SECOND
from tickvol.sources.venues.candles import (
    rfc_3339,
)
from tickvol.sources.venues.conditions import kept_conditions
from tickvol.sources.venues.protocol import (
    Filtered,
    Interrupted,
    News,
    Quote,
    Refused,
    Send,
    Subscribed,
    SymbolRefused,
    Trade,
    Venue,
    stamp,
)
from tickvol.sources.venues.stocks import Hours, StockCandles

_LASTING_ERRORS = {
    402: "the keys in APCA_API_KEY_ID and APCA_API_SECRET_KEY were not accepted",
    405: "the plan allows fewer symbols",
    408: "the account may not use this stream",
    409: "the plan does not include this feed",
}
_BAD_SYNTAX, _ALREADY_AUTHENTICATED, _SYMBOL_LIMIT = 400, 403, 405
_DELAY_SECONDS = 900  # Of the feed delayed_sip, whose plan may not ask for later bars.


class Alpaca(Venue):
    url = "wss://stream.data.alpaca.markets/v2/iex"
    example = "SPY"
    keys = ("APCA_API_KEY_ID", "APCA_API_SECRET_KEY")

    def __init__(self, symbols: Sequence[str], environ: Mapping[str, str]) -> None:
        super().__init__(symbols, environ)
        self._key, self._secret = (environ[name].strip() for name in self.keys)
        self._kept = kept_conditions(environ).letters
        self._hours = Hours(environ)
        self._unanswered: deque[Sequence[str]] = deque()  # the symbols that each request would add
        self._subscribed = False

    def subscribe(self, symbols: Sequence[str]) -> list[Any]:
        self._unanswered.append(list(symbols))
        return [self._request("subscribe", symbols)]

    def unsubscribe(self, symbols: Sequence[str]) -> list[Any]:
        self._unanswered.append(())
        return [self._request("unsubscribe", symbols)]

    def _request(self, action: str, symbols: Sequence[str]) -> Any:
        return {"action": action, "trades": list(symbols)} | (
            {"quotes": list(symbols)} if self.quotes else {}
        )

    def read(self, message: Any) -> Iterator[News]:
        match message.get("T"), message.get("msg"):
            case "t", _:
                yield self._trade(message)
            case "q", _:
                if self._hours.include((ts_ns := stamp(message["t"])) // SECOND):
                    yield Quote(message["S"], ts_ns, message.get("bp"), message.get("ap"))
            case "success", "connected":
                yield Send([{"action": "auth", "key": self._key, "secret": self._secret}])
            case "success", "authenticated":
                self.ready = True
                yield Send(self.opening())
            case "subscription", _:
                yield Subscribed()
                self._subscribed = True
                for symbol in self._unanswered.popleft() if self._unanswered else self.symbols:
                    if symbol not in message["trades"]:
                        yield SymbolRefused(symbol, "it was left out of the subscription")
            case "error", text if (
                self._subscribed and self._unanswered and message.get("code") in (_BAD_SYNTAX, _SYMBOL_LIMIT)
            ):  # The earlier subscriptions stand.
                yield from (SymbolRefused(symbol, str(text)) for symbol in self._unanswered.popleft())
            case "error", text if message.get("code") == _BAD_SYNTAX:
                raise Refused(f"{text}: one of these symbols is not well formed: {', '.join(self.symbols)}")
            case "error", text if (code := message.get("code")) != _ALREADY_AUTHENTICATED:
                if code not in _LASTING_ERRORS:
                    raise Interrupted(f"error {code}: {text}")
                raise Refused(f"{_LASTING_ERRORS[code]} (error {code}: {text})")

    def _trade(self, row: Any) -> News:
        conditions = set(row.get("c") or ())
        if row.get("z") == "C":
            conditions.discard("B")  # "Bunched" on this tape, and "average price" on the others.
        if not conditions <= self._kept:
            return Filtered(row["S"])
        identity = f"{row.get('x')}:{row.get('i')}:{row['t']}"
        return Trade(row["S"], stamp(row["t"]), float(row["p"]), float(row["s"]), identity)


class AlpacaCandles(StockCandles):
    url = "https://data.alpaca.markets"
    spacing = 0.4  # The free plan allows 200 requests a minute.

    def __init__(self, url: str, stream: str, environ: Mapping[str, str]) -> None:
        super().__init__(url, stream, environ)
        key, secret = (environ[name].strip() for name in Alpaca.keys)
        self.headers = {"APCA-API-KEY-ID": key, "APCA-API-SECRET-KEY": secret}

    async def rows(self, symbol: str, seconds: int, start: int, end: int) -> Iterable[Sequence[Any]]:
        feed = self.feed.removeprefix("delayed_")
        if feed != self.feed:
            end = min(end, (int(time.time()) - _DELAY_SECONDS) // seconds * seconds)
        if end <= start:
            return []
        query: dict[str, Any] = {"start": rfc_3339(start), "end": rfc_3339(end - 1), "limit": self.page}
        path = f"/v2/stocks/{quote(symbol, safe='')}/bars"
        answer = await self.get(path, timeframe=f"{seconds // 60}Min", feed=feed, adjustment="split", **query)
        return [(stamp(bar["t"]) // SECOND, *(bar[name] for name in "ohlcv")) for bar in answer["bars"] or ()]
