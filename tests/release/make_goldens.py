"""Writes `goldens-0.1.0.tar.xz`. Run it with release 0.1.0's Python, whose private modules it imports:

    PYTHONPATH=RELEASE_CHECKOUT RELEASE_PYTHON tests/release/make_goldens.py

The archive has simulated ticks; that release's snapshot of every live filter on every clock, with the
messages that it gave from there; and its `replay` and `calibrate` of three days.
"""

# ruff: noqa: I001
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import msgspec
import numpy as np

from tests.support.markets import SECOND, market
from tickvol._batch import TickBatch
from tickvol._instruments import InstrumentSettings
from tickvol.engine import Engine
from tickvol_kernels.live import live_filter_names

EVERY_FILTER = {"filters": live_filter_names(), "particles": 64}
CASES = {
    "auto": EVERY_FILTER | {"horizons": ["1m", "1h"]},
    "time": EVERY_FILTER | {"clock": "time:5s", "reorder_window": "2s", "headline": "garch"},
    "ticks": EVERY_FILTER | {"clock": "ticks:8", "resampling": "regularised", "gate_kernel": "silverman"},
    "trade": EVERY_FILTER | {"clock": "trade", "headline": "gaussian"},
    "defaults": {},
    "warm": {"start": {"vol": 0.5, "bar_seconds": 5.0, "noise": 1e-4, "tail_weight": 0.05}},
}
CUT, END = 3_000, 3_160


def dirty_ticks():
    """At the cut, a far print is held and a leap in time waits. Resends and a jump follow it."""
    records = market(1, 2_000, pace=2, bounce=1e-4, grid=0.01, bad_prints=0.002).records[:END]
    records["id"] = np.arange(END) + 1
    records["price"][CUT - 3 : CUT] *= 1.04
    records["ts_ns"][CUT - 1 :] += 4_000 * SECOND
    records["price"][CUT + 80 :] *= 1.05
    return np.insert(records, CUT + 20, records[CUT - 30 : CUT - 25])


def write_snapshots(folder):
    np.save(folder / "ticks.npy", (records := dirty_ticks())[CUT:])
    for name, values in CASES.items():
        engine = Engine(lambda _, values=values: InstrumentSettings.checked(values), lambda _: "golden")
        engine.process(TickBatch(["A"], records[:CUT]))
        (folder / f"{name}.snapshot").write_bytes(engine.snapshot("A"))
        report = engine.report("A")
        messages = engine.process(TickBatch(["A"], records[CUT:])).messages()
        (folder / f"{name}.json").write_bytes(msgspec.json.encode({"report": report, "messages": messages}))


def write_replay(folder):
    """Eight hours a day, with a wild opening."""

    def factor(seconds):
        return 1 + 2 * np.exp(-(seconds % 86_400) / 1_800)

    records = market(2, 3 * 86_400, pace=0.15, bounce=1e-4, grid=0.01, bad_prints=1e-3, factor=factor).records
    records = records[records["ts_ns"] % (86_400 * SECOND) < 8 * 3_600 * SECOND]
    rows = [f"{ts_ns // 10**6}000000,A,{price:.2f}\n" for ts_ns, price, *_ in records.tolist()]
    (folder / "ticks.csv").write_text("ts_ns,symbol,price\n" + "".join(rows))
    for command in (
        "replay ticks.csv --every 2m --horizon 1h --out replay.csv --events events.jsonl",
        "calibrate ticks.csv --out calibration.toml",
    ):
        subprocess.run([sys.executable, "-m", "tickvol", *command.split()], cwd=folder, check=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        write_snapshots(Path(name))
        write_replay(Path(name))
        with tarfile.open(Path(__file__).with_name("goldens-0.1.0.tar.xz"), "w:xz") as archive:
            for path in sorted(Path(name).iterdir()):
                archive.add(path, path.name)
