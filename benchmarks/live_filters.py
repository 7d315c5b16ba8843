"""Every live filter's cost a step, and its forecast loss on real ticks beside RiskMetrics.

    python -m benchmarks.live_filters [--folder FOLDER] [NAME[:HORIZON_SECONDS] ...]

Each market is FOLDER/NAME.csv.gz. Without names, the standard markets are scored; in a folder that has none
of them, every file is, one minute ahead.
"""

import argparse
import dataclasses
import time
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.scoring import MARKETS, TICKS, Trial, load
from tickvol.core.instruments import DEFAULT_FILTERS, InstrumentSettings
from tickvol.engine import warm_up
from tickvol_kernels.live.filters import LIVE_FILTERS, find_live_filter


class Stopwatch:
    """Stands in for a filter's kernel, and counts its CPU time and the observations that it takes."""

    def __init__(self, name):
        self.filter, self.seconds, self.steps = find_live_filter(name), 0.0, 0
        timed = dataclasses.replace(self.filter, run=self._run)
        self.running = mock.patch(
            "tickvol.engine.state.find_live_filter",
            lambda each: timed if each == name else find_live_filter(each),
        )

    def _run(self, states, clouds, rows, bars, options, out):
        began = time.thread_time()
        self.filter.run(states, clouds, rows, bars, options, out)
        self.seconds += time.thread_time() - began
        self.steps += np.count_nonzero((rows >= 0) & (bars["exposure"] > 0))


def losses(trials, **settings):
    ours = [trial.loss(trial.tickvol(**settings)["variance"]) for trial in trials]
    return np.subtract(ours, [trial.loss(trial.riskmetrics()) for trial in trials])


def measure(name, trials):
    """Nanoseconds a step, and the loss on each market with this filter as the headline."""
    settings = {"filters": () if name in DEFAULT_FILTERS else (name,), "headline": name}
    warm_up([InstrumentSettings(**settings)])
    stopwatch = Stopwatch(name)
    with stopwatch.running:
        found = losses(trials, **settings)
    return 1e9 * stopwatch.seconds / stopwatch.steps, found


def markets_in(folder, asked):
    if asked:
        pairs = (each.partition(":")[::2] for each in asked)
        return {name: int(seconds or MARKETS.get(name, 60)) for name, seconds in pairs}
    present = sorted(path.name.removesuffix(".csv.gz") for path in folder.glob("*.csv.gz"))
    return {name: MARKETS[name] for name in MARKETS if name in present} or dict.fromkeys(present, 60)


def print_row(label, cost, found):
    print(f"| {label} | {cost} |", *(f"{each:+.3f} |" for each in (found.mean(), np.median(found), *found)))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("markets", nargs="*", metavar="NAME[:HORIZON_SECONDS]")
    parser.add_argument("--folder", type=Path, default=TICKS)
    arguments = parser.parse_args()
    if not (markets := markets_in(arguments.folder, arguments.markets)):
        parser.error(f"there is no .csv.gz file in {arguments.folder}")
    trials = [Trial.of(load(name, folder=arguments.folder), seconds) for name, seconds in markets.items()]

    print("| Headline | ns a step | × `particle` | Mean | Median |", *(f"{name} |" for name in markets))
    print("|---|" + "--:|" * (4 + len(markets)))
    print_row("`blend`", "|", losses(trials))
    # A stage of its own, with no kernel that the stopwatch could stand in for.
    print_row("`gaussian`", "|", losses(trials, headline="gaussian"))
    peer = None
    for name in dict.fromkeys(("particle", *LIVE_FILTERS)):
        cost, found = measure(name, trials)
        peer = peer or cost
        print_row(f"`{name}`", f"{cost:,.0f} | {cost / peer:.1f}", found)


if __name__ == "__main__":
    main()
