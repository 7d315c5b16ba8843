"""Tests of whether a filter's one-step residuals look independent and standard normal."""

import math
import warnings
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tickvol_kernels.estimation.chains import geweke
from tickvol_kernels.estimation.extras import research
from tickvol_kernels.estimation.interface import Fit, plain
from tickvol_kernels.estimation.text import aligned, number
from tickvol_kernels.filters.interface import FilterResult
from tickvol_kernels.numerics.checks import Floats, checked_count, checked_series

Z90 = 1.644854
_LEAST_RESIDUALS = 20
_MOST_FOR_SHAPIRO = 5000  # Its p-value is not reliable beyond.
_TESTS = {
    "ljung_box": ("Ljung-Box", "returns are predictable"),
    "ljung_box_squares": ("Ljung-Box, squares", "volatility clustering is left"),
    "arch_lm": ("ARCH-LM", "volatility clustering is left"),
    "jarque_bera": ("Jarque-Bera", "the tails or the skew are wrong"),
    "shapiro_wilk": ("Shapiro-Wilk", "the distribution is wrong"),
}


@dataclass(frozen=True)
class Outcome:
    statistic: float
    p_value: float


@dataclass(frozen=True)
class Diagnostics:
    """`residuals` says what was tested. `figures` has their moments, and what else the filter allows.

    `geweke` tests each parameter of a sampler's fit for chains that had not settled.
    """

    residuals: str
    lags: int
    tests: dict[str, Outcome]
    figures: dict[str, float]
    geweke: dict[str, Outcome] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        return plain(asdict(self))

    def summary(self) -> str:
        rows = [["", "statistic", "p-value", "at 1%"]]
        named = [(*_TESTS[name], each) for name, each in self.tests.items()]
        named += [(f"Geweke, {name}", "a chain had not settled", each) for name, each in self.geweke.items()]
        for title, fault, each in named:
            verdict = fault if each.p_value < 0.01 else "passes" if each.p_value >= 0.01 else "-"
            rows.append([title, number(each.statistic), number(each.p_value, ".3g"), verdict])
        figures = ", ".join(
            f"{name.replace('_', ' ')} {number(each, '.3g')}" for name, each in self.figures.items()
        )
        return "\n".join(
            [f"Tests of {self.residuals}, with {self.lags} lags", "", aligned(rows), "", figures]
        )

    def __str__(self) -> str:
        return self.summary()


def residuals_of(result: FilterResult) -> tuple[str, Floats]:
    """Normal scores if the filter has them: standardised returns are fat-tailed even under the true model."""
    if "normal_score" in result.extra:
        return "normal scores", result.extra["normal_score"]
    return "standardised residuals", result.residual


def _state_figures(result: FilterResult, truth: ArrayLike) -> dict[str, float]:
    known = checked_series("true log-variances", truth)
    if len(known) != len(result.log_variance):
        raise ValueError(f"there are {len(known)} true log-variances for {len(result.log_variance)} returns")
    error = result.log_variance - known
    covered = np.abs(error) <= Z90 * result.log_variance_sd
    return {"state_rmse": math.sqrt(np.mean(error**2)), "band_coverage": float(covered.mean())}


def diagnose(
    result: Fit | FilterResult | ArrayLike, *, lags: int = 10, true_log_variance: ArrayLike | None = None
) -> Diagnostics:
    """Test a fit's or a filter's residuals, or any series, such as returns. Needs the `research` extra.

    Given the `true_log_variance` of a simulation, it also scores the filtered state and its 90% band.
    """
    from scipy import stats  # Slow to import, and needed nowhere else.

    tests = research("statsmodels.stats.diagnostic", "diagnostics")
    settled = {}
    if isinstance(result, Fit):
        settled = {name: Outcome(*geweke(each)) for name, each in result.draws.items()}
        result = result.run_filter()
    filtered = result if isinstance(result, FilterResult) else None
    kind, given = residuals_of(result) if isinstance(result, FilterResult) else ("the series", result)
    series = checked_series("residuals", given)
    if len(series) < _LEAST_RESIDUALS or series.min() == series.max():
        raise ValueError(f"diagnostics need at least {_LEAST_RESIDUALS} residuals, not all the same")
    lags = min(checked_count("lags", lags, 1, 1000), len(series) // 4)
    size = np.abs(series).max()
    unit = series / size  # The tests do not depend on scale, but their arithmetic does.
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # About a tuple that will gain names.
        found = {
            "ljung_box": tests.acorr_ljungbox(unit, lags=[lags]).iloc[0].tolist(),
            "ljung_box_squares": tests.acorr_ljungbox(unit**2, lags=[lags]).iloc[0].tolist(),
            "arch_lm": tests.het_arch(unit, nlags=lags),
            "jarque_bera": stats.jarque_bera(unit),
        }
    if len(series) <= _MOST_FOR_SHAPIRO:
        found["shapiro_wilk"] = stats.shapiro(unit)
    figures = {"mean": size * unit.mean(), "sd": size * unit.std(), "skewness": stats.skew(unit)}
    figures["kurtosis"] = stats.kurtosis(unit, fisher=False)
    if filtered and "ess" in filtered.extra:
        figures |= {"mean_ess": filtered.extra["ess"].mean(), "least_ess": filtered.extra["ess"].min()}
    if true_log_variance is not None:
        if filtered is None:
            raise ValueError("a true log-variance can only be compared with a filter's result")
        figures |= _state_figures(filtered, true_log_variance)
    outcomes = {name: Outcome(float(each[0]), float(each[1])) for name, each in found.items()}
    return Diagnostics(kind, lags, outcomes, plain(figures), settled)
