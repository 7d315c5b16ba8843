import asyncio
import contextlib
import dataclasses
import math
import socket
import threading
from urllib.parse import urlsplit

import numpy as np
import pytest

from tests.support.service import wait_until
from tests.support.venue_candles import Market
from tests.support.venue_dialects import DIALECTS
from tests.support.venues import MockVenue
from tickvol.core.batch import RECORD, Kind
from tickvol.sources.venues import Source, parse_sources, run_sources


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    """Fail, before any packet leaves, a test that would reach a real exchange."""
    strays = []

    def guard(owner, name, hosts_of):
        original = getattr(owner, name)

        def guarded(*arguments, **options):
            if foreign := set(hosts_of(*arguments)) - {"127.0.0.1"}:
                strays.extend(foreign)
                raise OSError(f"tests may not reach {foreign}")
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, guarded)

    def addresses(source, _):
        urls = source.link.url, getattr(source.link, "rest_url", source.link.url)
        return [urlsplit(url or "").hostname for url in urls]

    guard(Source, "run", addresses)
    guard(socket, "getaddrinfo", lambda host, *_: [host])
    guard(socket.socket, "connect", lambda _, address: [address[0]] if isinstance(address, tuple) else [])
    monkeypatch.setenv("no_proxy", "*")
    yield
    assert not strays


class RunningSource:
    """A source on a thread, with a brisk pace, and all that it has delivered."""

    def __init__(self, spec, environ, sink=None, *, quotes=False, warm=0, known=(), **pace):
        [self.source] = parse_sources([spec], environ, quotes=quotes)

        async def new_symbols(symbols):
            return set(symbols) - set(known)

        if warm:
            self.source.start_warm(warm, new_symbols)
        self.pace(**{"silence": 120.0, "retry": 0.01, "request": 0.0} | pace)
        self.status = self.source.status
        self.delivered = []
        self._before_storing = sink
        self._loop = asyncio.new_event_loop()
        self._task = self._loop.create_task(run_sources([self.source], self._store))
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join()
        left_running = asyncio.all_tasks(self._loop)
        self._loop.close()
        assert not left_running

    def pace(self, **changes):
        self.source.pace = dataclasses.replace(self.source.pace, **changes)

    def follow(self, *symbols):
        self._loop.call_soon_threadsafe(self.source.follow, symbols)

    def records(self, kind):
        return np.array([row for _, row in self.delivered if row["kind"] % 256 == kind], RECORD)

    def _run(self):
        with contextlib.suppress(asyncio.CancelledError):
            self._loop.run_until_complete(self._task)
        if ending := asyncio.all_tasks(self._loop):
            self._loop.run_until_complete(asyncio.wait(ending, timeout=30))

    async def _store(self, batch):
        if self._before_storing:
            await self._before_storing(batch)
        self.delivered += [(batch.symbols[row["symbol"]], row) for row in batch.records]

    def trades(self, count):
        """Symbol, time, price and size, once there are that many."""

        def found():
            return [(symbol, row) for symbol, row in self.delivered if row["kind"] == Kind.TRADE]

        wait_until(lambda: len(found()) >= count)
        return [(symbol, *row[["ts_ns", "price", "size"]].item()) for symbol, row in found()]

    def gaps(self):
        """How many trades each gap lacks, leaving out the one that comes before a symbol's first trade."""
        seen, gaps = set(), []
        for symbol, row in self.delivered:
            if row["kind"] == Kind.GAP and symbol in seen:
                gaps.append(None if math.isnan(row["size"]) else int(row["size"]))
            seen.add(symbol)
        return gaps


@pytest.fixture
def running():
    return RunningSource


@pytest.fixture(params=DIALECTS)
def venue(request):
    with MockVenue(request.param) as mock:
        yield mock


@pytest.fixture(scope="session")
def market():
    return Market()
