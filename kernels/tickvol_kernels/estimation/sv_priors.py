"""Priors of the stochastic-volatility models, per step. Those with a unit are centred on the returns' own.

μ ~ N(level, 25)      (φ + 1)/2 ~ Beta(20, 1.5)      1/σ² ~ Gamma(shape 2.5, rate 0.025)      ρ ~ U(−1, 1)
p ~ Beta(2, 100)      1/jump_variance ~ Gamma(shape 2.5, rate 25 e^level)
"""

import math
from collections.abc import Callable

from tickvol_kernels.estimation import sv as _sv
from tickvol_kernels.estimation.priors import Priors
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.models.interface import Values

MU_VARIANCE = 25.0
PHI_SHAPES = 20.0, 1.5
PRECISION_SHAPE, PRECISION_RATE = 2.5, 0.025


def _normal(x: float, mean: float, variance: float) -> float:
    return -(math.log(2 * math.pi * variance) + (x - mean) ** 2 / variance) / 2


def _beta(x: float, a: float, b: float) -> float:
    constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    return constant + (a - 1) * math.log(x) + (b - 1) * math.log1p(-x)


def _inverse_gamma(x: float, shape: float, scale: float) -> float:
    return shape * math.log(scale / x) - scale / x - math.log(x) - math.lgamma(shape)


def log_prior(problem: Problem, given: Priors) -> Callable[[Values], float]:
    """The normalised log density of the parameters that the problem does not fix. `given` come first."""
    level = _sv.level(problem)
    densities: dict[str, Callable[[float], float]] = {
        "mu": lambda mu: _normal(mu, level, MU_VARIANCE),
        "phi": lambda phi: _beta((phi + 1) / 2, *PHI_SHAPES) - math.log(2),
        "sigma": lambda sigma: (
            _inverse_gamma(sigma**2, PRECISION_SHAPE, PRECISION_RATE) + math.log(2 * sigma)
        ),
        "rho": lambda _: -math.log(2),
        "p": lambda p: _beta(p, 2, 100),
        "jump_variance": lambda size: _inverse_gamma(size, 2.5, 25 * math.exp(level)),
    }
    return lambda values: (
        given.log_density(values)
        + sum(
            densities[name](at)
            for name, at in values.items()
            if name not in problem.values and name not in given
        )
    )
