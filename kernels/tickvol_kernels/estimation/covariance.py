"""Normal maximum likelihood for the models of several series, in steps where the model allows it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tickvol_kernels.estimation.interface import Estimate, Estimator, Fit
from tickvol_kernels.estimation.likelihood import maximise
from tickvol_kernels.estimation.registry import checked_problem, estimate, find_estimator
from tickvol_kernels.filters.covariance import run_over
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.filters.recursion import log_densities
from tickvol_kernels.filters.registry import run_filter
from tickvol_kernels.models import find_model
from tickvol_kernels.models.covariance import (
    BELOW,
    EACH,
    LOWER,
    SQUARE,
    array_of,
    entries,
    named,
    persistence_of,
    principal_axes,
    symmetric,
)
from tickvol_kernels.models.interface import Values
from tickvol_kernels.numerics.checks import Floats, checked_count

_STARTS = (
    (0.03, 0.95),
    (0.1, 0.7),
)  # Chosen: weights of the news and of the past, for slow and quick change.
_MOST_SEARCHED = 80  # Chosen: the parameters in one search, whose cost grows with their square.
_LEAST_EIGENVALUE = 1e-8  # Chosen: of the correlations, below which a series is a mix of the others.
_LEAST_ROWS_A_SERIES = 10  # Chosen.
_MOST_PERSISTENCE = 0.9999  # Chosen: taken for 1.
_OFF_LIMIT = 1e-6  # Chosen: a search starts at least this far from a weight's limit of zero.
_LEAST_NEWS = 1e-3  # Chosen: a weight of the news that is taken for 0.


def _check(problem: Problem) -> None:
    count, size = problem.returns.shape
    if count < _LEAST_ROWS_A_SERIES * size:
        raise ValueError(f"{count} returns are too few: {size} series need {_LEAST_ROWS_A_SERIES * size}")
    if len(still := np.flatnonzero(np.ptp(problem.returns, axis=0) == 0)):
        raise ValueError(f"series {still[0] + 1} is constant, so it has no volatility to fit")
    sizes, axes = np.linalg.eigh(np.corrcoef(problem.returns.T))
    if sizes[0] < _LEAST_EIGENVALUE:
        raise ValueError(f"series {np.abs(axes[:, 0]).argmax() + 1} is a copy or mix of others: leave it out")
    known = {each.name for each in problem.model.parameters_for([f"mean_{size}"])}
    if beyond := [name for name in problem.values if name not in known]:
        raise ValueError(f"{beyond[0]} is of a series beyond the {size} given")


def _terms(problem: Problem, values: Values) -> Floats:
    return run_over(dataclasses.replace(problem, values=values), problem.returns[0]).log_densities


def _moments(problem: Problem, values: Values) -> dict[str, Estimate]:
    """Those sample moments that are not fixed, as estimates with no standard error."""
    unknown = (math.nan,) * 3
    return {name: Estimate(each, *unknown) for name, each in values.items() if name not in problem.values}


def _extended(problem: Problem, earlier: Fit, starts: list[Values], terms: Any = None) -> Fit:
    """Adds the parameters that the starts name to an earlier step's, or estimates them again."""
    held = {name: each for name, each in earlier.values.items() if name not in starts[0]} | problem.values
    if not (count := len(starts[0].keys() - held.keys())):
        return earlier
    if count > _MOST_SEARCHED:
        raise ValueError(f"{count} parameters are too many to search at once: use dcc, or fewer series")
    best = maximise(
        dataclasses.replace(problem, values=held),
        terms or functools.partial(_terms, problem),
        starts,
        sandwich=True,
        correlated=count > 2,
    ).fit()
    return dataclasses.replace(
        earlier, parameters=earlier.parameters | best.parameters, warnings=earlier.warnings + best.warnings
    )


def _finished(problem: Problem, fit: Fit) -> Fit:
    """Adds the joint likelihood, the next step's covariance and correlations, and warnings."""
    values = problem.model.values(fit.values | problem.values)
    run = run_over(dataclasses.replace(problem, values=values), problem.returns[0])
    following, persistence, dynamics = run.covariances[-1], persistence_of(run.onward), run.onward
    details: dict[str, Any] = {"persistence": persistence} if problem.model.name != "ccc" else {}
    details |= {"next_covariance": following, "next_correlation": _correlation(following)}
    doubts = {
        "persistence is at its limit of 1, so the covariance has no long-run level": persistence
        > _MOST_PERSISTENCE,
        "returns barely move the matrix, so b is not identified": "b" in fit.parameters
        and values["a"] < _LEAST_NEWS,
        "A or B is not positive semi-definite, so other returns could make the covariance indefinite": (
            problem.model.name == "diagonal-vec"
            and np.linalg.eigvalsh([dynamics.news, dynamics.carry]).min() < 0
        ),
    }
    return dataclasses.replace(
        fit,
        log_likelihood=float(run.log_densities.sum()),
        details=details,
        warnings=fit.warnings + tuple(text for text, applies in doubts.items() if applies),
    )


def _correlation(covariance: Floats) -> Floats:
    deviations = np.sqrt(covariance.diagonal())
    return covariance / np.outer(deviations, deviations)


def _margin(problem: Problem, series: int, mean: bool) -> Fit:
    """One series' own GARCH, started from its sample variance."""
    stems = ("omega", "alpha", "beta", "mean", "start")
    fixed = {stem: problem.values[name] for stem in stems if (name := f"{stem}_{series}") in problem.values}
    estimator = find_estimator("garch", "mle")
    own = checked_problem(estimator, problem.returns[:, series - 1], "garch", fixed, None)
    if fixed.keys() >= {"omega", "alpha", "beta"} and not mean:
        return Fit(parameters={}, log_likelihood=math.nan, fixed=_started(own))
    return estimate(estimator, own, {"mean": mean, "start": "sample"})


def _started(own: Problem) -> Values:
    return {"start": float(np.mean((own.returns - own.values.get("mean", 0.0)) ** 2))} | own.values


def _fit_correlations(problem: Problem, *, mean: bool = False, joint: bool = False) -> Fit:
    """The margins, then the correlations. With `joint`, all are then fitted at once."""
    _check(problem)
    estimates: dict[str, Estimate] = {}
    fixed: Values = {}
    warnings, residuals = [], []
    for series, returns in enumerate(problem.returns.T, 1):
        margin = _margin(problem, series, mean)
        estimates |= {f"{name}_{series}": each for name, each in margin.parameters.items()}
        fixed |= {f"{name}_{series}": each for name, each in margin.fixed.items()}
        warnings += [f"series {series}: {text}" for text in margin.warnings]
        residuals.append(run_filter(returns, "garch", margin.values).residual)
    estimates |= _moments(problem, named("rho", BELOW, _correlation(np.inner(residuals, residuals))))
    fit = Fit(parameters=estimates, log_likelihood=math.nan, fixed=fixed, warnings=tuple(warnings))
    if problem.model.name == "dcc":
        fit = _extended(problem, fit, _weight_starts(problem, "a", "b"))
    if joint:
        start = {name: each.estimate or _OFF_LIMIT for name, each in fit.parameters.items()}
        fit = _extended(problem, dataclasses.replace(fit, warnings=()), [start])
    return _finished(problem, fit)


def _weight_starts(problem: Problem, news: str, past: str) -> list[Values]:
    """Starts for two weights whose sum must stay below 1, though one may be fixed."""
    room = 1 - problem.values.get(news, 0.0) - problem.values.get(past, 0.0)
    return [{news: a * room, past: b * room} for a, b in _STARTS]


def _centred(problem: Problem, mean: bool) -> tuple[Fit, Floats]:
    """The first step, which is the sample's means if they are wanted; and the errors about them."""
    _check(problem)
    count, size = problem.returns.shape
    found = {}
    for name, (series,) in entries("mean", EACH, size).items():
        if mean and name not in problem.values:
            centre, sd = (
                problem.returns[:, series].mean(),
                problem.returns[:, series].std() / math.sqrt(count),
            )
            found[name] = Estimate(*map(float, (centre, sd, centre - 1.96 * sd, centre + 1.96 * sd)))
    fit = Fit(parameters=found, log_likelihood=math.nan)
    return fit, problem.returns - array_of(fit.values | problem.values, "mean", EACH, size)


# How each model's A or B holds the scalar model's weight.
_AS_SCALAR: dict[str, Callable[[str, float, int], Values]] = {
    "scalar-bekk": lambda stem, weight, size: {stem: weight},
    "diagonal-bekk": lambda stem, weight, size: named(stem, EACH, np.full(size, math.sqrt(weight))),
    "bekk": lambda stem, weight, size: named(stem, SQUARE, np.diag(np.full(size, math.sqrt(weight)))),
    "diagonal-vec": lambda stem, weight, size: named(stem, LOWER, np.full((size, size), weight)),
}


def _fit_linear(problem: Problem, *, mean: bool = False) -> Fit:
    """Climbs from the best scalar model whose long-run covariance is the sample's."""
    fit, errors = _centred(problem, mean)
    size, sample = errors.shape[1], errors.T @ errors / len(errors)
    fit = dataclasses.replace(fit, fixed=named("start", LOWER, sample))
    scalar, root = Problem(find_model("scalar-bekk"), {}, errors), np.linalg.cholesky(sample).astype(float)

    def targeted(a: float, b: float) -> Values:
        return named("c", LOWER, math.sqrt(1 - a - b) * root) | {"a": a, "b": b}

    def terms(values: Values) -> Floats:
        return _terms(scalar, values | targeted(values["a"], values["b"]))

    held = dataclasses.replace(scalar, values=fit.fixed | named("c", LOWER, root))
    best = maximise(held, terms, _weight_starts(scalar, "a", "b")).values
    start = targeted(best["a"], best["b"])
    for stem in "ab":
        start |= _AS_SCALAR[problem.model.name](stem, start.pop(stem), size)
    return _finished(problem, _extended(problem, fit, [start]))


def _component_terms(component: Floats, level: float, names: tuple[str, str], values: Values) -> Floats:
    garch, alpha, beta = find_model("garch"), values[names[0]], values[names[1]]
    own = {"omega": level * (1 - alpha - beta), "alpha": alpha, "beta": beta, "start": level}
    return log_densities(Problem(garch, garch.values(own), component))


def _fit_factors(problem: Problem, *, mean: bool = False, factors: int = 1) -> Fit:
    """The sample's covariance, then a GARCH for each of its leading principal components."""
    fit, errors = _centred(problem, mean)
    size, sample = errors.shape[1], named("covariance", LOWER, errors.T @ errors / len(errors))
    levels, axes = principal_axes(symmetric(sample | problem.values, "covariance", size))
    pairs = [(f"alpha_{k}", f"beta_{k}") for k in range(1, checked_count("factors", factors, 1, size) + 1)]
    unfitted = {name: 0.0 for pair in pairs for name in pair if name not in problem.values}
    fit = dataclasses.replace(fit, parameters=fit.parameters | _moments(problem, sample | unfitted))
    for k, names in enumerate(pairs):
        terms = functools.partial(_component_terms, errors @ axes[:, k], levels[k], names)
        fit = _extended(problem, fit, _weight_starts(problem, *names), terms)
    return _finished(problem, fit)


def _fit_orthogonal(problem: Problem, *, mean: bool = False) -> Fit:
    return _fit_factors(problem, mean=mean, factors=problem.returns.shape[1])


ESTIMATORS = (
    Estimator("mle", ("ccc", "dcc"), _fit_correlations),
    Estimator("mle", tuple(_AS_SCALAR), _fit_linear),
    Estimator("mle", ("factor-garch",), _fit_factors),
    Estimator("mle", ("ogarch",), _fit_orthogonal),
)
