"""Priors that a user gives to a sampler, in place of its own."""

import dataclasses
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import stats

from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.models.interface import Parameter, Values

# The family: its arguments, and the distribution that they give to a parameter.
_FAMILIES: dict[str, tuple[str, Callable[..., Any]]] = {
    "normal": ("mean, sd", lambda _, mean, sd: stats.norm(mean, sd)),
    "lognormal": ("mean of the log, sd of the log", lambda _, mean, sd: stats.lognorm(sd, 0, np.exp(mean))),
    "uniform": ("low, high", lambda _, low, high: stats.uniform(low, high - low)),
    "beta": ("a, b", lambda on, a, b: stats.beta(a, b, on.low, on.high - on.low)),
    "gamma": ("shape, rate", lambda _, shape, rate: stats.gamma(shape, 0, np.divide(1, rate))),
    "inverse-gamma": ("shape, scale", lambda _, shape, scale: stats.invgamma(shape, 0, scale)),
}
_LEAST_MASS = 1e-6  # Chosen: with less of a prior inside a parameter's domain, it is a mistake.


def _distribution(parameter: Parameter, given: Any) -> Any:
    if all(hasattr(given, name) for name in ("logpdf", "cdf", "ppf", "support")):
        return given
    match = re.fullmatch(r"\s*([a-z-]+)\(([^,]+),([^,]+)\)\s*", str(given).lower())
    if not match or match[1] not in _FAMILIES:
        offer = "; ".join(f"{name}({arguments})" for name, (arguments, _) in _FAMILIES.items())
        raise ValueError(f"the prior of {parameter.name} is {given!r}: write one of {offer}")
    if match[1] == "beta" and math.isinf(parameter.high - parameter.low):
        raise ValueError(f"a beta prior needs a parameter with two limits, which {parameter.name} is not")
    try:
        return _FAMILIES[match[1]][1](parameter, float(match[2]), float(match[3]))
    except ValueError:
        raise ValueError(f"the prior of {parameter.name} is {given!r}, but takes two numbers") from None


class Priors:
    """Each is cut to its parameter's domain and normalised there, so that the evidence stays right.

    `problem` has each domain narrowed to its prior's support, which the sampler then never leaves.
    """

    def __init__(self, problem: Problem, given: Mapping[str, Any] | None) -> None:
        if not isinstance(given, Mapping | None):
            raise ValueError("priors map parameters to distributions: see --prior NAME=DISTRIBUTION")
        known = {each.name: each for each in problem.model.parameters}
        self._densities: dict[str, tuple[Any, float]] = {}
        self._medians: Values = {}
        for name, text in (given or {}).items():
            if name not in known or name == "dt":
                raise ValueError(f"{problem.model.name} estimates no parameter {name!r} to give a prior")
            if name in problem.values:
                raise ValueError(f"{name} is fixed, so it takes no prior")
            prior = _distribution(known[name], text)
            below, above = prior.cdf([known[name].low, known[name].high])
            if not above - below > _LEAST_MASS:
                raise ValueError(f"the prior of {name} is improper, or lies outside the values it can take")
            self._densities[name] = prior, math.log(above - below)
            self._medians[name] = float(prior.ppf((below + above) / 2))
            low, high = map(float, prior.support())
            known[name] = dataclasses.replace(
                known[name], low=max(low, known[name].low), high=min(high, known[name].high)
            )
        model = dataclasses.replace(problem.model, parameters=tuple(known.values()))
        self.problem = dataclasses.replace(problem, model=model) if given else problem

    def __contains__(self, name: str) -> bool:
        return name in self._densities

    def log_density(self, values: Values) -> float:
        return sum(float(each.logpdf(values[name])) - mass for name, (each, mass) in self._densities.items())

    def start(self, guess: Values) -> Values:
        """The guess, with each parameter that has a prior at that prior's median."""
        return guess | self._medians
