"""The log-normal stochastic-volatility models.

    x' = μ + φ(x − μ) + σ η        y = √τ e^{x/2} (ε − shift) + jump        corr(ε, η) = ρ

In a *lagged* model ε pairs with the η that moves x on after the return; in the others, with the η that
moved x into it. Either way that move spans the return's own elapsed time τ.
"""

import functools
import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from tickvol_kernels.models.interface import Model, Parameter, Simulation, Values
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import kernel

STATE = (
    Parameter("mu", "mean log-variance"),
    Parameter("phi", "persistence", -1, 1),
    Parameter("sigma", "volatility of log-variance", 0),
)
RHO = Parameter("rho", "leverage", -1, 1)


class Steps(NamedTuple):
    """The model at each step, in standard units: the state is x − μ, and returns are divided by `scale`."""

    scale: Floats
    phi: Floats
    sigma: Floats
    rho: Floats
    shift: Floats
    jump_probability: Floats
    jump_variance: Floats
    stationary_variance: float
    lagged: bool


@kernel
def exact_step(phi: float, sigma: float, rho: float, elapsed: float) -> tuple[float, float, float]:
    """φ, σ and ρ over `elapsed` units of time, for an Ornstein-Uhlenbeck state with 0 < φ < 1."""
    rate = -math.log(phi)
    k = max(rate * elapsed, 1e-100)
    renewed = -math.expm1(-2 * k)
    return (
        math.exp(-k),
        sigma * math.sqrt(renewed / -math.expm1(-2 * rate)),
        rho * min(1.0, -math.expm1(-k) / math.sqrt(k * renewed / 2)),
    )


@kernel
def _exact_steps(phi: float, sigma: float, rho: float, elapsed: Floats, out: Floats) -> None:
    for t in range(len(elapsed)):
        out[0, t], out[1, t], out[2, t] = exact_step(phi, sigma, rho, elapsed[t])


def steps_of(values: Values, count: int, elapsed: Floats | None, *, lagged: bool, corrected: bool) -> Steps:
    phi, sigma, rho = values["phi"], values["sigma"], values.get("rho", 0.0)
    moves = np.repeat([[phi], [sigma], [rho]], count, axis=1).astype(np.float64, copy=False)
    if elapsed is None:
        elapsed = np.ones(count)
    elif phi <= 0:
        raise ValueError(f"phi must be positive when steps have elapsed times, not {phi:g}")
    else:
        _exact_steps(phi, sigma, rho, elapsed, moves)
    scale = np.exp(values["mu"] / 2) * np.sqrt(elapsed)
    return Steps(
        scale=scale,
        phi=moves[0],
        sigma=moves[1],
        rho=moves[2],
        shift=moves[1] * moves[2] * (0.5 if corrected else 0.0),
        jump_probability=-np.expm1(elapsed * math.log1p(-values.get("p", 0.0))),
        jump_variance=values.get("jump_variance", 0.0) / scale**2,
        stationary_variance=sigma * sigma / (1 - phi * phi),
        lagged=lagged,
    )


@kernel
def _autoregress(start: Floats, phi: Floats, shocks: Floats, states: Floats) -> None:
    for path in range(len(start)):
        states[path, 0] = start[path]
        for t in range(len(phi)):
            states[path, t + 1] = phi[t] * states[path, t] + shocks[path, t]


def draw_paths(steps: Steps, start: Floats, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """Returns, states (x − μ) and jumps: a row for each starting state."""
    shape = (len(start), len(steps.phi))
    epsilon, independent = rng.standard_normal((2, *shape))
    shocks = steps.sigma * (steps.rho * epsilon + np.sqrt(1 - steps.rho**2) * independent)
    states = np.empty((shape[0], shape[1] + 1))
    _autoregress(start, steps.phi, shocks, states)
    states = states[:, :-1] if steps.lagged else states[:, 1:]
    jumps = np.zeros(shape)
    if steps.jump_probability.any():
        sizes = steps.scale * np.sqrt(steps.jump_variance) * rng.standard_normal(shape)
        jumps = np.where(rng.random(shape) < steps.jump_probability, sizes, 0.0)
    return steps.scale * np.exp(states / 2) * (epsilon - steps.shift) + jumps, states, jumps


def _simulate(
    values: Values, count: int, elapsed: Floats | None, rng: np.random.Generator, **timing: bool
) -> Simulation:
    steps = steps_of(values, count, elapsed, **timing)
    start = math.sqrt(steps.stationary_variance) * rng.standard_normal(1)
    returns, states, jumps = draw_paths(steps, start, rng)
    extra = {} if elapsed is None else {"elapsed": elapsed}
    return Simulation(
        returns[0], states[0] + values["mu"], extra | ({"jump": jumps[0]} if "p" in values else {})
    )


class Branch(NamedTuple):
    """One way, with or without a jump, in which a lagged model's return can come about."""

    log_density: Floats  # Of the return in standard units, times the branch's probability.
    next_mean: Floats
    next_variance: Floats


def log_normal(x: Floats, mean: Floats | float, variance: Floats | float) -> Floats:
    return -(np.log(2 * np.pi * variance) + (x - mean) ** 2 / variance) / 2


def branches(steps: Steps, t: int | slice, state: Floats, y: Floats) -> list[Branch]:
    """The law of a lagged model's return and next state, given its state at step or steps `t`."""
    phi, sigma, rho, probability = steps.phi[t], steps.sigma[t], steps.rho[t], steps.jump_probability[t]
    ways = [(1 - probability, 0.0), (probability, steps.jump_variance[t])]
    found = []
    for weight, jump_variance in ways if np.any(probability) else ways[:1]:
        variance = np.exp(state) + jump_variance
        mean = phi * state + sigma * rho * y * np.exp(state / 2) / variance
        spread = sigma**2 * (1 - rho**2 * np.exp(state) / variance)
        found.append(Branch(np.log(weight) + log_normal(y, 0.0, variance), mean, spread))
    return found


@dataclass(frozen=True, kw_only=True)
class LogVarianceModel(Model):
    lagged: bool
    corrected: bool  # Whether ε is shifted by ρσ/2, which gives returns a zero mean.

    def steps(self, values: Values, count: int, elapsed: Floats | None = None) -> Steps:
        return steps_of(values, count, elapsed, lagged=self.lagged, corrected=self.corrected)

    def log_density(
        self, values: Values, returns: Floats, log_variance: Floats, elapsed: Floats | None = None
    ) -> float:
        """The joint log density of returns and their log-variances, with any jumps summed out."""
        steps = self.steps(values, len(returns), elapsed)
        x, y = log_variance - values["mu"], returns / steps.scale
        if self.lagged:
            ways = branches(steps, slice(None), x, y)
            onward = [np.append(log_normal(x[1:], mean[:-1], spread[:-1]), 0) for _, mean, spread in ways]
            terms = np.logaddexp.reduce(np.add([way.log_density for way in ways], onward), axis=0)
            terms[:1] += log_normal(x[:1], 0.0, steps.stationary_variance)
        else:
            epsilon, leverage = y * np.exp(-x / 2) + steps.shift, steps.rho * steps.sigma
            mean = np.append(0, steps.phi[1:] * x[:-1]) + leverage * epsilon
            variance = np.append(steps.stationary_variance, steps.sigma[1:] ** 2) - leverage**2
            terms = log_normal(epsilon, 0.0, 1.0) - x / 2 + log_normal(x, mean, variance)
        return float(np.sum(terms - np.log(steps.scale)))


def log_variance_model(
    name: str,
    summary: str,
    *more: Parameter,
    lagged: bool,
    corrected: bool = False,
    elapsed: Literal["optional", "required"] = "optional",
) -> LogVarianceModel:
    return LogVarianceModel(
        name=name,
        summary=summary,
        parameters=(*STATE, *more),
        simulate=functools.partial(_simulate, lagged=lagged, corrected=corrected),
        default_method="gaussian",
        elapsed=elapsed,
        lagged=lagged,
        corrected=corrected,
    )


# y = e^{x/2} ε, with ε independent of the moves in x.
SV = log_variance_model("sv", "stochastic volatility", lagged=True)
# y = e^{x/2} ε, with ε correlated with the move in x that follows the return.
SVL = log_variance_model("svl", "leverage that acts on the next step", RHO, lagged=True)
# `svl`, plus with probability p a jump from N(0, jump_variance).
SVLJ = log_variance_model(
    "svlj",
    "leverage and jumps",
    RHO,
    Parameter("p", "probability of a jump", 0, 1, closed=True),
    Parameter("jump_variance", "variance of a jump", 0),
    lagged=True,
)
# `svl` on the wall clock: y = √τ e^{x/2} ε over an elapsed time τ, with parameters per unit of time.
WCSVL = log_variance_model("wcsvl", "leverage over irregular time", RHO, lagged=True, elapsed="required")
# y = e^{x/2} (ε − ρσ/2), with ε correlated with the move in x into this step.
SVL2 = log_variance_model("svl2", "leverage within the step", RHO, lagged=False, corrected=True)
# Jacquier, Polson and Rossi: `svl2` without its correction, so that returns have a mean.
JPR = log_variance_model("jpr", "leverage within the step, uncorrected", RHO, lagged=False)
