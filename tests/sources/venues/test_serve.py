"""Every venue at once, from its mock through `tickvol serve` to REST and metrics."""

import contextlib
import re
import sys
import time
from urllib.parse import quote

import pytest

from tests.support.service import Service, wait_until
from tests.support.stores import RedisServer
from tests.support.venue_candles import VOL
from tests.support.venue_dialects import DIALECTS
from tests.support.venues import MockVenue, price
from tickvol.client import Client

# The real command, except that it refuses any address but loopback, and that neither a slow machine
# nor a venue's limit on reconnecting affects the test.
LAUNCHER = """
import sys
from tickvol.cli import main
from tickvol.sources.venues.protocol import Pace
from tickvol.sources.venues.source import Source

def checked(self, name, symbols, link, pace, original=Source.__init__):
    assert link.url.startswith("ws://127.0.0.1:")
    assert getattr(link, "rest_url", "http://127.0.0.1:").startswith("http://127.0.0.1:")
    original(self, name, symbols, link, Pace(silence=600, retry=0.05, pong=600))

Source.__init__ = checked
sys.exit(main())
"""


class MockFedService(Service):
    program = (sys.executable, "-c", LAUNCHER)


def metric(service, name, source):
    found = re.search(rf'^tickvol_{name}{{source="{source}"}} (\S+)', service.http.get("/metrics").text, re.M)
    return found and float(found[1])


def test_every_venue_feeds_the_service_through_repeats_skips_and_drops(tmp_path):
    with contextlib.ExitStack() as stack:
        venues = [stack.enter_context(MockVenue(name)) for name in DIALECTS]
        flags = [part for venue in venues for part in ("--source", venue.spec())]
        environ = {name: value for venue in venues for name, value in venue.environ.items()}
        service = stack.enter_context(MockFedService(tmp_path, *flags, env=environ))
        symbols = {venue: f"{venue.name}:{venue.symbols[0]}" for venue in venues}

        for venue in venues:
            venue.wait_for_subscriber()
            venue.trade(*range(1, 41), 39, 40, *range(43, 61))
        next_connection = {venue: venue.connections + 1 for venue in venues}
        for venue in venues:
            service.wait_for_ticks(symbols[venue], 58)
            venue.drop()
        for venue in venues:
            venue.wait_for_subscriber(next_connection[venue])
            venue.trade(60, *range(64, 101))

        for venue, symbol in symbols.items():
            service.wait_for_ticks(symbol, 95)
            report = service.get(f"/v1/instruments/{quote(symbol)}")
            assert (report["ticks"], report["late"], report["duplicates"]) == (95, 0, 0), symbol
            messages = service.get(f"/v1/history/{quote(symbol)}")["messages"]
            gaps = [message.get("missing") for message in messages if message.get("kind") == "gap"]
            assert gaps == ([2, 3] if venue.dialect.numbered else [None]), symbol
            assert service.get(f"/v1/vol/{quote(symbol)}")["price"] in map(price, range(5))
            assert f"{symbol}: starting cold" in service.log()
            wait_until(lambda name=venue.name: metric(service, "source_trades_total", name) == 95)
            wait_until(lambda name=venue.name: metric(service, "source_up", name) == 1)
            assert metric(service, "source_duplicates_total", venue.name) == 3

        assert service.stop() == 0
        assert "Traceback" not in service.log()


def test_a_fresh_service_is_live_from_each_venues_candles(tmp_path, market):
    with contextlib.ExitStack() as stack:
        venues = [stack.enter_context(MockVenue(name)) for name in DIALECTS]
        flags, environ = (
            [],
            {"TICKVOL_KEEP_CONDITIONS": "extended-hours"},
        )  # The simulated market never closes.
        for venue in venues:
            venue.market = market
            flags += ["--source", f"{venue.name}:{venue.symbols[0]}"]
            environ |= venue.environ
        service = stack.enter_context(MockFedService(tmp_path, *flags, env=environ))
        ready = time.monotonic()
        for venue in venues:
            wait_until(lambda venue=venue: venue.subscriptions.symbols)
            now = time.time()
            venue.say(
                venue.dialect().trade(
                    venue.dialect.listed[0], 1, int(now * 1000), round(market.price(now), 2)
                )
            )

        for venue in venues:
            symbol = quote(f"{venue.name}:{venue.symbols[0]}")
            wait_until(lambda symbol=symbol: service.http.get(f"/v1/vol/{symbol}").json().get("vol_30d"))
            service.wait_for_ticks(f"{venue.name}:{venue.symbols[0]}", 2_000)
            estimate, report = service.get(f"/v1/vol/{symbol}"), service.get(f"/v1/instruments/{symbol}")
            print(
                venue.name, time.monotonic() - ready, estimate["status"], estimate["vol"], estimate["vol_30d"]
            )
            assert estimate["status"] != "warming", symbol
            assert estimate["vol"] == pytest.approx(VOL, rel=0.3), symbol
            assert estimate["vol_30d"] == pytest.approx(VOL, rel=0.1), symbol
            assert (report["late"], report["duplicates"], report["outliers"]) == (0, 0, 0), symbol
        assert "starting cold" not in service.log()


def test_symbols_set_through_another_process_last_until_the_flag_changes(tmp_path):
    with (
        MockVenue("bybit") as venue,
        RedisServer(tmp_path / "store") as store,
        Service(tmp_path, redis=store.url, partitions=1) as service,
    ):

        def serving(symbols):
            flags = ("--role", "source", "--source", f"bybit:{symbols}")
            return MockFedService(tmp_path, *flags, env=venue.environ, redis=store.url)

        def follows(connection, *symbols):
            wait_until(lambda: (venue.connections, venue.subscriptions.symbols) == (connection, set(symbols)))

        with serving("BTCUSDT"), Client(service.url) as client:
            follows(1, "BTCUSDT")
            venue.trade(1)
            assert client.set_source("bybit", ["btcusdt", "bybit:ETHUSDT"]) == ["BTCUSDT", "ETHUSDT"]
            follows(1, "BTCUSDT", "ETHUSDT")
            venue.trade(2, place=1)
            service.wait_for_ticks("bybit:ETHUSDT", 1)
            for name, body, status in [
                ("okx", {"symbols": ["BTC-USDT"]}, 404),
                ("bybit", {"symbols": ["A"], "url": "ws://127.0.0.1:9"}, 422),
                ("bybit", {"symbols": ["ws://127.0.0.1:9"]}, 422),
                ("bybit", {"symbols": "BTCUSDT"}, 422),
                ("bybit", {"symbols": [""]}, 422),
                ("bybit", {"symbols": [f"S{number}" for number in range(601)]}, 422),
            ]:
                assert service.http.put(f"/v1/sources/{name}", json=body).status_code == status, body
            answer = service.http.put("/v1/sources/bybit", json={"symbols": ["ETHUSDT"]})
            assert answer.json() == {"venue": "bybit", "symbols": ["ETHUSDT"], "applied": True}
            follows(1, "ETHUSDT")
        venue.candle_requests.clear()
        with serving("BTCUSDT"):
            follows(2, "ETHUSDT")
            venue.trade(3, place=1)
            service.wait_for_ticks("bybit:ETHUSDT", 2)
            assert not venue.candle_requests
        with serving("BTCUSDT,ETHUSDT") as source:
            follows(3, "BTCUSDT", "ETHUSDT")
            assert "--source has changed" in source.log()
