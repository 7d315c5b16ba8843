"""The GARCH models: y = mean + √h z, where past returns fix h and z has unit variance.

    garch, gjr    h' = ω + (α + γ[z < 0]) h z² + β h
    egarch        ln h' = ω + α(|z| − √(2/π)) + γ z + β ln h

The parameters mean what they do in the arch package.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from tickvol_kernels.models.interface import Model, Parameter, Simulation, Values
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel

MEAN_SIZE = math.sqrt(2 / math.pi)  # E|z| of a normal shock
_BURN_IN = 1_000
_MOST_PERSISTENCE = 1.001  # Leaves room for the rounded estimates of an integrated model.


class Recursion(NamedTuple):
    omega: float
    alpha: float
    gamma: float
    beta: float
    exponential: bool

    @property
    def persistence(self) -> float:
        return self.beta if self.exponential else self.alpha + self.gamma / 2 + self.beta


@lean_kernel
def next_variance(recursion: Recursion, variance: float, z: float) -> float:
    """One step, offline or live."""
    omega, alpha, gamma, beta, exponential = recursion
    if exponential:
        return math.exp(omega + alpha * (abs(z) - MEAN_SIZE) + gamma * z + beta * math.log(variance))
    return omega + ((alpha + gamma * (z < 0)) * z * z + beta) * variance


@lean_kernel
def _recurse(recursion: Recursion, shocks: Floats, standardised: bool, out: Floats) -> None:
    for row in range(len(shocks)):
        for t in range(shocks.shape[1]):
            z = shocks[row, t] if standardised else shocks[row, t] / math.sqrt(out[row, t])
            out[row, t + 1] = next_variance(recursion, out[row, t], z)


def variances(recursion: Recursion, first: float, shocks: Floats, *, standardised: bool) -> Floats:
    """For each row of shocks, the variance of each shock and of the one after the last."""
    out = np.full((len(shocks), shocks.shape[1] + 1), first)
    _recurse(recursion, shocks, standardised, out)
    return out


def _generalised_scale(shape: float) -> float:
    return math.exp((math.lgamma(1 / shape) - math.lgamma(3 / shape)) / 2)


def draw_shocks(values: Values, size: tuple[int, int], rng: np.random.Generator) -> Floats:
    nu, shape = values["nu"], values["shape"]
    if math.isfinite(nu):
        return rng.standard_t(nu, size) * math.sqrt(1 - 2 / nu)
    if shape == 2:
        return rng.standard_normal(size)
    sizes = _generalised_scale(shape) * rng.gamma(1 + 1 / shape, size=size) ** (1 / shape)
    return sizes * rng.uniform(-1, 1, size)


def shock_log_density(values: Values, z: Floats) -> Floats:
    nu, shape = values["nu"], values["shape"]
    if math.isfinite(nu):
        constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(math.pi * (nu - 2)) / 2
        return constant - (nu + 1) / 2 * np.log1p(z * z / (nu - 2))
    scale = _generalised_scale(shape)
    return -math.log(2 * scale) - math.lgamma(1 + 1 / shape) - np.abs(z / scale) ** shape


def normal_scores(values: Values, z: Floats) -> Floats:
    """The standard normal with the same tail probability as each shock."""
    nu, shape = values["nu"], values["shape"]
    if math.isfinite(nu):
        tail = special.stdtr(nu, -np.abs(z) / math.sqrt(1 - 2 / nu))
    else:
        tail = special.gammaincc(1 / shape, np.abs(z / _generalised_scale(shape)) ** shape) / 2
    return -np.sign(z) * special.ndtri(np.maximum(tail, 1e-300))


def recursion_of(values: Values, exponential: bool) -> Recursion:
    return Recursion(values["omega"], values["alpha"], values.get("gamma", 0.0), values["beta"], exponential)


def first_variance(values: Values, recursion: Recursion) -> float:
    """`start` if given, or else the long-run level. Where there is none, the least that h can settle at."""
    if values["start"]:
        return values["start"]
    level = recursion.omega / (1 - (recursion.persistence if recursion.persistence < 1 else recursion.beta))
    return float(np.exp(level)) if recursion.exponential else level


def _simulate(
    values: Values, count: int, elapsed: Floats | None, rng: np.random.Generator, *, exponential: bool
) -> Simulation:
    recursion, burn_in = recursion_of(values, exponential), 0 if values["start"] else _BURN_IN
    z = draw_shocks(values, (1, burn_in + count), rng)
    h = variances(recursion, first_variance(values, recursion), z, standardised=True)[0, burn_in:-1]
    return Simulation(values["mean"] + np.sqrt(h) * z[0, burn_in:], np.log(h))


def _check(values: Values, *, exponential: bool) -> None:
    if math.isfinite(values["nu"]) and values["shape"] != 2:
        raise ValueError("give nu for Student-t shocks or shape for generalised-error shocks, not both")
    if not exponential and values["alpha"] + values.get("gamma", 0.0) < 0:
        raise ValueError("alpha + gamma must be at least 0, or a fall could make the variance negative")
    persistence = recursion_of(values, exponential).persistence
    if persistence > _MOST_PERSISTENCE and not values["start"]:
        terms = "alpha + gamma/2 + beta" if "gamma" in values else "alpha + beta"
        raise ValueError(
            f"{terms} must be at most 1, not {persistence:g}: the variance would grow without limit. "
            "If that is meant, give its first value as the parameter start"
        )


class _DegreesOfFreedom(Parameter):
    def checked(self, value: float) -> float:
        return value if value == math.inf else super().checked(value)


@dataclass(frozen=True, kw_only=True)
class GarchModel(Model):
    exponential: bool


OMEGA = Parameter("omega", "constant in the variance", 0)
ALPHA = Parameter("alpha", "weight of the last squared return", 0, closed=True)
BETA = Parameter("beta", "weight of the last variance", 0, 1, closed=True)

_OPTIONAL = (
    Parameter("mean", "mean return", default=0.0),
    _DegreesOfFreedom("nu", "degrees of freedom of Student-t shocks", 2, 1e6, default=math.inf),
    Parameter("shape", "power of generalised-error shocks; 2 is normal", 0.1, default=2.0),
    Parameter("start", "variance of the first return; 0 for the long-run level", 0, closed=True, default=0.0),
)


def garch_model(name: str, summary: str, *parameters: Parameter, exponential: bool = False) -> GarchModel:
    return GarchModel(
        name=name,
        summary=summary,
        parameters=(*parameters, *_OPTIONAL),
        simulate=functools.partial(_simulate, exponential=exponential),
        default_method="recursion",
        check=functools.partial(_check, exponential=exponential),
        exponential=exponential,
    )


# h' = ω + α e² + β h, for a return e from its mean.
GARCH = garch_model("garch", "variance that follows past squared returns", OMEGA, ALPHA, BETA)
# `garch`, in which a fall's square weighs α + γ.
GJR = garch_model(
    "gjr", "GARCH with leverage", OMEGA, ALPHA, Parameter("gamma", "extra weight of a fall"), BETA
)
# ln h' = ω + α(|z| − √(2/π)) + γ z + β ln h, for a standardised return z.
EGARCH = garch_model(
    "egarch",
    "GARCH on the log-variance, with leverage",
    Parameter("omega", "constant in the log-variance"),
    Parameter("alpha", "weight of the last shock's size"),
    Parameter("gamma", "weight of the last shock, negative for leverage"),
    Parameter("beta", "persistence", -1, 1),
    exponential=True,
)
