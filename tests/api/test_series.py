"""Lasting series over REST, against `replay --every` on the same ticks."""

import numpy as np
import polars as pl
import pytest

import tickvol
from tests.api.harness import Api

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
