"""Judging variance forecasts on real ticks.

A forecast is made at each multiple of the horizon that follows three or more trades within one horizon. The
first fifth are warm-up. It meets the next horizon's return of the centred median of five trades, and its loss
is QLIKE, log h + r²/h.
"""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from numpy.lib.stride_tricks import sliding_window_view

from tickvol.core.batch import RECORD, TickBatch
from tickvol.core.instruments import InstrumentSettings
from tickvol.engine import Engine

SECOND = 10**9
TICKS = Path(os.environ.get("TICKVOL_TEST_DATA") or Path(__file__).parents[2] / "shared" / "data") / "ticks"
MARKETS = {
    "spy": 60,
    "ibm": 60,
    "bac": 60,
    "gold": 60,
    "eurusd": 60,
    "taq-2018": 60,
    "xrpeth": 300,
    "ibm-1990": 900,
}


def load(name, symbol=None, folder=TICKS):
    """One symbol's records from NAME.csv.gz, which has the columns ts_ns, symbol and price."""
    frame = pl.read_csv(folder / f"{name}.csv.gz", columns=["ts_ns", "symbol", "price"], infer_schema=False)
    frame = frame.cast({"ts_ns": pl.Int64, "price": pl.Float64})
    frame = frame.filter(pl.col("price") > 0, pl.col("symbol") == (symbol or frame["symbol"][0]))
    records = np.zeros(len(frame), RECORD)
    records["ts_ns"], records["price"] = frame["ts_ns"], frame["price"]
    return records


def running_median(values, before, after):
    return np.median(sliding_window_view(np.pad(values, (before, after), "edge"), before + after + 1), axis=1)


@dataclass
class Trial:
    """The times at which one market's forecasts are judged, and the returns that followed."""

    records: np.ndarray
    horizon_ns: int
    marks: np.ndarray
    returns: np.ndarray

    @classmethod
    def of(cls, records, seconds, marks_a_horizon=1):
        stamps, horizon_ns = records["ts_ns"], seconds * SECOND
        stride = horizon_ns // marks_a_horizon
        marks = np.arange(stamps[0] - stamps[0] % stride + stride, stamps[-1] - horizon_ns, stride)
        begun, reached, ended = np.searchsorted(stamps, marks + horizon_ns * np.arange(-1, 2)[:, None])
        chosen = np.flatnonzero(reached - begun >= 3)
        chosen = chosen[len(chosen) // 5 :]
        centred = running_median(np.log(records["price"]), 2, 2)
        return cls(
            records, horizon_ns, marks[chosen], centred[ended[chosen] - 1] - centred[reached[chosen] - 1]
        )

    def loss(self, variances):
        return float(np.mean(np.log(variances) + self.returns**2 / variances))

    def known_at_marks(self, times, values):
        return values[np.maximum(np.searchsorted(times, self.marks, side="right") - 1, 0)]

    def bars(self, log_prices, parts):
        """Ends and returns of bars `parts` to a horizon. Five horizons with no trade are a closed market."""
        stamps, length = self.records["ts_ns"], self.horizon_ns // parts
        edges = np.arange(stamps[0] - stamps[0] % length + length, stamps[-1], length)
        latest = np.searchsorted(stamps, edges) - 1
        trading = edges - stamps[latest] <= 5 * self.horizon_ns
        kept = trading[:-1] & trading[1:]
        return edges[1:][kept], np.diff(log_prices[latest])[kept]

    def ewma(self, log_prices, parts, half_life):
        """`half_life` is in horizons."""
        ends, returns = self.bars(log_prices, parts)
        means = pl.Series(returns**2).ewm_mean(half_life=half_life * parts).to_numpy()
        return np.maximum(parts * self.known_at_marks(ends, means), 1e-14)

    def riskmetrics(self):
        return self.ewma(np.log(self.records["price"]), 1, 11.2)  # a decay of 0.94

    def tickvol(self, without=0, **settings):
        """The engine's columns as they stood at each mark."""
        chosen = InstrumentSettings(**settings)
        engine = Engine(lambda _: chosen, self.horizon_ns, without=without)
        table = engine.process(TickBatch(["market"], self.records)).table()
        return {name: self.known_at_marks(table["ts_ns"], column) for name, column in table.items()}
