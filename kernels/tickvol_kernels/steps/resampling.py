"""Resampling. Weights need not sum to one: every scheme divides by their sum as it finds it.

Weights with no usable sum, as when all have underflowed, count as equal.
"""

import math

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.numerics.random import Row, fill_normal, uniform
from tickvol_kernels.numerics.simd import LANES, load, store

Indices = NDArray[np.int32]

SCHEMES = ("systematic", "regularised", "multinomial", "stratified", "residual", "smooth")
SYSTEMATIC, REGULARISED, MULTINOMIAL, STRATIFIED, RESIDUAL, SMOOTH = range(len(SCHEMES))

_FRACTION_BITS = 38  # Leaves room for 2²⁵ particles.
_ONE = 2.0**_FRACTION_BITS


@lean_kernel
def _sum(weights: Row) -> float:
    even = odd = 0.0  # Two sums halve the wait for each addition.
    for i in range(len(weights) // 2):
        even += weights[2 * i]
        odd += weights[2 * i + 1]
    return even + odd + (weights[-1] if len(weights) % 2 else 0.0)


@lean_kernel
def systematic(weights: Row, offset: float, ancestors: Indices) -> None:
    """Invert the cumulative weights at (i + offset)/N, without branches and in fixed point.

    Each particle writes its index to the slot of its first offspring, where the next particle overwrites it
    if it has none. A running maximum then fills the slots between. `ancestors` needs N + 1 places.
    """
    count, mass = len(weights), _sum(weights)
    usable = 0 < mass < math.inf
    for i in range(count):
        ancestors[i] = 0 if usable else i
    if not usable:
        return
    # The margin outweighs all truncation, so that the last slot never falls to a particle of no weight.
    scale, cumulative = count / mass * (1 + 1e-10) * _ONE, np.int64((1 - offset) * _ONE)
    for i in range(count):
        ancestors[min(np.uint64(cumulative >> _FRACTION_BITS), np.uint64(count))] = i
        cumulative += np.int64(weights[i] * scale)
    latest = ancestors[0]
    for i in range(count):
        latest = max(latest, ancestors[i])
        ancestors[i] = latest


@lean_kernel
def _invert(weights: Row, seed: np.uint64, ancestors: Indices, first: int, stratified: bool) -> None:
    """Fill slots from `first` on by inverting the cumulative weights at rising random points."""
    count, mass = len(weights), _sum(weights)
    parent, cumulative, above = 0, float(weights[0]), 1.0
    for i in range(first, count):
        if stratified:
            point = (i + uniform(seed, i)) / count
        else:
            above *= uniform(seed, i) ** (1 / (count - i))  # The least of the uniforms still to come.
            point = 1 - above
        while cumulative < point * mass and parent < count - 1:
            parent += 1
            cumulative += weights[parent]
        ancestors[i] = parent


@lean_kernel
def draw_ancestors(scheme: int, weights: Row, seed: np.uint64, ancestors: Indices) -> None:
    """Choose N parents by any scheme but `smooth`. May overwrite `weights`; `ancestors` has N + 1 places."""
    if scheme <= REGULARISED or not 0 < _sum(weights) < math.inf:
        systematic(weights, uniform(seed, np.int64(0)), ancestors)
        return
    filled = 0
    if scheme == RESIDUAL:
        scale = len(weights) / _sum(weights)
        for i in range(len(weights)):
            copies = min(int(weights[i] * scale), len(weights) - filled)
            for slot in range(filled, filled + copies):
                ancestors[slot] = i
            filled += copies
            weights[i] = weights[i] * scale - copies
    _invert(weights, seed, ancestors, int(filled), scheme == STRATIFIED)


@lean_kernel
def adopt(particles: Row, weights: Row, ancestors: Indices) -> None:
    """Replace the particles by their chosen parents, equally weighted."""
    for i in range(len(particles)):
        weights[i] = particles[np.uint32(ancestors[i])]
    for i in range(0, len(particles), LANES):
        store(particles, i, load(weights, i))
        store(weights, i, 1 / len(particles))


@lean_kernel
def regularise(particles: Row, mean: float, variance: float, seed: np.uint64, spare: Row) -> None:
    """Add kernel noise of Silverman's bandwidth, shrinking towards the mean so that the variance stays."""
    bandwidth = 1.06 * len(particles) ** -0.2
    kept, spread = math.sqrt(1 - bandwidth * bandwidth), bandwidth * math.sqrt(variance)
    fill_normal(spare, len(particles), seed)
    for i in range(0, len(particles), LANES):
        store(particles, i, (load(particles, i) - mean) * kept + mean + load(spare, i) * spread)


@lean_kernel
def _sort(particles: Row, weights: Row, places: Indices, values: Row, masses: Row) -> None:
    """Sort into `values` and `masses`. A cloud is smooth, so N buckets leave insertion little to do."""
    count, low, high = len(particles), particles[0], particles[0]
    for i in range(count):
        low, high, places[i + 1] = min(low, particles[i]), max(high, particles[i]), 0
    scale, places[0] = (count - 1) / (float(high) - low + 1e-30), 0
    for i in range(count):
        places[min(np.uint32((particles[i] - low) * scale), np.uint32(count - 1)) + 1] += 1
    for i in range(count):
        places[i + 1] += places[i]
    for i in range(count):
        bucket = min(np.uint32((particles[i] - low) * scale), np.uint32(count - 1))
        place = np.uint32(places[bucket])
        values[place], masses[place] = particles[i], weights[i]
        places[bucket] += 1
    for i in range(1, count):
        value, mass, j = values[i], masses[i], i
        while j > 0 and values[j - 1] > value:
            values[j], masses[j] = values[j - 1], masses[j - 1]
            j -= 1
        values[j], masses[j] = value, mass


@lean_kernel
def _interpolate(
    particles: Row, weights: Row, offset: float, places: Indices, values: Row, masses: Row
) -> None:
    """Invert the piecewise-linear distribution function, so that offspring move with the weights.

    Half of each weight lies on either side of its particle; the two outermost halves stay on theirs.
    """
    count = len(particles)
    _sort(particles, weights, places, values, masses)
    stride = _sum(masses) / count
    right, below, above = 0, 0.0, masses[0] / 2
    for i in range(count):
        point = (i + offset) * stride
        while above < point and right < count - 1:
            right += 1
            below, above = above, above + (float(masses[right - 1]) + masses[right]) / 2
        left = values[max(right - 1, 0)]
        particles[i] = left + (values[right] - left) * min((point - below) / (above - below + 1e-300), 1.0)
        weights[i] = 1 / count


@lean_kernel
def resample(
    scheme: int,
    particles: Row,
    weights: Row,
    ess: float,
    mean: float,
    variance: float,
    seed: np.uint64,
    work: Row,
) -> None:
    """Resample by any scheme if under half the cloud counts. `work` has three rows of more than N places."""
    count, indices = len(particles), work[0].view(np.int32)
    if scheme == SMOOTH:
        # At every step: a threshold would make the likelihood jump as the parameters cross it.
        _interpolate(particles, weights, uniform(seed, count), indices, work[1][:count], work[2][:count])
    elif ess < count / 2:
        draw_ancestors(scheme, weights, seed, indices)
        adopt(particles, weights, indices)
        if scheme == REGULARISED:
            regularise(particles, mean, variance, ~seed, work[1])
