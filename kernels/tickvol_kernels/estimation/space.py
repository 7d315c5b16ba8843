"""The parameters being estimated, as a point in unbounded coordinates."""

import math
from collections.abc import Callable, Collection

import numpy as np

from tickvol_kernels.estimation.interface import Estimate
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.models.interface import Parameter, Values
from tickvol_kernels.numerics.checks import Floats

_Z95 = 1.959964


def _slope(parameter: Parameter, value: float) -> float:
    """The derivative of `parameter.from_free`, where it gives `value`."""
    above, below = value - parameter.low, parameter.high - value
    if math.isfinite(above) and math.isfinite(below):
        return 2 * above * below / (above + below)
    return min(above, below) if math.isfinite(min(above, below)) else 1.0


class Space:
    """Those of `names` that the problem does not fix. Any other parameter keeps its default."""

    def __init__(self, problem: Problem, names: Collection[str]) -> None:
        self._problem = problem
        free = set(names) - set(problem.values)
        self.parameters = [
            each for each in problem.model.parameters_for([*names, *problem.values]) if each.name in free
        ]
        self.names = [each.name for each in self.parameters]
        if not self.parameters:
            raise ValueError("every parameter is fixed, so there is nothing to fit")

    def point(self, values: Values) -> Floats:
        return np.array([each.to_free(values[each.name]) for each in self.parameters])

    def values(self, point: Floats) -> Values:
        """All the model's parameters; ValueError or OverflowError where the model does not allow them."""
        return self._problem.model.values(self._problem.values | self.free_values(point))

    def free_values(self, point: Floats) -> Values:
        return {
            each.name: each.from_free(at) for each, at in zip(self.parameters, point.tolist(), strict=True)
        }

    def log_jacobian(self, values: Values) -> float:
        return sum(math.log(_slope(each, values[each.name])) for each in self.parameters)

    def guarded(self, function: Callable[[Values], float]) -> Callable[[Floats], float]:
        """A log density as a function of the point: minus infinity wherever it cannot be computed."""

        def at(point: Floats) -> float:
            try:
                value = float(function(self.values(point)))
            except (ValueError, ArithmeticError):
                return -math.inf
            return value if math.isfinite(value) else -math.inf

        return at

    def estimates(
        self, point: Floats, covariance: Floats, convert: Callable[[Values], Values] = dict
    ) -> dict[str, Estimate]:
        """Errors by the delta method. Intervals are normal in these coordinates, so they keep in bounds.

        `convert` restates the parameters, as in another unit.
        """

        def at(where: Floats) -> Floats:
            values = convert(self._problem.values | self.free_values(where))
            return np.array([values[name] for name in self.names])

        errors, known = np.sqrt(np.diag(covariance)), np.nan_to_num(covariance)
        steps = np.where(errors > 0, errors / 100, 1.0)
        slopes = np.transpose([at(point + move) - at(point - move) for move in np.diag(steps)]) / (2 * steps)
        found = {}
        for axis, (name, value) in enumerate(zip(self.names, at(point).tolist(), strict=True)):
            found[name] = Estimate(value, math.nan, math.nan, math.nan)
            if errors[axis] > 0 and (sd := math.sqrt(slopes[axis] @ known @ slopes[axis])) > 0:
                reach = _Z95 * known @ slopes[axis] / sd
                found[name] = Estimate(
                    value, sd, float(at(point - reach)[axis]), float(at(point + reach)[axis])
                )
        return found
