"""The engine's CPU time, as a ratio to a release's in the same run.

python -m benchmarks.engine RELEASE_PYTHON
"""

import argparse
import json
import subprocess
import sys
import time

import numpy as np

_ROUNDS = 5
# Name: (instruments, ticks a second each, ticks in all, ticks a batch).
_LOADS = {
    "A tick, with 100 to a bar": (50, 100, 2_000_000, 10_000),
    "A tick that is a whole bar, in batches": (50, 1, 100_000, 1_000),
    "The same, among 5,000 instruments": (5_000, 1, 150_000, 5_000),
    "The same, alone in its batch": (1, 1, 5_000, 1),
}


def measure():
    """Microseconds a tick for each load, messages included, under whichever tickvol is installed."""
    from tickvol.engine import Engine, warm_up

    try:
        from tickvol.core.batch import RECORD, TickBatch
        from tickvol.core.instruments import InstrumentSettings

        more = ()
    except ImportError:  # Release 0.1.0.
        from tickvol._batch import RECORD, TickBatch
        from tickvol._instruments import InstrumentSettings

        more = (lambda _: "",)
    warm_up()
    settings, costs = InstrumentSettings(clock="time:1s"), {}
    for name, (instruments, pace, count, size) in _LOADS.items():
        steps = np.random.default_rng(0).normal(0, 1e-4 / pace**0.5, (count // instruments, instruments))
        records = np.zeros(count, RECORD)
        records["symbol"], records["price"] = (
            np.arange(count) % instruments,
            100 * np.exp(steps.cumsum(0)).ravel(),
        )
        records["ts_ns"] = 1_700_000_000 * 10**9 + np.arange(count) // instruments * (10**9 // pace)
        symbols, engine = [f"S{i}" for i in range(instruments)], Engine(lambda _: settings, *more)
        batches = [TickBatch(symbols, records[at : at + size]) for at in range(0, count, size)]
        for number, batch in enumerate(batches):
            if number == len(batches) // 5:
                began = time.process_time()
            engine.process(batch).messages()
        costs[name] = (time.process_time() - began) * 1e6 / (count * 0.8)
    return costs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", help="the Python in which a release is installed")
    pythons = parser.parse_args().release, sys.executable
    runs = [
        [json.loads(subprocess.check_output([python, "-P", __file__, "--measure"])) for python in pythons]
        for _ in range(_ROUNDS)
    ]
    print("| CPU for | Release, µs | Now, µs | Ratio | Range of ratios |\n|---|--:|--:|--:|--:|")
    for name in _LOADS:
        old, new = np.array([[run[name] for run in pair] for pair in runs]).T
        spread = f"{(new / old).min():.2f} to {(new / old).max():.2f}"
        print(f"| {name} | {old.min():.3g} | {new.min():.3g} | {new.min() / old.min():.2f} | {spread} |")


if __name__ == "__main__":
    print(json.dumps(measure())) if "--measure" in sys.argv else main()
