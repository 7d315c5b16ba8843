"""The exact filter of the models of several series.

The usual columns describe a portfolio of the series, by default their average, so that diagnostics and
quantiles mean what they do for one series. Only `log_likelihood` is joint.
"""

import dataclasses
import functools
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from tickvol_kernels.filters.interface import Filter, FilterResult, Forecast, Problem, forecast_from_paths
from tickvol_kernels.models.covariance import FAMILY, CovarianceModel, means_of, pair_columns
from tickvol_kernels.models.covariance_recursion import Dynamics, Run, recurse
from tickvol_kernels.numerics.checks import Floats, checked_series


def run_over(problem: Problem, weights: Floats) -> Run:
    """The recursion over the returns, with their joint log densities."""
    means, size = means_of(problem.values), problem.returns.shape[1]
    if len(means) != size:
        raise ValueError(f"the parameters are those of {len(means)} series, but there are returns of {size}")
    dynamics = cast(CovarianceModel, problem.model).dynamics(problem.values, size)
    return recurse(dynamics, (problem.returns - means)[None], weights, standardised=False)


def _checked_weights(weights: ArrayLike | None, size: int) -> Floats:
    if weights is None:
        return np.full(size, 1 / size)
    found = checked_series("weights", weights.split(",") if isinstance(weights, str) else weights)
    if len(found) != size or not found.any():
        raise ValueError(f"weights must be {size} numbers, one for each series and not all zero")
    return found


def _project(
    dynamics: Dynamics, means: Floats, weights: Floats, horizon: int, paths: int, rng: np.random.Generator
) -> Forecast:
    run = recurse(dynamics, rng.standard_normal((paths, horizon, len(means))), weights, standardised=True)
    if not np.isfinite(run.errors).all():
        raise ValueError("the covariance does not stay positive definite on every simulated path")
    variances = run.portfolio[:, :-1]
    return dataclasses.replace(
        forecast_from_paths((means + run.errors) @ weights, np.log(variances)),
        variance=variances.mean(axis=0).cumsum() + (means @ weights * np.arange(1, horizon + 1)) ** 2,
        extra=pair_columns(run.covariances[:-1].cumsum(axis=0)),
    )


def _run(problem: Problem, *, weights: ArrayLike | None = None) -> FilterResult:
    """`weights` are the portfolio's positions, as numbers or as text with commas."""
    positions = _checked_weights(weights, problem.returns.shape[1])
    run = run_over(problem, positions)
    if len(bad := np.flatnonzero(np.isnan(run.log_densities))):
        raise ValueError(f"the covariance is not positive definite at row {bad[0] + 1}")
    variances = run.portfolio[0]
    return FilterResult(
        log_variance=np.log(variances[:-1]),
        log_variance_sd=np.zeros(len(problem.returns)),
        log_likelihood=run.log_densities,
        predicted_variance=variances[:-1],
        residual=run.errors[0] @ positions / np.sqrt(variances[:-1]),
        extra={
            "portfolio_return": problem.returns @ positions,
            "next_variance": variances[1:],
            **pair_columns(run.covariances[:-1]),
        },
        _forecast=functools.partial(_project, run.onward, means_of(problem.values), positions),
    )


FILTERS = (Filter("recursion", tuple(each.name for each in FAMILY), _run),)
