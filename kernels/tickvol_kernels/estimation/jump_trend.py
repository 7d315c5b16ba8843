"""The posterior of `jump-trend`: reversible-jump sweeps over jump times, between updates of the parameters.

Flat priors would leave this posterior improper. These are proper, and scale with the returns and their times.
"""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from tickvol_kernels.estimation.chains import checked_run, summarise_chains
from tickvol_kernels.estimation.interface import Estimator, Fit
from tickvol_kernels.estimation.jump_times import JumpTimes
from tickvol_kernels.filters.interface import Problem, Smoothed
from tickvol_kernels.filters.registry import run_filter
from tickvol_kernels.models.interface import Values
from tickvol_kernels.models.jump_trend import Dynamics, dynamics_of
from tickvol_kernels.numerics.checks import Floats

_RATES = ("jump_rate", "trend_jump_rate")  # in order of their kinds of jump
_STEPS_BETWEEN_JUMPS = 50  # A rate's prior is exponential, with a mean of one jump in this many steps.
_REACH = 8.0  # Log-normal priors are cut off this many deviations out.
_SMOOTHED_DRAWS = 250  # a chain


class _Posterior:
    def __init__(self, problem: Problem, held: Values) -> None:
        self.returns, self.held = problem.returns, held
        self.spans = np.ones(len(self.returns)) if problem.elapsed is None else problem.elapsed
        self.step = step = float(np.median(self.spans))
        self.size = size = 1.25 * math.sqrt(step) * np.abs(self.returns).sum() / np.sqrt(self.spans).sum()
        # Medians, and the deviations of the logarithms.
        log_normal = {
            "sigma": (size / step**0.5, 1.0),
            "trend_sigma": (0.03 * size / step**1.5, 1.5),
            "trend_reversion": (0.02 / step, 1.0),
            "noise": (0.3 * size, 1.5),
            "jump_size": (8 * size, 0.6),
            "trend_jump_size": (0.2 * size / step, 1.5),
            "reversion": (0.005 / step, 1.5),
        }
        self.priors = {name: prior for name, prior in log_normal.items() if name not in held}
        self.rates = [name for name in _RATES if name not in held]

    def surprise(self, name: str, value: float) -> float:
        """How far a value lies from its prior's median, in deviations."""
        median, width = self.priors[name]
        return math.log(value / median) / width

    def _log_prior(self, values: Values) -> float:
        """Of the parameters' logarithms, up to a constant."""
        squares = [self.surprise(name, values[name]) ** 2 for name in self.priors]
        return -sum(squares) / 2 if max(squares, default=0) < _REACH**2 else -math.inf

    def _dynamics(self, values: Values) -> Dynamics:
        # The backward message needs some noise.
        return dynamics_of(values | {"noise": max(values["noise"], 1e-7 * self.size)})

    def _start(self, rng: np.random.Generator) -> tuple[Values, JumpTimes]:
        """Each chain starts from its own parameters, with a jump at each return that it finds large."""
        values = {
            name: mid * math.exp(width * rng.normal() / 2) for name, (mid, width) in self.priors.items()
        }
        values |= dict.fromkeys(self.rates, 1 / (_STEPS_BETWEEN_JUMPS * self.step)) | self.held
        usual = self.size * np.sqrt(np.maximum(self.spans / self.step, 1))
        large = (np.abs(self.returns) > rng.uniform(3, 6) * usual) & (values["jump_rate"] > 0)
        times = self.spans.cumsum()[large]
        return values, JumpTimes(self._dynamics(values), self.returns, self.spans, np.c_[times, 0 * times])

    def chain(self, burn_in: int, draws: int, rng: np.random.Generator) -> Iterator[tuple[Values, JumpTimes]]:
        values, state = self._start(rng)
        names, visited = list(self.priors), []
        directions: np.ndarray = np.eye(len(names))
        strides = np.full(len(names), 0.3)
        exposure = _STEPS_BETWEEN_JUMPS * self.step + state.edges[-1]
        for turn in range(burn_in + draws):
            state.sweep(int(rng.integers(2**63)))
            for name in self.rates:
                count = np.count_nonzero(state.jumps[:, 1] == _RATES.index(name))
                values = values | {name: rng.gamma(1 + count) / exposure}
            state = state.under(self._dynamics(values))
            score = state.log_likelihood() + self._log_prior(values)
            for k, direction in enumerate(directions):
                factors = np.exp(strides[k] * rng.normal() * direction).tolist()
                moved = values | {name: values[name] * by for name, by in zip(names, factors, strict=True)}
                if (rival_score := self._log_prior(moved)) > -math.inf:
                    rival = state.under(self._dynamics(moved))
                    rival_score += rival.log_likelihood()
                if accepted := rival_score - score > -rng.exponential():
                    values, state, score = moved, rival, rival_score
                if turn < burn_in:
                    strides[k] *= math.exp((accepted - 0.44) * 2 / math.sqrt(turn + 10))
            if turn >= burn_in:
                yield values, state
                continue
            visited.append([math.log(values[name]) for name in names])
            if turn == 3 * burn_in // 4 and len(names) > 1:
                # Noise trades off against sigma, and a trend's size against its life: follow those ridges.
                covariance = np.cov(visited[burn_in // 8 :], rowvar=False) + 1e-8 * np.eye(len(names))
                directions, strides = np.linalg.cholesky(covariance).T, np.full(len(names), 2.0)


def _details(jumped: Floats, counts: Floats) -> dict[str, Any]:
    return {
        "expected_jumps": float(counts.mean()),
        "jump_counts": {str(n): k / counts.size for n, k in sorted(Counter(map(int, counts.flat)).items())},
        "jump_rows": np.flatnonzero(jumped > 0.5) + 1,
    }


def _path(returns: Floats, sigma: Floats | float, jumped: Floats, moments: Floats) -> Smoothed:
    level_sd, trend_sd = np.sqrt(np.maximum(moments[2:] - moments[:2] ** 2, 0))
    states = {
        "level": returns.cumsum() + moments[0],
        "level_sd": level_sd,
        "trend": moments[1],
        "trend_sd": trend_sd,
        "jump_probability": jumped,
    }
    log_variance, rows = 2 * np.log(sigma), len(returns)
    return Smoothed(np.full(rows, log_variance.mean()), np.full(rows, log_variance.std()), states)


def _fit(
    problem: Problem,
    *,
    chains: int = 4,
    draws: int = 2_000,
    seed: int = 0,
    reverting: bool = False,
    separate_jumps: bool = False,
) -> Fit:
    chains, draws = checked_run(chains, draws)
    learnt = {"reversion": reverting, "trend_jump_rate": separate_jumps}
    held = {name: 0.0 for name, wanted in learnt.items() if not wanted} | problem.values
    posterior, returns = _Posterior(problem, held), problem.returns
    kept = {
        each.name: np.empty((chains, draws)) for each in problem.model.parameters if each.name not in held
    }
    counts, jumped, smoothed = np.empty((chains, draws)), np.zeros(len(returns)), np.zeros((4, len(returns)))
    thinned = range(0, draws, max(draws // _SMOOTHED_DRAWS, 1))
    for chain, rng in enumerate(np.random.default_rng(seed).spawn(chains)):
        for draw, (values, state) in enumerate(posterior.chain(max(draws // 4, 100), draws, rng)):
            for name, each in kept.items():
                each[chain, draw] = values[name]
            counts[chain, draw] = len(state.jumps)
            jumped[state.steps_with_jumps()] += 1
            if draw in thinned:
                smoothed += state.smoothed() / (chains * len(thinned))

    parameters, warnings = summarise_chains(kept or {"jumps": counts})
    values = held | {name: parameters[name].estimate for name in kept}
    if odd := [name for name in posterior.priors if abs(posterior.surprise(name, values[name])) > 4]:
        warnings += (
            f"the prior all but rules out the estimate of {', '.join(odd)}: the model does not suit",
        )
    filtered = run_filter(returns, "jump-trend", values, elapsed=problem.elapsed, particles=256, seed=seed)
    return Fit(
        parameters={name: parameters[name] for name in kept},
        log_likelihood=float(filtered.log_likelihood.sum()),
        warnings=warnings,
        details=_details(jumped / counts.size, counts),
        path=_path(returns, kept.get("sigma", values["sigma"]), jumped / counts.size, smoothed),
        draws=kept,
        fixed=held,
        _filtered=lambda: filtered,
    )


ESTIMATORS = (Estimator("mcmc", ("jump-trend",), _fit),)
