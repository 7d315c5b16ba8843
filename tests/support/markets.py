"""Simulated ticks whose true volatility is known. It shares no code with the filters."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from tickvol.core.batch import RECORD

SECOND = 10**9
YEAR = 31_536_000
START_NS = 1_700_006_400 * SECOND  # midnight, UTC


def trades(seconds, prices, ids=0):
    """Records stamped so many seconds after START_NS."""
    records = np.zeros(len(prices), RECORD)
    records["ts_ns"] = START_NS + np.round(np.asarray(seconds) * SECOND).astype(np.int64)
    records["price"], records["size"], records["id"] = prices, np.nan, ids
    return records


@dataclass
class Market:
    records: np.ndarray
    step: float
    vols: np.ndarray

    def true_vol(self, ts_ns):
        steps = (np.asarray(ts_ns) - START_NS) / SECOND / self.step
        return self.vols[np.minimum(steps.astype(int), len(self.vols) - 1)]


def market(
    seed,
    seconds,
    *,
    pace=5.0,
    vol=0.6,
    spread=0.6,
    persistence=1_800.0,
    leverage=-0.5,
    bounce=0.0,
    grid=0.0,
    bad_prints=0.0,
    price=100.0,
    step=1.0,
    factor=None,
):
    """Trades arrive at random, `pace` a second. Log-variance reverts, with standard deviation `spread`.

    `bounce` is half the bid-ask spread as a fraction, and `factor(seconds)` multiplies the volatility.
    """
    random = np.random.default_rng(seed)
    knots = np.arange(int(seconds / step) + 1) * step
    times = np.sort(random.uniform(0, knots[-1], random.poisson(pace * seconds)))
    merged = np.concatenate([knots, times])
    order = np.argsort(merged, kind="stable")
    shocks = random.normal(size=len(order)) * np.sqrt(np.diff(merged[order], prepend=0))
    brownian = np.empty(len(order))
    brownian[order] = np.cumsum(shocks)

    phi = np.exp(-step / persistence)
    price_shocks = np.diff(brownian[: len(knots)], prepend=0) / np.sqrt(step)
    eta = leverage * price_shocks + np.sqrt(1 - leverage**2) * random.normal(size=len(knots))
    eta[0] = random.normal() / np.sqrt(1 - phi**2)
    vols = vol * np.exp(lfilter([spread * np.sqrt(1 - phi**2)], [1, -phi], eta) / 2)
    vols *= 1 if factor is None else factor(knots)

    in_force = np.maximum(np.cumsum(order < len(knots)) - 1 - (order < len(knots)), 0)
    path = np.empty(len(order))
    path[order] = np.cumsum(shocks * vols[in_force]) / np.sqrt(YEAR)
    prices = price * np.exp(path[len(knots) :] + bounce * random.choice([-1, 1], len(times)))
    bad = random.random(len(times)) < bad_prints
    prices[bad] *= np.exp(random.choice([-1, 1], bad.sum()) * random.uniform(0.01, 0.1, bad.sum()))
    return Market(trades(times, np.round(prices / grid) * grid if grid else prices), step, vols)
