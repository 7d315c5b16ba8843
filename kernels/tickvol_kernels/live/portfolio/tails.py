"""A book's tails: a Student-t law, whose degrees of freedom are learnt from its standardised returns."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, stdtrit

_PRIOR_FREEDOM, _PRIOR_COUNT = 6.0, 200  # Tuned on minute bars: the degrees, and their weight in returns.
_FREEDOMS = np.geomspace(3.5, 60, 64)  # Chosen: the range that is allowed.
# Derived: the mean absolute value of each of these laws, scaled to unit variance. It rises with the degrees.
_MEAN_SIZES = np.sqrt((_FREEDOMS - 2) / np.pi) * np.exp(gammaln((_FREEDOMS - 1) / 2) - gammaln(_FREEDOMS / 2))
_PRIOR_SIZE = float(np.interp(_PRIOR_FREEDOM, _FREEDOMS, _MEAN_SIZES))


def degrees_of_freedom(returns: NDArray[np.floating]) -> float:
    """Matches the ratio of mean size to root mean square, which is steadier than kurtosis.

    The returns' scale does not matter. Zeros are taken as missing.
    """
    count, size = np.count_nonzero(returns), _PRIOR_SIZE
    if squares := float(returns @ returns):
        seen = float(np.abs(returns).sum()) / math.sqrt(count * squares)
        size += (seen - size) * count / (count + _PRIOR_COUNT)
    return float(np.interp(size, _MEAN_SIZES, _FREEDOMS))


def multiples(freedom: float, level: float) -> tuple[float, float]:
    """The value at risk and expected shortfall at a level such as 0.99, in standard deviations."""
    quantile, scale = float(stdtrit(freedom, level)), math.sqrt((freedom - 2) / freedom)
    log_density = (
        math.lgamma((freedom + 1) / 2)
        - math.lgamma(freedom / 2)
        - math.log(freedom * math.pi) / 2
        - (freedom + 1) / 2 * math.log1p(quantile**2 / freedom)
    )
    shortfall = math.exp(log_density) * (freedom + quantile**2) / (freedom - 1) / (1 - level)
    return scale * quantile, scale * shortfall
