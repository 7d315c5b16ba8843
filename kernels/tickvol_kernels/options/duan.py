"""Duan's GARCH option prices, by simulation under the pricing measure."""

import math

import numpy as np

from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import kernel


@kernel
def _advance(
    logs: Floats, variances: Floats, shocks: Floats, omega: float, alpha: float, beta: float, premium: float
) -> None:
    """Moves every path by one step. The two rows take opposite shocks."""
    for row in range(2):
        for i in range(len(shocks)):
            z, h = shocks[i] * (1 - 2 * row), variances[row, i]
            logs[row, i] += math.sqrt(h) * z - h / 2
            variances[row, i] = omega + (alpha * (z - premium) ** 2 + beta) * h


def duan_values(k: Floats, steps: Floats, p: dict[str, float], paths: int, seed: int) -> Floats:
    """Three rows: each option's value, its standard error, and the out-of-the-money option's delta."""
    random, pairs = np.random.default_rng(seed), paths // 2
    logs, variances = np.zeros((2, pairs)), np.full((2, pairs), p["h"])
    results, done = np.empty((3, len(k))), 0
    for count in np.unique(steps):
        for _ in range(int(count) - done):
            shocks = random.standard_normal(pairs)
            _advance(logs, variances, shocks, p["omega"], p["alpha"], p["beta"], p["lambda"])
        done = int(count)
        prices = np.exp(logs)
        for i in np.flatnonzero(steps == count):
            sign = 1.0 if k[i] >= 0 else -1.0
            payoffs = np.maximum(sign * (prices - math.exp(k[i])), 0).mean(axis=0)
            delta = sign * np.mean(prices * (sign * (logs - k[i]) > 0))
            results[:, i] = payoffs.mean(), payoffs.std(ddof=1) / math.sqrt(pairs), delta
    return results
