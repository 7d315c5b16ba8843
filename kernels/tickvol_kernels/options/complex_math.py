"""Complex functions in double precision that neither branch nor call libm, so that loops are vectorised."""

import math

import numpy as np

from tickvol_kernels.numerics.jit import fast_inline

_LOWEST = -40.0  # Derived: the exponential of anything less is lost in rounding beside one.
_DOUBLINGS = 7  # Derived: they bring every argument within 1/3 of zero, where the series below is exact.
# Taylor's series, highest power first: of (exp(z) − 1)/z, and of cos(x) and sin(x)/x in x², for |x| ≤ π.
_EXPM1 = np.array([1 / math.factorial(n) for n in range(13, 0, -1)])
_COSINE = np.array([(-1) ** n / math.factorial(2 * n) for n in range(13, -1, -1)])
_SINE = np.array([(-1) ** n / math.factorial(2 * n + 1) for n in range(13, -1, -1)])


@fast_inline
def _within_pi(angle: float) -> float:
    return angle - 2 * math.pi * np.floor(angle / (2 * math.pi) + 0.5)


@fast_inline
def reciprocal(z: complex) -> complex:
    scale = 1 / (z.real * z.real + z.imag * z.imag)
    return complex(z.real * scale, -z.imag * scale)


@fast_inline
def right_sqrt(z: complex) -> complex:
    """The square root of a number whose real part is positive."""
    real = math.sqrt((math.sqrt(z.real * z.real + z.imag * z.imag) + z.real) / 2)
    return complex(real, z.imag / (2 * real))


@fast_inline
def expm1(z: complex) -> complex:
    """exp(z) − 1, for a real part that is not positive."""
    small = complex(max(z.real, _LOWEST), _within_pi(z.imag)) * 0.5**_DOUBLINGS
    total = 0j
    for n in range(len(_EXPM1)):
        total = (total + _EXPM1[n]) * small
    for _ in range(_DOUBLINGS):
        total *= total + 2
    return total


@fast_inline
def rotation(angle: float) -> complex:
    """exp(i × angle)."""
    x, cosine, sine = _within_pi(angle), 0.0, 0.0
    for n in range(len(_COSINE)):
        cosine, sine = cosine * (x * x) + _COSINE[n], sine * (x * x) + _SINE[n]
    return complex(cosine, sine * x)
