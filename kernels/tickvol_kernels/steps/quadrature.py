"""One return's update of a normal belief N(mean, variance) about the log-variance x.

    y = √s e^{x/2} (ε − shift) + N(0, noise_variance)        cov(x, ε) = leverage

where s is `tail_scale` with probability `tail_weight`, and otherwise 1. The posterior's moments come from
eight Gauss-Hermite nodes in one SIMD vector. They are placed on the posterior, not the prior, so that a
huge return does not pile all weight on the last one.
"""

import math

import numpy as np

from tickvol_kernels.numerics.jit import fast_inline, lean_kernel
from tickvol_kernels.numerics.simd import Vector, largest, load, minimum, sqrt, total
from tickvol_kernels.numerics.simd_math import exp64

_NODES, _WEIGHTS = (np.ascontiguousarray(each) for each in np.polynomial.hermite_e.hermegauss(8))
_LOG_WEIGHTS = np.log(_WEIGHTS / (2 * np.pi)) + _NODES**2 / 2
_LOG_TWO_PI = math.log(2 * math.pi)
_LEAST_SHARE = 1e-6  # Chosen: of ε's variance left once x is known. It keeps |ρ| near 1 finite.

_FIRST_LIMIT = 2.0  # Chosen: the longest Newton step, in log-variance, until one overshoots.
_MOST_STEPS = 60  # Chosen: of Newton's method.
_FAR_SQUARE = 50  # Chosen: beyond this standardised square, the search leaps ahead.
_SETTLED_MOVE = 0.4  # Chosen: the search ends at a step shorter than this, in log-variance.
_SETTLED_SQUARE = 4  # Chosen: that step's square must also be under this many posterior variances.
_LARGEST_EXPONENT = 300.0  # Chosen: keeps the square of e^{−x/2} finite.
_LEAST_VARIANCE = 1e-300  # Derived: near the end of the range of floats.


@fast_inline
def posterior_mode(
    mean: float, variance: float, y: float, leverage: float, shift: float, noise_variance: float
) -> tuple[float, float]:
    """The mode's distance from `mean`, and the curvature there, by a damped Newton's method."""
    precision = 1 / variance
    slope = leverage * precision
    unexplained = max(1 - leverage * slope, _LEAST_SHARE)
    d, limit, previous, curvature = 0.0, _FIRST_LIMIT, 0.0, precision
    for attempt in range(_MOST_STEPS):
        inverse_root = math.exp(-(mean + d) / 2)
        z = y * inverse_root
        if attempt == 0 and z * z * variance > _FAR_SQUARE and y * y > _FAR_SQUARE * noise_variance:
            # Newton's steps up an exponential are never longer than 1, so leap to near Lambert's W.
            d = math.log(z * z * variance / 2)
            d -= math.log(d)
            continue
        noise = noise_variance * inverse_root * inverse_root
        w = 1 / (unexplained + noise) if noise_variance > 0 else 1 / unexplained
        share, error, pull = noise * w, z - slope * d + shift, z / 2 + slope
        gradient = w * error * pull - d * precision - 0.5
        curvature = precision + w * (pull * pull + error * z / 4)
        if noise_variance > 0:
            gradient += share * (1 - w * error * error) / 2
            curvature += share * ((1 - share) / 2 + w * error * (error * (share - 0.5) - 2 * pull))
        curvature = max(curvature, precision / 2)
        move = gradient / curvature
        if abs(move) < _SETTLED_MOVE and move * gradient < _SETTLED_SQUARE:
            return d + move, curvature
        if move * previous < 0:
            limit /= 2
        previous = min(max(move, -limit), limit)
        d += previous
    return d, curvature


@fast_inline
def _nodes(
    mean: float, variance: float, y: float, leverage: float, shift: float, noise_variance: float
) -> tuple[float, Vector, Vector, Vector, float, float]:
    """The mode, each node's offset from it, weight and e^{−x/2}, 1/Σweights, and the log density of y."""
    mode, curvature = posterior_mode(mean, variance, y, leverage, shift, noise_variance)
    slope = leverage / variance
    unexplained = max(1 - leverage * slope, _LEAST_SHARE)
    width = math.sqrt(1 / curvature)
    offset = load(_NODES, 0) * width
    d = offset + mode
    half = minimum(offset * -0.5 - (mean + mode) / 2, _LARGEST_EXPONENT)
    inverse_root = exp64(half)
    error = inverse_root * y + (shift - d * slope)
    exponent = load(_LOG_WEIGHTS, 0) + half - d * d * (0.5 / variance)
    if noise_variance > 0:
        precision = 1 / (inverse_root * inverse_root * noise_variance + unexplained)
        exponent -= error * error * precision * 0.5
        factor, scale = sqrt(precision), 1.0
    else:
        exponent -= error * (error * (0.5 / unexplained))
        factor, scale = load(_NODES, 0) * 0.0 + 1.0, unexplained
    peak = largest(exponent)
    weights = exp64(exponent - peak) * factor
    mass = total(weights)
    log_density = peak + math.log(mass * width / math.sqrt(variance * scale))
    return mean + mode, offset, weights, inverse_root, 1 / mass, log_density


@fast_inline
def _moments(values: Vector, weights: Vector, normaliser: float) -> tuple[float, float]:
    mean = total(weights * values) * normaliser
    return mean, max(total(weights * (values * values)) * normaliser - mean * mean, _LEAST_VARIANCE)


@lean_kernel
def condition_plain(
    mean: float, variance: float, y: float, leverage: float, shift: float, noise_variance: float
) -> tuple[float, float, float]:
    """The posterior mean and variance, and the log density of y, with no tail component."""
    mode, offset, weights, _, normaliser, log_density = _nodes(
        mean, variance, y, leverage, shift, noise_variance
    )
    move, spread = _moments(offset, weights, normaliser)
    return mode + move, spread, log_density


@lean_kernel
def _tail_share(usual: float, tail: float, tail_weight: float) -> tuple[float, float]:
    """The tail's posterior probability and the mixture's log density, from each component's."""
    peak = max(usual, tail)
    in_tail = tail_weight * math.exp(tail - peak)
    mass = (1 - tail_weight) * math.exp(usual - peak) + in_tail
    return in_tail / mass, peak + math.log(mass)


@lean_kernel
def _merge(
    share: float, mean: float, variance: float, tail_mean: float, tail_variance: float
) -> tuple[float, float]:
    gap = tail_mean - mean
    return mean + share * gap, (1 - share) * (variance + share * gap * gap) + share * tail_variance


@lean_kernel
def condition(
    mean: float,
    variance: float,
    y: float,
    leverage: float,
    noise_variance: float,
    tail_weight: float,
    tail_scale: float,
) -> tuple[float, float, float, float]:
    """`svl2`: the posterior mean and variance, the log density of y, and the tail's posterior probability."""
    usual = condition_plain(mean, variance, y, leverage, leverage / 2, noise_variance)
    if tail_weight <= 0:
        return usual[0], usual[1], usual[2], 0.0
    shrunk = y / math.sqrt(tail_scale)
    tail = condition_plain(mean, variance, shrunk, leverage, leverage / 2, noise_variance / tail_scale)
    share, log_density = _tail_share(usual[2], tail[2] - math.log(tail_scale) / 2, tail_weight)
    mean, variance = _merge(share, usual[0], usual[1], tail[0], tail[1])
    return mean, variance, log_density, share


@lean_kernel
def _lagged_plain(
    mean: float, variance: float, y: float, phi: float, leverage: float, noise_variance: float
) -> tuple[float, float, float, float, float]:
    mode, offset, weights, inverse_root, normaliser, log_density = _nodes(
        mean, variance, y, 0.0, 0.0, noise_variance
    )
    move, spread = _moments(offset, weights, normaliser)
    signal = 1 / (inverse_root * inverse_root * noise_variance + 1.0)  # ε given x is N(signal z, 1 − signal).
    onward, onward_spread = _moments(
        offset * phi + signal * inverse_root * (leverage * y), weights, normaliser
    )
    onward_spread -= leverage * leverage * total(weights * signal) * normaliser
    return mode + move, spread, log_density, phi * mode + onward, onward_spread


@lean_kernel
def condition_lagged(
    mean: float,
    variance: float,
    y: float,
    phi: float,
    sigma: float,
    rho: float,
    noise_variance: float,
    jump_probability: float,
    jump_variance: float,
) -> tuple[float, float, float, float, float, float]:
    """`svl` and `svlj` at μ = 0.

    Gives the posterior's moments, y's log density, the next state's moments and the probability of a jump.
    """
    usual = _lagged_plain(mean, variance, y, phi, rho * sigma, noise_variance)
    if jump_probability <= 0:
        return usual[0], usual[1], usual[2], usual[3], usual[4] + sigma * sigma, 0.0
    jump = _lagged_plain(mean, variance, y, phi, rho * sigma, noise_variance + jump_variance)
    share, log_density = _tail_share(usual[2], jump[2], jump_probability)
    mean, variance = _merge(share, usual[0], usual[1], jump[0], jump[1])
    next_mean, next_variance = _merge(share, usual[3], usual[4], jump[3], jump[4])
    return mean, variance, log_density, next_mean, next_variance + sigma * sigma, share


@lean_kernel
def return_moments(mean: float, variance: float, leverage: float, shift: float) -> tuple[float, float, float]:
    """The mean and variance of e^{x/2} (ε − shift), and its covariance with x."""
    root = math.exp(mean / 2 + variance / 8)
    centre = root * (leverage / 2 - shift)
    square = math.exp(mean + variance / 2) * (1 + (leverage - shift) * (leverage - shift))
    return centre, square - centre * centre, root * leverage + centre * variance / 2


@lean_kernel
def condition_linear(
    mean: float, variance: float, y: float, leverage: float, shift: float, noise_variance: float
) -> tuple[float, float, float, float, float]:
    """The update that treats x and y as jointly normal. It is linear in y, so it needs leverage to learn.

    Gives the posterior mean and variance, the log density of y, and y's predicted mean and variance.
    """
    centre, spread, covariance = return_moments(mean, variance, leverage, shift)
    spread += noise_variance
    gain, surprise = covariance / spread, y - centre
    log_density = -(_LOG_TWO_PI + math.log(spread) + surprise * surprise / spread) / 2
    return mean + gain * surprise, variance - gain * covariance, log_density, centre, spread
