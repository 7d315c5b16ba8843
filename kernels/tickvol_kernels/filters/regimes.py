"""Hamilton's filter and Kim's smoother for the two-regime GARCH models. Both are exact."""

import dataclasses
import functools
import warnings
from typing import cast

import numpy as np
from scipy import special

from tickvol_kernels.filters.interface import (
    Filter,
    FilterResult,
    Forecast,
    Problem,
    Smoothed,
    forecast_from_paths,
)
from tickvol_kernels.models.interface import Values
from tickvol_kernels.models.regimes import (
    CALM,
    DENSITY,
    FILTERED,
    PREDICTED,
    TURBULENT,
    RegimeModel,
    draw_paths,
    first_row,
    switching_of,
    track_of,
)
from tickvol_kernels.models.shocks import normal_scores, shock_log_density
from tickvol_kernels.numerics.checks import Floats

MODELS = ("ms-garch", "ms-garch-gray")


def track_for(problem: Problem, skip_first: bool) -> Floats:
    """The track, with whole log densities."""
    values, skipped = problem.values, int(bool(skip_first))
    switching = switching_of(values, cast(RegimeModel, problem.model).gray)
    track = track_of(switching, first_row(values), (problem.returns - values["mean"]) ** 2, skipped)
    track[skipped:-1, DENSITY] += shock_log_density(values, np.zeros(1))
    return track


def _mixed(track: Floats, probability: Floats) -> Floats:
    return track[:, CALM] + probability * (track[:, TURBULENT] - track[:, CALM])


def _log_variance(track: Floats, probability: Floats) -> tuple[Floats, Floats]:
    """The mean and deviation of ln h, given regime 2's probability."""
    gap = np.log(track[:, TURBULENT] / track[:, CALM])
    return np.log(track[:, CALM]) + probability * gap, np.abs(gap) * np.sqrt(probability * (1 - probability))


def _expected_variances(values: Values, first: Floats, horizon: int) -> Floats:
    """In Haas's form, the expectation of h_j on being in regime i follows a linear recursion."""
    omega, alpha, beta = switching_of(values, False).parameters[:6].reshape(2, 3).T
    moves = np.array([[values["p11"], 1 - values["p22"]], [1 - values["p11"], values["p22"]]])
    chances = np.array([1 - first[PREDICTED], first[PREDICTED]])
    joint, expected = np.outer(chances, first[:PREDICTED]), np.empty(horizon)
    for step in range(horizon):
        expected[step] = joint.trace()
        joint = moves @ (np.outer(chances, omega) + np.outer(joint.diagonal(), alpha) + joint * beta)
        chances = moves @ chances
    return expected


def _project(problem: Problem, first: Floats, horizon: int, paths: int, rng: np.random.Generator) -> Forecast:
    values, gray = problem.values, cast(RegimeModel, problem.model).gray
    returns, h, _ = draw_paths(values, gray, first, (paths, horizon), rng)
    expected = _expected_variances(values, first, horizon)
    if gray:  # Only its first step is the same as Haas's.
        expected[1:] = h[:, 1:].mean(axis=0)
    usual, decay = first_row(values)[PREDICTED], (values["p11"] + values["p22"] - 1) ** np.arange(horizon)
    return dataclasses.replace(
        forecast_from_paths(returns, np.log(h)),
        variance=expected.cumsum() + (values["mean"] * np.arange(1, horizon + 1)) ** 2,
        extra={"turbulent_probability": usual + decay * (first[PREDICTED] - usual)},
    )


def _run(problem: Problem, *, skip_first: bool = False) -> FilterResult:
    """With `skip_first`, the first return only moves the variances, and its log density is given as zero."""
    whole, errors = track_for(problem, skip_first), problem.returns - problem.values["mean"]
    track, predicted = whole[:-1], _mixed(whole, whole[:, PREDICTED])
    if track[:, CALM].mean() > (1 + 1e-9) * track[:, TURBULENT].mean():
        doubt = "regime 1 has the higher mean variance, but turbulent_probability is always regime 2's"
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    sizes = np.abs(errors)[:, None] / np.sqrt(track[:, :PREDICTED])
    tail = _mixed(special.ndtr(-normal_scores(problem.values, sizes)), track[:, PREDICTED])
    return FilterResult(
        *_log_variance(track, track[:, FILTERED]),
        log_likelihood=track[:, DENSITY],
        predicted_variance=predicted[:-1],
        residual=errors / np.sqrt(predicted[:-1]),
        extra={
            "turbulent_probability": track[:, FILTERED],
            "next_variance": predicted[1:],
            "normal_score": -np.sign(errors) * special.ndtri(tail),
        },
        _forecast=functools.partial(_project, problem, whole[-1, :FILTERED]),
    )


def _smooth(problem: Problem, *, skip_first: bool = False) -> Smoothed:
    track, p22 = track_for(problem, skip_first)[:-1], problem.values["p22"]
    chances, predicted = track[:, FILTERED].tolist(), track[:, PREDICTED].tolist()
    for t in range(len(track) - 2, -1, -1):
        later, expected = chances[t + 1], predicted[t + 1]
        chances[t] *= p22 * later / expected + (1 - p22) * (1 - later) / (1 - expected)
    smoothed = np.clip(chances, 0, 1)
    return Smoothed(*_log_variance(track, smoothed), {"turbulent_probability": smoothed})


FILTERS = (Filter("recursion", MODELS, _run, smooth=_smooth),)
