"""Fits the weekly stage's shared weights on minute bars, and scores them with whole markets left out.

    python -m benchmarks.fit_calendar [--write] FILE...

Each Parquet file has `ts_ns`, `symbol` and `close` or `price`, and is one group: give related markets in one
file, or join files with `+`, so that they are left out together. The loss is QLIKE against the sum of squared
five-minute returns. The forecast stage's share of the first hour is left aside. `--write` stores the weights.
"""

import argparse
import re
from pathlib import Path

import numpy as np
import polars as pl
from scipy.optimize import minimize
from scipy.special import softmax

from tickvol.core.batch import RECORD, TickBatch
from tickvol.core.instruments import InstrumentSettings
from tickvol.engine import Engine
from tickvol_kernels.live.local_time import DAY_NS, SLOT_NS
from tickvol_kernels.live.week import answer, levels, weights
from tickvol_kernels.live.week.state import ANCHORS, LEVELS, MEMORIES
from tickvol_kernels.numerics.jit import kernel

_HORIZONS = {"1h": 12, "4h": 48, "1d": 288, "7d": 2_016, "21d": 6_048}  # In slots.
_IMPORTANCE = np.array([1.0, 1.0, 1.0, 0.3, 0.1])  # Chosen: long horizons have few independent outcomes.
_WARM_UP_NS, _STRIDE_NS = 56 * DAY_NS, 12 * SLOT_NS  # Chosen.
_TREND_PENALTY = 0.3 * np.array([1, 1, 1, 3, 10])[:, None]  # Chosen, for the same reason.
# Chosen: a penalty on the second differences of each level's log-weights keeps them smooth.
_BENDS = np.diff(np.eye(MEMORIES), 2)
_ROUGHNESS = 0.01 * _BENDS @ _BENDS.T


@kernel
def _features(states, spans_ns):
    """The memories, the trend terms, and for each horizon the units that each level multiplies."""
    state = states[0]
    memories = np.array([levels.memory(state, i) for i in range(MEMORIES)]) * levels.scale(state)
    trends = np.array([levels.trend(state, 0), levels.trend(state, 1)])
    units, one, end_ns = np.empty((len(spans_ns), LEVELS)), np.eye(LEVELS), state.now.end_ns
    for h in range(len(spans_ns)):
        for j in range(LEVELS):
            variance, gaps, _ = answer.integrate(state.now, state.plan, one[j], end_ns, end_ns + spans_ns[h])
            units[h, j] = variance + gaps
    return memories, np.concatenate((trends, np.abs(trends) - np.sqrt(2 / np.pi))), units


def observe(bars):
    """Runs one market through the engine. Gives a row for each time and horizon that can be scored."""
    records = np.zeros(len(bars), RECORD)
    stamps = records["ts_ns"] = bars["ts_ns"].to_numpy() - 10**6
    records["price"] = bars["close" if "close" in bars.columns else "price"].to_numpy()
    ends = np.arange(stamps[0] // SLOT_NS + 1, stamps[-1] // SLOT_NS) * SLOT_NS
    last = np.searchsorted(stamps, ends) - 1
    logs, traded = np.log(records["price"])[last], np.cumsum(np.diff(last, prepend=-1) > 0)
    realised = np.cumsum(np.diff(logs, prepend=logs[0]) ** 2)
    engine, rows, done = Engine(lambda _: InstrumentSettings(particles=64)), [], 0
    slots = np.array(list(_HORIZONS.values()))
    for i in np.flatnonzero((ends % _STRIDE_NS == 0) & (ends > ends[0] + _WARM_UP_NS)):
        engine.process(TickBatch(["A"], records[done : (done := max(last[i] + 2, done))]))
        states = engine._state.arrays["week"]
        if states["now"]["end_ns"][0] == ends[i]:
            memories, trends, units = _features(states, slots * SLOT_NS)
            for h, end in enumerate(i + slots):
                if end < len(ends) and traded[end] - traded[i] >= 3 and realised[end] > realised[i]:
                    rows.append(
                        (h, realised[end] - realised[i], logs[end] - logs[i], memories, trends, units[h])
                    )
    return [np.array(column) for column in zip(*rows, strict=True)]


def _parts(market, memory_weights, trend_weights):
    """Each level's part of each forecast, and what that level is multiplied by."""
    *_, memories, trends, units = market
    factors = units * np.exp(trends @ trend_weights.T)
    return factors * (memories @ memory_weights.T), factors


def losses(market, *fitted):
    horizon, ratio = market[0], market[1] / _parts(market, *fitted)[0].sum(1)
    return np.bincount(horizon, ratio - np.log(ratio) - 1) / np.bincount(horizon)


def _unpack(vector):
    return softmax(vector[: LEVELS * MEMORIES].reshape(LEVELS, -1), 1), vector[-4 * LEVELS :].reshape(
        LEVELS, 4
    )


def fit(markets):
    """Minimises the mean loss over markets and horizons, each as a share of that with equal weights."""
    start = np.zeros(LEVELS * (MEMORIES + 4))
    shares = np.concatenate(
        [(_IMPORTANCE / losses(each, *_unpack(start)) / np.bincount(each[0]))[each[0]] for each in markets]
    ) / len(markets)
    pooled = [np.concatenate(columns) for columns in zip(*markets, strict=True)]

    def objective(vector):
        memory_weights, trend_weights = _unpack(vector)
        parts, factors = _parts(pooled, memory_weights, trend_weights)
        ratio = pooled[1] / (total := parts.sum(1))
        slope = (shares * (1 - ratio) / total)[:, None]
        by_weight = (slope * factors).T @ pooled[3] * memory_weights
        by_logit = by_weight - memory_weights * by_weight.sum(1, keepdims=True)
        by_trend = (slope * parts).T @ pooled[4] + 2 * _TREND_PENALTY * trend_weights
        loss = shares @ (ratio - np.log(ratio) - 1) + (_TREND_PENALTY * trend_weights**2).sum()
        logits = vector[: LEVELS * MEMORIES].reshape(LEVELS, -1)
        rough = logits @ _ROUGHNESS
        return loss + (rough * logits).sum(), np.append(by_logit + 2 * rough, by_trend)

    return _unpack(minimize(objective, start, jac=True, method="L-BFGS-B", options={"maxiter": 40}).x)


def _tails(markets, fitted):
    sizes = [(each[0], abs(each[2]) / np.sqrt(_parts(each, *fitted)[0].sum(1))) for each in markets]
    return np.mean([[np.quantile(size[h == a], [0.9, 0.98]) for a in range(ANCHORS)] for h, size in sizes], 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="+")
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    groups = [
        {
            bars["symbol"][0]: observe(bars.sort("ts_ns"))
            for path in group.split("+")
            for bars in pl.read_parquet(path).partition_by("symbol")
        }
        for group in options.files
    ]
    everything = [market for group in groups for market in group.values()]
    fitted, ratios = fit(everything), []
    print("Loss with a market's group left out, over that with it in:", *_HORIZONS)
    for group in groups:
        without = fit([market for other in groups if other is not group for market in other.values()])
        for symbol, market in group.items():
            ratios.append(losses(market, *without) / losses(market, *fitted))
            print(f"{symbol:<10}", *(f"{ratio:.3f}" for ratio in ratios[-1]))
    print(f"{'mean':<10}", *(f"{ratio:.3f}" for ratio in np.mean(ratios, 0)))
    text = (path := Path(weights.__file__)).read_text()
    tables = {
        "MEMORY_WEIGHTS": fitted[0],
        "TREND_WEIGHTS": fitted[1],
        "PRIOR_TAILS": _tails(everything, fitted),
    }
    for name, table in tables.items():
        rows = "".join(f"        {row},\n" for row in (table.round(3) + 0.0).tolist())
        print(line := f"{name} = np.array(\n    [\n{rows}    ]\n)")
        text = re.sub(rf"{name} = np.array\(.*?\)", line, text, flags=re.DOTALL)
    if options.write:
        path.write_text(text)


if __name__ == "__main__":
    main()
