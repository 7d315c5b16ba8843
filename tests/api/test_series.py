"""Lasting series over REST, against `replay --every` on the same ticks."""

import io
from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest

import tickvol
from tests.api.harness import Api
from tests.support.in_process import inside
from tickvol.client import Client
from tickvol.errors import TickvolError

MINUTE = 60 * 10**9
START_NS = 1_700_006_400 * 10**9  # midnight
CLOCKS = {"auto": "auto", "slow": "time:5m", "odd": "time:7s", "ticks": "ticks:25", "trade": "trade"}
INSTRUMENTS = {name: {"clock": clock, "particles": 64} for name, clock in CLOCKS.items()}
LEVELS = ["ts_ns", "price", "vol", "vol_lo", "vol_hi", "vol_30d"]


def ticks(symbol, count=4_000, seed=0):
    """About 13 hours of whole-second stamps, so that many fall on marks, with a closure of two hours."""
    random = np.random.default_rng(seed)
    gaps = random.integers(0, 21, count)
    gaps[0], gaps[count // 2] = 0, 7_200
    prices = 100 * np.exp(random.normal(0, 1e-4 * np.sqrt(gaps)).cumsum())
    return pl.DataFrame({"ts_ns": START_NS + gaps.cumsum() * 10**9, "symbol": symbol, "price": prices})


def send(api, frame, size=700):
    symbol = frame["symbol"][0]
    before = api.ticks(symbol)
    for part in frame.iter_slices(size):
        api.http.post("/v1/ticks", json=part.to_dicts()).raise_for_status()
    api.wait_for_ticks(symbol, before + len(frame))


def rows(api, symbol, **query):
    return pl.DataFrame(api.get(f"/v1/series/{symbol}", **query)["rows"], infer_schema_length=None)


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with Api(tmp_path_factory.mktemp("series"), instruments=INSTRUMENTS) as api:
        for symbol in CLOCKS:
            send(api, ticks(symbol))
        yield api


@pytest.mark.parametrize("symbol", CLOCKS)
def test_rows_equal_replays(api, symbol):
    for every in ("1m", "7m", "1h", "90m"):
        expected = tickvol.replay(ticks(symbol), every=every, config=INSTRUMENTS[symbol])
        names = [name for name in LEVELS if name in expected.columns]
        assert rows(api, symbol, every=every)[names].rows() == expected[names].rows()


def test_sums_are_those_of_the_span_and_leave_out_the_closure(api):
    minutes, trades = rows(api, "auto"), ticks("auto")
    sums = ["realised_variance", "gap_variance", "bars"]
    for every, length in (("7m", 7), ("1h", 60), ("3h", 180)):
        coarse = rows(api, "auto", every=every)
        groups = minutes.group_by(mark=-(-pl.col("ts_ns") // (length * MINUTE))).agg(pl.col(sums).sum())
        np.testing.assert_allclose(coarse[sums], groups.sort("mark")[sums][: len(coarse)], 1e-12)
        assert set(coarse["seconds"]) == {60 * length}
    returns = np.diff(np.log(trades["price"].to_numpy()))
    across = np.diff(trades["ts_ns"]).argmax()
    assert minutes["gap_variance"].sum() == pytest.approx(returns[across] ** 2, rel=0.05)
    returns[across] = 0
    by_minute = np.bincount((trades["ts_ns"].to_numpy()[1:] - START_NS) // MINUTE + 1, returns)[
        : len(minutes)
    ]
    assert minutes["realised_variance"].sum() == pytest.approx((by_minute**2).sum(), rel=0.05)
    assert np.corrcoef(minutes["realised_variance"][1:], by_minute[1:] ** 2)[0, 1] > 0.95
    assert (minutes["bars"] == 0).sum() >= 118


def test_realised_variance_leaves_out_bounce_and_bad_prints(api):
    random, count = np.random.default_rng(3), 20_000
    moves = random.normal(0, 5e-5, count)
    prices = 100 * np.exp(moves.cumsum() + random.choice([-1e-4, 1e-4], count))
    prices[1_000::1_000] *= 1.05
    send(
        api,
        pl.DataFrame({"ts_ns": START_NS + np.arange(count) * 10**9, "symbol": "noisy", "price": prices}),
        count,
    )
    later = rows(api, "noisy")[30:]
    truth = (moves[29 * 60 : (len(later) + 29) * 60].reshape(-1, 60).sum(axis=1) ** 2).sum()
    assert later["realised_variance"].sum() == pytest.approx(truth, rel=0.1)


def test_ranges_pages_and_csv_agree(api):
    whole = rows(api, "auto")
    query = {"from": "2023-11-15T02:00:30+01:00", "to": START_NS // 10**6 + 7_200_000}
    assert rows(api, "auto", **query).rows() == whole[61:121].rows()
    assert api.get("/v1/series/auto?from=2023-11-15T02:00:30+01:00&limit=1")["rows"] == whole[61].to_dicts()
    page = api.get("/v1/series/auto", limit=100)
    assert page["next_from_ns"] == whole["ts_ns"][100]
    assert "ask again from 2023-11-15T01:40:00Z" in page["notes"][0]
    csv = api.http.get("/v1/series/auto", params={"format": "csv"})
    assert pl.read_csv(io.BytesIO(csv.content), infer_schema_length=None).to_dicts() == whole.to_dicts()
    assert api.get("/v1/series/auto", **{"from": "2262-01-01T00:00:00Z"})["rows"] == []
    assert api.get("/v1/series/auto", to=1)["rows"] == []
    fine = api.get("/v1/series/auto", every="90s")
    assert (fine["every"], fine["notes"]) == (
        "2m",
        ["coarsened: only whole minutes are kept, so every is 2m"],
    )


def test_the_client_joins_pages(api, monkeypatch):
    monkeypatch.setattr("tickvol.api.rest.series.MAX_SERIES_ROWS", 100)
    monkeypatch.setattr("tickvol.api.rest.history.MAX_HISTORY_PAGE", 100)
    start = datetime(2023, 11, 15, 1, tzinfo=UTC)
    with Client(api.url) as client:
        series = client.series("auto", start=start, end="2023-11-15T07:00:00Z")
        assert [row.ts_ns for row in series.rows] == [START_NS + i * MINUTE for i in range(60, 421)]
        assert (series.notes, series.next_from_ns) == ([], None)
        assert client.series("auto", limit=150).next_from_ns == START_NS + 150 * MINUTE
        seqs = [message.seq for message in client.history("auto", start=start, end=START_NS + 180 * MINUTE)]
        assert len(seqs) > 200
        assert seqs == list(range(seqs[0], seqs[-1] + 1))
        with pytest.raises(TickvolError, match="has no time zone"):
            client.series("auto", start=start.replace(tzinfo=None))


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("series/none", 404, "unknown symbol"),
        ("history/none?from=1", 404, "unknown symbol"),
        ("series/auto?from=monday", 422, "from: 'monday' is not a time"),
        ("history/auto?to=1e99", 422, "to: '1e99' is not a time"),
        ("series/auto?from=2&to=1", 422, "from is after to"),
        ("series/auto?every=0s", 422, "every: "),
        ("series/auto?format=xml", 422, "format"),
    ],
)
def test_mistakes_are_named(api, path, status, cause):
    response = api.http.get(f"/v1/{path}")
    assert response.status_code == status
    assert cause in response.json()["detail"]


def test_history_by_time(api):
    everything = api.history("trade")
    times = {"from": everything[700]["ts_ns"], "to": everything[3_200]["ts_ns"]}
    expected = [each for each in everything if times["from"] <= each["ts_ns"] <= times["to"]]
    whole = api.get("/v1/history/trade", **times)
    assert (whole["messages"], whole["next_after"]) == (expected, None)
    assert whole["first_ts_ns"] == everything[0]["ts_ns"]
    first = api.get("/v1/history/trade", limit=1_500, **times)
    rest = api.get("/v1/history/trade", after=first["next_after"], **times)
    assert first["messages"] + rest["messages"] == expected
    assert api.get("/v1/history/trade", last=1_200, **times)["messages"] == expected[-1_200:]


def test_old_rows_are_coarsened_and_then_cut_and_the_answer_says_so(tmp_path):
    trades = ticks("auto", 6_000).with_columns(ts_ns=START_NS + pl.int_range(pl.len()) * 2 * MINUTE)
    with Api(tmp_path, instruments=INSTRUMENTS, series_minutes="3h", series_hours="2d") as api:
        send(api, trades)
        answer, recent = api.get("/v1/series/auto", **{"from": 0}), api.get("/v1/series/auto")
        odd = rows(api, "auto", every="7m", **{"from": answer["cut_before_ns"]})
        assert "coarsened: " in api.http.get("/v1/series/auto?from=0&format=csv").headers["Tickvol-Notes"]
        assert api.get("/v1/series/auto", **{"from": recent["cut_before_ns"]})["notes"] == []
        with inside(api.store) as client:
            assert sum(client.hlen(key) for key in client.keys("*:series:*")) == 6 + 2
            api.http.delete("/v1/instruments/auto")
            assert client.keys("*:series*") == []
    mixed, border = pl.DataFrame(answer["rows"]), answer["coarse_until_ns"]
    assert [note.split(":")[0] for note in answer["notes"]] == ["cut", "coarsened"]
    assert recent["coarse_until_ns"] is None
    assert recent["cut_before_ns"] == recent["rows"][0]["ts_ns"] <= border
    assert mixed["ts_ns"][0] == answer["cut_before_ns"] <= trades["ts_ns"][-1] - 2 * 1_440 * MINUTE
    assert mixed["seconds"].to_list() == [3_600 if ts_ns <= border else 60 for ts_ns in mixed["ts_ns"]]
    for frame in (mixed, odd):
        assert (frame["ts_ns"].diff()[1:] == frame["seconds"][1:] * 10**9).all()
        upto = mixed.filter(pl.col("ts_ns") <= frame["ts_ns"][-1])
        assert (
            frame["bars"].sum() == upto["bars"].sum() == pytest.approx(frame["seconds"].sum() / 120, rel=0.01)
        )
    expected = tickvol.replay(trades, every="1m", config=INSTRUMENTS["auto"])
    assert mixed["ts_ns", "vol"].equals(expected.join(mixed, on="ts_ns", how="semi")["ts_ns", "vol"])


def test_bars_sent_in_give_a_row_at_each_one_s_end(api):
    closes = 100 * np.exp(np.random.default_rng(0).normal(0, 1e-3, 201).cumsum())
    bars = pl.DataFrame({"open": closes[:-1], "close": closes[1:]}).with_columns(
        high=pl.max_horizontal("open", "close") * 1.0003,
        low=pl.min_horizontal("open", "close") * 0.9997,
        ts_ns=START_NS + pl.int_range(1, 201) * MINUTE,
        seconds=60,
        symbol=pl.lit("bars"),
    )
    send(api, bars)
    series = rows(api, "bars")[-200:]
    assert series["ts_ns", "price"].rows() == bars["ts_ns", "close"].rows()
    np.testing.assert_allclose(series["realised_variance"], np.diff(np.log(closes)) ** 2, 1e-6)
    expected = tickvol.replay(bars, every="1m")
    assert series["ts_ns", "price", "vol"].rows() == expected["ts_ns", "price", "vol"].rows()[-200:]
