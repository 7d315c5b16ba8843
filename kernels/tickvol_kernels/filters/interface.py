"""What a filter is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tickvol_kernels.filters.dates import Labelled
from tickvol_kernels.models.interface import Model, Values
from tickvol_kernels.numerics.checks import Floats


@dataclass(frozen=True)
class Problem:
    """A model, its parameters and the data, all validated."""

    model: Model
    values: Values
    returns: Floats
    elapsed: Floats | None = None


@dataclass(frozen=True)
class Forecast(Labelled):
    """Row h looks h + 1 steps past the last return.

    `log_variance` and its deviation are those of that step. `variance` (the expected square) and the
    quantiles are those of the sum of all returns up to it. `extra` holds the model's own columns.
    Heston's models add `price_paths`: a row for each simulated future, as multiples of the last price.
    """

    log_variance: Floats
    log_variance_sd: Floats
    variance: Floats
    q01: Floats
    q05: Floats
    q95: Floats
    q99: Floats
    extra: dict[str, np.ndarray] = field(default_factory=dict)
    price_paths: Floats | None = field(default=None, repr=False)

    def columns(self) -> dict[str, np.ndarray]:
        names = ("log_variance", "log_variance_sd", "variance", "q01", "q05", "q95", "q99")
        named = {name: getattr(self, name) for name in names}
        return {"step": np.arange(1, len(self.variance) + 1), **named, **self.extra}

    def to_frame(self) -> Any:
        """`columns` in a frame like the returns', with the dates to come if theirs had a regular pace."""
        return self._frame(self.columns())


def forecast_from_paths(returns: Floats, log_variance: Floats, *, prices: bool = False) -> Forecast:
    """Summarise simulated futures, given a row a path. With `prices`, keep the paths of these log-returns."""
    total = returns.cumsum(axis=1)
    quantiles = np.quantile(total, [0.01, 0.05, 0.95, 0.99], axis=0)
    moments = log_variance.mean(axis=0), log_variance.std(axis=0), (total**2).mean(axis=0)
    q01, q05, q95, q99 = quantiles
    return Forecast(*moments, q01, q05, q95, q99, price_paths=np.exp(total) if prices else None)


@dataclass(frozen=True)
class Smoothed(Labelled):
    """The log-variance at each return, given all returns, later ones included.

    `extra` holds the model's other states.
    """

    log_variance: Floats
    log_variance_sd: Floats
    extra: dict[str, np.ndarray] = field(default_factory=dict)

    def columns(self) -> dict[str, np.ndarray]:
        named = {"log_variance": self.log_variance, "log_variance_sd": self.log_variance_sd, **self.extra}
        return {f"smoothed_{name}": column for name, column in named.items()}

    def to_frame(self, periods_per_year: float | None = None) -> Any:
        """`columns` and the annualised `smoothed_volatility`, in a frame like the returns'."""
        annual = self._volatility("smoothed_volatility", self.log_variance, periods_per_year)
        return self._frame(self.columns() | annual)


@dataclass(frozen=True)
class FilterResult(Labelled):
    """One row a return.

    `log_variance` and its deviation take that return into account. `log_likelihood` and
    `predicted_variance` are its log density and variance as predicted beforehand, and `residual` is its
    distance from the predicted mean in predicted deviations. `extra` holds the method's own columns.
    """

    log_variance: Floats
    log_variance_sd: Floats
    log_likelihood: Floats
    predicted_variance: Floats
    residual: Floats
    extra: dict[str, np.ndarray] = field(default_factory=dict)
    # (horizon, paths, generator) -> the forecast from the final state.
    _forecast: Callable[[int, int, np.random.Generator], Forecast] = field(kw_only=True, repr=False)

    def columns(self) -> dict[str, np.ndarray]:
        return {
            "log_variance": self.log_variance,
            "log_variance_sd": self.log_variance_sd,
            "log_likelihood": self.log_likelihood,
            "predicted_variance": self.predicted_variance,
            "residual": self.residual,
            "residual_sum": self.residual.cumsum(),
            **self.extra,
        }

    def to_frame(self, periods_per_year: float | None = None) -> Any:
        """`columns` and the annualised `volatility`, in a frame like the returns', with their index.

        The dates show how many returns make a year. Without them, `volatility` needs `periods_per_year`.
        """
        annual = self._volatility("volatility", self.log_variance, periods_per_year)
        return self._frame(self.columns() | annual)


@dataclass(frozen=True)
class Filter:
    """One method for some models. `run` and `smooth` take a `Problem`, then the same options."""

    method: str
    models: tuple[str, ...]
    run: Callable[..., FilterResult]
    learns: bool = False  # Whether parameters may be left out.
    smooth: Callable[..., Smoothed] | None = None
