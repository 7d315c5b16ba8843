"""Fractional Heston's memory, cut off after a fixed number of lags.

Past noises depend on the parameters, which jitter changes. So a particle remembers its variances, and its
noises are recovered from them and the returns whenever they are needed. Everything is newest first.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.models.fractional_noise import predictors
from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.numerics.random import Row
from tickvol_kernels.numerics.simd import LANES, load, maximum, minimum, splat, sqrt, store, total
from tickvol_kernels.steps.liu_west import sweeps
from tickvol_kernels.steps.liu_west.cloud import STATE, Cloud, Observation, held
from tickvol_kernels.steps.resampling import Indices

HURST_GRID = np.linspace(0.01, 0.99, 99)  # Predictors are interpolated between these.
LARGEST_NOISE = 10.0

_LAW_ROWS = 7


class Memory(NamedTuple):
    variances: NDArray[np.float32]  # Two copies, to resample between, of a row a particle.
    returns: Row
    table: NDArray[
        np.float32
    ]  # By values remembered and Hurst index: the weights, then the error's variance.
    laws: NDArray[np.float32]  # Working space.
    marks: NDArray[np.int64]  # How many steps are remembered, and which copy is current.


def new_memory(particles: int, lags: int) -> Memory:
    """`lags` is a multiple of LANES, or zero for a model without memory."""
    table = np.zeros((lags + 1, len(HURST_GRID), lags + 1), np.float32)
    for n, (weights, variance) in enumerate(predictors(HURST_GRID, lags)):
        table[n, :, :n], table[n, :, lags] = weights, variance
    count = particles if lags else 0
    return Memory(
        np.ones((2, count, lags + 1), np.float32),
        np.zeros(lags, np.float32),
        table,
        np.zeros((_LAW_ROWS, count), np.float32),
        np.zeros(2, np.int64),
    )


@lean_kernel
def _lay_out(cloud: Cloud, seen: Observation, laws: NDArray[np.float32]) -> None:
    for i in range(0, cloud.shape[1], LANES):
        rate, level, sigma, rho = sweeps.heston_law(cloud, i)
        span = minimum(1 / rate, 1.0)
        store(laws[0], i, rate * span)
        store(laws[1], i, level)
        store(laws[2], i, 1 / (sigma * sqrt(span)))
        store(laws[3], i, rho)
        store(laws[4], i, sweeps.fractional_drag(cloud, i, seen))
        for k in range(2):
            place = sweeps.tanh_at(cloud[sweeps.HURST_VARIANCE + k], i) * 50 + 49
            store(laws[5 + k], i, minimum(maximum(place, 0.0), len(HURST_GRID) - 1.001))


@lean_kernel
def recall(cloud: Cloud, seen: Observation, memory: Memory) -> None:
    """Write into the cloud the law of each particle's next two noises, given those before."""
    laws, lags = memory.laws, len(memory.returns)
    table, variances = memory.table[memory.marks[0]], memory.variances[memory.marks[1]]
    _lay_out(cloud, seen, laws)
    for p in range(cloud.shape[1]):
        past, rho, first, second = variances[p], laws[3, p], int(laws[5, p]), int(laws[6, p])
        first_share, second_share = laws[5, p] - first, laws[6, p] - second
        variance_mean = price_mean = splat(0.0)
        for j in range(0, lags, LANES):
            v = sweeps.variance_at(past, j + 1)
            precision = 1 / sqrt(v)
            noise = (load(past, j) - v - (laws[1, p] - v) * laws[0, p]) * precision * laws[2, p]
            # Near zero variance, the least jitter in θ turns into an enormous noise.
            noise = held(noise, LARGEST_NOISE)
            shock = (load(memory.returns, j) - cloud[sweeps.DRIFT, p] + v * laws[4, p]) * precision
            own = held((shock - noise * rho) * (1 / np.sqrt(1 - rho * rho)), LARGEST_NOISE)
            low = load(table[first], j)
            variance_mean += (low + (load(table[first + 1], j) - low) * first_share) * noise
            low = load(table[second], j)
            price_mean += (low + (load(table[second + 1], j) - low) * second_share) * own
        cloud[sweeps.VARIANCE_NOISE_MEAN, p] = total(variance_mean)
        cloud[sweeps.PRICE_NOISE_MEAN, p] = total(price_mean)
        for k, place, share in (0, first, first_share), (1, second, second_share):
            below, above = table[place, lags], table[place + 1, lags]
            cloud[sweeps.VARIANCE_NOISE_VARIANCE + k, p] = below + (above - below) * share


@lean_kernel
def inherit(memory: Memory, ancestors: Indices) -> None:
    old, new = memory.variances[memory.marks[1]], memory.variances[1 - memory.marks[1]]
    for p in range(len(new)):
        parent = old[ancestors[p]]
        for j in range(0, len(memory.returns), LANES):
            store(new[p], j, load(parent, j))
        new[p, -1] = parent[-1]
    memory.marks[1] = 1 - memory.marks[1]


@lean_kernel
def _push(row: Row, value: float) -> None:
    for j in range(len(row) - 1 - LANES, -1, -LANES):
        store(row, j + 1, load(row, j))
    row[0] = value


@lean_kernel
def record(cloud: Cloud, y: float, memory: Memory) -> None:
    variances, returns = memory.variances[memory.marks[1]], memory.returns
    for p in range(len(variances)):
        _push(variances[p], cloud[STATE, p])
    for j in range(len(returns) - 1, 0, -1):
        returns[j] = returns[j - 1]
    returns[0] = y
    memory.marks[0] = min(memory.marks[0] + 1, len(returns))
