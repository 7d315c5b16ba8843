"""Pairs a model with a method, checks what goes in and what comes out, and runs it."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from tickvol_kernels.filters.catalogue import Catalogue
from tickvol_kernels.filters.interface import Filter, FilterResult, Forecast, Problem, Smoothed
from tickvol_kernels.models import find_model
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
    chosen: Filter, returns: ArrayLike, model: str, parameters: Mapping[str, float] | None, elapsed: Any
) -> Problem:
    found = find_model(model)
    values = found.values(parameters, partial=chosen.learns)
    series = found.checked_returns(returns)
    return Problem(found, values, series, found.checked_elapsed(elapsed, len(series)))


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
    parameters: Mapping[str, float] | None = None,
    *,
    method: str | None = None,
    elapsed: ArrayLike | None = None,
    **options: Any,
) -> FilterResult:
    """Estimate the log-variance at each return from that return and those before it.

    Returns are used as given, neither scaled nor demeaned. `elapsed` is the length of each, in the
    parameters' unit of time. `options` are the method's own, such as `particles`, `seed` and `gate`.
    """
    chosen = find_filter(model, method)
    given = FILTERS.checked_options(model, chosen.method, options)
    return _finite(chosen.method, chosen.run, _problem(chosen, returns, model, parameters, elapsed), **given)


def smooth(
    returns: ArrayLike,
    model: str,
    parameters: Mapping[str, float] | None = None,
    *,
    method: str | None = None,
    elapsed: ArrayLike | None = None,
    **options: Any,
) -> Smoothed:
    """Estimate the log-variance at each return from all the returns: by particles, unless told otherwise."""
    chosen = find_smoother(model, method)
    assert chosen.smooth is not None
    given = FILTERS.checked_options(model, chosen.method, options)
    return _finite(
        chosen.method, chosen.smooth, _problem(chosen, returns, model, parameters, elapsed), **given
    )


def run_forecast(
    returns: ArrayLike,
    model: str,
    parameters: Mapping[str, float] | None = None,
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
    return _finite(name, filtered._forecast, horizon, paths, np.random.default_rng(seed))
