"""Chen's single-site Gibbs sampler for `sv`. It mixes slowly, but checks `mcmc` independently.

μ has a flat prior; φ and σ have those of `mcmc`.
"""

import math

import numpy as np

from tickvol_kernels.estimation import sv as _sv
from tickvol_kernels.estimation.chains import checked_run
from tickvol_kernels.estimation.interface import Estimator, Fit
from tickvol_kernels.estimation.space import Space
from tickvol_kernels.estimation.sv_posterior import Posterior
from tickvol_kernels.estimation.sv_priors import PHI_SHAPES, PRECISION_RATE, PRECISION_SHAPE
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.models.interface import Values
from tickvol_kernels.numerics.checks import Floats, checked_count
from tickvol_kernels.numerics.jit import kernel

_MOST_ATTEMPTS = 100  # The old state then stays, which leaves the posterior as it is.


@kernel
def _draw_states(
    squares: Floats, x: Floats, mu: float, phi: float, sigma: float, rng: np.random.Generator
) -> None:
    """Each in turn, by rejection from the normal that a tangent to y² e^−x gives."""
    last = len(x) - 1
    for t in range(len(x)):
        neighbours = (x[t - 1] - mu if t > 0 else 0.0) + (x[t + 1] - mu if t < last else 0.0)
        share = 1 / (1 + phi * phi) if 0 < t < last else 1.0
        mean, variance = mu + phi * neighbours * share, sigma * sigma * share
        touch = mean - variance / 2
        pull = squares[t] * math.exp(-touch) / 2
        if variance * pull > 0.1:
            # Far from the mode the tangent bounds too loosely, so go there: by Lambert's W.
            w = math.log1p(variance * pull)
            for _ in range(3):
                w -= (w - variance * pull * math.exp(-w)) / (1 + w)
            touch, pull = touch + w, pull * math.exp(-w)
        for _ in range(_MOST_ATTEMPTS):
            state = mean + variance * (pull - 0.5) + math.sqrt(variance) * rng.standard_normal()
            if rng.standard_exponential() > pull * (math.exp(touch - state) - 1 + state - touch):
                x[t] = state
                break


def _beyond_regression(phi: float, first: float, sigma: float) -> float:
    """What φ's conditional has that its proposal lacks: the prior, and the stationary start."""
    prior = (PHI_SHAPES[0] - 1) * math.log1p(phi) + (PHI_SHAPES[1] - 1) * math.log1p(-phi)
    return prior + (math.log1p(-phi * phi) - (1 - phi * phi) * (first / sigma) ** 2) / 2


def _draw_parameters(x: Floats, values: Values, free: list[str], rng: np.random.Generator) -> Values:
    mu, phi, sigma, u = values["mu"], values["phi"], values["sigma"], x - values["mu"]
    if "sigma" in free:
        squares = (1 - phi * phi) * u[0] ** 2 + np.square(u[1:] - phi * u[:-1]).sum()
        sigma = math.sqrt((PRECISION_RATE + squares / 2) / rng.gamma(PRECISION_SHAPE + len(x) / 2))
    if "phi" in free:
        lagged = float(u[:-1] @ u[:-1])
        proposal = rng.normal(float(u[1:] @ u[:-1]) / lagged, sigma / math.sqrt(lagged))
        if abs(proposal) < 1:
            loss = _beyond_regression(phi, u[0], sigma) - _beyond_regression(proposal, u[0], sigma)
            phi = proposal if rng.standard_exponential() > loss else phi
    if "mu" in free:
        weight = 1 - phi * phi + (len(x) - 1) * (1 - phi) ** 2
        total = (1 - phi * phi) * x[0] + (1 - phi) * (x[1:] - phi * x[:-1]).sum()
        mu = rng.normal(total / weight, sigma / math.sqrt(weight))
    return {"mu": mu, "phi": phi, "sigma": sigma}


def _gibbs(problem: Problem, *, chains: int = 4, draws: int = 1000, thin: int = 50, seed: int = 0) -> Fit:
    """Keeps one sweep in `thin`, after a burn-in a fifth as long as the run."""
    (chains, draws), thin = checked_run(chains, draws), checked_count("thin", thin, 1, 100_000)
    if problem.elapsed is not None:
        raise ValueError("gibbs needs equal steps: use mcmc with elapsed times")
    starts, squares = _sv.starts(problem), problem.returns**2
    free, posterior = Space(problem, starts[0]).names, Posterior(problem)
    sampled: list[list[Values]] = [[] for _ in range(chains)]
    for chain, rng in enumerate(np.random.default_rng(seed).spawn(chains)):
        values = starts[chain % len(starts)] | problem.values
        x = np.full(len(squares), values["mu"])
        for draw in range(-(draws // 5), draws):
            for _ in range(thin):
                _draw_states(squares, x, values["mu"], values["phi"], values["sigma"], rng)
                values = _draw_parameters(x, values, free, rng)
                _sv.check_bounded(problem, values)
            if draw >= 0:
                sampled[chain].append(values)
                posterior.add_path(x)
    return posterior.fit(sampled, thin=thin)


ESTIMATORS = (Estimator("gibbs", ("sv",), _gibbs),)
