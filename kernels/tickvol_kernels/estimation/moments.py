"""What the methods of moments share: the search, the standard errors and the overidentification test."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from tickvol_kernels.estimation.interface import Fit
from tickvol_kernels.estimation.space import Space
from tickvol_kernels.estimation.sv import data_warnings, exact_log_likelihood
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.models.interface import Values
from tickvol_kernels.numerics.checks import Floats

_FAR = 1e6  # a gap, in standard errors, that stands for parameters whose moments cannot be computed
_WIDEST = 3.0  # in unbounded coordinates, a standard error that says nothing


def moment_starts(problem: Problem) -> list[Values]:
    """From the mean size of a return: a quick and a slow volatility of the same spread."""
    mu = 2 * math.log(np.abs(problem.returns).mean() * math.sqrt(math.pi / 2)) - 0.15
    return [
        {"mu": mu, "phi": phi, "sigma": math.sqrt(0.6 * (1 - phi * phi)), "rho": 0.0} for phi in (0.97, 0.8)
    ]


def whitening(covariance: Floats) -> Floats:
    """The matrix that gives errors with this covariance an identity one."""
    sizes = np.sqrt(np.diag(covariance))
    try:
        if np.isfinite(covariance).all() and sizes.all():
            correlation = covariance / np.outer(sizes, sizes) + 1e-10 * np.eye(len(sizes))
            return np.linalg.inv(np.linalg.cholesky(correlation)) / sizes
    except np.linalg.LinAlgError:
        pass
    raise ValueError("the moments of these returns cannot be weighed: too few are non-zero, or one is vast")


@dataclass(frozen=True)
class Match:
    """The parameters at which the model's moments come closest to the data's."""

    space: Space
    point: Floats
    gaps: Floats
    slopes: Floats
    converged: bool

    @property
    def values(self) -> Values:
        return self.space.values(self.point)

    @property
    def distance(self) -> float:
        return float(self.gaps @ self.gaps)

    def fit(self, problem: Problem, **details: Any) -> Fit:
        _, sizes, directions = np.linalg.svd(self.slopes, full_matrices=False)
        covariance = directions.T / np.maximum(sizes**2, 1e-9) @ directions
        warnings = ["the search stopped short of a minimum"] * (not self.converged)
        if (flat := np.diag(covariance) > _WIDEST**2).any():
            covariance[flat] = covariance[:, flat] = np.nan
            names = ", ".join(np.array(self.space.names)[flat])
            warnings.append(f"no standard error for {names}: the moments do not pin it down")
        statistic, freedom = self.distance, len(self.gaps) - len(self.point)
        if (p_value := float(special.chdtrc(freedom, statistic))) < 0.001:
            warnings.append("the overidentification test rejects the model, which the standard errors assume")
        return Fit(
            parameters=self.space.estimates(self.point, covariance),
            log_likelihood=exact_log_likelihood(problem, self.values),
            warnings=(*data_warnings(problem), *warnings),
            details={"j_statistic": statistic, "degrees_of_freedom": freedom, "p_value": p_value, **details},
        )


def match(problem: Problem, gaps: Callable[[Values], Floats], count: int, starts: Sequence[Values]) -> Match:
    """Minimise the sum of squares of `count` gaps, which are independent standard normals at the truth."""
    space = Space(problem, starts[0])

    def search(origin: Floats) -> Match:
        def residuals(offset: Floats) -> Floats:
            try:
                return np.nan_to_num(gaps(space.values(origin + offset)), nan=_FAR).clip(-_FAR, _FAR)
            except (ValueError, ArithmeticError):
                return np.full(count, _FAR)

        found = optimize.least_squares(
            residuals, 0 * origin, bounds=(-8, 8), ftol=1e-5, xtol=1e-5, max_nfev=60
        )
        return Match(space, origin + found.x, found.fun, found.jac, found.status > 0)

    return min((search(space.point(start)) for start in starts), key=lambda each: each.distance)
