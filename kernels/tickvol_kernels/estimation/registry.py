"""Pairs a model with an estimator, checks what goes in, and completes what comes out."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tickvol_kernels.estimation.interface import ConvergenceWarning, Estimator, Fit
from tickvol_kernels.filters.catalogue import Catalogue
from tickvol_kernels.filters.dates import Rows, split_dates
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.filters.registry import run_filter, with_step
from tickvol_kernels.filters.standard import SV_MODELS
from tickvol_kernels.models import find_model
from tickvol_kernels.models.parameters import Parameters, values_of

_MODULES = (
    "covariance",
    "emm",
    "emm_snp",
    "garch",
    "gmm",
    "heston",
    "jump_trend",
    "regimes",
    "sv_gibbs",
    "sv_likelihood",
    "sv_mcmc",
    "vasicek",
)
ESTIMATORS = Catalogue[Estimator](__package__, _MODULES, "ESTIMATORS", "fits")


def find_estimator(model: str, method: str | None) -> Estimator:
    usual = next(name for name in ("mle", "mcmc", "emm") if name in ESTIMATORS.methods_for(model))
    return ESTIMATORS.find(model, method or usual)


def checked_problem(
    estimator: Estimator,
    returns: ArrayLike,
    model: str,
    fixed: Mapping[str, float] | None,
    elapsed: ArrayLike | None,
) -> Problem:
    found = find_model(model)
    series = found.checked_returns(returns)
    if len(series) < estimator.least_returns:
        raise ValueError(
            f"{len(series)} returns are too few: {estimator.method} needs at least {estimator.least_returns}"
        )
    if series.min() == series.max():
        raise ValueError(f"the series is constant, at {series[0]:g}, so it has no volatility to fit")
    if not 1e-50 < (largest := np.abs(series).max()) < 1e50:
        raise ValueError(f"the largest return is {largest:g}, too far from 1 to compute with")
    values = {name: each for name, each in found.values(fixed, partial=True).items() if name in (fixed or ())}
    return Problem(found, values, series, found.checked_elapsed(elapsed, len(series)))


def estimate(estimator: Estimator, problem: Problem, options: Mapping[str, Any]) -> Fit:
    """Fit, without raising the result's warnings."""
    given = ESTIMATORS.checked_options(problem.model.name, estimator.method, options)
    with np.errstate(all="ignore"):
        result = estimator.run(problem, **given)
    name, fixed = problem.model.name, problem.values | result.fixed
    result = dataclasses.replace(
        result, model=name, method=estimator.method, observations=len(problem.returns), fixed=fixed
    )
    # Of the stochastic-volatility filters, only this one gives the normal scores that diagnostics need.
    method = "particle" if name in SV_MODELS else None
    by_default = functools.partial(
        run_filter, problem.returns, name, result.values, method=method, elapsed=problem.elapsed
    )
    return dataclasses.replace(result, _filtered=result._filtered or by_default)


def labelled(result: Fit, problem: Problem, rows: Rows | None) -> Fit:
    """The fit and its path, with the labels of the problem's returns."""
    rows = with_step(rows, dataclasses.replace(problem, values=problem.model.values(result.values)))
    path = result.path and dataclasses.replace(result.path, _rows=rows)
    return dataclasses.replace(result, path=path, _rows=rows)


def warn_of(result: Fit) -> None:
    for each in result.warnings:
        warnings.warn(f"{result.model}: {each}", ConvergenceWarning, stacklevel=3)


def fit(
    returns: ArrayLike,
    model: str,
    *,
    method: str | None = None,
    fixed: Parameters | None = None,
    elapsed: ArrayLike | None = None,
    **options: Any,
) -> Fit:
    """Estimate a model's parameters, except those held `fixed`.

    Returns are used as given, neither scaled nor demeaned, and may be in any unit. `options` are the
    method's own, such as `seed`, `chains` and `draws`. A doubtful fit raises a `ConvergenceWarning`.
    """
    estimator = find_estimator(model, method)
    numbers, rows = split_dates(returns, several=find_model(model).joint)
    problem = checked_problem(estimator, numbers, model, values_of(fixed, model), elapsed)
    result = estimate(estimator, problem, options)
    result = labelled(result, problem, rows) if rows else result
    warn_of(result)
    return result
