"""Ranks models on one series, by Bayes factors where they exist and otherwise by BIC."""

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from tickvol_kernels.estimation.interface import Fit, plain
from tickvol_kernels.estimation.registry import (
    checked_problem,
    estimate,
    find_estimator,
    warn_of,
)
from tickvol_kernels.estimation.text import aligned, number
from tickvol_kernels.filters.catalogue import options_of
from tickvol_kernels.filters.standard import SV_MODELS

USUAL_MODELS = ("sv", "svl", "svl2")
_JEFFREYS = ("barely worth mentioning", "substantial", "strong", "very strong", "decisive")


def jeffreys(log_bayes_factor: float) -> str:
    """Jeffreys' words for the weight of evidence, which change at each half power of ten."""
    return _JEFFREYS[bisect.bisect([0.5, 1, 1.5, 2], abs(log_bayes_factor) / math.log(10))]


@dataclass(frozen=True)
class Comparison:
    """`fits` are best first: by `log_evidence` if every one has it, and otherwise by `bic`."""

    fits: dict[str, Fit]
    ranked_by: str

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
        return plain({"ranked_by": self.ranked_by, "models": models, "bayes_factors": self._bayes_factors()})

    def summary(self) -> str:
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


def compare(
    returns: ArrayLike,
    models: Sequence[str] = USUAL_MODELS,
    *,
    method: str | None = None,
    elapsed: ArrayLike | None = None,
    progress: Callable[[str], None] | None = None,
    **options: Any,
) -> Comparison:
    """Fit each model to the same returns, and rank them.

    Unless a `method` is given, stochastic-volatility models use `mcmc`, for Bayes factors, and others their
    default. Each option goes to the estimators that take it. `progress` is told each model as it starts.
    """
    if isinstance(models, str):
        raise ValueError(f"models is a list of names, not the text {models!r}")
    if len(set(models)) < 2:
        raise ValueError("name at least two different models to compare")
    chosen = {
        name: find_estimator(name, method or ("mcmc" if name in SV_MODELS else None)) for name in models
    }
    accepted = {option for each in chosen.values() for option in options_of(each.run)} | {"seed"}
    if unknown := [option for option in options if option not in accepted]:
        raise ValueError(
            f"no estimator here has the option {unknown[0]!r}: they take {', '.join(sorted(accepted))}"
        )
    problems = {name: checked_problem(each, returns, name, None, elapsed) for name, each in chosen.items()}
    fits = []
    for name, estimator in chosen.items():
        if progress:
            progress(name)
        taken = {option: value for option, value in options.items() if option in options_of(estimator.run)}
        fits.append(estimate(estimator, problems[name], taken))
        warn_of(fits[-1])
    ranked_by = "log_evidence" if all(each.evidence for each in fits) else "bic"
    return Comparison(
        {each.model: each for each in sorted(fits, key=lambda fit: _badness(fit, ranked_by))}, ranked_by
    )
