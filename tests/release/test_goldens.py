"""Today's engine beside what release 0.1.0 gave for the same ticks.

Bars, numbering and counts must be the same. The method has changed since, so its figures need only be near.
"""

import json

import msgspec
import numpy as np
import polars as pl
import pytest

from tests.support.released import assert_carries_on, assert_holds
from tickvol.cli import main
from tickvol.core.batch import TickBatch
from tickvol.engine import Engine

CASES = ["auto", "time", "ticks", "trade", "defaults", "warm"]


@pytest.mark.parametrize("case", CASES)
def test_a_released_snapshot_carries_on_with_all_that_it_had_learnt(goldens, case):
    engine = Engine()
    assert engine.restore((goldens / f"{case}.snapshot").read_bytes()).warming == []
    report = engine.report("A")
    messages = engine.process(TickBatch(["A"], np.load(goldens / "ticks.npy"))).messages()
    found = json.loads(msgspec.json.encode({"report": report, "messages": messages}))
    known = json.loads((goldens / f"{case}.json").read_text())
    assert_holds(found["report"]["parameters"], known["report"].pop("parameters"), 0.25)
    assert_holds(found["report"], known["report"], 1e-9)
    assert_carries_on(found["messages"], known["messages"])


def replayed(goldens, folder, *options):
    out = str(folder / "replay.csv")
    assert main(["replay", str(goldens / "ticks.csv"), "--out", out, *options]) == 0
    return pl.read_csv(out)


def test_a_replay_has_the_release_s_columns_and_rows_and_nearly_its_level(goldens, tmp_path):
    found = replayed(goldens, tmp_path, "--every", "2m", "--horizon", "1h")
    known = pl.read_csv(goldens / "replay.csv")
    assert found.columns[: known.width] == known.columns
    assert found.select("ts_ns", "symbol", "price").equals(known.select("ts_ns", "symbol", "price"))
    trading = known["ts_ns"] - known["last_trade_ts_ns"] < 120 * 10**9
    assert (found["vol"] / known["vol"]).filter(trading).log().abs().median() < 0.1


def test_the_release_s_calibration_still_starts_warm(goldens, tmp_path):
    found = replayed(goldens, tmp_path, "--config", str(goldens / "calibration.toml"))
    assert found["status"][5:].unique().to_list() == ["live"]
    assert found["vol"][5:20].median() == pytest.approx(found["vol"][20:100].median(), rel=0.6)
