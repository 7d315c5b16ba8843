"""Vasicek by its exact likelihood."""

import dataclasses
import math

import numpy as np

from tickvol_kernels.estimation.interface import Estimator, Fit
from tickvol_kernels.estimation.likelihood import maximise
from tickvol_kernels.estimation.profile import with_intervals
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.filters.vasicek import by_kalman
from tickvol_kernels.models.heston import spans_of
from tickvol_kernels.models.interface import Values
from tickvol_kernels.numerics.checks import Floats


def _fit(problem: Problem, *, intervals: str = "profile") -> Fit:
    y, held = problem.returns, problem.model.values(problem.values, partial=True)
    span, change = float(spans_of(held, len(y), problem.elapsed).mean()), float(np.var(np.diff(y)))

    def start(noise_share: float) -> Values:
        """By moments, if this share of the changes' variance is noise."""
        moves = max(change * (1 - noise_share), 1e-12 * y.var())
        return {
            "kappa": min(moves / (2 * y.var()), 1.0) / span,
            "theta": float(y.mean()),
            "sigma": math.sqrt(moves / span),
            "noise": math.sqrt(max(change * noise_share / 2, 1e-12 * y.var())),
        }

    def log_densities(values: Values) -> Floats:
        return by_kalman(dataclasses.replace(problem, values=values)).log_likelihood

    best = maximise(problem, log_densities, [start(0.2), start(0.9)])
    return dataclasses.replace(with_intervals(intervals, best, log_densities), fixed=held)


ESTIMATORS = (Estimator("mle", ("vasicek",), _fit, least_returns=20),)
