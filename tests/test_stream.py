import json
import math
import time

import msgspec
import numpy as np
import pytest

import tickvol
from tests.api.harness import Api, ask, numbered
from tickvol.client import Bar, Quote, Tick
from tickvol.errors import StateError, TickvolError
from tickvol_kernels.live.filters import particle

SECOND = 10**9
START = 1_700_000_000 * SECOND
SETTINGS = {"clock": "time:1s", "particles": 64, "horizons": ["1m"]}


def dirty(symbol, count=1_600):
    """Trades, four to a bar, with a bad print, a duplicate and a late one."""
    prices = (100 * np.exp(np.random.default_rng(1).normal(0, 1e-4, count).cumsum())).tolist()
    ticks = [Tick(symbol, START + i * SECOND // 4, price, 1.0, i) for i, price in enumerate(prices)]
    ticks[700] = ticks[700]._replace(price=150.0)
    return [*ticks[:900], ticks[899], ticks[500]._replace(id="late"), *ticks[900:]]


def quotes(symbol):
    return [Quote(symbol, each.ts_ns, each.price - 0.01, each.price + 0.01, 2.0) for each in dirty(symbol)]


def bars(symbol):
    closes = [each.price for each in dirty(symbol)[:200]]
    return [Bar(symbol, START + 60 * i * SECOND, 60, c, c + 0.02, c - 0.02, c) for i, c in enumerate(closes)]


def one_by_one(stream, ticks):
    takers = {Tick: stream.trade, Quote: stream.quote, Bar: stream.bar}
    return [message for tick in ticks for message in takers[type(tick)](*tick)]


def plain(messages):
    return [each | {"epoch": ""} for each in json.loads(msgspec.json.encode(messages))]


def test_its_messages_and_forecasts_are_the_services(tmp_path):
    tables = {"*": SETTINGS, "W": {"reorder_window": "2s"}}
    config = tmp_path / "tickvol.toml"
    table = "\n".join(f"{key} = {json.dumps(value)}" for key, value in SETTINGS.items())
    config.write_text(f'[instruments."*"]\n{table}\n[instruments.W]\nreorder_window = "2s"\n')
    stream = tickvol.Stream(config)
    with Api(tmp_path / "data", instruments=tables) as api:
        for ticks in (dirty("T"), dirty("W"), quotes("Q"), bars("B")):
            symbol, ours = ticks[0].symbol, one_by_one(stream, ticks)
            assert len(ours) > 150 and ours[-1].vol > 0
            forecast = json.loads(msgspec.json.encode(stream.forecast(symbol, "5m", levels=[0.975])))
            with api.connect("/v1/feed") as feed:
                ask(
                    feed,
                    {"type": "subscribe", "symbols": [symbol], "mode": "all", "after": {symbol: {"seq": 0}}},
                )
                assert not api.http.post("/v1/ticks", json=[each._asdict() for each in ticks]).json()[
                    "rejected"
                ]
                assert plain(numbered(feed, ours[-1].seq)) == plain(ours)
            asked = {"horizon": "5m", "levels": "0.975", "start": str(ours[-1].ts_ns)}
            theirs = api.http.get(f"/v1/forecast/{symbol}", params=asked).json()
            if theirs["ts_ns"] == forecast["ts_ns"]:  # The service's timer may have closed one more bar.
                assert theirs == forecast
            else:
                stream.advance(theirs["ts_ns"] + 2 * SECOND, symbol)
                later = stream.forecast(symbol, "5m", ours[-1].ts_ns, [0.975])
                assert theirs == json.loads(msgspec.json.encode(later))
    report = stream.report("T")
    assert (report.duplicates, report.late, report.outliers) == (1, 1, 1)


def test_arrays_and_lists_give_what_single_ticks_do():
    trades = [each._replace(id=None) for each in dirty("A")]
    for ticks, name in ((trades, "send_arrays"), (quotes("A"), "send_quotes"), (bars("A"), "send_bars")):
        expected = plain(one_by_one(tickvol.Stream(SETTINGS), ticks))
        columns = list(zip(*ticks, strict=True))[1:-1]
        assert plain(getattr(tickvol.Stream(SETTINGS), name)("A", *columns)) == expected
        assert plain(tickvol.Stream(SETTINGS).send(ticks)) == expected


def test_a_restored_stream_carries_on_exactly():
    first, second, ticks = tickvol.Stream(SETTINGS), tickvol.Stream({}), dirty("A")
    first.send(ticks[:701] + quotes("Q")[:50])
    second.trade("gone", START, 1.0)
    second.restore(saved := first.snapshot())
    for bad in (b"", "text", saved[:-9], saved[:-99] + bytes(99)):
        with pytest.raises(StateError):
            second.restore(bad)
    assert second.symbols == ["A", "Q"]
    assert one_by_one(second, ticks[701:]) == first.send(ticks[701:]) != []


def test_advancing_closes_a_bar_once_and_only_when_it_has_ended():
    stream = tickvol.Stream(SETTINGS)
    assert stream.advance(START) == []
    stream.send(dirty("A")[:403] + dirty("B")[:403])
    assert stream.advance(START + 101 * SECOND - 1) == []
    (estimate,) = stream.advance(START + 101 * SECOND, "B")
    assert (estimate.symbol, estimate.ts_ns) == ("B", START + 101 * SECOND)
    assert [each.symbol for each in stream.advance(START + 102 * SECOND)] == ["A"]


@pytest.mark.parametrize(
    ("tick", "reason"),
    [
        (Tick("A", START, math.nan), "price must be finite"),
        (Tick("A", START, 0), "price must be positive"),
        (Tick("A", START, None), "cannot send"),
        (Tick("A", START, 1.0, -1.0), "size must be"),
        (Tick("A", 0, 1.0), "after 1970"),
        (Tick("A", float(START), 1.0), "cannot send"),
        (Tick("A", 2**70, 1.0), "an hour ahead"),
        (Tick("A,B", START, 1.0), "must not contain"),
        (Tick(["A"], START, 1.0), "cannot send"),
        (Tick("B", START, 1.0), "limit of 1 instruments"),
        (Quote("A", START, 1.0, 2.0, -1.0), "bid_size and ask_size"),
        (Quote("A", START, "x", 2.0), "cannot send"),
        (Bar("A", START, 60, 1.0, 2.0, 1.0, 3.0), "between low and high"),
    ],
)
def test_a_bad_tick_is_named_and_changes_nothing(tick, reason):
    stream = tickvol.Stream(SETTINGS, max_instruments=1)
    stream.trade("A", START, 1.0)
    before = stream.snapshot()
    with pytest.raises(TickvolError, match=reason):
        one_by_one(stream, [tick])
    assert stream.snapshot() == before


def test_bad_ticks_among_many_cost_only_themselves():
    stream, good = tickvol.Stream(SETTINGS, max_instruments=1), dirty("A")
    with pytest.warns(UserWarning, match="2 of 1,604 ticks were left out; the first is number 5: price must"):
        messages = stream.send([*good[:5], Tick("A", START, -1.0), Tick("B", START, 1.0), *good[5:]])
    assert plain(messages) == plain(tickvol.Stream(SETTINGS).send(good))
    assert stream.rejected.total() == 2 and stream.symbols == ["A"]


def test_stamps_ahead_of_the_clock_do_not_make_the_true_ones_late():
    stream, shift = tickvol.Stream(SETTINGS), time.time_ns() - START - 500 * SECOND
    ticks = [each._replace(ts_ns=each.ts_ns + shift, id=None) for each in dirty("A")[:600]]
    ahead = [each._replace(ts_ns=each.ts_ns + 3_000 * SECOND) for each in ticks[300:310]]
    one_by_one(stream, ticks[:300] + ahead + ticks[300:])
    assert stream.report("A").late == 0


def test_questions_about_what_it_does_not_have_are_answered_plainly():
    stream = tickvol.Stream({})
    stream.trade("A", START, 1.0)
    assert stream.forecast("A", "1m") is None
    for question in (("B", "1m"), ("A", "soon"), ("A", "1m", 1.5), ("A", "1m", None, [1.0])):
        with pytest.raises(TickvolError):
            stream.forecast(*question)
    stream.forget("A")
    assert stream.symbols == []


def test_an_estimate_has_every_figure_that_the_particle_filter_declares():
    *_, estimate = tickvol.Stream(SETTINGS).send(dirty("A")[:400])
    assert tuple(estimate.filters["particle"]) == ("vol", "variance", *particle.FILTER.extras)
