"""Profile-likelihood intervals: where the best fit with one parameter held is within 1.92 of the peak."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from tickvol_kernels.estimation.interface import Fit
from tickvol_kernels.estimation.likelihood import Maximum, Objective
from tickvol_kernels.models.interface import Values
from tickvol_kernels.numerics.checks import Floats, checked_choice

_TARGET = 1.959964  # √(2 × the fall from the peak), which is nearly linear in the parameter.
_TOLERANCE = 0.02
_FARTHEST = 12.0  # Standard errors. A profile that has not fallen by then is taken never to.


def _limit(objective: Objective, best: Maximum, axis: int, side: int) -> float:
    """One end of an interval, in the space's coordinates."""
    covariance = np.nan_to_num(best.covariance) + np.diag(np.isnan(np.diag(best.covariance)) * 1.0)
    ridge = side * covariance[axis] / math.sqrt(covariance[axis, axis])
    others = np.delete(np.arange(len(ridge)), axis)
    across = np.zeros((len(ridge), len(others)))
    across[others] = np.linalg.cholesky((covariance - np.outer(ridge, ridge))[np.ix_(others, others)])

    def fall(offset: Floats, distance: float) -> float:
        return min(best.log_likelihood - objective(best.point + distance * ridge + across @ offset), 1e6)

    inside, outside = (0.0, 0.0), None  # Distances, each with its root.
    distance, offset = _TARGET, np.zeros(len(others))
    for _ in range(12):
        if len(others):
            options = {"eps": 1e-3, "gtol": 0.05, "maxiter": 15}
            offset = optimize.minimize(fall, offset, args=(distance,), method="BFGS", options=options).x
        root = math.sqrt(2 * max(fall(offset, distance), 1e-9))
        if abs(root - _TARGET) < _TOLERANCE:
            break
        inside, outside = ((distance, root), outside) if root < _TARGET else (inside, (distance, root))
        if outside:
            share = (_TARGET - inside[1]) / (outside[1] - inside[1])
            share = share if outside[1] < 2 * _TARGET else 0.5
            distance = inside[0] + share * (outside[0] - inside[0])
        elif distance >= _FARTHEST:
            return side * math.inf
        else:
            distance = min(1.05 * distance * _TARGET / root, 2 * distance, _FARTHEST)
    return best.point[axis] + distance * ridge[axis]


def with_intervals(intervals: str, best: Maximum, log_densities: Callable[[Values], Floats]) -> Fit:
    """The result, with `profile` intervals or the quicker ones from the `curvature`."""
    fit = best.fit()
    if checked_choice("intervals", intervals, ("profile", "curvature")) == "curvature":
        return fit
    objective = best.space.guarded(lambda values: float(np.sum(log_densities(values))))
    estimates, unbounded = dict(fit.parameters), []
    for axis, parameter in enumerate(best.space.parameters):
        if best.covariance[axis, axis] > 0:
            limits = [_limit(objective, best, axis, side) for side in (-1, 1)]
            low, high = (float(parameter.from_free(limit)) for limit in limits)
            estimates[parameter.name] = dataclasses.replace(estimates[parameter.name], low=low, high=high)
            unbounded += [parameter.name] * (limits == [-math.inf, math.inf])
    doubts = (f"the data do not bound {', '.join(unbounded)} on either side",) if unbounded else ()
    return best.fit(parameters=estimates, warnings=best.warnings + doubts)
