"""The efficient method of moments: find parameters whose simulated returns an auxiliary model cannot tell
from the data, in that both give it the same mean score.

The auxiliary is EGARCH with Student-t shocks. Like stochastic volatility it moves the log-variance, its tails
take up what the state's own noise adds, and its γ sees leverage.
"""

import math

import numpy as np
from scipy import optimize, special

from tickvol_kernels.estimation.interface import Estimator, Fit
from tickvol_kernels.estimation.moments import match, moment_starts, whitening
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.models.interface import Values
from tickvol_kernels.models.shocks import MEAN_SIZE
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel

# Of the auxiliary EGARCH: omega, alpha, gamma, beta and 1/nu.
_BOUNDS = ((-2, 2), (0.01, 1), (-1, 1), (0, 0.9995), (0.005, 0.45))
_LEAST_SIMULATED = 100_000
_SIMULATED_PER_RETURN = 10


@lean_kernel
def _scores(auxiliary: Floats, y: Floats, out: Floats) -> float:
    """The log-likelihood and, a row a parameter, each return's score; both without the density's constant."""
    omega, alpha, gamma, beta, nu = auxiliary[0], auxiliary[1], auxiliary[2], auxiliary[3], 1 / auxiliary[4]
    log_variance = by_omega = by_alpha = by_gamma = by_beta = total = 0.0
    for t in range(len(y)):
        z = y[t] * math.exp(-log_variance / 2)
        cost, share = math.log(1 + z * z / (nu - 2)), (nu + 1) * z * z / (nu - 2 + z * z)
        total -= (log_variance + (nu + 1) * cost) / 2
        pull = (share - 1) / 2
        out[0, t], out[1, t] = pull * by_omega, pull * by_alpha
        out[2, t], out[3, t] = pull * by_gamma, pull * by_beta
        out[4, t] = nu * nu * (cost - share / (nu - 2)) / 2
        # One wild return must not make the recursion, or its derivatives, explode.
        size = abs(z) / math.sqrt(1 + z * z / 64)
        signed = math.copysign(size, z)
        carry = beta - (alpha * size + gamma * signed) / (2 + z * z / 32)
        by_omega, by_alpha = carry * by_omega + 1, carry * by_alpha + size - MEAN_SIZE
        by_gamma, by_beta = carry * by_gamma + signed, carry * by_beta + log_variance
        log_variance = omega + alpha * (size - MEAN_SIZE) + gamma * signed + beta * log_variance
    return total


def auxiliary_scores(auxiliary: Floats, y: Floats) -> tuple[float, Floats]:
    """The auxiliary model's log-likelihood, and its derivatives at each return."""
    scores, nu = np.empty((len(auxiliary), len(y))), 1 / auxiliary[4]
    total = _scores(auxiliary, y, scores)
    constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(math.pi * (nu - 2)) / 2
    scores[4] -= nu * nu * (special.digamma((nu + 1) / 2) - special.digamma(nu / 2) - 1 / (nu - 2)) / 2
    return total + len(y) * constant, scores


def _fit_auxiliary(y: Floats) -> Floats:
    def loss(auxiliary: Floats) -> tuple[float, Floats]:
        total, scores = auxiliary_scores(auxiliary, y)
        slopes = scores.sum(axis=1)
        return (-total, -slopes) if np.isfinite(total + slopes.sum()) else (1e12, 0 * auxiliary)

    starts = [(0.0, 0.15, 0.0, 0.97, 0.1), (0.0, 0.3, 0.0, 0.8, 0.2)]
    found = [optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=_BOUNDS) for start in starts]
    return min(found, key=lambda each: each.fun).x


def _fit(problem: Problem, *, seed: int = 0) -> Fit:
    if problem.elapsed is not None:
        raise ValueError("emm needs equal steps, and takes no elapsed times")
    count, scale = len(problem.returns), float(np.abs(problem.returns).mean()) / MEAN_SIZE
    auxiliary = _fit_auxiliary(problem.returns / scale)
    _, scores = auxiliary_scores(auxiliary, problem.returns / scale)
    observed = scores.mean(axis=1)  # Zero, unless the auxiliary's fit is on a bound.
    length = max(_LEAST_SIMULATED, _SIMULATED_PER_RETURN * count)
    weights = whitening(np.cov(scores) * (1 / count + 1 / length))

    def gaps(values: Values) -> Floats:
        # The same shocks for every candidate, which makes the gaps smooth.
        simulated = problem.model.simulate(values, length, None, np.random.default_rng([seed, 1])).returns
        return weights @ (auxiliary_scores(auxiliary, simulated / scale)[1].mean(axis=1) - observed)

    # The auxiliary's persistence and response to a shock are close to the model's.
    phi, sigma = float(np.clip(auxiliary[3], 0.3, 0.995)), float(np.hypot(auxiliary[1], auxiliary[2]))
    start = moment_starts(problem)[0] | {"phi": phi, "sigma": sigma, "rho": 0.9 * auxiliary[2] / sigma}
    found = match(problem, gaps, len(observed), [start])
    return found.fit(problem, simulated_returns=length)


ESTIMATORS = (Estimator("emm", ("sv", "svl", "svl2"), _fit, least_returns=200),)
