"""Live trades and quotes from exchanges: a small parser for each, over one connection loop."""

import asyncio
import functools
import os
import re
from collections.abc import Iterable, Mapping
from urllib.parse import urlsplit

from tickvol.core.batch import symbol_fault
from tickvol.errors import TickvolError
from tickvol.sources.venues.alpaca import Alpaca, AlpacaCandles
from tickvol.sources.venues.binance import Binance, BinanceCandles
from tickvol.sources.venues.bybit import Bybit, BybitCandles
from tickvol.sources.venues.candles import RestCandles
from tickvol.sources.venues.ccxt_link import CcxtLink
from tickvol.sources.venues.coinbase import Coinbase, CoinbaseCandles
from tickvol.sources.venues.kraken import Kraken, KrakenCandles
from tickvol.sources.venues.links import SocketLink
from tickvol.sources.venues.massive import Massive, MassiveCandles
from tickvol.sources.venues.network import address_from, rest_address
from tickvol.sources.venues.okx import Okx, OkxCandles
from tickvol.sources.venues.protocol import Pace, Venue
from tickvol.sources.venues.source import Sink, Source
from tickvol.sources.venues.status import SourceStatus

__all__ = ["VENUES", "Source", "SourceStatus", "parse_sources", "run_sources", "spelt_symbols"]

VENUES: dict[str, type[Venue]] = {
    "alpaca": Alpaca,
    "binance": Binance,
    "bybit": Bybit,
    "coinbase": Coinbase,
    "kraken": Kraken,
    "massive": Massive,
    "okx": Okx,
}
_CANDLES: dict[str, type[RestCandles]] = {
    "alpaca": AlpacaCandles,
    "binance": BinanceCandles,
    "bybit": BybitCandles,
    "coinbase": CoinbaseCandles,
    "kraken": KrakenCandles,
    "massive": MassiveCandles,
    "okx": OkxCandles,
}
_NOT_IN_A_SYMBOL = re.compile(r"://|[@\s]|^\W*$")  # An address, a stream's name, or a step in a path.


def parse_sources(
    specs: Iterable[str], environ: Mapping[str, str] = os.environ, *, quotes: bool = False
) -> list[Source]:
    """One source for each venue in specs such as `binance:BTCUSDT,ETHUSDT`. Nothing connects yet."""
    wanted: dict[str, dict[str, None]] = {}
    for spec in specs:
        name, symbols = _split(spec)
        wanted.setdefault(name, {}).update(dict.fromkeys(symbols))
    return [_source(name, list(symbols), environ, quotes) for name, symbols in wanted.items()]


def spelt_symbols(name: str, symbols: Iterable[str], *, quotes: bool) -> list[str]:
    """Returns the symbols as that source spells them, each once. Raises TickvolError for a bad list."""
    spell = VENUES[name].spell if name in VENUES else str
    spelt = list(dict.fromkeys(spell(symbol.strip().removeprefix(f"{name}:")) for symbol in symbols))
    for symbol in spelt:
        fault = symbol_fault(f"{name}:{symbol}")
        if fault or _NOT_IN_A_SYMBOL.search(symbol):
            raise TickvolError(f"{symbol[:70]!r}: {fault or 'this is not a symbol'}")
    _check_count(name, len(spelt), quotes)
    return spelt


def _check_count(name: str, count: int, quotes: bool) -> None:
    if name in VENUES and (most := (VENUES[name].max_symbols or 0) // (2 if quotes else 1)) and count > most:
        raise TickvolError(
            f"source {name} takes at most {most} symbols{' with quotes' * quotes}, not {count}"
        )


async def run_sources(sources: Iterable[Source], sink: Sink) -> None:
    """Pass the sources' trades and gaps to the sink until cancelled."""
    async with asyncio.TaskGroup() as tasks:
        for source in sources:
            tasks.create_task(source.run(sink))
        await asyncio.Future()


def _split(spec: str) -> tuple[str, list[str]]:
    name, _, rest = spec.partition(":")
    name = name.strip().lower()
    if name == "ccxt":
        exchange, _, rest = rest.partition(":")
        name, example, spell = f"ccxt:{exchange.strip().lower()}", "ccxt:bitstamp:BTC/USD", str
    elif name in VENUES:
        example, spell = f"{name}:{VENUES[name].example}", VENUES[name].spell  # type: ignore[assignment]
    else:
        choices = ", ".join(VENUES)
        raise TickvolError(f"source {spec!r}: no venue is named {name!r}; use {choices} or ccxt:EXCHANGE")
    symbols = [spell(symbol.strip()) for symbol in rest.split(",") if symbol.strip()]
    if not symbols:
        raise TickvolError(f"source {spec!r} names no symbol: write it like {example}")
    for symbol in symbols:
        if fault := symbol_fault(f"{name}:{symbol}"):
            raise TickvolError(f"source {spec!r}: {fault}")
    return name, symbols


def _source(name: str, symbols: list[str], environ: Mapping[str, str], quotes: bool) -> Source:
    if name not in VENUES:
        link = CcxtLink(name.removeprefix("ccxt:"), environ)
        link.quotes = quotes
        return Source(name, symbols, link, Pace(silence=60.0, retry=5.0))
    venue = VENUES[name]
    if unset := [key for key in venue.keys if not environ.get(key, "").strip()]:
        raise TickvolError(f"source {name} needs its key: set {' and '.join(unset)}")
    _check_count(name, len(symbols), quotes)
    prefix, default = f"TICKVOL_{name.upper()}", urlsplit(venue.url)
    url = urlsplit(address_from(environ, f"{prefix}_URL", ("ws", "wss")) or venue.url)
    stream = SocketLink(venue, url._replace(path=url.path or default.path).geturl(), environ)
    stream.quotes = quotes
    # The venue's own candles are asked for only when the stream is the venue's own.
    elsewhere = None if url.hostname in (default.hostname, *venue.other_hosts) else stream.url
    stream.rest_url = rest_address(environ, prefix, elsewhere) or _CANDLES[name].url
    stream.candles = functools.partial(_CANDLES[name], stream.rest_url, stream.url, environ)
    return Source(name, symbols, stream, venue.pace)
