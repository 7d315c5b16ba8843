"""A bootstrap particle filter for `ar-sv`, whose state is the log-variance at each of its lags."""

import dataclasses
import functools
import math

import numpy as np
from scipy import special

from tickvol_kernels.filters.interface import Filter, FilterResult, Forecast, Problem, forecast_from_paths
from tickvol_kernels.models.ar_sv import state_shocks, stationary_states
from tickvol_kernels.models.interface import Values
from tickvol_kernels.models.lags import coefficients, errors_of, expected_squares, returns_of
from tickvol_kernels.numerics.checks import Floats, checked_count

_LEAST_TAIL = 1e-300  # Chosen: it keeps a normal score finite.


def _moved(values: Values, states: Floats, epsilon: Floats, rng: np.random.Generator) -> Floats:
    return np.vstack([coefficients(values, "phi") @ states + state_shocks(values, epsilon, rng), states[:-1]])


def _project(
    problem: Problem, states: Floats, horizon: int, paths: int, rng: np.random.Generator
) -> Forecast:
    values, states = problem.values, states[:, rng.integers(states.shape[1], size=paths)]
    epsilon, log_variance = rng.standard_normal((paths, horizon)), np.empty((paths, horizon))
    for step in range(horizon):
        log_variance[:, step] = values["mu"] + states[0]
        states = _moved(values, states, epsilon[:, step], rng)
    returns = returns_of(values, np.exp(log_variance / 2) * epsilon, problem.returns)
    variance = expected_squares(values, np.exp(log_variance).mean(axis=0), problem.returns)
    return dataclasses.replace(forecast_from_paths(returns, log_variance), variance=variance)


def _run(problem: Problem, *, particles: int = 4096, seed: int = 0) -> FilterResult:
    values, rng = problem.values, np.random.default_rng(seed)
    count, errors = checked_count("particles", particles, 2, 10**7), errors_of(values, problem.returns)
    states, rows, places = stationary_states(values, count, rng), [], np.arange(count)
    for error in errors:
        x = values["mu"] + states[0]
        deviations = np.exp(x / 2)
        epsilon = error / deviations
        densities = -(math.log(2 * math.pi) + x + epsilon**2) / 2
        weights = np.exp(densities - densities.max())
        density, weights = densities.max() + np.log(weights.mean()), weights / weights.sum()
        centre, tail = weights @ x, special.ndtr(-np.abs(epsilon)).mean()
        spread, predicted = np.sqrt(weights @ (x - centre) ** 2), deviations @ deviations / count
        rows.append((centre, spread, density, predicted, tail, 1 / (weights @ weights)))
        kept = np.searchsorted(
            weights.cumsum()[:-1], (places + rng.random()) / count
        )  # Systematic resampling.
        states = _moved(values, states[:, kept], epsilon[kept], rng)
    centres, spreads, log_likelihood, variances, tails, ess = np.array(rows).T
    return FilterResult(
        log_variance=centres,
        log_variance_sd=spreads,
        log_likelihood=log_likelihood,
        predicted_variance=variances,
        residual=errors / np.sqrt(variances),
        extra={"ess": ess, "normal_score": -np.sign(errors) * special.ndtri(np.maximum(tails, _LEAST_TAIL))},
        _forecast=functools.partial(_project, problem, states),
    )


FILTERS = (Filter("particle", ("ar-sv",), _run),)
