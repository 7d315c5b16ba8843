"""The particle smoother's backward pass.

    smoothed_t(i) = Σ_j smoothed_{t+1}(j) × filtered_t(i) f(j | i) / Σ_l filtered_t(l) f(j | l)

The sum over j is taken on a systematic sample of the sorted particles, which costs little accuracy in one
dimension and keeps the work linear in the number of particles.
"""

import math

import numpy as np

from tickvol_kernels.models.log_variance import Steps, branches
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.numerics.random import Row
from tickvol_kernels.numerics.simd import LANES, largest, load, maximum, splat, store, total
from tickvol_kernels.numerics.simd_math import exp32

_SAMPLE = 128


def _transition(
    x: Floats, later: Floats, y: Floats, steps: Steps, t: int, gated: np.ndarray
) -> tuple[Floats, Floats, Floats, Floats]:
    """ln f = offset − (point − mean)²/(2 variance), up to a term that depends on the later state alone.

    Gives a point for each later state, and the rest by branch and state at `t`.
    """
    move = t if steps.lagged else t + 1
    sigma, rho = steps.sigma[move], 0.0 if gated[move] else steps.rho[move]
    if steps.lagged and rho:
        density, mean, variance = np.swapaxes(branches(steps, t, x, y[t]), 0, 1)
        return later, density - np.logaddexp.reduce(density) - np.log(variance) / 2, mean, variance
    points = later - sigma * rho * (y[move] * np.exp(-later / 2) + steps.shift[move])
    return points, np.zeros(1), steps.phi[move] * x[None], sigma**2 * (1 - rho**2)


@lean_kernel
def _share_out(points: Floats, offsets: Row, means: Row, precisions: Row, logs: Row, shares: Row) -> None:
    """Divide each point's unit of weight among its possible parents."""
    for point in points:
        peak, mass = splat(-math.inf), splat(0.0)
        for i in range(0, len(means), LANES):
            z = (load(means, i) - point) * load(precisions, i)
            store(logs, i, maximum(load(offsets, i) - z * z * 0.5, -1e30))
            peak = maximum(peak, load(logs, i))
        highest = largest(peak)
        for i in range(0, len(means), LANES):
            store(logs, i, exp32(maximum(load(logs, i) - highest, -50.0)))
            mass += load(logs, i)
        share = 1 / total(mass)
        for i in range(0, len(means), LANES):
            store(shares, i, load(shares, i) + load(logs, i) * share)


def smooth_history(
    history: Row, y: Floats, steps: Steps, gated: np.ndarray, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The smoothed means and variances, from each step's filtered particles and weights."""
    means, variances, later = np.empty(len(y)), np.empty(len(y)), None
    for t in reversed(range(len(y))):
        x, weights = history[t].astype(float)
        if later is not None:
            points, offset, mean, variance = _transition(x, later, y, steps, t, gated)
            rows = np.zeros((5, *mean.shape), np.float32)
            rows[0], rows[1], rows[2] = offset + np.log(weights), mean, variance**-0.5
            _share_out(points, *rows.reshape(5, -1))
            weights = rows[-1].sum(axis=0, dtype=float)
        weights = weights / weights.sum()
        means[t] = weights @ x
        variances[t] = weights @ (x - means[t]) ** 2
        order, points = np.argsort(x), (np.arange(_SAMPLE) + rng.random()) / _SAMPLE
        later = x[order[np.searchsorted(weights[order].cumsum()[:-1], points)]]
    return means, variances
