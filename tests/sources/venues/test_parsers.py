"""The parsers alone: on recorded frames, and on the rarer messages of each venue's documentation."""

import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.venue_dialects import DIALECTS
from tests.support.venues import KEYS, START_MS
from tickvol.core.batch import Kind
from tickvol.sources.venues import VENUES, SourceStatus
from tickvol.sources.venues.ledger import Ledger
from tickvol.sources.venues.protocol import (
    Filtered,
    Interrupted,
    Quote,
    Reached,
    Refused,
    Subscribed,
    Trade,
    Unreadable,
    stamp,
)


def parse(name, *messages, **environ):
    parser = VENUES[name](DIALECTS[name].listed, KEYS | environ)
    frames = (message if isinstance(message, str) else json.dumps(message) for message in messages)
    return [item for frame in frames for item in parser.parse(frame)]


def recorded(real_data, name):
    lines = (real_data / "frames" / name).read_text().splitlines()
    return [line.split(" ", 1)[1] for line in lines if line[:1].isdigit()]


def trades_of(news):
    assert not [item for item in news if isinstance(item, Unreadable)]
    return [item for item in news if isinstance(item, Trade)]


def written(frames, pattern):
    """Fields picked out of the raw text, with no help from a JSON parser."""
    return [match.groups() for frame in frames for match in re.finditer(pattern, frame)]


def ledger_status(news):
    numbered = [item for item in news if isinstance(item, Trade | Reached)]
    status = SourceStatus("recorded")
    ledger = Ledger({item.symbol for item in numbered}, status)
    for item in numbered:
        ledger.add(item, 0)
    assert np.count_nonzero(ledger.take(60).records["kind"] == Kind.TRADE) == status.trades
    return status


def test_recorded_binance_frames_give_every_trade_with_no_gap(real_data):
    frames = recorded(real_data, "binance-spot-2024.txt")
    news = parse("binance", *frames)
    rows = written(frames, r'"t":(\d+),"p":"([\d.]+)","q":"([\d.]+)","T":(\d+)')
    assert len(rows) == 1980
    assert trades_of(news) == [
        Trade("BTCUSDT", int(ms) * 10**6, float(p), float(q), int(t)) for t, p, q, ms in rows
    ]
    assert ledger_status(news) == SourceStatus("recorded", trades=1980)


@pytest.mark.parametrize(
    ("name", "file", "pattern"),
    [
        ("binance", "binance-spot-2024.txt", r'"b":"([\d.]+)","B":"[\d.]+","a":"([\d.]+)"'),
        ("coinbase", "coinbase-2021.txt", r'"best_bid":"([\d.]+)","best_ask":"([\d.]+)"'),
    ],
)
def test_recorded_frames_give_every_quote(real_data, name, file, pattern):
    frames, parser = recorded(real_data, file), VENUES[name]((), {})
    parser.quotes = True
    quotes = [item for frame in frames for item in parser.parse(frame) if isinstance(item, Quote)]
    assert quotes
    assert [(quote.bid, quote.ask) for quote in quotes] == [
        (float(bid), float(ask)) for bid, ask in written(frames, pattern)
    ]


def test_recorded_coinbase_frames_give_the_matches_but_not_the_old_last_match(real_data):
    frames = recorded(real_data, "coinbase-2021.txt")
    news = parse("coinbase", *frames)
    pattern = (
        r'"match","trade_id":(\d+),.*"size":"(.*?)","price":"(.*?)","product_id":"(.*?)".*"time":"(.*?)Z'
    )
    rows = written(frames, pattern)
    assert len(rows) > 50
    assert trades_of(news) == [
        Trade(symbol, np.datetime64(time, "ns").item(), float(price), float(size), int(number))
        for number, size, price, symbol, time in rows
    ]
    assert ledger_status(news) == SourceStatus("recorded", trades=len(rows))


def test_recorded_okx_frames_give_every_trade(real_data):
    frames = recorded(real_data, "okx-2022.txt")
    rows = written(frames, r'"instId":"([\w-]+)","tradeId":"(\d+)","px":"(.*?)","sz":"(.*?)".*?"ts":"(\d+)"')
    assert len(rows) > 50
    assert trades_of(parse("okx", *frames)) == [
        Trade(symbol, int(ms) * 10**6, float(price), float(size), int(number))
        for symbol, number, price, size, ms in rows
    ]


def test_sample_kraken_messages_are_read(real_data):
    names = "subscribe-response", "pong", "trade-update"
    assert parse("kraken", *((real_data / f"frames/kraken-{name}.json").read_text() for name in names)) == [
        Subscribed(),
        Trade("BTC/USD", 1696613755_440295000, 105944.2, 0.00027625, 10218208),
        Trade("BTC/USD", 1696613756_123456000, 105910.5, 0.0001246, 10218209),
    ]


def test_sample_bybit_messages_are_read(real_data):
    ack, trade, failure = (
        (real_data / f"frames/bybit-{name}.json").read_text()
        for name in ("subscription-ack", "public-trade", "subscription-failure")
    )
    subscribed, trade = parse("bybit", ack, trade)
    assert subscribed == Subscribed()
    assert (trade.symbol, trade.ts_ns, trade.price, trade.size) == (
        "BTCUSDT",
        1709891679 * 10**9,
        27451,
        0.01,
    )
    with pytest.raises(Interrupted, match=r"invalid\.topic\.BTCUSDT"):
        parse("bybit", failure)


def us_trade(name, conditions, **details):
    return DIALECTS[name]().trade("MSFT", 1, START_MS, 410.25, conditions, **details)


@pytest.mark.parametrize(
    ("name", "regular", "irregular"),
    [
        ("alpaca", "@", "BWGC4UMQNHPRZI9V7T?"),
        ("massive", 14, (2, 5, 7, 10, 13, 15, 16, 20, 21, 22, 29, 32, 33, 37, 38, 52, 53, 12, 999)),
    ],
)
def test_one_irregular_or_unknown_sale_condition_leaves_a_trade_out(name, regular, irregular):
    tape = {"tape": "A"} if name == "alpaca" else {}
    assert len(trades_of(parse(name, us_trade(name, [regular], **tape), us_trade(name, [], **tape)))) == 2
    for condition in irregular:
        assert parse(name, us_trade(name, [regular, condition], **tape)) == [Filtered("MSFT")]


def test_a_bunched_trade_on_the_nasdaq_tape_is_kept():
    assert len(trades_of(parse("alpaca", us_trade("alpaca", "@B", tape="C")))) == 1


@pytest.mark.parametrize(("name", "odd_lot", "extended"), [("alpaca", "I", "T"), ("massive", 37, 12)])
def test_odd_lots_and_extended_hours_can_each_be_kept(name, odd_lot, extended):
    messages = us_trade(name, [odd_lot]), us_trade(name, [extended])
    for keep, kinds in [("odd-lot", [Trade, Filtered]), ("extended-hours, odd-lot", [Trade, Trade])]:
        assert [type(item) for item in parse(name, *messages, TICKVOL_KEEP_CONDITIONS=keep)] == kinds


def test_a_batch_is_put_in_time_order_and_its_bad_row_costs_only_itself():
    rows = [DIALECTS["alpaca"]().trade("MSFT", n, START_MS + n, 400.0 + n)[0] for n in (3, 1, 2)]
    correction = {"T": "c", "S": "MSFT", "oi": 3, "op": 403.0, "cp": 1.0}
    fault, *trades = parse("alpaca", [rows[0], {"T": "t", "S": "MSFT"}, correction, *rows[1:]])
    assert isinstance(fault, Unreadable)
    assert [trade.price for trade in trades] == [401, 402, 403]


def test_a_bybit_block_trade_is_left_out():
    message = DIALECTS["bybit"]().trade("BTCUSDT", 1, START_MS, 2500)
    message["data"][0]["BT"] = True
    assert parse("bybit", message) == [Filtered("BTCUSDT")]


def test_merged_okx_fills_are_not_a_gap():
    trade = DIALECTS["okx"]().trade
    rows = [(4000, 1), (4003, 3), (4008, 2)]
    status = ledger_status(
        parse("okx", *(trade("BTC-USDT", n, START_MS + n, 1.0, count) for n, count in rows))
    )
    assert (status.trades, status.gaps, status.missing) == (3, 1, 3)


def test_alpaca_names_the_symbols_when_it_cannot_read_the_request():
    with pytest.raises(Refused, match=r"MSFT, BRK\.B"):
        parse("alpaca", [{"T": "error", "code": 400, "msg": "invalid syntax"}])


@pytest.mark.parametrize(
    ("text", "ts_ns"),
    [
        ("2023-11-14T22:13:20Z", 1_700_000_000_000_000_000),
        ("2023-11-14T22:13:20.5Z", 1_700_000_000_500_000_000),
        ("2023-11-14T22:13:20.123456789Z", 1_700_000_000_123_456_789),
        ("1700000000123", 1_700_000_000_123_000_000),
        (1_700_000_000_123_456, 1_700_000_000_123_456_000),
    ],
)
def test_stamps_keep_every_digit(text, ts_ns):
    assert stamp(text) == ts_ns


_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=3,
)


@given(name=st.sampled_from(sorted(VENUES)), value=_JSON)
def test_any_value_in_any_field_of_a_trade_gives_at_most_one_piece_of_news(name, value):
    message = DIALECTS[name]().trade(DIALECTS[name].listed[0], 1, START_MS, 2500.0)
    row = message[0] if isinstance(message, list) else message.get("data", [message])[0]
    for field, original in row.items():
        row[field] = value
        news = parse(name, message)
        assert len(news) <= 1
        assert all(isinstance(item.symbol, str) for item in news if isinstance(item, Trade | Reached))
        row[field] = original
