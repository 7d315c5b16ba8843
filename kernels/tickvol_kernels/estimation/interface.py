"""What an estimator is, and what it gives back."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from tickvol_kernels.estimation.text import aligned, number
from tickvol_kernels.filters.dates import Labelled
from tickvol_kernels.filters.interface import FilterResult, Smoothed
from tickvol_kernels.numerics.checks import Floats


class ConvergenceWarning(UserWarning):
    """A fit finished, but its estimates or their errors should not be trusted as they are."""


@dataclass(frozen=True)
class Estimate:
    """A parameter with its standard error or posterior deviation, and a 95% interval. Unknowns are NaN."""

    estimate: float
    sd: float
    low: float
    high: float
    r_hat: float | None = None
    ess: float | None = None


@dataclass(frozen=True)
class Evidence:
    """The log marginal likelihood, and its Monte Carlo standard error."""

    log_evidence: float
    error: float

    def __str__(self) -> str:
        return f"{self.log_evidence:.2f} ± {self.error:.2f}"


@dataclass(frozen=True, kw_only=True)
class Fit(Labelled):
    """A model fitted to returns.

    `log_likelihood` is the log density of the returns at the estimates, so it compares across methods and
    models. `draws` have a row a chain. `path` is the smoothed log-variance, averaged over the posterior.
    `details` holds the method's own figures.
    """

    parameters: dict[str, Estimate]
    log_likelihood: float
    warnings: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    draws: dict[str, Floats] = field(default_factory=dict, repr=False)
    path: Smoothed | None = field(default=None, repr=False)
    evidence: Evidence | None = None
    # The registry fills these in.
    model: str = ""
    method: str = ""
    observations: int = 0
    fixed: dict[str, float] = field(default_factory=dict)
    # What `run_filter` calls. The registry supplies one, unless the estimator has.
    _filtered: Callable[[], FilterResult] | None = field(default=None, repr=False)

    @property
    def converged(self) -> bool:
        return not self.warnings

    @property
    def values(self) -> dict[str, float]:
        """Estimates and fixed parameters together, as the filters and `simulate` take them."""
        return self.fixed | {name: each.estimate for name, each in self.parameters.items()}

    @property
    def aic(self) -> float:
        return 2 * len(self.parameters) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return len(self.parameters) * math.log(self.observations) - 2 * self.log_likelihood

    def run_filter(self) -> FilterResult:
        """Filter the same returns at the estimates, as `diagnose` and `plot` need."""
        if self._filtered is None:
            raise ValueError("this result was not made by `fit`, so it has no returns to filter")
        return replace(self._filtered(), _rows=self._rows)

    def to_frame(self, periods_per_year: float | None = None) -> Any:
        """The filter's frame at the estimates, with the returns' index: see `FilterResult.to_frame`."""
        return self.run_filter().to_frame(periods_per_year)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the draws and the path, ready for JSON: what is unknown is None."""
        return plain(
            {
                "model": self.model,
                "method": self.method,
                "log_likelihood": self.log_likelihood,
                "parameters": {name: asdict(each) for name, each in self.parameters.items()},
                "fixed": self.fixed,
                "observations": self.observations,
                "aic": self.aic,
                "bic": self.bic,
                "log_evidence": self.evidence and self.evidence.log_evidence,
                "log_evidence_error": self.evidence and self.evidence.error,
                "converged": self.converged,
                "warnings": self.warnings,
                "details": self.details,
            }
        )

    def summary(self) -> str:
        rows = [["", "estimate", "sd", "2.5%", "97.5%", *["R-hat", "ESS"] * bool(self.draws)]]
        for name, each in self.parameters.items():
            mixing = [number(each.r_hat, ".3f"), number(each.ess, ".0f")] * bool(self.draws)
            rows.append([name, *map(number, (each.estimate, each.sd, each.low, each.high)), *mixing])
        figures = [f"log-likelihood {number(self.log_likelihood, '.2f')}"]
        figures += [f"AIC {number(self.aic, '.2f')}", f"BIC {number(self.bic, '.2f')}"]
        if self.evidence:
            figures.append(f"log evidence {self.evidence}")
        lines = [f"{self.model} by {self.method} on {self.observations:,} returns", "", aligned(rows), ""]
        lines.append(", ".join(figures))
        scalars = {name.replace("_", " "): each for name, each in self.details.items() if np.isscalar(each)}
        for prefix, named in (("fixed: ", self.fixed), ("", scalars)):
            if named:
                lines.append(prefix + ", ".join(_phrase(name, each) for name, each in named.items()))
        return "\n".join(lines + [f"warning: {each}" for each in self.warnings])

    def __str__(self) -> str:
        return self.summary()


def _phrase(name: str, value: Any) -> str:
    return f"{name} {number(value, '.6g') if isinstance(value, float) else value}"


def plain(value: Any) -> Any:
    """The same in Python's own types, with None for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True)
class Estimator:
    """One method for some models.

    `run` takes a `Problem`, whose values are the parameters to hold fixed, then options by keyword only.
    """

    method: str
    models: tuple[str, ...]
    run: Callable[..., Fit]
    least_returns: int = 50
