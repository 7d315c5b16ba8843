"""The exact posterior of a stochastic-volatility model's parameters and path."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tickvol_kernels.estimation import sv as _sv
from tickvol_kernels.estimation.chains import checked_run
from tickvol_kernels.estimation.interface import Estimator, Fit
from tickvol_kernels.estimation.metropolis import Sampler, posterior_mode
from tickvol_kernels.estimation.path_sampler import PathTarget
from tickvol_kernels.estimation.priors import Priors
from tickvol_kernels.estimation.space import Space
from tickvol_kernels.estimation.sv_posterior import Posterior
from tickvol_kernels.estimation.sv_priors import MU_VARIANCE, log_prior
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.filters.registry import find_filter
from tickvol_kernels.filters.standard import SV_MODELS
from tickvol_kernels.models.interface import Values
from tickvol_kernels.numerics.checks import Floats

_PER_UNIT_OF_TIME = ("mu", "phi", "sigma", "p")


class _EvenSpace(Space):
    """μ is ever less certain as φ nears 1. Counting it in its own deviations takes that funnel away."""

    def __init__(self, problem: Problem, mode: Values) -> None:
        super().__init__(problem, mode)
        self._mode, self._count = mode, len(problem.returns)

    def _width(self, values: Values) -> float:
        phi, count = values["phi"], self._count
        given_path = (1 - phi * phi + (count - 1) * (1 - phi) ** 2) / values["sigma"] ** 2
        return math.sqrt(1 / (1 / MU_VARIANCE + given_path) + 2 / count)

    def _stretch(self, values: Values) -> float:
        return self._width(values) / self._width(self._mode)

    def free_values(self, point: Floats) -> Values:
        values, centre = super().free_values(point), self._mode["mu"]
        return values | {"mu": centre + (values["mu"] - centre) * self._stretch(self._mode | values)}

    def log_jacobian(self, values: Values) -> float:
        return super().log_jacobian(values) + math.log(self._stretch(values))


def _mcmc(
    problem: Problem,
    *,
    chains: int = 4,
    draws: int = 1000,
    seed: int = 0,
    priors: Mapping[str, Any] | None = None,
) -> Fit:
    chains, draws = checked_run(chains, draws)
    stepwise, restate = _sv.per_average_step(problem)
    given = Priors(stepwise, priors)
    if problem.elapsed is not None and not math.isclose(step := problem.elapsed.mean(), 1, rel_tol=1e-6):
        for name in (name for name in _PER_UNIT_OF_TIME if name in given):
            raise ValueError(f"a prior on {name} is per average step: divide the elapsed times by {step:.9g}")
    approximate, prior = _sv.log_densities(stepwise, "gaussian"), log_prior(stepwise, given)
    starts = [given.start(each) for each in _sv.starts(stepwise)]
    mode = posterior_mode(given.problem, lambda values: approximate(values).sum(), prior, starts)
    _sv.check_bounded(problem, mode.values)
    if "mu" not in problem.values and "mu" not in given:
        mode = dataclasses.replace(mode, space=_EvenSpace(given.problem, mode.values))
    guess = find_filter(problem.model.name, "gaussian").run(dataclasses.replace(stepwise, values=mode.values))
    generators = np.random.default_rng(seed).spawn(chains)
    paths = [PathTarget(stepwise, mode.values, guess.log_variance, rng) for rng in generators]
    sampler, posterior = Sampler(mode, prior, paths, generators, draws), Posterior(problem)
    change_of_unit = _sv.level(problem) - _sv.level(stepwise)
    sampled, evidence = sampler.run(
        functools.partial(_sv.exact_log_likelihood, stepwise),
        lambda chain: posterior.add_path(paths[chain].log_variance + change_of_unit),
    )
    return posterior.fit([list(map(restate, chain)) for chain in sampled], evidence)


ESTIMATORS = (Estimator("mcmc", SV_MODELS, _mcmc),)
