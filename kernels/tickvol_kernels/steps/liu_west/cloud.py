"""What is done to a cloud, whatever its model, in float32 SIMD.

A cloud has a column a particle: its log-weight, its state, and then its parameters, each mapped onto the
whole real line. `learnt` lists the rows of the parameters that are not fixed.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import fast_inline, lean_kernel
from tickvol_kernels.numerics.random import Row, fill_normal, stream
from tickvol_kernels.numerics.simd import (
    LANES,
    Vector,
    absolute,
    largest,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    total,
    where,
)
from tickvol_kernels.numerics.simd_math import exp32, log32, normal_tail
from tickvol_kernels.steps.resampling import Indices

Cloud = NDArray[np.float32]
Rows = NDArray[np.int64]

LOG_WEIGHT, STATE, PARAMETERS = range(3)

_FARTHEST = 1e6  # For a parameter, so that a runaway cloud stays finite.
_LOWEST_LOG = -1e30
_NEGLIGIBLE_LOG = -30.0  # Lighter weights are held here, so that their products are not slow subnormals.


class Observation(NamedTuple):
    """One observation, in the cloud's units, with what is known of how it was made."""

    y: float
    exposure: float  # y has variance exposure × v + noise.
    noise: float
    elapsed: float  # Over which the state moves.
    cell: float  # The price grid's step.
    drag: float  # A Heston return's mean falls by drag × v × dt^{2H − 1}.
    log_dt: float  # dt is the usual step, in the caller's unit of time.
    tail_weight: float  # With this probability, v counts `tail_scale` times over.
    tail_scale: float


@fast_inline
def held(x: Vector, limit: float) -> Vector:
    return minimum(maximum(x, -limit), limit)


@lean_kernel
def scatter(cloud: Cloud, means: Floats, deviations: Floats, seed: np.uint64) -> None:
    """Draw every row from its own normal law, and weight the particles equally."""
    count = cloud.shape[1]
    for index in range(STATE, len(means)):
        row = cloud[index]
        fill_normal(row, count, stream(seed, index, index))
        for i in range(0, count, LANES):
            store(row, i, load(row, i) * deviations[index] + means[index])
    for i in range(0, count, LANES):
        store(cloud[LOG_WEIGHT], i, -math.log(count))


@lean_kernel
def normalise(logs: Row, weights: Row) -> tuple[float, float]:
    """Make log-weights sum to one, and raise them. Gives the log of their old sum, and the effective size."""
    peak, mass, squares = splat(_LOWEST_LOG), splat(0.0), splat(0.0)
    for i in range(0, len(logs), LANES):
        peak = maximum(load(logs, i), peak)
    highest = largest(peak)
    for i in range(0, len(logs), LANES):
        lifted = maximum(load(logs, i), _LOWEST_LOG) - highest
        weight = exp32(maximum(lifted, _NEGLIGIBLE_LOG))
        store(logs, i, lifted)
        store(weights, i, weight)
        mass += weight
        squares += weight * weight
    whole = total(mass)
    log_whole = math.log(whole)
    for i in range(0, len(logs), LANES):
        store(logs, i, load(logs, i) - log_whole)
        store(weights, i, load(weights, i) * (1 / whole))
    return highest + log_whole, whole * whole / total(squares)


@lean_kernel
def mean_of(row: Row, weights: Row) -> float:
    """Taken about the first value, which keeps a narrow cloud's digits."""
    first = splat(0.0)
    for i in range(0, len(weights), LANES):
        first += load(weights, i) * (load(row, i) - row[0])
    return row[0] + total(first)


@lean_kernel
def covariance_of(left: Row, left_mean: float, right: Row, right_mean: float, weights: Row) -> float:
    second = splat(0.0)
    for i in range(0, len(weights), LANES):
        second += load(weights, i) * (load(left, i) - left_mean) * (load(right, i) - right_mean)
    return total(second)


@lean_kernel
def shrink(cloud: Cloud, learnt: Rows, weights: Row, kept: float, floors: Floats, root: Floats) -> None:
    """Pull the parameters towards their mean, and write a root of the covariance that jitter must restore.

    That is (1 − kept²) of theirs, and besides whatever brings a parameter's deviation up to its floor.
    `root` is lower triangular, with a last row for the means.
    """
    means = root[-1]
    for j in range(len(learnt)):
        means[j] = mean_of(cloud[learnt[j]], weights)
        for k in range(j + 1):
            found = covariance_of(cloud[learnt[j]], means[j], cloud[learnt[k]], means[k], weights)
            rest = found * (1 - kept * kept)
            for earlier in range(k):
                rest -= root[j, earlier] * root[k, earlier]
            if k < j:
                root[j, k] = rest / root[k, k] if root[k, k] > 1e-9 else 0.0
            else:
                root[j, j] = math.sqrt(max(rest, 0.0) + max(floors[learnt[j]] ** 2 - found, 0.0))
    for j in range(len(learnt)):
        row = cloud[learnt[j]]
        for i in range(0, len(row), LANES):
            store(row, i, load(row, i) + (means[j] - load(row, i)) * (1 - kept))


@lean_kernel
def jitter(cloud: Cloud, learnt: Rows, root: Floats, width: float, seed: np.uint64, draws: Row) -> None:
    """Add normal noise whose covariance has the root `width` × `root`."""
    for k in range(len(learnt)):
        fill_normal(draws, len(draws), stream(seed, k, k))
        for j in range(k, len(learnt)):
            row, factor = cloud[learnt[j]], root[j, k] * width
            for i in range(0, len(row), LANES):
                store(row, i, held(load(row, i) + load(draws, i) * factor, _FARTHEST))


@lean_kernel
def inherit(row: Row, ancestors: Indices, spare: Row) -> None:
    for i in range(len(row)):
        spare[i] = row[np.uint32(ancestors[i])]
    for i in range(0, len(row), LANES):
        store(row, i, load(spare, i))


@fast_inline
def _log_density(square: Vector, variance: Vector) -> Vector:
    return (minimum(square / variance, 1e20) + log32(variance) + math.log(2 * math.pi)) * -0.5


@fast_inline
def _widened(variance: Vector, seen: Observation) -> Vector:
    return variance + maximum(variance - seen.noise, 0.0) * (seen.tail_scale - 1)


@lean_kernel
def reweight(logs: Row, centres: Row, variances: Row, seen: Observation, counted: Row) -> None:
    """Replace the log density that each weight has `counted` by the one that its particle now gives."""
    for i in range(0, len(logs), LANES):
        error, variance = seen.y - load(centres, i), load(variances, i)
        density = _log_density(error * error, variance)
        if seen.tail_weight > 0:
            wide = _log_density(error * error, _widened(variance, seen))
            odds = exp32(held(density - wide, 50.0))
            density = wide + log32(odds * (1 - seen.tail_weight) + seen.tail_weight)
        store(logs, i, load(logs, i) + (density - load(counted, i)))
        store(counted, i, density)


@lean_kernel
def tail_of(weights: Row, centres: Row, variances: Row, seen: Observation, y: float) -> float:
    """The probability of an observation at least as far as `y` from the particles' predictions."""
    above = splat(0.0)
    for i in range(0, len(weights), LANES):
        size, variance = absolute(y - load(centres, i)), load(variances, i)
        tail = normal_tail(size / sqrt(variance))
        if seen.tail_weight > 0:
            tail += (normal_tail(size / sqrt(_widened(variance, seen))) - tail) * seen.tail_weight
        above += load(weights, i) * tail
    return min(2 * total(above), 1.0)


@lean_kernel
def quantile_of(row: Row, weights: Row, mean: float, deviation: float, share: float) -> float:
    """By bisection, for a share from 5% to 95%: Cantelli's inequality puts those within 4.4 deviations."""
    point, stride = mean, 2.2 * deviation
    for _ in range(12):
        below = splat(0.0)
        for i in range(0, len(row), LANES):
            below += where(load(row, i) < point, load(weights, i), 0.0)
        point += stride if total(below) < share else -stride
        stride /= 2
    return point
