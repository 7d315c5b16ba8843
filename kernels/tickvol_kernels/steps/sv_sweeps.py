"""The particle filter's passes over a cloud, in float32 SIMD. Row lengths are multiples of LANES.

Loops are kept short on purpose: the processor overlaps several turns of a short one, and waits out every
dependency in a long one. Fused into a few long loops, the same arithmetic took twice the time.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.numerics.jit import fast_inline, lean_kernel
from tickvol_kernels.numerics.random import Row, fill_normal, uniforms
from tickvol_kernels.numerics.simd import (
    LANES,
    Vector,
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
from tickvol_kernels.numerics.simd_math import exp32, inverse_root32, normal_tail

# These keep every intermediate within float32, and clear of its slow subnormal numbers.
_WIDEST_STATE = 40.0
_LARGEST_SQUARE = 1e30
_LEAST_WEIGHT = 1e-15

LARGEST_SHOCK = 12.0  # A larger ε says that the cloud missed, and would fling it far from the truth.


Scratch = NDArray[np.float32]
SCRATCH_ROWS = 8
DRAWS, STATES, ROOTS, CENTRES, EXPONENTS, TAIL_PRECISIONS, UPDATED, SPARE = np.arange(SCRATCH_ROWS)


class StepParameters(NamedTuple):
    """One step of the model:  x' = μ + φ(x − μ) + ση,  y = √s e^{x/2} (ε − shift) + N(0, noise_variance).

    With probability `tail_weight`, s is `tail_scale` and `jump_variance` adds to the noise; otherwise s is 1.
    If `lagged`, ε is correlated by ρ with the η after the return, and otherwise with the η before it.
    """

    mu: float
    phi: float
    sigma: float
    rho: float
    noise_variance: float
    tail_weight: float
    tail_scale: float
    jump_variance: float
    shift: float
    lagged: bool


@fast_inline
def _held(x: Vector) -> Vector:
    return minimum(maximum(x, -_WIDEST_STATE), _WIDEST_STATE)


@fast_inline
def _decay(exponent: Vector) -> Vector:
    return exp32(maximum(exponent, -50.0))


@fast_inline
def unexplained(parameters: StepParameters) -> float:
    """The variance of ε that a particle does not know."""
    return 1.0 if parameters.lagged else max(1 - parameters.rho * parameters.rho, 1e-4)


@fast_inline
def _density(error: Vector, variance: Vector) -> tuple[Vector, Vector]:
    """A normal density, but for 1/√2π, as factor × e^exponent."""
    factor = inverse_root32(variance)
    z = error * factor
    return factor, minimum(z * z, _LARGEST_SQUARE) * -0.5


@lean_kernel
def moments(particles: Row, weights: Row) -> tuple[float, float, float]:
    """The mean and variance of x, and the mean of e^x."""
    mass = first = second = level = splat(0.0)
    for i in range(0, len(particles), LANES):
        first += load(weights, i) * load(particles, i)
        mass += load(weights, i)
    mean = total(first) / total(mass)
    for i in range(0, len(particles), LANES):
        x, weight = load(particles, i), load(weights, i)
        second += weight * (x - mean) * (x - mean)
        level += weight * exp32(_held(x))
    return mean, total(second) / total(mass), total(level) / total(mass)


@lean_kernel
def propose(
    particles: Row, scratch: Scratch, parameters: StepParameters, guide: float, spread: float
) -> None:
    """Find each particle's x at the return, e^{x/2} and mean return, with η = guide + spread × draw."""
    draws, states, roots, centres = scratch[DRAWS], scratch[STATES], scratch[ROOTS], scratch[CENTRES]
    phi, sigma, rho = (
        (1.0, 0.0, 0.0) if parameters.lagged else (parameters.phi, parameters.sigma, parameters.rho)
    )
    for i in range(0, len(particles), LANES):
        drift = load(draws, i) * (spread * sigma) + (parameters.mu * (1 - phi) + guide * sigma)
        store(states, i, _held(load(particles, i) * phi + drift))
    for i in range(0, len(particles), LANES):
        root = exp32(load(states, i) * 0.5)
        store(roots, i, root)
        store(centres, i, root * (load(draws, i) * (spread * rho) + (guide * rho - parameters.shift)))


@lean_kernel
def discount(weights: Row, scratch: Scratch, spread: float) -> tuple[float, float, float]:
    """Weight the particles for an η drawn `spread` times too wide.

    Gives the new weights' sum, and the means of e^{x/2} and e^x.
    """
    draws, roots, updated = scratch[DRAWS], scratch[ROOTS], scratch[UPDATED]
    mass = first = second = splat(0.0)
    for i in range(0, len(weights), LANES):
        weight, draw, root = maximum(load(weights, i), _LEAST_WEIGHT), load(draws, i), load(roots, i)
        if spread != 1:
            weight *= _decay(draw * draw * ((1 - spread * spread) / 2))
        store(updated, i, weight)
        mass += weight
        first += weight * root
        second += weight * root * root
    return total(mass), total(first) / total(mass), total(second) / total(mass)


@lean_kernel
def _precisions(count: int, roots: Row, share: float, floor: float, precisions: Row) -> None:
    """One over the deviation of a return whose variance is share × e^x + floor."""
    for i in range(0, count, LANES):
        root = load(roots, i)
        store(precisions, i, inverse_root32(root * root * share + floor))


@lean_kernel
def tails(
    count: int, scratch: Scratch, size: float, scale: float, share: float, floor: float
) -> tuple[float, float]:
    """The weight below −size and above size; each particle has Y ~ N(scale × centre, share e^x + floor)."""
    centres, weights, precisions = scratch[CENTRES], scratch[UPDATED], scratch[SPARE]
    _precisions(count, scratch[ROOTS], share, floor, precisions)
    low = high = splat(0.0)
    if scale == 0:
        for i in range(0, count, LANES):
            low += load(weights, i) * normal_tail(load(precisions, i) * size)
        return total(low), total(low)
    for i in range(0, count, LANES):
        centre, precision = load(centres, i) * scale, load(precisions, i)
        low += load(weights, i) * normal_tail((size + centre) * precision)
        high += load(weights, i) * normal_tail((size - centre) * precision)
    return total(low), total(high)


@lean_kernel
def draw_returns(
    count: int, scratch: Scratch, parameters: StepParameters, seed: np.uint64
) -> tuple[float, float]:
    """Turn each centre into one predicted return. Gives their variance, and the weights' effective size."""
    roots, centres, weights, draws = scratch[ROOTS], scratch[CENTRES], scratch[UPDATED], scratch[SPARE]
    fill_normal(draws, count, seed)
    mass = squares = first = second = splat(0.0)
    for i in range(0, count, LANES):
        in_tail, root, weight = uniforms(~seed, i) < parameters.tail_weight, load(roots, i), load(weights, i)
        scale = where(in_tail, splat(parameters.tail_scale), 1.0)
        noise = where(in_tail, splat(parameters.jump_variance), 0.0) + parameters.noise_variance
        deviation = sqrt(root * root * scale * unexplained(parameters) + noise)
        y = load(centres, i) * sqrt(scale) + load(draws, i) * deviation
        store(centres, i, y)
        mass += weight
        squares += weight * weight
        first += weight * y
        second += weight * y * y
    mean = total(first) / total(mass)
    return max(total(second) / total(mass) - mean * mean, 0.0), total(mass) * total(mass) / total(squares)


@lean_kernel
def _exponents(
    count: int,
    scratch: Scratch,
    y: float,
    scale: float,
    precisions: Row,
    guide: float,
    spread: float,
    out: Row,
) -> float:
    """The exponent of y's density and of the model's odds on η over the proposal's. Gives the largest."""
    draws, centres, peak = scratch[DRAWS], scratch[CENTRES], splat(-math.inf)
    for i in range(0, count, LANES):
        z, draw = (y - load(centres, i) * scale) * load(precisions, i), load(draws, i)
        eta = draw * spread + guide
        exponent = minimum(z * z + (eta * eta - draw * draw), _LARGEST_SQUARE) * -0.5
        peak = maximum(peak, exponent)
        store(out, i, exponent)
    return largest(peak)


@lean_kernel
def _add_density(
    weights: Row, precisions: Row, exponents: Row, peak: float, share: float, updated: Row
) -> float:
    """Add one component of the return's density to the new weights, and give their sum."""
    mass = splat(0.0)
    for i in range(0, len(weights), LANES):
        factor = load(weights, i) * load(precisions, i) * share
        weight = load(updated, i) + factor * _decay(load(exponents, i) - peak)
        store(updated, i, weight)
        mass += weight
    return total(mass)


@lean_kernel
def weigh(
    weights: Row, scratch: Scratch, parameters: StepParameters, guide: float, spread: float, y: float
) -> tuple[float, float, float, float]:
    """Leave the weights given y in `scratch`. Gives y's log density, the tail's probability, and both sums.

    Exponents are lifted by the largest before they are raised, so that the weights cannot all underflow.
    """
    count, rest, roots, updated = len(weights), unexplained(parameters), scratch[ROOTS], scratch[UPDATED]
    precisions, exponents = scratch[SPARE], scratch[EXPONENTS]
    tail_precisions, tail_exponents = scratch[TAIL_PRECISIONS], scratch[CENTRES]
    before = splat(0.0)
    for i in range(0, count, LANES):
        weight = maximum(load(weights, i), _LEAST_WEIGHT)
        before += weight
        store(weights, i, weight)
        store(updated, i, 0.0)
    _precisions(count, roots, rest, parameters.noise_variance, precisions)
    peak, in_tail = _exponents(count, scratch, y, 1.0, precisions, guide, spread, exponents), 0.0
    if parameters.tail_weight > 0:
        scale = math.sqrt(parameters.tail_scale)
        _precisions(
            count,
            roots,
            rest * parameters.tail_scale,
            parameters.noise_variance + parameters.jump_variance,
            tail_precisions,
        )
        peak = max(peak, _exponents(count, scratch, y, scale, tail_precisions, guide, spread, tail_exponents))
        in_tail = _add_density(
            weights, tail_precisions, tail_exponents, peak, parameters.tail_weight, updated
        )
    after = _add_density(weights, precisions, exponents, peak, 1 - parameters.tail_weight, updated)
    log_density = peak + math.log(after * spread / (total(before) * math.sqrt(2 * math.pi)))
    return log_density, in_tail / after, total(before), after


@lean_kernel
def settle(
    particles: Row, weights: Row, scratch: Scratch, updated: Row, mass: float
) -> tuple[float, float, float, float]:
    """Adopt the proposal and the weights. Gives x's mean and variance, E[e^x] and the effective size."""
    states, roots = scratch[STATES], scratch[ROOTS]
    origin = states[0]  # Squares about a nearby point keep their digits in float32.
    kept = squares = first = second = level = splat(0.0)
    for i in range(0, len(particles), LANES):
        weight = maximum(load(updated, i) * (1 / mass), _LEAST_WEIGHT)
        x, root = load(states, i) - origin, load(roots, i)
        store(particles, i, load(states, i))
        store(weights, i, weight)
        kept += weight
        squares += weight * weight
        first += weight * x
        second += weight * x * x
        level += weight * root * root
    share = 1 / total(kept)
    mean = total(first) * share
    variance = max(total(second) * share - mean * mean, 0.0)
    return origin + mean, variance, total(level) * share, 1 / (total(squares) * share * share)


@lean_kernel
def move_on(
    particles: Row, draws: Row, parameters: StepParameters, y: float, rho: float, seed: np.uint64
) -> None:
    """A lagged model's move, with η drawn given the return. Pass rho = 0 to ignore the return."""
    for i in range(0, len(particles), LANES):
        x = _held(load(particles, i))
        root = exp32(x * 0.5)
        variance = root * root + parameters.noise_variance
        if parameters.tail_weight > 0:
            wide = root * root * parameters.tail_scale + (
                parameters.noise_variance + parameters.jump_variance
            )
            factor, exponent = _density(splat(y), variance)
            tail_factor, tail_exponent = _density(splat(y), wide)
            odds = (
                tail_factor
                / factor
                * exp32(minimum(maximum(tail_exponent - exponent, -50.0), 50.0))
                * (parameters.tail_weight / (1 - parameters.tail_weight))
            )
            in_tail = uniforms(seed, i) * (1 + odds) < odds
            root, variance = (
                where(in_tail, root * math.sqrt(parameters.tail_scale), root),
                where(in_tail, wide, variance),
            )
        gain = root / variance  # ε given y is N(gain × y, 1 − gain × root).
        shock = minimum(maximum(gain * y, -LARGEST_SHOCK), LARGEST_SHOCK)
        eta = shock * rho + sqrt(maximum(1 - gain * root * (rho * rho), 0.0)) * load(draws, i)
        store(
            particles,
            i,
            _held(x * parameters.phi + parameters.mu * (1 - parameters.phi) + eta * parameters.sigma),
        )
