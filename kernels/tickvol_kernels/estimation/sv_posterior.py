"""Gathers a stochastic-volatility sampler's output into a result."""

import numpy as np

from tickvol_kernels.estimation import sv as _sv
from tickvol_kernels.estimation.chains import summarise_chains
from tickvol_kernels.estimation.interface import Evidence, Fit
from tickvol_kernels.estimation.metropolis import by_parameter
from tickvol_kernels.filters.interface import Problem, Smoothed
from tickvol_kernels.models.interface import Values
from tickvol_kernels.numerics.checks import Floats


class Posterior:
    """Keeps only the moments of the paths, so that memory does not grow with their number."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._moments = problem, np.zeros((2, len(problem.returns)))

    def add_path(self, log_variance: Floats) -> None:
        self._moments[0] += log_variance
        self._moments[1] += log_variance * log_variance

    def fit(self, draws: list[list[Values]], evidence: Evidence | None = None, **details: int) -> Fit:
        """`draws` has a list a chain, and one path was added for each draw."""
        problem = self._problem
        named = by_parameter(draws, [name for name in draws[0][0] if name not in problem.values])
        parameters, warnings = summarise_chains(named)
        means = problem.values | {name: each.estimate for name, each in parameters.items()}
        mean, square = self._moments / (len(draws) * len(draws[0]))
        return Fit(
            parameters=parameters,
            log_likelihood=_sv.exact_log_likelihood(problem, means),
            warnings=_sv.data_warnings(problem) + warnings,
            details={"chains": len(draws), "draws": len(draws[0]), **details},
            draws=named,
            path=Smoothed(mean, np.sqrt(np.maximum(square - mean * mean, 0))),
            evidence=evidence,
        )
