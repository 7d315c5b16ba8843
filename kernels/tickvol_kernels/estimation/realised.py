"""Realised measures of one period's variance, from its log prices. A measure that lacks data is NaN."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, special

from tickvol_kernels.numerics.checks import Floats

LEAST_RETURNS = 10  # Chosen: for any measure but the variance and bipower variation.

_PARZEN_FACTOR = 3.5134  # Derived: (k''(0)² / ∫k²)^(1/5) for Parzen's weights k.
_PILOT_RETURNS = 78  # Chosen: of the first estimate of the variance, as five minutes are of a US session.
# Chosen: noise is measured over a lag that leaves this many returns, and is at most this many ticks.
_NOISE_RETURNS, _MOST_NOISE_LAG = 2_000, 25
_LEAST_TO_AVERAGE_ENDS = 100  # Chosen: averaging the end prices loses one return's variance, here 1%.
_SCALE_RATIO = 5  # Chosen: the slow scale is at least this many times the fast one.
_MU_FOUR_THIRDS = 2 ** (2 / 3) * math.gamma(7 / 6) / math.gamma(1 / 2)  # Derived: E|Z|^(4/3).
_RATIO_VARIANCE = math.pi**2 / 4 + math.pi - 5  # Derived: of the jump test's ratio, times the returns.
_NEIGHBOURS = 25  # Chosen: on each side of a price that is checked.
_OUTLIER_DEVIATIONS = 10.0  # Chosen: a random walk, or a jump that lasts, stays well inside this.
_DEVIATION_PERCENTILE = 75  # Chosen: a quarter of the neighbours may be bad themselves.


def bad_prints(log_prices: Floats) -> NDArray[np.bool_]:
    """Which prices of one session lie far from the median of their neighbours, earlier and later.

    A running median follows a step, so a jump that lasts is kept.
    """
    moves = np.abs(np.diff(log_prices))
    if len(log_prices) < 3 or not moves.any():
        return np.zeros(len(log_prices), bool)
    size = 2 * min(_NEIGHBOURS, (len(log_prices) - 1) // 2) + 1
    distance = np.abs(log_prices - ndimage.median_filter(log_prices, size, mode="mirror"))
    usual = ndimage.percentile_filter(distance, _DEVIATION_PERCENTILE, size, mode="mirror")
    # On a coarse grid most distances are zero, so the usual move sets a floor.
    floor = np.quantile(moves[moves > 0], 0.5, method="lower")
    return distance > _OUTLIER_DEVIATIONS * np.maximum(usual, floor)


def sampled_returns(ts_ns: NDArray[np.int64], log_prices: Floats, sample_ns: int) -> Floats:
    """Returns from the first price to the last one at or before each multiple of `sample_ns`.

    An interval with no tick gives no return, since a false zero would read as a jump beside it.
    """
    intervals = -(-ts_ns[1:] // sample_ns)
    is_last = np.append(intervals[1:] != intervals[:-1], True)
    return np.diff(log_prices[1:][is_last], prepend=log_prices[0])


def bipower(returns: Floats) -> float:
    """Barndorff-Nielsen and Shephard's bipower variation: the variance without jumps."""
    if (count := len(returns)) < 2:
        return math.nan
    return math.pi / 2 * count / (count - 1) * float(np.abs(returns[1:] * returns[:-1]).sum())


def jump_test(returns: Floats) -> tuple[float, float]:
    """Huang and Tauchen's ratio statistic, standard normal if there is no jump, and its one-sided p-value."""
    count, continuous = len(returns), bipower(returns)
    if count < LEAST_RETURNS or not continuous > 0:
        return math.nan, math.nan
    powers = np.abs(returns) ** (4 / 3) / _MU_FOUR_THIRDS
    quarticity = count**2 / (count - 2) * float((powers[2:] * powers[1:-1] * powers[:-2]).sum())
    spread = math.sqrt(_RATIO_VARIANCE / count * max(1.0, quarticity / continuous**2))
    z = (1 - continuous / float(np.square(returns).sum())) / spread
    return z, float(special.ndtr(-z))


def _mean_square(log_prices: Floats, lag: int) -> float:
    return float(np.square(log_prices[lag:] - log_prices[:-lag]).mean())


class Scales(NamedTuple):
    """In ticks: the kernel's bandwidth, and the lags of the two-scale estimator."""

    bandwidth: int
    slow: int
    fast: int


def choose_scales(log_prices: Floats) -> Scales:
    """The usual plug-in rules, from the ratio of the noise's variance to the period's."""
    count = len(log_prices) - 1
    pilot_lag = max(count // _PILOT_RETURNS, 1)
    noise_lag = min(max(count // _NOISE_RETURNS, 1), _MOST_NOISE_LAG)
    pilot = _mean_square(log_prices, pilot_lag) * count / pilot_lag
    ratio = _mean_square(log_prices, noise_lag) / 2 / pilot if pilot else 0.0
    bandwidth = math.ceil(_PARZEN_FACTOR * ratio**0.4 * count**0.6)
    slow = max(math.ceil((12 * (ratio * count) ** 2) ** (1 / 3)), _SCALE_RATIO * noise_lag)
    return Scales(min(max(bandwidth, 1), count // 2), min(slow, count // 2), noise_lag)


def realised_kernel(log_prices: Floats, bandwidth: int) -> float:
    """The flat-top Parzen kernel of Barndorff-Nielsen, Hansen, Lunde and Shephard.

    The first autocovariance has full weight, which removes the bias of independent noise. Should the sum be
    negative, the weights without a flat top are used, with which it cannot be.
    """
    if len(log_prices) > _LEAST_TO_AVERAGE_ENDS:
        log_prices = np.r_[log_prices[:2].mean(), log_prices[2:-2], log_prices[-2:].mean()]
    returns = np.diff(log_prices)
    size = fft.next_fast_len(len(returns) + bandwidth + 1, real=True)
    covariances = fft.irfft(np.abs(fft.rfft(returns, size)) ** 2, size)[: bandwidth + 1]
    x = np.arange(bandwidth + 1) / bandwidth
    weights = np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)
    flat, tapered = (covariances[0] + 2 * each @ covariances[1:] for each in (weights[:-1], weights[1:]))
    return float(flat if flat >= 0 else max(tapered, 0))


def two_scale(log_prices: Floats, slow: int, fast: int) -> float:
    """The two-scale estimator of Zhang, Mykland and Aït-Sahalia, in its exactly unbiased form.

    Noise adds the same to a squared return over either lag. It is NaN where noise makes it negative.
    """
    per_tick = (_mean_square(log_prices, slow) - _mean_square(log_prices, fast)) / (slow - fast)
    return per_tick * (len(log_prices) - 1) if per_tick >= 0 else math.nan


class Measures(NamedTuple):
    """Variances of the log price over the period, then the jump test and the number of sampled returns."""

    variance: float
    bipower: float
    kernel: float
    two_scale: float
    jump_z: float
    jump_p: float
    returns: int


def measure(ts_ns: NDArray[np.int64], log_prices: Floats, sample_ns: int) -> Measures:
    """Measures a period from two or more clean prices in time order, of which the first opens it."""
    returns = sampled_returns(ts_ns, log_prices, sample_ns)
    kernel = scaled = math.nan
    if len(log_prices) > LEAST_RETURNS:
        scales = choose_scales(log_prices)
        kernel = realised_kernel(log_prices, scales.bandwidth)
        scaled = two_scale(log_prices, scales.slow, scales.fast)
    variance = float(np.square(returns).sum())
    return Measures(variance, bipower(returns), kernel, scaled, *jump_test(returns), len(returns))
