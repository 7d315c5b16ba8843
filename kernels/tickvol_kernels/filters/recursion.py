"""The GARCH models need no approximation: past returns fix each variance exactly."""

import dataclasses
import functools
from typing import cast

import numpy as np

from tickvol_kernels.filters.interface import Filter, FilterResult, Forecast, Problem, forecast_from_paths
from tickvol_kernels.models.garch import FAMILY, GarchModel, first_variance, persistence_of
from tickvol_kernels.models.lags import errors_of, expected_squares, returns_of
from tickvol_kernels.models.recursions import SCALED_SHIFT, THRESHOLD, History, before_sample, variances
from tickvol_kernels.models.shocks import draw_shocks, normal_scores, shock_log_density
from tickvol_kernels.numerics.checks import Floats


def _project(
    problem: Problem, history: History, horizon: int, paths: int, rng: np.random.Generator
) -> Forecast:
    values = problem.values
    recursion, z = (
        cast(GarchModel, problem.model).recursion(values),
        draw_shocks(values, (paths, horizon), rng),
    )
    h = variances(recursion, history, z, standardised=True)[0][:, :-1]
    if recursion.form in (THRESHOLD, SCALED_SHIFT) and recursion.power == 2 and not len(history.errors):
        decay = persistence_of(values, recursion) ** np.arange(horizon)  # E h' = ω + persistence E h
        expected = decay * history.variances[-1] + recursion.omega * (decay.cumsum() - decay)
    else:
        expected = h.mean(axis=0)
    return dataclasses.replace(
        forecast_from_paths(returns_of(values, np.sqrt(h) * z, problem.returns), np.log(h)),
        variance=expected_squares(values, expected, problem.returns),
    )


def _recurse(problem: Problem) -> tuple[Floats, Floats, History]:
    """The standardised errors, their variances and the next one, and the state at the end."""
    recursion = cast(GarchModel, problem.model).recursion(problem.values)
    errors = errors_of(problem.values, problem.returns)
    history = before_sample(recursion, first_variance(problem.values, recursion), len(errors))
    (h,), history = variances(recursion, history, errors[None], standardised=False)
    return errors / np.sqrt(h[:-1]), h, history


def log_densities(problem: Problem) -> Floats:
    """The filter's `log_likelihood` alone, which is all that a fit needs."""
    z, h, _ = _recurse(problem)
    return shock_log_density(problem.values, z) - np.log(h[:-1]) / 2


def _run(problem: Problem) -> FilterResult:
    z, h, history = _recurse(problem)
    log_variance = np.log(h[:-1])
    return FilterResult(
        log_variance=log_variance,
        log_variance_sd=np.zeros(len(z)),
        log_likelihood=shock_log_density(problem.values, z) - log_variance / 2,
        predicted_variance=h[:-1],
        residual=z,
        extra={"next_variance": h[1:], "normal_score": normal_scores(problem.values, z)},
        _forecast=functools.partial(_project, problem, history),
    )


FILTERS = (Filter("recursion", tuple(each.name for each in FAMILY), _run),)
