"""Quotes and bars by every way in, against a real service."""

import json
import re
import sys
from pathlib import Path

import httpx
import numpy as np
import pytest
from msgspec.structs import replace

from examples.market_maker import quotes
from tests.cli.test_watch import estimate
from tests.support.engines import estimates, run
from tests.support.inputs import bars_of, in_order, quotes_of
from tests.support.markets import market
from tests.support.output import Printer
from tests.support.service import Service, wait_until
from tickvol.client import Bar, Client, Disconnected, Heartbeat, Quote, Status, Tick
from tickvol.core.batch import Kind, bar_columns, kinds, quote_columns
from tickvol.messages import StepForecast

TRADES = market(1, 2_400, pace=1.0).records
BARS = bars_of(TRADES[:1_800], 10)[:-1]
LATER = TRADES[TRADES["ts_ns"] >= BARS["ts_ns"][-1]]
QUOTES = quotes_of(LATER[:300])
TAPE = in_order(BARS, QUOTES, LATER[300:])


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("service"), stale_after="2s") as service:
        yield service


@pytest.fixture
def client(service):
    with Client(service.url, timeout=60) as client:
        yield client


def objects(symbol):
    for at, kind in enumerate(kinds(TAPE)):
        shape, read = {Kind.QUOTE: (Quote, quote_columns), Kind.BAR: (Bar, bar_columns)}.get(
            kind, (Tick, None)
        )
        columns = read(TAPE[at : at + 1]) if read else {"price": TAPE["price"][at : at + 1]}
        values = {name: column.item() for name, column in columns.items() if np.isfinite(column[0])}
        yield shape(symbol, int(TAPE["ts_ns"][at]), **values)


def post(service, ticks):
    return httpx.post(f"{service.url}/v1/ticks", content=json.dumps({"ticks": ticks}), timeout=60).json()


def test_every_way_in_gives_the_engines_own_messages(service, client):
    with client.publisher() as publisher:
        publisher.send(objects("OBJECTS"))
        publisher.send_bars("ARRAYS", BARS["ts_ns"], **bar_columns(BARS))
        publisher.send_quotes("ARRAYS", QUOTES["ts_ns"], **quote_columns(QUOTES))
        publisher.send_arrays("ARRAYS", LATER["ts_ns"][300:], LATER["price"][300:])
    assert publisher.receipt.accepted == 2 * len(TAPE)
    assert post(service, [each._asdict() for each in objects("JSON")])["accepted"] == len(TAPE)
    texts = [{key: value and str(value) for key, value in each._asdict().items()} for each in objects("TEXT")]
    for start, stop in ((0, 1), (1, 5), (5, len(BARS)), (len(BARS), len(BARS) + 1), (len(BARS) + 1, None)):
        assert not post(service, texts[start:stop])["rejected"]

    expected = [(each.ts_ns, each.vol, each.spread) for each in estimates(run(TAPE)[0])]
    for symbol in ("OBJECTS", "ARRAYS", "JSON", "TEXT"):
        wait_until(
            lambda symbol=symbol: {r.symbol: r.ticks for r in client.instruments()}.get(symbol) == len(TAPE)
        )
        found = estimates(client.history(symbol, limit=1_000))
        assert [(each.ts_ns, each.vol, each.spread) for each in found] == expected


BAR = Bar("BAD", 1_700_000_040 * 10**9, 60, 10.0, 11.0, 9.0, 10.5, 7.0)
QUOTE = Quote("BAD", BAR.ts_ns, 10.0, 10.1)
FAULTS = [
    (BAR._replace(seconds=0), "seconds must be a whole number from 1 to 86400"),
    (BAR._replace(seconds=1.5), "seconds must be a whole number from 1 to 86400"),
    (BAR._replace(seconds=2**24 + 60), "seconds must be a whole number from 1 to 86400"),
    (BAR._replace(close=-1), "open, high, low and close must be finite and positive"),
    (BAR._replace(low=-1), "open, high, low and close must be finite and positive"),
    (BAR._replace(high=np.inf), "open, high, low and close must be finite and positive"),
    (BAR._replace(high=10.2), "close must lie between low and high"),
    (BAR._replace(volume=-1), "volume must be finite and not negative"),
    (BAR._replace(ts_ns=0), "ts must be after 1970"),
    (QUOTE._replace(ask_size=-1), "bid_size and ask_size must be finite and not negative"),
    (QUOTE._replace(symbol="*"), "symbol must not contain ',' or '*'"),
]


def test_a_bad_one_costs_only_itself_and_a_crossed_quote_is_counted(service, client):
    good = [BAR, QUOTE._replace(bid=11.0), QUOTE._replace(ask=None), QUOTE._replace(ask=-1)]
    ticks, reasons = [tick for tick, _ in FAULTS] + good, [reason for _, reason in FAULTS]
    with client.publisher() as publisher:
        publisher.send(ticks)
    assert [each.reason for each in publisher.receipt.rejections] == reasons
    ack = post(service, [each._asdict() for each in ticks])
    assert ([each["reason"] for each in ack["rejected"]], ack["accepted"]) == (reasons, len(good))
    wait_until(lambda: {r.symbol: (r.ticks, r.outliers) for r in client.instruments()}.get("BAD") == (8, 6))


def test_what_is_missing_is_named_and_anything_with_a_price_is_a_trade(service):
    bar, quote = BAR._replace(symbol="ODD")._asdict(), QUOTE._replace(symbol="ODD")._asdict()
    ticks = [
        bar | {"seconds": None},
        bar | {"close": None},
        quote | {"bid": [1]},
        quote | {"bid": None, "ask": None},
    ]
    ack = post(service, [*ticks, bar | {"price": 3, "seconds": {}, "bid": "x"}])
    reasons = ["seconds is missing", "close is missing", "bid must be a number", "price is missing"]
    assert ([each["reason"] for each in ack["rejected"]], ack["accepted"]) == (reasons, 1)


def test_the_market_maker_widens_with_volatility_and_pulls_when_only_bad_quotes_come(
    service, client, tmp_path
):
    prices = market(2, 6_000, spread=0, factor=lambda seconds: np.where(seconds < 3_000, 1, 3)).records
    command = sys.executable, Path(__file__).parents[2] / "examples" / "market_maker.py", "MM", service.ws_url
    with Printer(tmp_path, *command) as maker, client.publisher() as publisher:
        for part, vol in ((prices[:14_000], 0.6), (prices[14_000:], 1.8)):
            history, *trickle = np.split(quotes_of(part, 1e-4), range(9_000, len(part), 5))
            publisher.send_quotes("MM", history["ts_ns"], **quote_columns(history))
            wanted = 2 * vol * np.sqrt(5 / 31_536_000)

            def quoting(text, trickle=trickle, wanted=wanted):
                publisher.send_quotes("MM", (some := trickle.pop(0))["ts_ns"], **quote_columns(some))
                found = re.search(r"MM bid (\S+) ask (\S+)\n$", text)
                return found and np.log(float(found[2]) / float(found[1])) == pytest.approx(wanted, rel=0.25)

            maker.wait_for(quoting)

        metrics = httpx.get(f"{service.url}/metrics").text
        assert float(re.search(r'tickvol_spread_ratio{symbol="MM"} (\S+)', metrics)[1]) == pytest.approx(1e-4)

        def pulled(text):
            publisher.send(Quote("MM", int(prices["ts_ns"][-1]), 100.0, None))
            return text.endswith("MM pulled (stale)\n")

        maker.wait_for(pulled)


@pytest.mark.parametrize("doubt", [Status("A", "stale"), Disconnected(""), Heartbeat(30)], ids=repr)
def test_the_market_maker_stays_outside_the_spread_and_out_while_in_doubt(doubt):
    quoted = replace(estimate(), next=StepForecast(1.0, 1e-8), spread=0.01)
    (bid, ask), *during = quotes([Heartbeat(0), quoted, doubt, quoted])
    assert (ask - bid) / 64210.5 == pytest.approx(0.01)
    assert [type(each) for each in during] == [str]
