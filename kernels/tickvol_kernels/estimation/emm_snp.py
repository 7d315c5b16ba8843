"""The efficient method of moments for `ar-sv`, with Gallant and Tauchen's semi-nonparametric scores.

The auxiliary model is an autoregression whose error e has the scale s, and whose z = e/s has a density
proportional to (P(z)² + ε) φ(z). P is a sum of Hermite polynomials with a constant of 1, φ is the normal
density, and s is a smooth positive part of

    v = ω + Σ αⱼ |e₋ⱼ| + γ e₋₁ + β v₋₁
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e
from scipy import optimize, special

from tickvol_kernels.estimation.interface import Estimator, Fit
from tickvol_kernels.estimation.likelihood import within
from tickvol_kernels.estimation.moments import match, moment_starts, whitening
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.filters.registry import run_filter
from tickvol_kernels.models.interface import Values
from tickvol_kernels.models.lags import autoregress, lag_names
from tickvol_kernels.models.shocks import MEAN_SIZE
from tickvol_kernels.numerics.checks import Floats, checked_count

_EPSILON = 0.01  # Chosen: without it, a score is infinite wherever P has a root.
_SOFTNESS = 0.1  # Chosen, in deviations of the returns: |e| and the positive part are rounded over this.
_MOST_BETA = 0.995  # Chosen.
_MOST_LAGS = 8  # Chosen.
_LEAST_SIMULATED = 50_000  # Chosen.
_SIMULATED_PER_RETURN = 10  # Chosen.


class Auxiliary(NamedTuple):
    """Its parameters are the mean's constant and lags; ω, the αs, γ and β; and P's coefficients."""

    ar: int
    lags: int
    degree: int

    def scores(self, at: Floats, y: Floats) -> tuple[float, Floats]:
        """The log-likelihood less a constant, and its derivatives at each return, with a row a parameter."""
        mean, scale, hermite = np.split(at, [1 + self.ar, len(at) - self.degree])
        regressors = np.vstack([np.ones(len(y)), _lagged(y, self.ar)])
        e = y - mean @ regressors
        size, beta = np.sqrt(e * e + _SOFTNESS**2), scale[-1:]
        inputs = np.vstack([np.ones(len(y)), _lagged(size, self.lags, MEAN_SIZE), _lagged(e, 1)])
        v = autoregress(beta, scale[:-1] @ inputs, np.ones(1))
        through_mean = [
            -scale[1:-2] @ _lagged(e / size * each, self.lags) - scale[-2] * _lagged(each, 1)[0]
            for each in regressors
        ]
        slopes = autoregress(beta, np.vstack([through_mean, inputs, _lagged(v, 1, 1.0)]))  # Of v.
        root = np.sqrt(v * v + _SOFTNESS**2)
        s = (v + root) / 2
        z = e / s

        norms = np.sqrt(special.factorial(np.arange(self.degree + 1)))
        basis, weights = (hermite_e.hermevander(z, self.degree) / norms).T, np.append(1, hermite)
        polynomial, area = weights @ basis, weights @ weights + _EPSILON
        height = polynomial**2 + _EPSILON
        by_polynomial = 2 * polynomial / height
        by_z = by_polynomial * (hermite * np.sqrt(np.arange(1, self.degree + 1)) @ basis[:-1]) - z
        slopes *= -(1 + z * by_z) / root
        slopes[: len(mean)] -= regressors * (by_z / s)
        total = np.sum(np.log(height / s) - z * z / 2) - len(y) * math.log(area)
        return float(total), np.vstack([slopes, by_polynomial * basis[1:] - 2 * hermite[:, None] / area])

    def fit(self, y: Floats) -> Floats:
        """First with normal shocks, and from there with the polynomial, whose likelihood has many maxima."""
        start = np.array([*[0] * (1 + self.ar), 0.03, 0.08, *[0] * self.lags, 0.9])
        if self.degree:
            start = np.append(self._replace(degree=0).fit(y), np.zeros(self.degree))

        def loss(at: Floats) -> tuple[float, Floats]:
            total, scores = self.scores(at, y)
            return (-total, -scores.sum(axis=1)) if np.isfinite(scores.sum()) else (1e12, 0 * at)

        bounds = [(-2.0, 2.0)] * len(start)
        bounds[-1 - self.degree] = (0.0, _MOST_BETA)
        return optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxcor": 30}
        ).x


def _lagged(series: Floats, count: int, before: float = 0.0) -> Floats:
    """A row for each lag from 1."""
    rows = np.full((count, len(series)), before)
    for lag, row in enumerate(rows, 1):
        row[lag:] = series[:-lag]
    return rows


def _fit(problem: Problem, *, ar: int = 1, lags: int = 4, degree: int = 4, seed: int = 0) -> Fit:
    """`ar` and `lags` count the lags of the mean and of the log-variance, and `degree` is that of P."""
    auxiliary = Auxiliary(
        checked_count("ar", ar, 0, _MOST_LAGS),
        checked_count("lags", lags, 1, _MOST_LAGS),
        checked_count("degree", degree, 1, _MOST_LAGS),
    )
    returns, centre = problem.returns, float(problem.returns.mean())
    count, scale = len(returns), float(np.abs(returns - centre).mean()) / MEAN_SIZE
    at = auxiliary.fit((returns - centre) / scale)
    scores = auxiliary.scores(at, (returns - centre) / scale)[1]
    observed, length = scores.mean(axis=1), max(_LEAST_SIMULATED, _SIMULATED_PER_RETURN * count)
    weights = whitening(np.cov(scores) * (1 / count + 1 / length))

    def gaps(values: Values) -> Floats:
        # The same shocks for every candidate, which makes the gaps smooth.
        simulated = problem.model.simulate(values, length, None, np.random.default_rng([seed, 1])).returns
        return weights @ (auxiliary.scores(at, (simulated - centre) / scale)[1].mean(axis=1) - observed)

    start = dict.fromkeys([*lag_names("phi", lags), *lag_names("ar", ar)], 0.0) | {"mean": centre}
    bounded = within(problem, {"mean": (centre - scale, centre + scale)})  # Its step then suits any unit.
    fit = match(bounded, gaps, len(at), [start | moment_starts(problem)[0]]).fit(
        problem, simulated_returns=length
    )
    filtered = run_filter(returns, problem.model.name, fit.values | problem.values, seed=seed)
    return dataclasses.replace(
        fit, log_likelihood=float(filtered.log_likelihood.sum()), _filtered=lambda: filtered
    )


ESTIMATORS = (Estimator("emm", ("ar-sv",), _fit, least_returns=500),)
