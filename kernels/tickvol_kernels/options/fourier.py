"""Values under Bates's model, and so Heston's and Merton's, from the characteristic function.

One integral along Im z = −1/2 gives the correction to Black's value. The characteristic function is worked
out once for each run of options with the same expiry.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import fast_inline, kernel
from tickvol_kernels.options.black import black_value
from tickvol_kernels.options.complex_math import expm1, reciprocal, right_sqrt, rotation

RESOLUTION = 1e-12  # Measured: the integral's absolute error, as a fraction of the forward.

_LOG_TAIL = -28.0  # Derived: the integral is cut where what remains is below RESOLUTION.
_PANEL_PHASE = 200.0  # Measured: the radians of oscillation that one panel integrates to RESOLUTION.
_MOST_PANELS = 2_000  # Chosen: an option that needs more gets NaN.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(128)


class Bates(NamedTuple):
    v: float  # The variance now, a year.
    kappa: float  # Its rate of reversion, a year.
    theta: float  # Its long-run level.
    sigma: float  # Its volatility.
    rho: float  # Its correlation with the price.
    jump_rate: float = 0.0  # Jumps a year.
    jump_mean: float = 0.0  # Of a jump in the log-price.
    jump_sd: float = 0.0


@fast_inline
def _riccati(u: float, years: float, p: Bates) -> tuple[complex, complex]:
    """Heston's ln φ(u − i/2) is first − 2κθ ln(1 + σ² second) / σ², a form that crosses no branch cut."""
    square = p.sigma * p.sigma
    a = -(u * u + 0.25) / 2
    b = complex(p.kappa - p.rho * p.sigma / 2, -p.rho * p.sigma * u)
    d = right_sqrt(b * b - 2 * a * square)
    inverse = reciprocal(b + d)
    m = 2 * a * inverse
    g = square * m * inverse
    decayed = -expm1(-years * d)
    first = m * (p.v * decayed * reciprocal(1 - g + g * decayed) + p.kappa * p.theta * years)
    return first, m * inverse * decayed * reciprocal(1 - g)


@kernel
def _log_term(second: complex, p: Bates) -> complex:
    """The logarithm's part of ln φ, which holds as sigma goes to zero."""
    x = p.sigma * p.sigma * second
    if x.real * x.real + x.imag * x.imag < 1e-10:  # The series of ln(1 + x) / x is then exact to rounding.
        return -2 * p.kappa * p.theta * second * (1 - x / 2 + x * x / 3)
    modulus = math.log1p(x.real * (2 + x.real) + x.imag * x.imag) / 2
    return -2 * p.kappa * p.theta / (p.sigma * p.sigma) * complex(modulus, math.atan2(x.imag, 1 + x.real))


@kernel
def _log_diffusion(u: float, years: float, p: Bates) -> complex:
    first, second = _riccati(u, years, p)
    return first + _log_term(second, p)


@kernel
def _log_jumps(u: float, years: float, p: Bates) -> complex:
    if p.jump_rate == 0:
        return 0j
    iz = complex(0.5, u)
    drift = math.expm1(p.jump_mean + p.jump_sd**2 / 2)
    return p.jump_rate * years * (cmath.exp(iz * p.jump_mean + (p.jump_sd * iz) ** 2 / 2) - 1 - iz * drift)


@kernel
def _integrand(u: Floats, years: float, variance: float, p: Bates, work: Floats) -> None:
    """Puts Black's φ less the model's, over u² + ¼, in the first two rows of `work`: real and imaginary.

    Only the second loop calls libm, so the other two are vectorised.
    """
    real, imag, second_real, second_imag = work[0], work[1], work[2], work[3]
    for j in range(len(u)):
        first, second = _riccati(u[j], years, p)
        real[j], imag[j], second_real[j], second_imag[j] = first.real, first.imag, second.real, second.imag
    for j in range(len(u)):
        rest = _log_term(complex(second_real[j], second_imag[j]), p) + _log_jumps(u[j], years, p)
        real[j] += rest.real
        imag[j] += rest.imag
    for j in range(len(u)):
        square = u[j] * u[j] + 0.25
        gap = expm1(complex(-variance * square / 2, 0.0)) - expm1(complex(real[j], imag[j]))
        real[j], imag[j] = gap.real / square, gap.imag / square


@fast_inline
def _transform(k: float, u: Floats, weights: Floats, real: Floats, imag: Floats) -> float:
    total = 0.0
    for j in range(len(u)):
        wave = rotation(u[j] * k)
        total += weights[j] * (real[j] * wave.real + imag[j] * wave.imag)
    return total


@kernel
def _one_expiry(k: Floats, years: float, p: Bates, values: Floats) -> None:
    variance = -8 * (_log_diffusion(0.0, years, p) + _log_jumps(0.0, years, p)).real
    if not 0 < variance < math.inf:
        values[:] = math.nan
        return
    # Jumps can only shrink |φ|, and not steadily, so the diffusion alone sets the upper limit.
    limit = math.sqrt(50 / variance)
    while _log_diffusion(limit, years, p).real - math.log(limit) > _LOG_TAIL:
        limit *= 1.25
    own_phase = abs(_log_diffusion(limit, years, p).imag)
    jumps = p.jump_rate * years
    if jumps > 0:
        likely_most = jumps + 4 * math.sqrt(jumps) + 3
        own_phase += limit * (likely_most * abs(p.jump_mean) + jumps * p.jump_sd**2)
    needs = (own_phase + limit * np.abs(k)) / _PANEL_PHASE
    panels = 1
    for need in needs:
        if panels <= need < _MOST_PANELS:
            panels = int(need) + 1

    values[:] = 0.0
    u, weights, work = np.empty(len(_NODES)), np.empty(len(_NODES)), np.empty((4, len(_NODES)))
    for panel in range(panels):
        for j in range(len(_NODES)):
            x = (panel + (_NODES[j] + 1) / 2) / panels
            u[j] = limit * x * x  # This crowds the nodes near zero, where the integrand is largest.
            weights[j] = _WEIGHTS[j] * limit * x / panels
        _integrand(u, years, variance, p, work)
        for i in range(len(k)):
            values[i] += _transform(k[i], u, weights, work[0], work[1])
    for i in range(len(k)):
        value = black_value(k[i], math.sqrt(variance)) + math.exp(k[i] / 2) / math.pi * values[i]
        values[i] = max(value, 0.0) if needs[i] < _MOST_PANELS else math.nan


@kernel
def bates_values(k: Floats, years: Floats, p: Bates) -> Floats:
    """Each option's value. Sort by `years` first, for speed."""
    values = np.empty(len(k))
    start = 0
    for end in range(1, len(k) + 1):
        if end == len(k) or years[end] != years[start]:
            _one_expiry(k[start:end], years[start], p, values[start:end])
            start = end
    return values
