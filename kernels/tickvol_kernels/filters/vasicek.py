"""Vasicek's Kalman filter and smoother, which are exact."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tickvol_kernels.filters.interface import Filter, FilterResult, Forecast, Problem, Smoothed
from tickvol_kernels.models.heston import spans_of
from tickvol_kernels.models.vasicek import transition
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel

_MEAN, _VARIANCE, _MEAN_BEFORE, _VARIANCE_BEFORE = range(4)  # Rows of a track, which follows x − θ.


@lean_kernel
def _filter(y: Floats, decay: Floats, added: Floats, variance: float, noise: float, track: Floats) -> None:
    mean = 0.0
    for t in range(len(y)):
        mean, variance = decay[t] * mean, decay[t] * decay[t] * variance + added[t]
        track[_MEAN_BEFORE, t], track[_VARIANCE_BEFORE, t] = mean, variance
        gain = variance / (variance + noise)
        mean, variance = mean + gain * (y[t] - mean), gain * noise
        track[_MEAN, t], track[_VARIANCE, t] = mean, variance


@lean_kernel
def _revise(decay: Floats, track: Floats) -> None:
    for t in range(len(decay) - 2, -1, -1):
        gain = decay[t + 1] * track[_VARIANCE, t] / track[_VARIANCE_BEFORE, t + 1]
        track[_MEAN, t] += gain * (track[_MEAN, t + 1] - track[_MEAN_BEFORE, t + 1])
        track[_VARIANCE, t] += gain * gain * (track[_VARIANCE, t + 1] - track[_VARIANCE_BEFORE, t + 1])


def _forward(problem: Problem) -> tuple[Floats, Floats]:
    values, count = problem.values, len(problem.returns)
    decay, added = transition(values, spans_of(values, count, problem.elapsed))
    stationary, track = float(transition(values, math.inf)[1]), np.empty((4, count))
    _filter(problem.returns - values["theta"], decay, added, stationary, np.square(values["noise"]), track)
    return decay, track


def forecast_level(
    values: Mapping[str, Any],
    mean: Floats,
    variance: Floats,
    last: float,
    horizon: int,
    paths: int,
    rng: np.random.Generator,
) -> Forecast:
    """From x ~ N(mean, variance), each one number or a column with a row a path.

    What is a sum of returns for other models is here the series' change since its `last` value.
    """
    decay, added = transition(values, values["dt"] * np.arange(1.0, horizon + 1))
    means, variances = np.atleast_2d(
        values["theta"] + decay * (mean - values["theta"]), decay**2 * variance + added
    )
    change, spread = means - last, variances + np.square(values["noise"])
    drawn = change + np.sqrt(spread) * rng.standard_normal((paths, horizon))
    return Forecast(
        means.mean(axis=0),
        np.sqrt(means.var(axis=0) + variances.mean(axis=0)),
        (change**2 + spread).mean(axis=0),
        *np.quantile(drawn, [0.01, 0.05, 0.95, 0.99], axis=0),
    )


def by_kalman(problem: Problem) -> FilterResult:
    values, y = problem.values, problem.returns
    mean, variance, mean_before, variance_before = _forward(problem)[1]
    predicted = variance_before + np.square(values["noise"])
    residual = (y - values["theta"] - mean_before) / np.sqrt(predicted)
    return FilterResult(
        log_variance=mean + values["theta"],
        log_variance_sd=np.sqrt(variance),
        log_likelihood=-(np.log(2 * np.pi * predicted) + residual**2) / 2,
        predicted_variance=predicted,
        residual=residual,
        _forecast=functools.partial(forecast_level, values, mean[-1] + values["theta"], variance[-1], y[-1]),
    )


def _smooth(problem: Problem) -> Smoothed:
    decay, track = _forward(problem)
    _revise(decay, track)
    return Smoothed(track[_MEAN] + problem.values["theta"], np.sqrt(np.maximum(track[_VARIANCE], 0)))


FILTERS = (Filter("kalman", ("vasicek",), by_kalman, smooth=_smooth),)
