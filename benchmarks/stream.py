"""A Stream's CPU time for one tick, as a ratio to a release's engine in the same run.

python -m benchmarks.stream RELEASE_PYTHON
"""

import argparse
import json
import subprocess
import sys
import time

import numpy as np

_ROUNDS, _TICKS, _STRETCH = 2, 6_000, 200
# Name: nanoseconds between ticks, with bars of a second.
_LOADS = {"A tick that closes a bar": 10**9, "A tick that does not": 10**5}


def takers(stamps, prices):
    """A function that takes a tick and gives its messages, and its arguments for each tick."""
    import tickvol

    if hasattr(tickvol, "Stream"):
        return tickvol.Stream({"clock": "time:1s"}).trade, [
            ("A", *each) for each in zip(stamps, prices, strict=True)
        ]
    from tickvol._batch import RECORD, TickBatch
    from tickvol._instruments import InstrumentSettings

    from tickvol.engine import Engine

    settings, records = InstrumentSettings(clock="time:1s"), np.zeros(len(stamps), RECORD)
    records["ts_ns"], records["price"] = stamps, prices
    engine = Engine(lambda _: settings, lambda _: "")
    batches = [(TickBatch(["A"], records[at : at + 1]),) for at in range(len(records))]
    return lambda batch: engine.process(batch).messages(), batches


def measure():
    """Microseconds a tick for each load: the median over stretches of ticks."""
    costs = {}
    for name, gap_ns in _LOADS.items():
        prices = 100 * np.exp(
            np.random.default_rng(0).normal(0, 1e-4 * (gap_ns / 1e9) ** 0.5, _TICKS).cumsum()
        )
        take, ticks = takers((1_700_000_000 * 10**9 + np.arange(_TICKS) * gap_ns).tolist(), prices.tolist())
        times = []
        for start in range(0, _TICKS, _STRETCH):
            began = time.thread_time()
            for tick in ticks[start : start + _STRETCH]:
                take(*tick)
            times.append(time.thread_time() - began)
        costs[name] = np.median(times) * 1e6 / _STRETCH
    return costs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", help="the Python in which release 0.1.0 is installed")
    pythons = parser.parse_args().release, sys.executable
    runs = [
        [json.loads(subprocess.check_output([python, "-P", __file__, "--measure"])) for python in pythons]
        for _ in range(_ROUNDS)
    ]
    print("| CPU for | Release's engine, µs | Stream, µs | Ratio | To the release's first row |")
    print("|---|--:|--:|--:|--:|")
    closing = min(release[next(iter(_LOADS))] for release, _ in runs)
    for name in _LOADS:
        old, new = np.min([[run[name] for run in pair] for pair in runs], axis=0)
        print(f"| {name} | {old:.3g} | {new:.3g} | {new / old:.2f} | {new / closing:.3f} |")


if __name__ == "__main__":
    print(json.dumps(measure())) if "--measure" in sys.argv else main()
