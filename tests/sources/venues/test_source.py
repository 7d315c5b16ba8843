"""Every connector against a mock of its exchange, over real sockets."""

import asyncio
import itertools
import json
import re
import threading

import pytest

from tests.support.service import wait_until
from tests.support.venue_dialects import KEY, SECRET
from tests.support.venues import CCXT, expected, only, stamp_ms
from tickvol.sources.venues import source as source_module
from tickvol.sources.venues.source import backoff


def test_each_trade_arrives_once_through_repeats_skips_and_a_dropped_connection(venue, running):
    with running(venue.spec(), venue.environ) as source:
        venue.wait_for_subscriber()
        venue.trade(1, 2, 2, 3, 1)
        source.trades(3)
        venue.trade(3, place=1)
        source.trades(4)
        venue.trade(6, 7)
        source.trades(6)
        venue.drop()
        venue.wait_for_subscriber(2)
        venue.trade(7, 11, 12)

        assert source.trades(8) == [
            *expected(venue, 1, 2, 3),
            *expected(venue, 3, place=1),
            *expected(venue, 6, 7, 11, 12),
        ]
        assert source.gaps() == ([2, 3] if venue.dialect.numbered else [None])
        status = source.status
        assert (status.up, status.trades, status.duplicates, status.reconnects) == (True, 8, 3, 1)
        assert (status.missing, status.invalid) == (5 if venue.dialect.numbered else 0, 0)


def test_a_venue_that_is_silent_but_answers_pings_is_subscribed_to_afresh_with_no_gap(venue, running, caplog):
    caplog.set_level("INFO")

    async def be_patient_with_the_next_connection(_):
        source.pace(silence=120.0)

    with running(venue.spec(), venue.environ, be_patient_with_the_next_connection, ping=0.05) as source:
        venue.wait_for_subscriber()
        venue.trade(1)
        source.trades(1)
        source.pace(silence=0.3)
        venue.trade(2)
        venue.wait_for_subscriber(2)
        venue.trade(3)

        assert source.trades(3) == expected(venue, 1, 2, 3)
        assert (source.gaps(), source.status.gaps) == ([], 0)
        assert f"{venue.name}: no trade or heartbeat for" in caplog.text


@only("bybit", "coinbase", "kraken", "okx", CCXT)
def test_a_refused_symbol_is_named_and_the_others_carry_on(venue, running, caplog):
    with running(venue.spec("BTC/USF"), venue.environ) as source:
        venue.wait_for_subscriber()
        wait_until(lambda: source.status.refused_symbols)
        venue.drop()
        venue.wait_for_subscriber(2)
        venue.trade(1)

        assert source.trades(1) == expected(venue, 1)
        assert list(source.status.refused_symbols) == ["BTC/USF"]
        assert caplog.text.count("the symbol BTC/USF was refused") == 1


@only("okx", CCXT)
def test_a_source_with_no_good_symbol_is_down_and_does_not_keep_asking(venue, running, caplog):
    with running(f"{venue.name}:BTC/USF", venue.environ) as source:
        wait_until(lambda: "trying again in" in caplog.text)
        assert (source.status.state, source.status.fault) == ("refused", "every symbol was refused")
        assert float(re.search(r"trying again in ([\d.]+) s", caplog.text)[1]) > 200


@only("alpaca", "binance", "massive")
def test_where_any_symbol_is_accepted_one_that_never_trades_is_named(venue, running, caplog, monkeypatch):
    monkeypatch.setattr(source_module, "_QUIET_CHECK_SECONDS", 0.05)
    with running(venue.spec("TYPO"), venue.environ):
        wait_until(lambda: f"{venue.name}: no trades yet for TYPO" in caplog.text)


@pytest.mark.parametrize(
    ("venue", "variable"),
    [("alpaca", "APCA_API_SECRET_KEY"), ("massive", "MASSIVE_API_KEY")],
    indirect=["venue"],
)
def test_a_bad_key_is_reported_by_its_variable_and_never_logged(venue, variable, running, caplog):
    with running(venue.spec(), venue.environ | {variable: "mistyped"}) as source:
        wait_until(lambda: variable in caplog.text)
        assert source.status.state == "refused"
        assert venue.connections == 1
        assert not any(secret in caplog.text for secret in ("mistyped", KEY, SECRET))


@only("binance")
def test_being_turned_away_for_the_country_is_explained(venue, running):
    venue.handshake_status = 451
    with running(venue.spec(), venue.environ) as source:
        assert "HTTP 451: it does not serve this country" in wait_until(lambda: source.status.fault)
        assert source.status.state == "refused"


@only("coinbase", CCXT)
def test_a_venue_that_is_down_is_tried_ever_more_slowly_until_it_is_back(venue, running, monkeypatch):
    counts = []
    monkeypatch.setattr(source_module, "backoff", lambda least, failures: counts.append(failures) or least)
    venue.handshake_status = 503
    with running(venue.spec(), venue.environ) as source:
        wait_until(lambda: len(venue.attempts) >= 4)
        assert source.status.state == "down"
        assert counts[:3] == [1, 2, 3]
        venue.handshake_status = None
        venue.wait_for_subscriber()
        venue.trade(1)
        assert source.trades(1) == expected(venue, 1)
        venue.drop()
        venue.wait_for_subscriber(2)
        assert counts[-1] == 0


def test_backoff_doubles_with_jitter_up_to_a_minute():
    for failures, least in [(0, 1), (1, 2), (3, 8), (6, 40), (10**6, 40)]:
        waits = {backoff(1.0, failures) for _ in range(50)}
        assert len(waits) > 1
        assert least <= min(waits) <= max(waits) <= 1.5 * least


@pytest.mark.parametrize(
    ("venue", "ping"),
    [("okx", "ping"), ("bybit", '{"op":"ping"}'), ("kraken", '{"method":"ping"}')],
    indirect=["venue"],
)
def test_a_venue_gets_its_own_kind_of_ping_and_the_pong_is_no_fault(venue, ping, running):
    with running(venue.spec(), venue.environ, ping=0.02) as source:
        wait_until(lambda: [text for _, text in venue.heard].count(ping) >= 2)
        venue.trade(1)
        source.trades(1)
        assert (source.status.invalid, source.status.reconnects) == (0, 0)


@only("binance")
def test_a_thousand_symbols_are_asked_for_in_a_few_spaced_requests(venue, running):
    symbols = [f"COIN{number}" for number in range(998)]
    with running(venue.spec(*symbols), venue.environ, request=0.03):
        venue.wait_for_subscriber()
    streams = [json.loads(text)["params"] for _, text in venue.heard]
    assert len(streams) == 8
    assert len(set(itertools.chain(*streams))) == 1000
    assert venue.heard[-1][0] - venue.attempts[0] >= 7 * 0.025


@pytest.mark.parametrize(
    ("venue", "notice"),
    [
        ("binance", {"e": "serverShutdown", "E": 1}),
        ("okx", {"event": "notice", "code": "64008", "msg": "upgrade", "connId": "c1"}),
        ("alpaca", [{"T": "error", "code": 407, "msg": "slow client"}]),
        ("massive", [{"ev": "status", "status": "max_connections", "message": "too many"}]),
    ],
    indirect=["venue"],
)
def test_a_notice_of_closing_brings_a_new_connection(venue, notice, running):
    with running(venue.spec(), venue.environ) as source:
        venue.wait_for_subscriber()
        venue.say(notice)
        venue.wait_for_subscriber(2)
        venue.trade(1)
        assert source.trades(1) == expected(venue, 1)


@only("coinbase")
def test_a_heartbeat_reveals_trades_dropped_on_a_healthy_connection(venue, running):
    with running(venue.spec(), venue.environ) as source:
        venue.wait_for_subscriber()
        venue.trade(1)
        venue.say(venue.dialect().heartbeat("BTC-USD", 5, stamp_ms(5)))
        assert wait_until(source.gaps) == [4]
        venue.trade(6)
        assert source.trades(2) == expected(venue, 1, 6)
        assert source.gaps() == [4]


@only("kraken")
def test_the_snapshot_after_a_short_break_heals_it(venue, running):
    with running(venue.spec(), venue.environ) as source:
        venue.wait_for_subscriber()
        venue.trade(1, 2)
        source.trades(2)
        venue.drop()
        venue.wait_for_subscriber(2)
        assert json.loads(venue.heard[-1][1])["params"]["snapshot"] is True
        newest_first = [venue.message(number)["data"][0] for number in (5, 4, 3, 2, 1)]
        venue.say({"channel": "trade", "type": "snapshot", "data": newest_first})
        assert source.trades(5) == expected(venue, 1, 2, 3, 4, 5)
        assert source.gaps() == []


@only("binance")
def test_bad_frames_and_trades_are_counted_and_cost_only_themselves(venue, running):
    faults = [{"p": "NaN"}, {"p": "0"}, {"p": None}, {"q": "-1"}, {"T": 4 * 10**12}, {"t": 2**70}]
    with running(venue.spec(), venue.environ) as source:
        venue.wait_for_subscriber()
        venue.say("<html>", b"\xff\x00", "7", *(venue.message(1) | fault for fault in faults))
        venue.say(venue.message(1) | {"s": "UNASKED"})
        venue.trade(1)
        assert source.trades(1) == expected(venue, 1)
        assert (source.status.invalid, source.status.reconnects) == (9, 0)


@only("binance")
def test_trades_wait_out_a_failing_store(venue, running):
    failures = iter([True, True])

    async def failing(batch):
        if next(failures, False):
            raise OSError("the store is away")

    with running(venue.spec(), venue.environ, failing) as source:
        venue.wait_for_subscriber()
        venue.trade(1, 2, 3)
        assert source.trades(3) == expected(venue, 1, 2, 3)


@only("binance")
def test_reading_stops_while_the_store_is_stuck_and_nothing_is_lost(venue, running, monkeypatch):
    monkeypatch.setattr(source_module, "_BACKLOG", 10)
    stuck, freed = threading.Event(), threading.Event()

    async def sticking(batch):
        stuck.set()
        while not freed.is_set():
            await asyncio.sleep(0.01)

    with running(venue.spec(), venue.environ, sticking) as source:
        venue.wait_for_subscriber()
        venue.trade(1)
        wait_until(stuck.is_set)
        venue.trade(*range(2, 101))
        wait_until(lambda: source.source._backlog > 10)
        assert not freed.wait(0.1)
        assert source.source._backlog == 11
        freed.set()
        assert source.trades(100) == expected(venue, *range(1, 101))
