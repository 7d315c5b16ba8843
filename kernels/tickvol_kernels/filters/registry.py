"""Pairs a model with a method, checks what goes in and what comes out, and runs it."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from tickvol_kernels.filters.catalogue import Catalogue
from tickvol_kernels.filters.dates import Rows, split_dates
from tickvol_kernels.filters.interface import Filter, FilterResult, Forecast, Problem, Smoothed
from tickvol_kernels.models import find_model
from tickvol_kernels.models.parameters import Parameters, values_of
from tickvol_kernels.numerics.checks import checked_count

_Result = TypeVar("_Result", FilterResult, Forecast, Smoothed)

_MOST_FORECAST_DRAWS = 20_000_000

_MODULES = (
    "ar_sv",
    "auxiliary",
    "covariance",
    "gaussian",
    "grid",
    "heston_grid",
    "jump_trend",
    "kalman",
    "liu_west",
    "particle",
    "recursion",
    "regimes",
    "unscented",
    "vasicek",
)
FILTERS = Catalogue[Filter](__package__, _MODULES, "FILTERS", "filters")


def find_filter(model: str, method: str | None) -> Filter:
    return FILTERS.find(model, method or find_model(model).default_method)


def find_smoother(model: str, method: str | None) -> Filter:
    able = [name for name, each in FILTERS.methods_for(model).items() if each.smooth]
    chosen = find_filter(model, method or ("particle" if "particle" in able else None))
    if chosen.smooth is None:
        offer = f": choose from {', '.join(able)}" if able else ""
        raise ValueError(f"{chosen.method} cannot smooth {model}{offer}")
    return chosen


def _problem(
    chosen: Filter, returns: ArrayLike, model: str, parameters: Parameters | None, elapsed: Any
) -> tuple[Problem, Rows | None]:
    found = find_model(model)
    values = found.values(values_of(parameters, model), partial=chosen.learns)
    numbers, rows = split_dates(returns, several=found.joint)
    series = found.checked_returns(numbers)
    problem = Problem(found, values, series, found.checked_elapsed(elapsed, len(series)))
    return problem, with_step(rows, problem)


def with_step(rows: Rows | None, problem: Problem) -> Rows | None:
    """The rows, knowing their average length in the model's unit of time."""
    step = problem.values.get("dt", 1.0) * (1.0 if problem.elapsed is None else float(problem.elapsed.mean()))
    return rows and dataclasses.replace(rows, step=step)


def _finite(method: str, compute: Callable[..., _Result], /, *arguments: Any, **options: Any) -> _Result:
    with np.errstate(all="ignore"):
        result = compute(*arguments, **options)
        columns = result.columns().values()
    if len(bad := np.flatnonzero(~np.logical_and.reduce([np.isfinite(column) for column in columns]))):
        raise ValueError(f"{method} overflowed at row {bad[0] + 1}: the parameters are far from the returns")
    return result


def run_filter(
    returns: ArrayLike,
    model: str,
    parameters: Parameters | None = None,
    *,
    method: str | None = None,
    elapsed: ArrayLike | None = None,
    **options: Any,
) -> FilterResult:
    """Estimate the log-variance at each return from that return and those before it.

    Returns are used as given, neither scaled nor demeaned. `elapsed` is the length of each, in the
    parameters' unit of time. `options` are the method's own, such as `particles`, `seed` and `gate`.
    `parameters` may be a `Fit`. The result's `to_frame` keeps the index of a pandas or polars series.
    """
    chosen = find_filter(model, method)
    given = FILTERS.checked_options(model, chosen.method, options)
    problem, rows = _problem(chosen, returns, model, parameters, elapsed)
    return dataclasses.replace(_finite(chosen.method, chosen.run, problem, **given), _rows=rows)


def smooth(
    returns: ArrayLike,
    model: str,
    parameters: Parameters | None = None,
    *,
    method: str | None = None,
    elapsed: ArrayLike | None = None,
    **options: Any,
) -> Smoothed:
    """Estimate the log-variance at each return from all the returns: by particles, unless told otherwise."""
    chosen = find_smoother(model, method)
    assert chosen.smooth is not None
    given = FILTERS.checked_options(model, chosen.method, options)
    problem, rows = _problem(chosen, returns, model, parameters, elapsed)
    return dataclasses.replace(_finite(chosen.method, chosen.smooth, problem, **given), _rows=rows)


def run_forecast(
    returns: ArrayLike,
    model: str,
    parameters: Parameters | None = None,
    *,
    horizon: int,
    method: str | None = None,
    elapsed: ArrayLike | None = None,
    paths: int = 20_000,
    seed: int = 0,
    **options: Any,
) -> Forecast:
    """Filter the returns, then look 1 to `horizon` unit steps ahead; quantiles are of simulated `paths`."""
    paths = checked_count("paths", paths, 100, _MOST_FORECAST_DRAWS)
    horizon = checked_count("horizon", horizon, 1, _MOST_FORECAST_DRAWS // paths)
    name = find_filter(model, method).method
    filtered = run_filter(returns, model, parameters, method=name, elapsed=elapsed, seed=seed, **options)
    ahead = _finite(name, filtered._forecast, horizon, paths, np.random.default_rng(seed))
    rows = filtered._rows
    if rows is not None:  # With elapsed times, a step ahead is one unit of time and not one row.
        rows = rows.following(horizon) if elapsed is None else dataclasses.replace(rows, index=None)
    return dataclasses.replace(ahead, _rows=rows)
