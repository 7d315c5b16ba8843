"""Live trades from exchanges: a small parser for each, over one connection loop."""

import asyncio
import os
from collections.abc import Iterable, Mapping
from urllib.parse import urlsplit

from tickvol.core.batch import symbol_fault
from tickvol.errors import TickvolError
from tickvol.sources.venues.alpaca import Alpaca
from tickvol.sources.venues.binance import Binance
from tickvol.sources.venues.bybit import Bybit
from tickvol.sources.venues.ccxt_link import CcxtLink
from tickvol.sources.venues.coinbase import Coinbase
from tickvol.sources.venues.kraken import Kraken
from tickvol.sources.venues.links import SocketLink, address_from
from tickvol.sources.venues.massive import Massive
from tickvol.sources.venues.okx import Okx
from tickvol.sources.venues.protocol import Pace, Venue
from tickvol.sources.venues.source import Sink, Source
from tickvol.sources.venues.status import SourceStatus

__all__ = ["VENUES", "Source", "SourceStatus", "parse_sources", "run_sources"]

VENUES: dict[str, type[Venue]] = {
    "alpaca": Alpaca,
    "binance": Binance,
    "bybit": Bybit,
    "coinbase": Coinbase,
    "kraken": Kraken,
    "massive": Massive,
    "okx": Okx,
}


def parse_sources(specs: Iterable[str], environ: Mapping[str, str] = os.environ) -> list[Source]:
    """One source for each venue in specs such as `binance:BTCUSDT,ETHUSDT`. Nothing connects yet."""
    wanted: dict[str, dict[str, None]] = {}
    for spec in specs:
        name, symbols = _split(spec)
        wanted.setdefault(name, {}).update(dict.fromkeys(symbols))
    return [_source(name, list(symbols), environ) for name, symbols in wanted.items()]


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


def _source(name: str, symbols: list[str], environ: Mapping[str, str]) -> Source:
    if name not in VENUES:
        link = CcxtLink(name.removeprefix("ccxt:"), environ)
        return Source(name, symbols, link, Pace(silence=60.0, retry=5.0))
    venue = VENUES[name]
    if unset := [key for key in venue.keys if not environ.get(key, "").strip()]:
        raise TickvolError(f"source {name} needs its key: set {' and '.join(unset)}")
    if venue.max_symbols and len(symbols) > venue.max_symbols:
        raise TickvolError(f"source {name} takes at most {venue.max_symbols} symbols, not {len(symbols)}")
    venue(symbols, environ)  # A parser checks its own settings.
    url = urlsplit(address_from(environ, f"TICKVOL_{name.upper()}_URL", ("ws", "wss")) or venue.url)
    url = url._replace(path=url.path or urlsplit(venue.url).path)
    return Source(name, symbols, SocketLink(venue, url.geturl(), environ), venue.pace)
