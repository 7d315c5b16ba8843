"""Quotes, changes of symbols, and what a connection must not mistake for a loss."""

import asyncio
import json
import ssl
import sys
import time

import pytest
from ccxt.async_support.base.ws.cache import ArrayCache

from tests.support.service import wait_until
from tests.support.venue_dialects import DIALECTS
from tests.support.venues import CCXT, KEYS, START_MS, expected, only, stamp_ms
from tickvol.core.batch import Kind, quote_columns
from tickvol.sources.venues import VENUES, ccxt_link, links, network, parse_sources
from tickvol.sources.venues.protocol import Interrupted, Quote, SymbolRefused

IN_SESSION_MS = START_MS - 4 * 3_600_000  # 13:13 in New York.


def parsed(parser, *messages):
    return [item for message in messages for item in parser.parse(json.dumps(message))]


@only(*VENUES)
def test_quotes_arrive_beside_trades_when_asked_for_with_no_gap_between(venue, running):
    symbol = venue.dialect.listed[0]
    with running(venue.spec(), venue.environ, quotes=True) as source:
        wait_until(lambda: venue.subscriptions.quoted == set(venue.dialect.listed))
        venue.say(venue.dialect().quote(symbol, IN_SESSION_MS, 2499.5, 2500.5))
        venue.trade(1)
        assert source.trades(1) == expected(venue, 1)
    quotes = source.records(Kind.QUOTE)
    assert (quote_columns(quotes)["bid"].tolist(), quote_columns(quotes)["ask"].tolist()) == (
        [2499.5],
        [2500.5],
    )
    assert venue.name == "binance" or quotes["ts_ns"][0] == IN_SESSION_MS * 10**6
    assert (source.gaps(), source.status.invalid, source.status.quotes) == ([], 0, 1)


def test_a_binance_quote_takes_the_venues_time_from_the_last_trade():
    dialect, began = DIALECTS["binance"](), time.time_ns()
    messages = dialect.trade("BTCUSDT", 1, START_MS, 2.0), dialect.quote("BTCUSDT", 0, 1.0, 2.0)
    trade, quote = parsed(VENUES["binance"](["BTCUSDT"], {}), *messages)
    assert 0 <= quote.ts_ns - trade.ts_ns <= time.time_ns() - began


def test_a_bybit_delta_changes_only_its_own_side():
    snapshot = DIALECTS["bybit"]().quote("BTCUSDT", START_MS, 1.0, 2.0)
    delta = snapshot | {"type": "delta", "data": {"s": "BTCUSDT", "b": [], "a": [["2.0", "0"], ["3.0", "1"]]}}
    quotes = parsed(VENUES["bybit"](["BTCUSDT"], {}), snapshot, delta)
    assert [(quote.bid, quote.ask) for quote in quotes] == [(1, 2), (1, 3)]


@pytest.mark.parametrize("name", ["alpaca", "massive"])
def test_a_stocks_quotes_after_the_close_are_left_out_as_its_trades_are(name):
    message = DIALECTS[name]().quote("MSFT", START_MS, 1.0, 2.0)
    assert not parsed(VENUES[name](["MSFT"], KEYS), message)
    assert parsed(VENUES[name](["MSFT"], KEYS | {"TICKVOL_KEEP_CONDITIONS": "extended-hours"}), message)


def test_symbols_change_on_the_open_connection_with_no_gap_for_those_kept(venue, running):
    first, second = venue.symbols
    with running(f"{venue.name}:{first}", venue.environ) as source:
        wait_until(lambda: venue.subscriptions.symbols)
        venue.trade(1)
        source.trades(1)
        source.follow(first, second, "NO-SUCH")
        venue.wait_for_subscriber()
        venue.trade(5, place=1)
        source.trades(2)
        source.follow(first)
        wait_until(lambda: venue.name == CCXT or venue.subscriptions.symbols == {venue.dialect.listed[0]})
        venue.trade(6, place=1)
        venue.trade(2)
        assert source.trades(3) == [*expected(venue, 1), *expected(venue, 5, place=1), *expected(venue, 2)]
        assert (source.gaps(), venue.connections, venue.subscriptions.quoted) == ([], 1, set())


@only("okx")
def test_a_source_whose_every_symbol_was_refused_tries_new_ones_at_once(venue, running, caplog):
    with running("okx:BTC-USF", venue.environ) as source:
        wait_until(lambda: "trying again in" in caplog.text)
        source.follow(*venue.symbols)
        venue.wait_for_subscriber(2)


def test_symbols_past_alpacas_limit_cost_only_themselves():
    parser = VENUES["alpaca"](["MSFT"], KEYS)
    parsed(parser, {"T": "success", "msg": "authenticated"}, {"T": "subscription", "trades": ["MSFT"]})
    parser.change(["MSFT", "IBM"])
    assert parsed(parser, {"T": "error", "code": 405, "msg": "limit"}) == [SymbolRefused("IBM", "limit")]


@only("bybit")
def test_a_silent_connection_that_answers_no_ping_is_a_gap(venue, running, monkeypatch):
    monkeypatch.setattr(links, "_PROBE_SECONDS", 0.05)
    with running(venue.spec(), venue.environ) as source:
        venue.wait_for_subscriber()
        source.pace(silence=0.3)
        venue.ignore_pings()
        venue.trade(1)
        source.trades(1)
        source.pace(silence=120.0)
        venue.wait_for_subscriber(2)
        venue.trade(2)
        source.trades(2)
        assert source.gaps() == [None]


@only("coinbase")
def test_a_heartbeat_with_no_trade_id_yet_is_no_gap(venue, running):
    with running(venue.spec(), venue.environ) as source:
        venue.wait_for_subscriber()
        venue.say(venue.dialect().heartbeat("BTC-USD", 0, stamp_ms(0)))
        venue.trade(7001)
        source.trades(1)
        assert (source.gaps(), source.status.missing) == ([], 0)


@pytest.mark.parametrize("key", ["BTC/USD", "elsewhere"])
def test_a_ccxt_exchange_that_answers_with_its_whole_cache_gives_each_trade_once(key):
    class WholeCache:
        def __init__(self):
            self.trades, self.sizes = {key: ArrayCache(20_000)}, []

        def market(self, symbol):
            return {"symbol": symbol}

        async def watch_trades(self, symbol):
            if len(self.sizes) == 200:
                raise Interrupted
            trade = {"id": None, "symbol": symbol, "timestamp": START_MS, "price": 1.0, "amount": 1.0}
            self.trades[key].append(trade)
            self.sizes.append(len(self.trades[key]))
            return self.trades[key]

    async def receive(news):
        received.extend(news)

    exchange, received = WholeCache(), []
    with pytest.raises(Interrupted):
        asyncio.run(ccxt_link._watch_trades(exchange, "BTC/USD", receive))
    assert len(received) == 200
    assert key == "elsewhere" or max(exchange.sizes) == 1


@pytest.mark.parametrize("has_best", [True, False])
def test_ccxt_quotes_come_from_the_best_prices_or_else_the_book(has_best):
    class Exchange:
        def __init__(self):
            self.has = {"watchBidsAsks": has_best}

        async def watch_bids_asks(self, symbols):
            return {symbols[0]: {"timestamp": START_MS, "bid": 1.0, "ask": 2.0}}

        async def watch_order_book(self, symbol):
            return {"timestamp": START_MS, "bids": [[1.0, 5], [0.5, 5]], "asks": [[2.0, 5], [3.0, 5]]}

    async def receive(news):
        raise Interrupted(news)

    with pytest.raises(Interrupted) as stopped:
        asyncio.run(ccxt_link._watch_quotes(Exchange(), "BTC/USD", receive))
    assert stopped.value.args[0] == [Quote("BTC/USD", START_MS * 10**6, 1.0, 2.0)]


def test_an_older_ccxt_is_kept_from_okxs_closed_port():
    class Exchange:
        def client(self, address):
            return address

    redirected = ccxt_link._redirected(Exchange, None, None)()
    assert redirected.client("wss://ws.okx.com:8443/ws/v5/public") == "wss://ws.okx.com/ws/v5/public"


def test_krakens_mixed_case_names_keep_their_spelling():
    [source] = parse_sources(["kraken:AAPLx/USD,Vx/usd,btc/usd,Eth/Eur"], {})
    assert source.symbols == ["AAPLx/USD", "Vx/USD", "BTC/USD", "ETH/EUR"]


def test_with_no_system_certificates_certifis_are_trusted(monkeypatch, tmp_path):
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "none"))
    monkeypatch.setenv("SSL_CERT_DIR", str(tmp_path))
    assert not ssl.create_default_context().get_ca_certs()
    assert len(network.trusted_certificates.__wrapped__().get_ca_certs()) > 50


@only("binance")
@pytest.mark.parametrize(("scheme", "cause"), [("socks5", "names a SOCKS proxy"), ("ftp", "does not hold")])
def test_a_proxy_that_cannot_be_used_is_explained(venue, running, caplog, monkeypatch, scheme, cause):
    monkeypatch.setitem(sys.modules, "socksio", None)
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setenv(
        "https_proxy", venue.environ["TICKVOL_BINANCE_URL"].replace("ws://", f"{scheme}://me:hidden@")
    )
    with running("binance:BTCUSDT", venue.environ, warm=3600):
        wait_until(lambda: caplog.text.count(cause) == 2)  # Once for the stream, and once for the candles.
    assert "Traceback" not in caplog.text and "hidden" not in caplog.text
