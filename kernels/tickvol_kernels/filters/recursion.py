"""The GARCH models need no approximation: past returns fix each variance exactly."""

import dataclasses
import functools
from typing import cast

import numpy as np

from tickvol_kernels.filters.interface import Filter, FilterResult, Forecast, Problem, forecast_from_paths
from tickvol_kernels.models.garch import (
    GarchModel,
    Recursion,
    draw_shocks,
    first_variance,
    normal_scores,
    recursion_of,
    shock_log_density,
    variances,
)
from tickvol_kernels.models.interface import Values


def _project(
    values: Values, recursion: Recursion, first: float, horizon: int, paths: int, rng: np.random.Generator
) -> Forecast:
    z = draw_shocks(values, (paths, horizon), rng)
    h = variances(recursion, first, z, standardised=True)[:, :-1]
    if recursion.exponential:
        expected = h.mean(axis=0)
    else:  # E h' = ω + persistence E h
        decay = recursion.persistence ** np.arange(horizon)
        expected = decay * first + recursion.omega * (decay.cumsum() - decay)
    return dataclasses.replace(
        forecast_from_paths(values["mean"] + np.sqrt(h) * z, np.log(h)),
        variance=expected.cumsum() + (values["mean"] * np.arange(1, horizon + 1)) ** 2,
    )


def _run(problem: Problem) -> FilterResult:
    values = problem.values
    recursion = recursion_of(values, cast(GarchModel, problem.model).exponential)
    errors = problem.returns - values["mean"]
    h = variances(recursion, first_variance(values, recursion), errors[None], standardised=False)[0]
    log_variance, z = np.log(h[:-1]), errors / np.sqrt(h[:-1])
    return FilterResult(
        log_variance=log_variance,
        log_variance_sd=np.zeros(len(z)),
        log_likelihood=shock_log_density(values, z) - log_variance / 2,
        predicted_variance=h[:-1],
        residual=z,
        extra={"next_variance": h[1:], "normal_score": normal_scores(values, z)},
        _forecast=functools.partial(_project, values, recursion, h[-1]),
    )


FILTERS = (Filter("recursion", ("garch", "gjr", "egarch"), _run),)
