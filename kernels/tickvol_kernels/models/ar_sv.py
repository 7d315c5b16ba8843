"""Stochastic volatility with an autoregressive mean and several lags of the log-variance.

    y − mean = Σ arᵢ (y₋ᵢ − mean) + e^{(μ + x)/2} ε        x' = φ x + φ₂ x₋₁ + ... + σ η        corr(ε, η) = ρ

ε pairs with the η that follows the return, so with one lag and no mean this is `svl`.
"""

import math

import numpy as np

from tickvol_kernels.models.interface import Model, Parameter, Simulation, Values
from tickvol_kernels.models.lags import (
    AR,
    MEAN,
    autoregress,
    check_mean,
    coefficients,
    further_lags,
    largest_root,
    returns_of,
)
from tickvol_kernels.models.log_variance import RHO, STATE
from tickvol_kernels.numerics.checks import Floats

_MU, _, _SIGMA = STATE
_PHI = Parameter("phi", "weight of an earlier log-variance")


def stationary_states(values: Values, count: int, rng: np.random.Generator) -> Floats:
    """Draws of x and its earlier lags, newest first, with a column a draw."""
    from scipy import linalg  # Slow to import, and every command loads this module.

    phi = coefficients(values, "phi")
    move, noise = np.vstack([phi, np.eye(len(phi))[:-1]]), np.zeros((len(phi), len(phi)))
    noise[0, 0] = values["sigma"] ** 2
    root = np.linalg.cholesky(linalg.solve_discrete_lyapunov(move, noise))
    return root @ rng.standard_normal((len(phi), count))


def state_shocks(values: Values, epsilon: Floats, rng: np.random.Generator) -> Floats:
    """Draws of σ η, given ε."""
    rho = values["rho"]
    return values["sigma"] * (rho * epsilon + math.sqrt(1 - rho * rho) * rng.standard_normal(epsilon.shape))


def _simulate(values: Values, count: int, elapsed: Floats | None, rng: np.random.Generator) -> Simulation:
    first, epsilon = stationary_states(values, 1, rng)[:, 0], rng.standard_normal(count)
    later = autoregress(coefficients(values, "phi"), state_shocks(values, epsilon, rng), first[::-1])
    log_variance = values["mu"] + np.append(first[0], later[:-1])
    return Simulation(returns_of(values, np.exp(log_variance / 2) * epsilon), log_variance)


def _check(values: Values) -> None:
    check_mean(values)
    if (root := largest_root(coefficients(values, "phi"))) >= 1:
        raise ValueError(f"the log-variance is not stationary: phi's largest root is {root:g}, not below 1")


MODEL = Model(
    name="ar-sv",
    summary="stochastic volatility with lags in the mean and log-variance",
    parameters=(_MU, _PHI, _SIGMA, RHO, MEAN),
    implied=further_lags(_PHI, AR),
    simulate=_simulate,
    default_method="particle",
    check=_check,
)
