"""Ranks models on one series, by Bayes factors where they exist, by BIC, or out of sample."""

import bisect
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tickvol_kernels.estimation.interface import Estimator, Fit, plain
from tickvol_kernels.estimation.out_of_sample import OutOfSample, Schedule, forecast_with_refits
from tickvol_kernels.estimation.registry import (
    checked_problem,
    estimate,
    find_estimator,
    labelled,
    warn_of,
)
from tickvol_kernels.estimation.text import aligned, number
from tickvol_kernels.filters.catalogue import options_of
from tickvol_kernels.filters.dates import Rows, split_dates
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.filters.standard import SV_MODELS
from tickvol_kernels.models import find_model
from tickvol_kernels.numerics.checks import Floats, checked_series

USUAL_MODELS = ("sv", "svl", "svl2")
_JEFFREYS = ("barely worth mentioning", "substantial", "strong", "very strong", "decisive")


def jeffreys(log_bayes_factor: float) -> str:
    """Jeffreys' words for the weight of evidence, which change at each half power of ten."""
    return _JEFFREYS[bisect.bisect([0.5, 1, 1.5, 2], abs(log_bayes_factor) / math.log(10))]


@dataclass(frozen=True)
class Comparison:
    """`fits` are best first: by `log_evidence` if every one has it, and otherwise by `bic`.

    With refits they are each model's last, ranked by `qlike`, and `out_of_sample` has the scores.
    """

    fits: dict[str, Fit]
    ranked_by: str
    out_of_sample: OutOfSample | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(f"{name}: {text}" for name, each in self.fits.items() for text in each.warnings)

    def log_bayes_factor(self, model: str, against: str) -> tuple[float, float]:
        """The natural log of the Bayes factor for `model`, and its Monte Carlo error."""
        ours, theirs = self.fits[model].evidence, self.fits[against].evidence
        if ours is None or theirs is None:
            raise ValueError(f"{against if ours else model} was fitted without a marginal likelihood")
        error = 0.0 if model == against else math.hypot(ours.error, theirs.error)
        return ours.log_evidence - theirs.log_evidence, error

    def _bayes_factors(self) -> list[dict[str, Any]]:
        """Of the model with the most evidence, against each other that has any."""
        evidence = {name: each.evidence.log_evidence for name, each in self.fits.items() if each.evidence}
        ranked, found = sorted(evidence, key=evidence.__getitem__, reverse=True), []
        for other in ranked[1:]:
            size, error = self.log_bayes_factor(ranked[0], other)
            found.append(
                {
                    "model": ranked[0],
                    "against": other,
                    "log_bayes_factor": size,
                    "error": error,
                    "strength": jeffreys(size),
                }
            )
        return found

    def to_dict(self) -> dict[str, Any]:
        models = [each.to_dict() for each in self.fits.values()]
        found = {"ranked_by": self.ranked_by, "models": models, "bayes_factors": self._bayes_factors()}
        return plain(found | ({"out_of_sample": self.out_of_sample.to_dict()} if self.out_of_sample else {}))

    def summary(self) -> str:
        if self.out_of_sample:
            return "\n".join([self.out_of_sample.summary(), *(f"warning: {each}" for each in self.warnings)])
        rows = [["model", "method", "parameters", "log-likelihood", "AIC", "BIC", "log evidence"]]
        for name, each in self.fits.items():
            scores = (number(score, ".2f") for score in (each.log_likelihood, each.aic, each.bic))
            rows.append([name, each.method, str(len(each.parameters)), *scores, str(each.evidence or "-")])
        lines = [f"Best first, by {'BIC' if self.ranked_by == 'bic' else 'log evidence'}", "", aligned(rows)]
        if factors := self._bayes_factors():
            rows = [[f"{factors[0]['model']} against", "Bayes factor", "its log", "evidence"]]
            for factor in factors:
                size = factor["log_bayes_factor"]
                shown = f"{math.exp(size):.3g}" if size < 700 else "over 1e300"
                rows.append(
                    [factor["against"], shown, f"{size:.2f} ± {factor['error']:.2f}", factor["strength"]]
                )
            lines += ["", aligned(rows)]
        return "\n".join(lines + [f"warning: {each}" for each in self.warnings])

    def __str__(self) -> str:
        return self.summary()


def _badness(fit: Fit, ranked_by: str) -> float:
    score = -fit.evidence.log_evidence if fit.evidence and ranked_by == "log_evidence" else fit.bic
    return math.inf if math.isnan(score) else score


def _options_for(estimator: Estimator, problem: Problem, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that the estimator takes, with the priors of its own model's parameters alone."""
    taken = {option: value for option, value in options.items() if option in options_of(estimator.run)}
    if isinstance(priors := taken.get("priors"), Mapping):
        names = [each.name for each in problem.model.parameters]
        taken["priors"] = {name: prior for name, prior in priors.items() if name in names}
    return taken


def _checked_proxy(proxy: ArrayLike | None, returns: Floats, rows: Rows | None) -> Floats:
    """By default the squared return; of several series, that of their average, as their filters forecast."""
    if proxy is None:
        return np.square(returns if returns.ndim == 1 else returns.mean(axis=1))
    numbers, own = split_dates(proxy)
    found = checked_series("proxy variances", numbers)
    if len(found) != len(returns) or found.min() < 0:
        raise ValueError(f"proxy must be a variance, not below zero, for each of {len(returns):,} returns")
    ours, theirs = (each.times() if each else None for each in (rows, own))
    if ours is not None and theirs is not None and not np.array_equal(ours, theirs):
        raise ValueError("the proxy's dates are not those of the returns")
    return found


def compare(
    returns: ArrayLike,
    models: Sequence[str] = USUAL_MODELS,
    *,
    method: str | None = None,
    elapsed: ArrayLike | None = None,
    progress: Callable[[str], None] | None = None,
    refit: str | None = None,
    window: int | None = None,
    refit_every: int | None = None,
    proxy: ArrayLike | None = None,
    **options: Any,
) -> Comparison:
    """Fit each model to the same returns, and rank them.

    Unless a `method` is given, stochastic-volatility models use `mcmc`, for Bayes factors, and others their
    default. Each option goes to the estimators that take it. `progress` is told each model as it starts.

    With `refit`, "rolling" or "expanding", each model's default method fits the first `window` returns, by
    default half, and again after each `refit_every` more, by default ten times in all. Models are then ranked
    by the QLIKE of their one-step forecasts against `proxy`, by default the squared returns.
    """
    if isinstance(models, str):
        raise ValueError(f"models is a list of names, not the text {models!r}")
    if len(set(models)) < 2:
        raise ValueError("name at least two different models to compare")
    if refit is None and not (window is None and refit_every is None and proxy is None):
        raise ValueError("window, refit_every and proxy need refit to be rolling or expanding")
    if refit is not None and "variance" in options:
        raise ValueError("refits take no observed variance: give it as the proxy")
    if refit is not None and "tv-garch" in models:
        raise ValueError(
            "tv-garch counts time as a share of the whole sample, so it cannot run out of sample"
        )
    by_evidence = SV_MODELS if refit is None or options.get("priors") else ()
    chosen = {
        name: find_estimator(name, method or ("mcmc" if name in by_evidence else None)) for name in models
    }
    accepted = {option for each in chosen.values() for option in options_of(each.run)} | {"seed"}
    if unknown := [option for option in options if option not in accepted]:
        raise ValueError(
            f"no estimator here has the option {unknown[0]!r}: they take {', '.join(sorted(accepted))}"
        )
    numbers, rows = split_dates(returns, several=find_model(models[0]).joint)
    problems = {name: checked_problem(each, numbers, name, None, elapsed) for name, each in chosen.items()}
    taken = {name: _options_for(each, problems[name], options) for name, each in chosen.items()}
    used = {name for each in taken.values() for name in each.get("priors") or ()}
    if unused := [name for name in options.get("priors") or () if name not in used]:
        raise ValueError(f"no model that is sampled here has a parameter {unused[0]!r} to give a prior")
    if refit is not None:
        series, least = problems[models[0]].returns, max(each.least_returns for each in chosen.values())
        schedule = Schedule.checked(refit, window, refit_every, len(series), least)
        targets = _checked_proxy(proxy, series, rows)[schedule.window :]
    fits, variances, densities = [], {}, {}
    for name, estimator in chosen.items():
        if progress:
            progress(name)
        fit, own = functools.partial(estimate, estimator, options=taken[name]), rows
        if refit is None:
            result = fit(problems[name])
        else:
            seed = options.get("seed", 0)
            result, variances[name], densities[name] = forecast_with_refits(
                problems[name], schedule, fit, seed
            )
            last = schedule.starts(len(series))[-1]
            own = rows and rows.part(last - result.observations, last)
        fits.append(labelled(result, problems[name], own) if own else result)
        warn_of(fits[-1])
    if refit is not None:
        scores = OutOfSample(
            schedule, targets, variances, densities, _rows=rows and rows.part(schedule.window)
        )
        by_name = {each.model: each for each in fits}
        return Comparison({name: by_name[name] for name in scores.qlike}, "qlike", scores)
    ranked_by = "log_evidence" if all(each.evidence for each in fits) else "bic"
    return Comparison(
        {each.model: each for each in sorted(fits, key=lambda fit: _badness(fit, ranked_by))}, ranked_by
    )
