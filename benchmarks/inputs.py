"""Bias and coverage of `vol` on simulated quotes, bars, and bars followed by trades.

Usage: python -m benchmarks.inputs [SEEDS]
"""

import sys

import numpy as np

from tests.support.engines import table
from tests.support.inputs import bars_of, in_order, quotes_of
from tests.support.markets import SECOND, START_NS, YEAR, market

HOUR, DAY = 3_600, 86_400
JOIN = 3 * DAY


def score(records, truth, start, stop=np.inf):
    """The mean of `vol` over the truth, and the band's coverage, between these seconds."""
    rows = table(records)
    seconds = (rows["ts_ns"] - START_NS) / SECOND
    kept, true = (seconds > start) & (seconds <= stop), truth.true_vol(rows["ts_ns"])
    covered = (rows["vol_lo"] <= true) & (true <= rows["vol_hi"])
    return np.mean((rows["vol"] / true)[kept]), covered[kept].mean()


def bounced(trades, half_spread, seed):
    trades = trades.copy()
    trades["price"] *= 1 + half_spread * np.random.default_rng([seed, 1]).choice([-1, 1], len(trades))
    return trades


def cases(seed):
    """Yields each case's name and score."""
    fast = market(seed, 6 * HOUR)
    trades = fast.records
    yield "trades", score(trades, fast, HOUR)
    yield "quotes", score(quotes_of(trades), fast, HOUR)
    yield "quotes on a grid", score(quotes_of(trades, 1e-6, 0.02), fast, HOUR)
    yield (
        "quotes and trades",
        score(in_order(quotes_of(trades, 1e-3), bounced(trades[::2], 5e-4, seed)), fast, HOUR),
    )
    yield "1s bars", score(bars_of(trades, 1), fast, HOUR)
    yield "1s bars with bounce", score(bars_of(bounced(trades, 1e-4, seed), 1), fast, HOUR)
    for name, seconds, days, persistence in (
        ("1m", 60, 7, 4 * HOUR),
        ("1h", HOUR, 200, 5 * DAY),
        ("1d", DAY, 3_000, 40 * DAY),
    ):
        slow = market(seed, days * DAY, pace=50 / seconds, step=seconds / 2, persistence=persistence)
        yield f"{name} bars", score(bars_of(slow.records, seconds), slow, days * DAY / 7)
    both = market(seed, JOIN + 2 * HOUR, pace=2.0, step=5.0, persistence=4 * HOUR)
    for name, half_spread in (("", 0.0), (" with bounce", 3 * 0.6 / np.sqrt(YEAR))):
        trades = bounced(both.records, half_spread, seed)
        early = trades["ts_ns"] < START_NS + JOIN * SECOND
        records = np.concatenate([bars_of(trades[early]), trades[~early]])
        for label, start, stop in (
            ("the hour before", -HOUR, 0),
            ("2 minutes", 0, 120),
            ("to 10 minutes", 120, 600),
            ("to 2 hours", 600, 2 * HOUR),
        ):
            yield f"1m bars, then trades{name}: {label}", score(records, both, JOIN + start, JOIN + stop)


def main(seeds=12):
    results = {}
    for seed in range(int(seeds)):
        for name, figures in cases(seed):
            results.setdefault(name, []).append(figures)
    print(f"{'':52}{'vol/true':>9}{'±':>7}{'covered':>9}")
    for name, figures in results.items():
        ratios, covered = np.array(figures).T
        print(f"{name:52}{ratios.mean():9.3f}{ratios.std() / np.sqrt(len(ratios)):7.3f}{covered.mean():9.1%}")


if __name__ == "__main__":
    main(*sys.argv[1:])
