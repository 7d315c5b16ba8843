"""Fractional Gaussian noise of unit variance, with Hurst index H."""

from collections.abc import Iterator

import numpy as np

from tickvol_kernels.numerics.checks import Floats


def autocovariance(hurst: Floats | float, lags: int) -> Floats:
    """γ(k) = (|k + 1|^{2H} − 2|k|^{2H} + |k − 1|^{2H})/2 for k from 0 to `lags`, along the last axis."""
    power, k = 2 * np.asarray(hurst)[..., None], np.arange(2.0, lags + 2)
    # Written so that far lags, which are tiny differences of large numbers, keep their digits.
    far = k**power * (np.expm1(power * np.log1p(1 / k)) + np.expm1(power * np.log1p(-1 / k))) / 2
    return np.concatenate([np.ones_like(power), 2 ** (power - 1) - 1, far], axis=-1)[..., : lags + 1]


def draw_noise(hurst: float, count: int, rng: np.random.Generator) -> Floats:
    """An exact sample, by embedding the covariance in a circulant matrix."""
    if hurst == 0.5:
        return rng.standard_normal(count)
    covariance = autocovariance(hurst, count)
    spectrum = np.fft.rfft(np.concatenate([covariance, covariance[-2:0:-1]])).real
    white = np.fft.rfft(rng.standard_normal(2 * count))
    return np.fft.irfft(np.sqrt(np.maximum(spectrum, 0)) * white)[:count]


def predictors(hurst: Floats, lags: int) -> Iterator[tuple[Floats, Floats]]:
    """The Durbin-Levinson recursion, for 0 to `lags` past values and a row an index.

    Gives the best predictor's weights, the newest value's first, and the variance of its error.
    """
    covariance = autocovariance(hurst, lags)
    weights, variance = np.zeros((len(hurst), 0)), np.ones(len(hurst))
    yield weights, variance
    for n in range(1, lags + 1):
        partial = (covariance[:, n] - (weights * covariance[:, n - 1 : 0 : -1]).sum(axis=1)) / variance
        weights = np.column_stack([weights - partial[:, None] * weights[:, ::-1], partial])
        variance = variance * (1 - partial**2)
        yield weights, variance


def log_densities(hurst: Floats, noises: Floats, lags: int) -> Floats:
    """Of each column of independent rows of noise, given at most `lags` columns before it."""
    count = noises.shape[1]
    errors, variances = np.empty((2, *noises.shape))
    for n, (weights, variance) in enumerate(predictors(hurst, min(lags, count - 1))):
        errors[:, n], variances[:, n] = (
            noises[:, n] - (weights * noises[:, :n][:, ::-1]).sum(axis=1),
            variance,
        )
    for row, noise in enumerate(noises):
        errors[row, n:] = np.convolve(noise, np.append(1, -weights[row]), "valid")
        variances[row, n:] = variance[row]
    return -(np.log(2 * np.pi * variances) + errors**2 / variances).sum(axis=0) / 2
