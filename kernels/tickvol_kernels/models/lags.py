"""Parameters that repeat for further lags, as in `alpha`, `alpha2`, `alpha3`; and the autoregressive mean.

    y − mean = Σ arᵢ (y₋ᵢ − mean) + e

Returns before the first are taken to equal the mean.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection

import numpy as np

from tickvol_kernels.models.interface import Parameter, Values
from tickvol_kernels.numerics.checks import Floats

MOST_LAGS = 30  # Chosen.

MEAN = Parameter("mean", "mean return", default=0.0)
AR = Parameter("ar", "weight of an earlier return in the mean")


@functools.cache
def lag_names(stem: str, count: int = MOST_LAGS) -> tuple[str, ...]:
    """The first lag has no number, except in the mean, whose lags are all optional."""
    return tuple(stem if lag == 1 and stem != AR.name else f"{stem}{lag}" for lag in range(1, count + 1))


def _order(stem: str, names: Collection[str]) -> int:
    return max((lag for lag, name in enumerate(lag_names(stem), 1) if name in names), default=0)


def further_lags(*repeated: Parameter) -> Callable[[tuple[str, ...]], tuple[Parameter, ...]]:
    """A model's `implied`: the numbered copies of these, up to the highest named. One left out is zero."""

    @functools.lru_cache(64)
    def implied(names: tuple[str, ...]) -> tuple[Parameter, ...]:
        return tuple(
            dataclasses.replace(each, name=name, default=0.0)
            for each in repeated
            for name in lag_names(each.name, _order(each.name, names))
            if name != each.name
        )

    return implied


def coefficients(values: Values, stem: str) -> Floats:
    """The value at each lag, up to the first that is absent."""
    found = []
    for name in lag_names(stem):
        if name not in values:
            break
        found.append(values[name])
    return np.array(found, np.float64)


def largest_root(weights: Floats) -> float:
    """The rate at which an autoregression forgets a shock. It is stationary if this is below 1."""
    return float(np.abs(np.roots([1, *-weights])).max(initial=0))


def check_mean(values: Values) -> None:
    if "ar1" in values and largest_root(coefficients(values, "ar")) >= 1:
        raise ValueError("the autoregressive mean is not stationary: are these prices, and not returns?")


def autoregress(weights: Floats, shocks: Floats, past: Floats | None = None) -> Floats:
    """x = Σ weightᵢ x₋ᵢ + shock along the last axis, after the `past` values, which are oldest first."""
    if not len(weights):
        return shocks
    from scipy import signal  # Slow to import, and most models have no lags.

    poles = np.append(1, -weights)
    state = signal.lfiltic([1], poles, [] if past is None else past[::-1][: len(weights)])
    return signal.lfilter([1], poles, shocks, zi=np.broadcast_to(state, (*shocks.shape[:-1], len(state))))[0]


def errors_of(values: Values, returns: Floats) -> Floats:
    """Each return less its predicted mean."""
    return np.convolve(returns - values["mean"], np.append(1, -coefficients(values, "ar")))[: len(returns)]


def returns_of(values: Values, errors: Floats, past: Floats | None = None) -> Floats:
    """The returns that these errors give, after the `past` returns."""
    mean = values["mean"]
    return mean + autoregress(coefficients(values, "ar"), errors, None if past is None else past - mean)


def expected_squares(values: Values, variances: Floats, past: Floats) -> Floats:
    """The expected square of the sum of the returns up to each step, given their errors' variances."""
    drift = returns_of(values, np.zeros(len(variances)), past).cumsum()
    if "ar1" not in values:
        return variances.cumsum() + drift**2
    responses = autoregress(coefficients(values, "ar"), np.ones(len(variances)))
    return np.convolve(responses**2, variances)[: len(variances)] + drift**2
