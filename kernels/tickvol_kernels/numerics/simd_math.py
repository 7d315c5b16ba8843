"""Elementary functions of SIMD vectors, as polynomials: a call to the C library would work lane by lane."""

import math
from collections.abc import Callable

import numpy as np

from tickvol_kernels.numerics.jit import fast_inline
from tickvol_kernels.numerics.simd import (
    Vector,
    absolute,
    bits_of,
    from_bits,
    from_signed,
    maximum,
    minimum,
    nearest,
    power_of_two,
    where,
)

_LN2 = math.log(2)
_ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.uint32))
_ROUNDER = 1.5 * 2**23 + 127
_FARTHEST = 8.0  # Deviations; the normal tail beyond is 6e-16.


def _polynomial(
    function: Callable[[float], float], degree: int, low: float, high: float
) -> tuple[float, ...]:
    """The coefficients that interpolate a function at Chebyshev's points, lowest power first."""
    fitted = np.polynomial.Chebyshev.interpolate(np.vectorize(function), degree, domain=[low, high])
    return tuple(float(np.float32(c)) for c in fitted.convert(kind=np.polynomial.Polynomial).coef)


_EXP = _polynomial(math.exp2, 4, -0.5, 0.5)
# log₂(2 P(Z > z))/z is nearly a straight line.
_TAIL = _polynomial(lambda z: math.log2(math.erfc(z / math.sqrt(2))) / z, 5, 0, _FARTHEST)


@fast_inline
def _split(x: Vector) -> tuple[Vector, Vector]:
    """2^n for the whole number n nearest to x, and x − n. The sum rounds x, and holds n's exponent bits."""
    rounded = x + _ROUNDER
    return from_bits(bits_of(rounded) << 23), x - (rounded - _ROUNDER)


@fast_inline
def exp32(x: Vector) -> Vector:
    """e^x in float32, to 1e-5. The caller keeps x between −87 and 87."""
    power, r = _split(x * (1 / _LN2))
    r2 = r * r
    return ((_EXP[0] + r * _EXP[1]) + r2 * ((_EXP[2] + r * _EXP[3]) + r2 * _EXP[4])) * power


@fast_inline
def exp64(x: Vector) -> Vector:
    """e^x to 3e-13, with x held above −700; it must be below 700. Terms are paired to shorten the wait."""
    x = maximum(x, -700.0)
    whole = nearest(x * (1 / _LN2))
    r = x - whole * _LN2
    r2 = r * r
    r4 = r2 * r2
    low = (1 + r) + r2 * (1 / 2 + r * (1 / 6))
    middle = (1 / 24 + r * (1 / 120)) + r2 * (1 / 720 + r * (1 / 5040))
    high = (1 / 40320 + r * (1 / 362880)) + r2 * (1 / 3628800)
    return (low + r4 * middle + (r4 * r4) * high) * power_of_two(whole)


@fast_inline
def log32(x: Vector) -> Vector:
    """ln x in float32, for x ≥ 0; zero gives −88."""
    offset = bits_of(x) - _ROOT_HALF_BITS
    mantissa = from_bits((offset & 0x007FFFFF) + _ROOT_HALF_BITS)  # From √½ to √2.
    s = (mantissa - 1) / (mantissa + 1)
    s2 = s * s
    return from_signed(offset & 0xFF800000) * (_LN2 / 2**23) + s * (
        2 + s2 * (2 / 3 + s2 * (2 / 5 + s2 * (2 / 7)))
    )


@fast_inline
def inverse_root32(x: Vector) -> Vector:
    """1/√x in float32, to 5e-6: a guess from the bits, then Newton's method. Dividing is slower."""
    half, guess = x * 0.5, from_bits(0x5F375A86 - (bits_of(x) >> 1))
    guess *= 1.5 - half * guess * guess
    return guess * (1.5 - half * guess * guess)


@fast_inline
def normal_tail(z: Vector) -> Vector:
    """P(Z > z) in float32, within 0.3% of itself as far as eight deviations, and level beyond."""
    size = minimum(absolute(z), _FARTHEST)
    square = size * size
    high = (_TAIL[2] + size * _TAIL[3]) + square * (_TAIL[4] + size * _TAIL[5])
    power, r = _split(((_TAIL[0] + size * _TAIL[1]) + square * high) * size)
    tail = (0.5 + r * (_LN2 / 2 + r * (_LN2**2 / 4 + r * (_LN2**3 / 12)))) * power
    return where(z < 0, 1 - tail, tail)
