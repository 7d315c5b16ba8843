"""Any other exchange that the optional ccxt package can stream."""

import asyncio
import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import Any
from urllib.parse import urlsplit

from tickvol.errors import TickvolError
from tickvol.sources.venues.candles import Candles, NoCandles, from_milliseconds
from tickvol.sources.venues.links import Receiver
from tickvol.sources.venues.network import address_from, rest_address
from tickvol.sources.venues.protocol import (
    Interrupted,
    News,
    Notice,
    Pace,
    Quote,
    Refused,
    SymbolRefused,
    Trade,
    each,
    in_time_order,
    stamp,
)

_UNREAD_TRADES = 20_000  # ccxt silently drops the oldest trades past this many, by default 1,000.
_PONG_GRACE_MS = 5_000  # Chosen: how overdue a pong may be on a connection that works.


class CcxtLink:
    def __init__(self, exchange: str, environ: Mapping[str, str]) -> None:
        try:
            import ccxt.pro
        except ImportError:
            raise TickvolError("ccxt sources need the ccxt extra: pip install 'tickvol[ccxt]'") from None
        if exchange not in ccxt.pro.exchanges:
            raise TickvolError(
                f"ccxt streams no exchange named {exchange!r}{_hint(exchange, ccxt.pro.exchanges)}"
            )
        prefix = f"TICKVOL_CCXT_{exchange.upper()}"
        self.url = address_from(environ, f"{prefix}_URL", ("ws", "wss"))
        self.rest_url = rest_address(environ, prefix, self.url)
        self.quotes = False
        self._exchange = _redirected(getattr(ccxt.pro, exchange), self.url, self.rest_url)
        # These belong to the latest connection.
        self._connection: Any = None
        self._symbols: Sequence[str] = ()
        self._changed = asyncio.Event()

    def follow(self, symbols: Sequence[str]) -> None:
        self._symbols = symbols
        self._changed.set()

    async def answers(self) -> bool:
        clients = list(self._connection.clients.values()) if self._connection else []
        now_ms = time.time() * 1000
        return bool(clients) and all(
            now_ms - (client.lastPong or client.connectionEstablished or 0)
            < client.keepAlive + _PONG_GRACE_MS
            for client in clients
        )

    def candles(self) -> Candles:
        return _CcxtCandles(self._exchange({"timeout_on_exit": 0}))

    async def __call__(self, symbols: Sequence[str], pace: Pace, receive: Receiver) -> None:
        import ccxt

        exchange = self._exchange({"timeout_on_exit": 0, "options": {"tradesLimit": _UNREAD_TRADES}})
        self._connection, self._symbols = exchange, symbols
        try:
            await exchange.load_markets()
            await self._watch(exchange, receive)
        except (ccxt.AuthenticationError, ccxt.NotSupported, ccxt.DDoSProtection) as error:
            raise Refused(f"{type(error).__name__}: {error!s:.300}") from None
        except ccxt.BaseError as error:
            raise Interrupted(f"{type(error).__name__}: {error!s:.300}") from None
        except asyncio.CancelledError:
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            raise Interrupted("the connection closed") from None  # ccxt cancels what waits on a lost socket.
        finally:
            await exchange.close()

    async def _watch(self, exchange: Any, receive: Receiver) -> None:
        """Keeps a task for each stream of each symbol, until one fails."""
        streams = (_watch_trades, _watch_quotes) if self.quotes else (_watch_trades,)
        watchers: dict[tuple[str, Any], asyncio.Task[Any]] = {}
        tasks: set[asyncio.Task[Any]] = set()  # All that have not been seen to end.
        changed = None
        try:
            while True:
                if changed is None or changed.done():
                    self._changed.clear()
                    changed = asyncio.create_task(self._changed.wait())
                    wanted = [(symbol, watch) for symbol in self._symbols for watch in streams]
                    for key in watchers.keys() - set(wanted):
                        watchers.pop(key).cancel()
                    for symbol, watch in wanted:
                        if (symbol, watch) not in watchers:
                            watchers[symbol, watch] = asyncio.create_task(watch(exchange, symbol, receive))
                            tasks.add(watchers[symbol, watch])
                    tasks.add(changed)
                done, tasks = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                ended = [key for key, task in watchers.items() if task in done]
                await asyncio.gather(*map(watchers.pop, ended))
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


async def _watch_trades(exchange: Any, symbol: str, receive: Receiver) -> None:
    import ccxt

    def read(trade: Any) -> Iterator[News]:
        identity = None if trade["id"] is None else str(trade["id"])
        yield Trade(symbol, stamp(trade["timestamp"]), float(trade["price"]), trade["amount"], identity)

    # Some exchanges answer with every cached trade, and give no ids. Emptying the cache after each answer
    # leaves only new ones in the next. Any that are cached elsewhere come back as the same objects.
    previous: dict[int, Any] = {}
    try:
        unified = exchange.market(symbol)["symbol"]
        while True:
            trades = list(await exchange.watch_trades(symbol))
            if cache := exchange.trades.get(unified):
                cache.clear()
            fresh = [trade for trade in trades if id(trade) not in previous]
            previous = {id(trade): trade for trade in trades}
            await receive(in_time_order(each(fresh, read)))
    except ccxt.BadSymbol:
        await receive([SymbolRefused(symbol, f"no such market{_hint(symbol.upper(), exchange.symbols)}")])


async def _watch_quotes(exchange: Any, symbol: str, receive: Receiver) -> None:
    import ccxt

    def read(best: Any) -> Iterator[News]:
        ts_ns = stamp(best["timestamp"]) if best["timestamp"] else time.time_ns()
        if "bids" in best:
            bid, ask = (best[side][0][0] if best[side] else math.nan for side in ("bids", "asks"))
            yield Quote(symbol, ts_ns, bid, ask)
        else:
            yield Quote(symbol, ts_ns, best["bid"], best["ask"])

    try:
        while True:
            if exchange.has.get("watchBidsAsks"):
                rows = list((await exchange.watch_bids_asks([symbol])).values())
            else:
                rows = [await exchange.watch_order_book(symbol)]
            await receive(list(each(rows, read)))
    except ccxt.ExchangeError as error:  # Faults of the network are of another class, and end the connection.
        await receive([Notice(f"no quotes for {symbol}: {type(error).__name__}: {error!s:.200}")])


class _CcxtCandles(Candles):
    """ccxt keeps to each exchange's rate limit by itself."""

    page = 300
    short_pages = True

    def __init__(self, exchange: Any) -> None:
        self._exchange = exchange
        self._names = {60: "1m", 300: "5m"}

    async def rows(self, symbol: str, seconds: int, start: int, end: int) -> Iterable[Sequence[Any]]:
        import ccxt

        exchange, name = self._exchange, self._names[seconds]
        if not exchange.has.get("fetchOHLCV") or name not in (exchange.timeframes or ()):
            raise NoCandles(f"ccxt has no {name} candles for this exchange")
        try:
            rows = await exchange.fetch_ohlcv(symbol, name, start * 1000, (end - start) // seconds)
        except ccxt.BaseError as error:
            raise NoCandles(f"{type(error).__name__}: {error!s:.300}") from None
        return from_milliseconds(rows)

    async def close(self) -> None:
        await self._exchange.close()


def _hint(word: str, choices: Sequence[str]) -> str:
    return "".join(f" (did you mean {match}?)" for match in get_close_matches(word, choices, 1))


def _redirected(exchange: Any, url: str | None, rest_url: str | None) -> Any:
    """The exchange's class, changed at the two points through which ccxt reaches any address."""

    class Redirected(exchange):
        def client(self, address: str) -> Any:
            # ccxt before 4.5.87 dials a port that OKX has closed.
            return super().client(_moved(address.replace(".okx.com:8443/", ".okx.com/"), url))

        async def fetch(self, address: str, *arguments: Any, **options: Any) -> Any:
            return await super().fetch(_moved(address, rest_url), *arguments, **options)

    return Redirected


def _moved(address: str, target: str | None) -> str:
    """The address's path and query, on the target's host."""
    if not target:
        return address
    host = urlsplit(target)
    return urlsplit(address)._replace(scheme=host.scheme, netloc=host.netloc).geturl()
