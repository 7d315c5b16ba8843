"""Today's engine beside what release 0.1.0 gave for the same ticks."""

import json
import tomllib

import msgspec
import numpy as np
import polars as pl
import pytest

from tests.store.test_fixtures import assert_holds
from tickvol.cli import main
from tickvol.core.batch import TickBatch
from tickvol.engine import Engine

CASES = ["auto", "time", "ticks", "trade", "defaults", "warm"]


@pytest.mark.parametrize("case", CASES)
def test_a_released_snapshot_carries_on_with_the_same_messages(goldens, tolerance, case):
    engine = Engine()
    engine.restore((goldens / f"{case}.snapshot").read_bytes())
    report = engine.report("A")
    messages = engine.process(TickBatch(["A"], np.load(goldens / "ticks.npy"))).messages()
    found = json.loads(msgspec.json.encode({"report": report, "messages": messages}))
    assert_holds(found, json.loads((goldens / f"{case}.json").read_text()), tolerance)


def test_replay_and_calibrate_give_what_the_release_gave(goldens, tolerance, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ticks, options = (
        str(goldens / "ticks.csv"),
        "--every 2m --horizon 1h --out replay.csv --events events.jsonl",
    )
    assert (
        main(["replay", ticks, *options.split()])
        == main(["calibrate", ticks, "--out", "calibration.toml"])
        == 0
    )

    def read(folder):
        table = pl.read_csv(folder / "replay.csv")
        return {
            "columns": {name: place for place, name in enumerate(table.columns)},
            "rows": table.to_dicts(),
            "events": [json.loads(line) for line in (folder / "events.jsonl").read_text().splitlines()],
            "calibration": tomllib.loads((folder / "calibration.toml").read_text()),
        }

    assert_holds(read(tmp_path), read(goldens), tolerance)
