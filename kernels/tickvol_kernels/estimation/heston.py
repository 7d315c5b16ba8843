"""The Heston models by maximum likelihood and MCMC.

From returns alone, the variance is integrated out on a grid, so the sampler has no path to carry and mixes
as it would on five plain parameters. Given the variance after each return, the likelihood is that of both.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tickvol_kernels.estimation.interface import Estimator, Fit
from tickvol_kernels.estimation.likelihood import maximise
from tickvol_kernels.estimation.metropolis import sample_posterior
from tickvol_kernels.estimation.priors import Priors
from tickvol_kernels.estimation.profile import with_intervals
from tickvol_kernels.estimation.sv import data_warnings
from tickvol_kernels.filters.heston_grid import by_grid
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.filters.registry import run_filter
from tickvol_kernels.models import fractional_noise as _fractional_noise
from tickvol_kernels.models.heston import (
    doubts_about,
    recover_noises,
    spans_of,
    stationary_law,
    variance_move,
)
from tickvol_kernels.models.interface import Values
from tickvol_kernels.models.log_variance import log_normal
from tickvol_kernels.numerics.checks import Floats, checked_series

Densities = Callable[[Values], Floats]

_HURST = ("hurst_variance", "hurst_price")
_LAGS = 64
_PRIOR_WIDTHS = {"kappa": 1.5, "theta": 1.0, "sigma": 1.0}  # Of their logarithms.


def _held(problem: Problem) -> Values:
    return problem.model.values(problem.values, partial=True)


def _typical(problem: Problem) -> tuple[Values, float]:
    """Middling parameters for returns of this scale, and the drift that would be one deviation a step."""
    spans = spans_of(_held(problem), len(problem.returns), problem.elapsed)
    theta, span = float(np.sum(problem.returns**2) / spans.sum()), float(spans.mean())
    pace = math.sqrt(theta / span)
    values = {"mu": theta / 2, "kappa": 0.03 / span, "theta": theta, "sigma": 0.18 * pace, "rho": 0.0}
    return values | (dict.fromkeys(_HURST, 0.5) if problem.model.name == "fractional-heston" else {}), pace


def _of_returns(problem: Problem, values: Values) -> Floats:
    return by_grid(dataclasses.replace(problem, values=values)).log_likelihood


def _with_variance(problem: Problem, variance: Floats, values: Values) -> Floats:
    """Given the first variance, and so without the first return."""
    returns, before, after = problem.returns[1:], variance[:-1], variance[1:]
    spans = spans_of(values, len(variance), problem.elapsed)[1:]
    volume = np.log(
        variance_move(values, before, spans)[1] * np.sqrt(before * spans * (1 - values["rho"] ** 2))
    )
    noises = np.array(recover_noises(values, returns, before, after, spans))
    if problem.model.name == "fractional-heston":
        # With memory, reflections cannot be summed out step by step: the path is taken to have none.
        return (
            _fractional_noise.log_densities(np.array([values[name] for name in _HURST]), noises, _LAGS)
            - volume
        )
    mirrored = np.array(recover_noises(values, returns, before, -after, spans))
    return np.logaddexp(*(log_normal(each, 0.0, 1.0).sum(axis=0) for each in (noises, mirrored))) - volume


def _likelihood(problem: Problem, variance: ArrayLike | None) -> Densities:
    if variance is None:
        if problem.model.name != "heston":
            raise ValueError(
                "fractional-heston can be fitted only with its variance observed:"
                " from returns alone, filter them with the method liu-west"
            )
        return functools.partial(_of_returns, problem)
    observed = checked_series("variances", variance)
    if len(observed) != len(problem.returns):
        raise ValueError(f"there are {len(observed)} variances for {len(problem.returns)} returns")
    if len(bad := np.flatnonzero(observed <= 0)):
        raise ValueError(f"variances must be positive, but row {bad[0] + 1} has {observed[bad[0]]:g}")
    return functools.partial(_with_variance, problem, observed)


def _finish(problem: Problem, fit: Fit, observed: bool) -> Fit:
    fit = dataclasses.replace(fit, fixed=_held(problem))
    details = fit.details | {"feller_ratio": float(stationary_law(fit.values)[0])}
    filtered = functools.partial(
        run_filter,
        problem.returns,
        problem.model.name,
        fit.values,
        method="grid" if problem.model.name == "heston" else None,
        elapsed=problem.elapsed,
    )
    if observed:
        # Fits are compared by the density of the returns alone.
        details["joint_log_likelihood"] = fit.log_likelihood
        fit = dataclasses.replace(fit, log_likelihood=float(filtered().log_likelihood.sum()), evidence=None)
    warnings = (() if observed else data_warnings(problem)) + fit.warnings + doubts_about(problem.returns)
    return dataclasses.replace(fit, details=details, _filtered=filtered, warnings=warnings)


def _maximum(problem: Problem, *, variance: ArrayLike | None = None, intervals: str = "profile") -> Fit:
    log_densities = _likelihood(problem, variance)
    best = maximise(problem, log_densities, [_typical(problem)[0]])
    if variance is None:
        # Near zero variance each return puts a small kink in the likelihood of μ: take wider steps.
        best = maximise(
            problem, log_densities, [{name: best.values[name] for name in best.space.names}], rough=True
        )
        if intervals == "profile" and data_warnings(problem):
            intervals = "curvature"  # Zeros leave the profiles without a peak, and the search takes minutes.
    return _finish(problem, with_intervals(intervals, best, log_densities), variance is not None)


def _posterior(
    problem: Problem,
    *,
    variance: ArrayLike | None = None,
    chains: int = 2,
    draws: int = 500,
    seed: int = 0,
    priors: Mapping[str, Any] | None = None,
) -> Fit:
    log_densities, (typical, pace) = _likelihood(problem, variance), _typical(problem)
    given = Priors(problem, priors)

    def log_prior(values: Values) -> float:
        terms = {"mu": log_normal(np.array(values["mu"]), typical["mu"], (pace / 4) ** 2), "rho": np.log(0.5)}
        for name, width in _PRIOR_WIDTHS.items():
            terms[name] = log_normal(np.log(values[name] / typical[name]), 0.0, width**2) - np.log(
                values[name]
            )
        usual = (term for name, term in terms.items() if name not in problem.values and name not in given)
        return float(sum(usual)) + given.log_density(values)

    fit = sample_posterior(
        given.problem,
        lambda values: float(log_densities(values).sum()),
        log_prior,
        given.start(typical),
        chains=chains,
        draws=draws,
        seed=seed,
    )
    return _finish(problem, fit, variance is not None)


ESTIMATORS = (
    Estimator("mle", ("heston", "fractional-heston"), _maximum),
    Estimator("mcmc", ("heston",), _posterior),
)
