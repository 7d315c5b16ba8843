"""Candles ahead of a new symbol's ticks, from a mock of each exchange."""

import itertools
import threading
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.support.service import wait_until
from tests.support.venues import KEYS, expected, only
from tickvol.core.batch import Kind, bar_columns
from tickvol.sources.venues import parse_sources, warm_start
from tickvol.sources.venues.alpaca import AlpacaCandles
from tickvol.sources.venues.candles import DAY, HOUR
from tickvol.sources.venues.kraken import KrakenCandles

ALL_HOURS = {"TICKVOL_KEEP_CONDITIONS": "extended-hours"}


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr(KrakenCandles, "spacing", 0.01)
    monkeypatch.setattr(AlpacaCandles, "spacing", 0.01)


def trade_at(venue, number, seconds, place=0):
    venue.say(venue.dialect().trade(venue.dialect.listed[place], number, int(seconds * 1000), 2500.0))


def one_symbol(venue):
    return f"{venue.name}:{venue.symbols[0]}"


def test_closed_candles_come_first_with_no_hole_and_then_every_trade_that_waited(venue, running, market):
    traded = threading.Event()
    venue.market, venue.on_candles = market, lambda _: not traded.wait(30)
    with running(one_symbol(venue), venue.environ | ALL_HOURS, warm=DAY) as source:
        wait_until(lambda: venue.subscriptions.symbols)
        first = time.time() - 200  # As a snapshot or a delayed feed would give.
        for number in range(1, 4):
            trade_at(venue, number, first + number - 1)
        wait_until(lambda: source.status.trades == 3)
        assert not source.delivered
        traded.set()
        source.trades(3)
    bars = source.records(Kind.BAR)
    assert [row["kind"] % 256 for _, row in source.delivered] == [Kind.BAR] * len(bars) + [Kind.TRADE] * 3
    columns, ends = bar_columns(bars), bars["ts_ns"] // 10**9
    starts = ends - columns["seconds"]
    assert (starts[1:] == ends[:-1]).all()
    assert ends[-1] == first // 60 * 60
    assert abs(starts[0] - (time.time() - DAY)) < HOUR
    truth = [market.candle(int(start), int(end - start)) for start, end in zip(starts, ends, strict=True)]
    sent = np.column_stack([columns[name] for name in ("open", "high", "low", "close", "volume")])
    np.testing.assert_allclose(sent, truth, rtol=1e-8)


@only("binance")
def test_a_slow_symbol_holds_up_no_other_and_a_known_one_fetches_nothing(venue, running, market):
    freed, asked = threading.Event(), set()

    def stall(path):
        asked.add(path.split("symbol=")[1].split("&")[0])
        return "SLOW" in path and not freed.wait(30)

    venue.market, venue.on_candles = market, stall
    with running(venue.spec("SLOW"), venue.environ, warm=HOUR, known=["binance:ETHUSDT"]) as source:
        venue.wait_for_subscriber()
        trade_at(venue, 1, time.time())
        trade_at(venue, 1, time.time(), place=1)
        source.trades(2)
        freed.set()
    assert asked == {"SLOW", "BTCUSDT"}
    assert {symbol for symbol, row in source.delivered if row["kind"] == Kind.GAP} == {"binance:ETHUSDT"}


@only("binance")
def test_bars_do_not_wait_for_ever_for_a_trade_and_the_join_has_no_gap(venue, running, market, monkeypatch):
    monkeypatch.setattr(warm_start, "_FIRST_TICK_SECONDS", 0.01)
    venue.market = market
    with running(venue.spec(), venue.environ, warm=HOUR) as source:
        venue.wait_for_subscriber()
        wait_until(lambda: len(source.records(Kind.BAR)) > 100)
        trade_at(venue, 1, time.time())
        source.trades(1)
    assert not len(source.records(Kind.GAP))


@only("binance")
@pytest.mark.parametrize(
    ("status", "cause"), [(None, "426"), (451, "this country"), (200, "not hold candles")]
)
def test_without_candles_it_says_why_and_starts_cold(venue, running, caplog, status, cause):
    venue.on_candles = lambda _: status
    with running(venue.spec(), venue.environ, warm=DAY) as source:
        venue.wait_for_subscriber()
        venue.trade(1, 2)
        assert source.trades(2) == expected(venue, 1, 2)
    assert "binance:BTCUSDT: starting cold" in caplog.text and cause in caplog.text


@only("coinbase")
def test_requests_are_spaced_over_all_symbols_and_wait_after_a_429(venue, running, market):
    statuses = iter([429])
    venue.market, venue.on_candles = market, lambda _: next(statuses, None)
    began = time.monotonic()
    with running(venue.spec(), venue.environ, warm=DAY) as source:
        venue.wait_for_subscriber()
        for place in (0, 1):
            trade_at(venue, 1, time.time(), place)
        source.trades(2)
    assert len(venue.candle_requests) == 5
    assert venue.candle_requests[-1] - began >= 1 + 2 * 0.15
    assert len(source.records(Kind.BAR)) > 2 * 470


@only("binance")
def test_when_too_many_ticks_wait_the_symbol_starts_cold_and_loses_none(venue, running, caplog, monkeypatch):
    monkeypatch.setattr(warm_start, "_MOST_HELD", 10)
    freed = threading.Event()
    venue.on_candles = lambda _: not freed.wait(30)
    with running(venue.spec(), venue.environ, warm=DAY) as source:
        venue.wait_for_subscriber()
        wait_until(lambda: venue.candle_requests)
        venue.trade(*range(1, 31))
        assert source.trades(30) == expected(venue, *range(1, 31))
        freed.set()
    assert "too many live ticks were waiting" in caplog.text


@only("alpaca")
def test_a_stocks_candles_keep_to_the_regular_session_over_short_pages(venue, running, market):
    venue.market = market
    with running(one_symbol(venue), venue.environ, warm=14 * DAY) as source:
        wait_until(lambda: venue.subscriptions.symbols)
        trade_at(venue, 1, time.time())
        source.trades(1)
    ends = [
        datetime.fromtimestamp(ns // 10**9, ZoneInfo("America/New_York"))
        for ns in source.records(Kind.BAR)["ts_ns"]
    ]
    days = [[end.strftime("%H:%M") for end in day] for _, day in itertools.groupby(ends, datetime.date)]
    assert len(days) >= 14
    assert {(len(day), day[0], day[-1]) for day in days[1:-1] if len(day) <= 78} == {(78, "09:35", "16:00")}


@pytest.mark.parametrize(
    ("environ", "rest_url"),
    [
        ({}, "https://data.alpaca.markets"),
        ({"URL": "wss://stream.data.alpaca.markets/v2/sip"}, "https://data.alpaca.markets"),
        ({"URL": "ws://127.0.0.1:9/v2/sip"}, "http://127.0.0.1:9"),
        ({"URL": "wss://relay.example"}, "https://relay.example"),
        ({"URL": "ws://127.0.0.1:9", "REST_URL": "http://127.0.0.1:7/a/"}, "http://127.0.0.1:7/a"),
    ],
)
def test_another_address_for_the_stream_covers_the_candles(environ, rest_url):
    [source] = parse_sources(
        ["alpaca:SPY"], KEYS | {f"TICKVOL_ALPACA_{name}": url for name, url in environ.items()}
    )
    assert source.link.rest_url == rest_url
