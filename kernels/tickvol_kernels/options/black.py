"""Black's formula and its inverse. `sd` is the standard deviation of the log-price at expiry: σ√T."""

import math

import numpy as np

from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import kernel

_ROOT_HALF = math.sqrt(0.5)
_PEAK = 1 / math.sqrt(2 * math.pi)  # Derived: the normal density at zero.
_LAST_STEP = 1e-4  # Derived: convergence is quartic, so a relative step this small leaves only rounding.
_MOST_STEPS = 100  # Chosen: enough for bisection alone.
_GUESS_SPACING = 0.05  # Chosen: of the table of first guesses.
_SMALLEST = 1e-290  # Derived: the normal tails of a smaller value underflow.


def _first_guesses() -> Floats:
    """Bachelier's formula inverted: sd / (b + |k|) against √ln(1 + |k|/b), for a value b√(strike/forward)."""
    z = np.geomspace(1e-6, 37, 2_000)
    b = _PEAK * np.exp(-z * z / 2) - z * np.array([math.erfc(each * _ROOT_HALF) / 2 for each in z])
    return np.interp(np.arange(0, 28, _GUESS_SPACING), np.sqrt(np.log1p(z / b)), 1 / (b + z))


_GUESSES = _first_guesses()


@kernel
def _cdf(x: float) -> float:
    return 0.5 * math.erfc(-x * _ROOT_HALF)


@kernel
def black_value(k: float, sd: float) -> float:
    if sd == 0:
        return 0.0
    d = sd / 2 - abs(k) / sd
    growth = math.exp(k)
    value = _cdf(d) - growth * _cdf(d - sd) if k >= 0 else growth * _cdf(d) - _cdf(d - sd)
    return 0.0 if value < 0 else value


@kernel
def black_values(k: Floats, sd: Floats) -> Floats:
    values = np.empty(len(k))
    for i in range(len(k)):
        values[i] = black_value(k[i], sd[i])
    return values


@kernel
def lognormal_values(k: Floats, means: Floats, sd: float) -> Floats:
    """A row for each k and a column for each mean: the put if k < 0, else the call, on a lognormal price."""
    values = np.empty((len(k), len(means)))
    log_means = np.log(means)
    for i in range(len(k)):
        strike, sign = math.exp(k[i]), 1.0 if k[i] >= 0 else -1.0
        for j in range(len(means)):
            d = (log_means[j] - k[i]) / sd + sd / 2
            values[i, j] = sign * (means[j] * _cdf(sign * d) - strike * _cdf(sign * (d - sd)))
    return values


@kernel
def _implied_sd(k: float, value: float) -> float:
    """Householder's method on the logarithm of the distance to the nearer bound, inside a bracket."""
    x = abs(k)
    growth = math.exp(x)
    share = value * growth if k < 0 else value  # Of its upper bound.
    if not (_SMALLEST * growth < share < 1):
        return math.nan
    near_top = share > 0.5
    if near_top:
        d = math.sqrt(-math.pi / 2 * math.log(1 - share * share))
        sd = d + math.sqrt(d * d + 2 * x)
    else:
        b = share / math.sqrt(growth)
        place = math.sqrt(math.log(1 + x / b)) / _GUESS_SPACING
        row = int(place)
        sd = (b + x) * (_GUESSES[row] + (place - row) * (_GUESSES[row + 1] - _GUESSES[row]))
    sign, target = (-1.0, 1 - share) if near_top else (1.0, share)
    low, high = 0.0, math.inf
    for _ in range(_MOST_STEPS):
        ratio = x / sd
        d = sd / 2 - ratio
        distance = _cdf(sign * d) - sign * growth * _cdf(d - sd)
        if sign * (distance - target) > 0:
            high = sd
        else:
            low = sd
        slope = sign * _PEAK * math.exp(-d * d / 2) / distance
        newton = math.log(target / distance) / slope
        bend = d * (d - sd) / sd  # Volga over vega.
        second = bend - slope
        third = second * (second - slope) - 3 * (ratio / sd) ** 2 - 0.25
        step = newton * (1 + newton * second / 2) / (1 + newton * (second + newton * third / 6))
        if abs(newton) < _LAST_STEP * sd:
            return sd + step
        sd += step
        if not low < sd < high:
            sd = 2 * low if high == math.inf else (low + high) / 2
    return math.nan


@kernel
def implied_sds(k: Floats, values: Floats) -> Floats:
    """NaN for a value that is not strictly inside its bounds."""
    sds = np.empty(len(k))
    for i in range(len(k)):
        sds[i] = _implied_sd(k[i], values[i])
    return sds
