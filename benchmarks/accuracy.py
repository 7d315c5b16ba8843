"""Forecast loss on real ticks beside EWMA, GARCH and HAR, what each part of the method adds,
and the level's accuracy on simulated ticks.

python -m benchmarks.accuracy [--folder FOLDER]
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
from arch import arch_model
from scipy.optimize import minimize

from benchmarks.scoring import MARKETS, TICKS, Trial, load, running_median
from tests.support.engines import table
from tests.support.markets import market
from tickvol_kernels.live import records

HELD_OUT = [
    ("es", None, 60),
    ("btcusdt", None, 5),
    *(("three-stocks", name, 60) for name in ("AAA", "BBB", "ETF")),
]
DIRTY = {"bounce": 5e-5, "grid": 0.01, "bad_prints": 5e-4}
SIMULATED = {
    "Standard": {},
    "Four times the bounce": {"bounce": 2e-4},
    "Five times the tick": {"grid": 0.05},
    "One trade in 3 s": {"pace": 1 / 3},
    "Reverting in 5 minutes": {"persistence": 300},
    "Reverting in 4 hours": {"persistence": 14_400},
    "Constant volatility": {"spread": 0},
}
PARTS = {
    "holding far prints": records.SCREEN,
    "the median of five": records.MEDIAN,
    "bounce and grid noise": records.NOISE,
    "the time of day": records.SEASON,
    "heavy tails": records.TAILS,
    "leverage": records.LEVERAGE,
    "both filters": records.FILTERS,
    "realised variances": records.REALISED,
    "the pace of trading": records.ACTIVITY,
    "online learning": records.LEARNING,
}


def fitted_garch(trial):
    ends, returns = trial.bars(np.log(trial.records["price"]), 1)
    unit = returns.std()
    fit = arch_model(returns / unit, mean="Zero").fit(disp="off")
    return unit**2 * trial.known_at_marks(ends, fit.forecast(start=0).variance.to_numpy()[:, 0])


def fitted_har(trial, log_prices):
    """A constant and the variances of the last 1, 5, 22 and 110 horizons, weighted on the scored rows."""
    ends, returns = trial.bars(log_prices, 6)
    columns = [np.full(len(trial.marks), np.mean(trial.returns**2))]
    for horizons in (1, 5, 22, 110):
        sums = np.convolve(returns**2, np.ones(6 * horizons))[: len(returns)]
        columns.append(
            trial.known_at_marks(ends, 6 * sums / np.minimum(np.arange(len(sums)) + 1, 6 * horizons))
        )
    terms = np.column_stack(columns)
    return terms @ np.exp(minimize(lambda logs: trial.loss(terms @ np.exp(logs)), np.log(np.full(5, 0.2))).x)


def rival_losses(trial):
    """Of RiskMetrics, of GARCH, and of the best of all rivals."""
    last = np.log(trial.records["price"])
    trailing = running_median(last, 2, 0)
    garch = trial.loss(fitted_garch(trial))
    ewmas = itertools.product((last, trailing), (1, 4, 12, 60), (1, 3, 10, 30))
    best = min(
        garch, trial.loss(fitted_har(trial, trailing)), *(trial.loss(trial.ewma(*each)) for each in ewmas)
    )
    return np.array([trial.loss(trial.riskmetrics()), garch, best])


def print_scores(trials):
    print("| Market | Horizon | Forecasts | RiskMetrics | GARCH | Hindsight | Outside 90% | Outside 98% |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    line = "{:+.3f} | {:+.3f} | {:+.3f} | {:.1%} | {:.1%} |".format
    rows = []
    for name, trial in trials.items():
        ours = trial.tickvol()
        outside = [np.mean(np.abs(trial.returns) > ours[quantile]) for quantile in ("q95", "q99")]
        rows.append([*(trial.loss(ours["variance"]) - rival_losses(trial)), *outside])
        print(
            f"| {name} | {trial.horizon_ns // 10**9}s | {len(trial.marks):,} |", line(*rows[-1]), flush=True
        )
    print("| Mean | | |", line(*np.mean(rows, axis=0)), end="\n\n")


def print_parts(trials):
    print("| Switched off | Mean added loss | Most added | On |\n|---|--:|--:|---|")
    whole = np.array([trial.loss(trial.tickvol()["variance"]) for trial in trials.values()])
    for part, bit in PARTS.items():
        added = [trial.loss(trial.tickvol(without=bit)["variance"]) for trial in trials.values()] - whole
        print(
            f"| {part} | {added.mean():+.3f} | {added.max():+.3f} | {list(trials)[added.argmax()]} |",
            flush=True,
        )


def print_simulations():
    print("\n| Simulated market | Clock | Bias of `vol` | Error | Band covers |\n|---|---|--:|--:|--:|")
    for name, kind in SIMULATED.items():
        markets = [market(seed, 6 * 3_600, **DIRTY | kind) for seed in range(8)]
        for clock in ("auto",) if kind else ("auto", "time:5s", "ticks:20", "trade"):
            figures = []
            for each in markets:
                rows = table(each.records, clock=clock)
                truth, live = each.true_vol(rows["ts_ns"]), rows["status"] == 1
                ratio, inside = (
                    (rows["vol"] / truth)[live],
                    (rows["vol_lo"] < truth) & (truth < rows["vol_hi"]),
                )
                figures.append([ratio.mean() - 1, np.sqrt(np.mean(np.log(ratio) ** 2)), inside[live].mean()])
            print("| {} | `{}` | {:+.1%} | {:.1%} | {:.0%} |".format(name, clock, *np.mean(figures, axis=0)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=TICKS)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore")
    trials = {name: Trial.of(load(name, folder=folder), seconds) for name, seconds in MARKETS.items()}
    print_scores(trials)
    print_scores(
        {symbol or name: Trial.of(load(name, symbol, folder), span) for name, symbol, span in HELD_OUT}
    )
    print_scores(
        {name: Trial.of(trial.records, 15 if MARKETS[name] == 60 else 60) for name, trial in trials.items()}
    )
    print_parts(trials)
    print_simulations()


if __name__ == "__main__":
    main()
