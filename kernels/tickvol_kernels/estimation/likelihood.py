"""Maximum likelihood for any model, with errors from the curvature or the sandwich."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from tickvol_kernels.estimation.interface import Fit
from tickvol_kernels.estimation.space import Space
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.models.interface import Parameter, Values
from tickvol_kernels.numerics.checks import Floats

Objective = Callable[[Floats], float]
Terms = Callable[[Values], Floats]

_STOPPED_SHORT = "the search stopped short of a maximum: the model may not suit these returns"
_WIDEST = 5.0  # In unbounded coordinates, a standard error that spans a bounded parameter's whole domain.
_MOST_ROUNDS = 5  # Chosen: of the whitened search.
_LEAST_GAIN = 0.01  # Chosen: the log-likelihood that a round must gain to earn another.
_SCORE_STEP = 1e-3  # Chosen: the step of a score's finite difference, as a share of its axis's width.


@dataclass(frozen=True)
class Maximum:
    """`covariance` is in the space's coordinates, and NaN for a parameter that has no standard error."""

    space: Space
    point: Floats
    covariance: Floats
    log_likelihood: float
    warnings: tuple[str, ...]

    @property
    def values(self) -> Values:
        return self.space.values(self.point)

    def fit(self, **fields: Any) -> Fit:
        """As a result. `fields` add to or replace those of `Fit`."""
        own: dict[str, Any] = {
            "parameters": self.space.estimates(self.point, self.covariance),
            "log_likelihood": self.log_likelihood,
            "warnings": self.warnings,
        }
        return Fit(**(own | fields))


def within(problem: Problem, limits: Mapping[str, tuple[float, float]]) -> Problem:
    """The problem with narrower domains for the search, such as ones that depend on the returns' size."""
    model = problem.model

    def narrowed(each: Parameter) -> Parameter:
        if each.name not in limits or each.name in problem.values:
            return each
        return dataclasses.replace(each, low=limits[each.name][0], high=limits[each.name][1])

    def implied(names: tuple[str, ...]) -> tuple[Parameter, ...]:
        return tuple(map(narrowed, model.implied(names))) if model.implied else ()

    parameters = tuple(map(narrowed, model.parameters))
    return dataclasses.replace(
        problem, model=dataclasses.replace(model, parameters=parameters, implied=implied)
    )


def _objective(space: Space, log_densities: Terms) -> Objective:
    return space.guarded(lambda values: float(np.sum(log_densities(values))))


def _widths(objective: Objective, point: Floats, drop: float) -> Floats:
    """How far along each axis the objective falls by about `drop`: the problem's own scale."""
    centre, widths = objective(point), np.full(len(point), math.sqrt(drop) / 7)
    for axis, unit in enumerate(np.eye(len(point))):
        for _ in range(12):
            step = widths[axis] * unit
            fall = abs(centre - (objective(point + step) + objective(point - step)) / 2)
            if drop / 4 < fall < drop * 4 or (fall < drop and widths[axis] >= 1):
                break
            widths[axis] = min(widths[axis] * np.clip(math.sqrt(drop / (fall + 1e-300)), 0.05, 20), 1)
    return widths


def _derivatives(objective: Objective, point: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """The gradient and the negated Hessian, by central differences and in units of `steps`."""
    moves, centre = np.diag(steps), objective(point)
    up, down = (np.array([objective(point + side * move) for move in moves]) for side in (1, -1))
    information = np.diag(2 * centre - up - down)
    for i, j in itertools.combinations(range(len(point)), 2):
        both = 2 * centre - objective(point + moves[i] + moves[j]) - objective(point - moves[i] - moves[j])
        information[i, j] = information[j, i] = (both - information[i, i] - information[j, j]) / 2
    return (up - down) / 2, information


def _climb(objective: Objective, start: Floats, widths: Floats, rough: bool) -> Floats:
    origin, top = np.zeros(len(start)), objective(start)

    def loss(scaled: Floats) -> float:
        return min(top - objective(start + widths * scaled), 1e10)

    if rough:
        simplex = np.vstack([origin, np.eye(len(start))])
        options = {"initial_simplex": simplex, "xatol": 0.25, "fatol": 0.03, "maxfev": 100 * len(start)}
        found = optimize.minimize(loss, origin, method="Nelder-Mead", options=options)
    else:
        options = {"eps": 3e-4, "gtol": 1e-3, "ftol": 1e-8, "maxiter": 200}
        found = optimize.minimize(loss, origin, method="L-BFGS-B", options=options)
    return start + widths * found.x


def _climb_whitened(space: Space, log_densities: Terms, start: Floats) -> Floats:
    """Climbs along axes on which the returns' scores are uncorrelated, which straightens a narrow ridge."""
    objective = _objective(space, log_densities)
    top, widths = objective(start), _widths(objective, start, 0.5)
    moves = np.diag(widths) * _SCORE_STEP
    try:
        terms = np.array([log_densities(space.values(each)) for each in (start, *(start + moves))])
    except (ValueError, ArithmeticError):  # The start is at a limit.
        return start
    scores = np.nan_to_num(terms[1:] - terms[0], posinf=0, neginf=0) / _SCORE_STEP
    sizes, directions = np.linalg.eigh(scores @ scores.T)
    # No axis is longer than 1 in any coordinate, since a flat one would carry the search off.
    axes = widths[:, None] * directions / np.sqrt(np.maximum(sizes, 1e-12))
    axes /= np.maximum(np.abs(axes).max(axis=0), 1)
    found = optimize.minimize(
        lambda at: min(top - objective(start + axes @ at), 1e10),
        np.zeros(len(start)),
        method="BFGS",
        options={"eps": 1e-5, "gtol": 3e-3, "maxiter": 100},
    )
    return start + axes @ found.x


def _identified(space: Space, information: Floats, steps: Floats) -> list[int]:
    """The axes that the likelihood pins down, found by dropping the flattest until the rest curve down."""
    bounded = np.array([math.isfinite(min(-each.low, each.high)) for each in space.parameters])
    kept = [axis for axis in range(len(steps)) if 1e-9 < information[axis, axis] < math.inf]
    while kept:
        block = np.nan_to_num(information[np.ix_(kept, kept)], nan=1e10, posinf=1e10, neginf=1e10)
        sizes, directions = np.linalg.eigh(block)
        if sizes[0] <= 1e-9:
            del kept[np.argmax(np.abs(directions[:, 0]))]
            continue
        errors = np.sqrt(directions**2 @ (1 / sizes)) * steps[kept] * bounded[kept]
        if errors.max() <= _WIDEST:
            break
        del kept[np.argmax(errors)]
    return kept


def maximise(
    problem: Problem,
    log_densities: Terms,
    starts: Sequence[Values],
    *,
    sandwich: bool = False,
    rough: bool = False,
    correlated: bool = False,
) -> Maximum:
    """Climb from each start, and keep the best. The starts' names say which parameters are estimated.

    `log_densities` gives each return's term of the log-likelihood, and may raise ValueError where it has
    none. `rough` suits a simulated likelihood, which is continuous but has no useful small-scale slope.
    `correlated` suits many parameters that stand in for each other.
    """
    space = Space(problem, starts[0])
    objective = _objective(space, log_densities)
    points = [each for each in np.unique(list(map(space.point, starts)), axis=0) if objective(each) > -np.inf]
    if not points:
        log_densities(space.values(space.point(starts[0])))  # Its own error is the more telling.
        raise ValueError(f"the likelihood of {problem.model.name} cannot be computed for these returns")
    if correlated:
        points = [max((_climb_whitened(space, log_densities, each) for each in points), key=objective)]
        for _ in range(_MOST_ROUNDS):  # The ridge bends, so its axes are found anew.
            height, points = objective(points[0]), [_climb_whitened(space, log_densities, points[0])]
            if objective(points[0]) < height + _LEAST_GAIN:
                break
    widths = _widths(objective, max(points, key=objective), 0.5)
    point = max((_climb(objective, start, widths, rough) for start in points), key=objective)
    best = _assess(space, log_densities, point, sandwich=sandwich, rough=rough, correlated=correlated)
    if _STOPPED_SHORT in best.warnings:  # The scale here may be nothing like that at the start.
        point = _climb(objective, point, _widths(objective, point, 0.5), rough)
        best = _assess(space, log_densities, point, sandwich=sandwich, rough=rough, correlated=correlated)
    return best


def _assess(
    space: Space,
    log_densities: Terms,
    point: Floats,
    *,
    sandwich: bool = False,
    rough: bool = False,
    correlated: bool = False,
) -> Maximum:
    objective = _objective(space, log_densities)
    # A narrow ridge magnifies the differences' errors, so it takes shorter steps.
    steps = _widths(objective, point, 1.0 if rough else 0.002 if correlated else 0.05)
    gradient, information = _derivatives(objective, point, steps)
    kept = _identified(space, information, steps)
    inverse = np.linalg.inv(information[np.ix_(kept, kept)])
    warnings = []
    if gradient[kept] @ inverse @ gradient[kept] / 2 > (1.0 if rough else 0.05):
        warnings.append(_STOPPED_SHORT)
    if flat := [name for axis, name in enumerate(space.names) if axis not in kept]:
        warnings.append(
            f"no standard error for {', '.join(flat)}: the likelihood is flat there, or highest at a limit"
        )
    if sandwich and kept:
        moves = np.diag(steps)[kept]
        up, down = ([log_densities(space.values(each)) for each in point + side * moves] for side in (1, -1))
        scores = np.subtract(up, down) / 2
        inverse = inverse @ scores @ scores.T @ inverse
    covariance = np.full(information.shape, np.nan)
    covariance[np.ix_(kept, kept)] = inverse * np.outer(steps[kept], steps[kept])
    return Maximum(space, point, covariance, objective(point), tuple(warnings))


def refine(best: Maximum, log_densities: Terms) -> Maximum:
    """Move to the maximum of a similar but costlier likelihood, by Newton's method."""
    objective = _objective(best.space, log_densities)
    covariance, point, height = np.nan_to_num(best.covariance), best.point, objective(best.point)
    if height == -math.inf:
        return best
    steps = np.sqrt(np.diag(covariance)) / 100
    for _ in range(8):
        rises = [objective(point + move) - height if move.any() else 0.0 for move in np.diag(steps)]
        gradient = np.divide(rises, steps, out=np.zeros_like(steps), where=steps > 0)
        if not gradient @ covariance @ gradient > 0.004:
            break
        tried = (point + share * covariance @ gradient for share in (1, 0.5, 0.2))
        if not (better := next(((at, top) for at in tried if (top := objective(at)) > height), None)):
            break
        point, height = better
    return _assess(best.space, log_densities, point)
