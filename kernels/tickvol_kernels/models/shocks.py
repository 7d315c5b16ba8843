"""The laws of a shock with unit variance: Student's t if `nu` is finite, and else generalised error."""

import math

import numpy as np
from scipy import special

from tickvol_kernels.models.interface import Parameter, Values
from tickvol_kernels.numerics.checks import Floats

MEAN_SIZE = math.sqrt(2 / math.pi)  # Derived: E|z| of a normal shock.


class _DegreesOfFreedom(Parameter):
    def checked(self, value: float) -> float:
        return value if value == math.inf else super().checked(value)


NU = _DegreesOfFreedom("nu", "degrees of freedom of Student-t shocks", 2, 1e6, default=math.inf)
SHAPE = Parameter("shape", "power of generalised-error shocks; 2 is normal", 0.1, default=2.0)


def _generalised_scale(shape: float) -> float:
    return math.exp((math.lgamma(1 / shape) - math.lgamma(3 / shape)) / 2)


def draw_shocks(values: Values, size: tuple[int, int], rng: np.random.Generator) -> Floats:
    nu, shape = values["nu"], values.get("shape", 2.0)
    if math.isfinite(nu):
        return rng.standard_t(nu, size) * math.sqrt(1 - 2 / nu)
    if shape == 2:
        return rng.standard_normal(size)
    sizes = _generalised_scale(shape) * rng.gamma(1 + 1 / shape, size=size) ** (1 / shape)
    return sizes * rng.uniform(-1, 1, size)


def shock_log_density(values: Values, z: Floats) -> Floats:
    nu, shape = values["nu"], values.get("shape", 2.0)
    if math.isfinite(nu):
        constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(math.pi * (nu - 2)) / 2
        return constant - (nu + 1) / 2 * np.log1p(z * z / (nu - 2))
    scale = _generalised_scale(shape)
    return -math.log(2 * scale) - math.lgamma(1 + 1 / shape) - np.abs(z / scale) ** shape


def normal_scores(values: Values, z: Floats) -> Floats:
    """The standard normal with the same tail probability as each shock."""
    nu, shape = values["nu"], values.get("shape", 2.0)
    if math.isfinite(nu):
        tail = special.stdtr(nu, -np.abs(z) / math.sqrt(1 - 2 / nu))
    else:
        tail = special.gammaincc(1 / shape, np.abs(z / _generalised_scale(shape)) ** shape) / 2
    return -np.sign(z) * special.ndtri(np.maximum(tail, 1e-300))


def mean_power(values: Values, power: float) -> float:
    """E|z| to the given power; infinite where the tails are too heavy."""
    nu, shape = values.get("nu", math.inf), values.get("shape", 2.0)
    if power == 2:
        return 1.0
    if power >= nu:
        return math.inf
    if math.isfinite(nu):
        ratio = math.lgamma((power + 1) / 2) + math.lgamma((nu - power) / 2) - math.lgamma(nu / 2)
        return (nu - 2) ** (power / 2) * math.exp(ratio) / math.sqrt(math.pi)
    ratio = math.lgamma((power + 1) / shape) - math.lgamma(1 / shape)
    return _generalised_scale(shape) ** power * math.exp(ratio)
