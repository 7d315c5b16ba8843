"""Scores one-step forecasts of variance from models that are refitted as time passes."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from tickvol_kernels.estimation.interface import Fit
from tickvol_kernels.estimation.text import aligned, number
from tickvol_kernels.filters.dates import Labelled
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.filters.registry import run_filter
from tickvol_kernels.numerics.checks import Floats, checked_choice, checked_count

_USUAL_REFITS = 10  # Chosen.
_LEAST_FORECASTS = 20  # Chosen: with fewer, a test says nothing.


def diebold_mariano(differences: Floats) -> tuple[float, float]:
    """The statistic and two-sided p-value for a mean of zero in the differences between two losses.

    The variance is Newey and West's, at their usual lag. The statistic has Harvey, Leybourne and Newbold's
    correction, and is read against Student's t.
    """
    count, centred = len(differences), differences - differences.mean()
    lags = int(4 * (count / 100) ** (2 / 9))
    total = centred @ centred + 2 * sum(
        (1 - lag / (lags + 1)) * centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)
    )
    if not total > 0:
        return math.nan, math.nan
    statistic = float(differences.mean() * math.sqrt(count * (count - 1) / total))
    return statistic, float(2 * special.stdtr(count - 1, -abs(statistic)))


@dataclass(frozen=True)
class Schedule:
    """The first fit uses `window` returns, and there is another after each `refit_every` more."""

    refit: str
    window: int
    refit_every: int

    @classmethod
    def checked(cls, refit: str, window: int | None, every: int | None, count: int, least: int) -> "Schedule":
        checked_choice("refit", refit, ("rolling", "expanding"))
        if (most := count - _LEAST_FORECASTS) < least:
            raise ValueError(
                f"{count} returns are too few: a fit needs {least}, and a test {_LEAST_FORECASTS} after them"
            )
        window = max(count // 2, least) if window is None else checked_count("window", window, least, most)
        every = math.ceil((count - window) / _USUAL_REFITS) if every is None else every
        return cls(refit, window, checked_count("refit_every", every, 1, count))

    def starts(self, count: int) -> range:
        """The first row that each fit forecasts."""
        return range(self.window, count, self.refit_every)


@dataclass(frozen=True)
class OutOfSample(Labelled):
    """A row for each return after the first window. `variances` has each model's forecasts of them.

    `proxy` is what they are scored against, and `log_likelihoods` are the returns' predicted log densities.
    """

    schedule: Schedule
    proxy: Floats = field(repr=False)
    variances: dict[str, Floats] = field(repr=False)
    log_likelihoods: dict[str, Floats] = field(repr=False)

    def losses(self, model: str) -> Floats:
        """QLIKE as ln h + proxy / h, which allows a proxy of zero. Only its differences have meaning."""
        return np.log(self.variances[model]) + self.proxy / self.variances[model]

    @property
    def qlike(self) -> dict[str, float]:
        """Each model's mean loss, best first."""
        means = {name: float(self.losses(name).mean()) for name in self.variances}
        return dict(sorted(means.items(), key=lambda pair: pair[1]))

    def diebold_mariano(self, model: str, against: str) -> tuple[float, float]:
        """The statistic, which is above zero if `model` lost more, and its two-sided p-value."""
        return diebold_mariano(self.losses(model) - self.losses(against))

    def columns(self) -> dict[str, np.ndarray]:
        return {"proxy": self.proxy} | {f"variance_{name}": each for name, each in self.variances.items()}

    def to_frame(self) -> Any:
        """`columns` in a frame like the returns', with their dates."""
        return self._frame(self.columns())

    def to_dict(self) -> dict[str, Any]:
        best, scores = next(iter(self.qlike)), []
        for name, loss in self.qlike.items():
            statistic, p_value = self.diebold_mariano(name, best)
            total = float(self.log_likelihoods[name].sum())
            scores.append(
                {"model": name, "qlike": loss, "log_likelihood": total, "dm": statistic, "p_value": p_value}
            )
        return dataclasses.asdict(self.schedule) | {"forecasts": len(self.proxy), "scores": scores}

    def summary(self) -> str:
        plan, scores = self.schedule, self.to_dict()["scores"]
        rows = [["model", "QLIKE", "above the best", "log-likelihood", "Diebold-Mariano", "p-value"]]
        for each in scores:
            figures = (each["qlike"], ".4f"), (each["qlike"] - scores[0]["qlike"], ".4f")
            tests = (each["log_likelihood"], ".2f"), (each["dm"], ".2f"), (each["p_value"], ".2g")
            rows.append([each["model"], *(number(*pair) for pair in (*figures, *tests))])
        return (
            f"Best first, by QLIKE on {len(self.proxy):,} one-step forecasts out of sample\n"
            f"The window is {plan.refit}, from {plan.window:,} returns, with a refit every "
            f"{plan.refit_every:,}\n\n{aligned(rows)}\n\n"
            "A p-value above 0.05 means that these returns do not tell the model from the best."
        )


def _part(problem: Problem, start: int, stop: int) -> Problem:
    elapsed = None if problem.elapsed is None else problem.elapsed[start:stop]
    return dataclasses.replace(problem, returns=problem.returns[start:stop], elapsed=elapsed)


def forecast_with_refits(
    problem: Problem, schedule: Schedule, fit: Callable[[Problem], Fit], seed: int
) -> tuple[Fit, Floats, Floats]:
    """The last fit, bearing the warnings of all; and each later return's predicted variance and log density.

    Between refits the filter runs on at the last estimates, so no forecast uses its own or a later return.
    """
    name, starts = problem.model.name, schedule.starts(len(problem.returns))
    variances, densities = [], []
    doubts: list[str] = []
    for start in starts:
        first = start - schedule.window if schedule.refit == "rolling" else 0
        whole = _part(problem, first, start + schedule.refit_every)
        try:
            latest = fit(_part(problem, first, start))
            result = run_filter(whole.returns, name, latest, elapsed=whole.elapsed, seed=seed)
        except ValueError as error:
            raise ValueError(f"{name}, fitted to returns {first + 1:,} to {start:,}: {error}") from None
        doubts += latest.warnings[:1]
        variances.append(result.predicted_variance[start - first :])
        densities.append(result.log_likelihood[start - first :])
    told = (f"{len(doubts)} of {len(starts)} fits are doubtful; in the last, {doubts[-1]}",) if doubts else ()
    return dataclasses.replace(latest, warnings=told), np.concatenate(variances), np.concatenate(densities)
