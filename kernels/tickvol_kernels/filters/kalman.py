"""The Kalman filter and smoother on log squared returns: ln y² = x + ξ, with ξ treated as normal.

Leverage enters through the return's sign s, after Harvey and Shephard: given s, η has mean sρ√(2/π) and
covariance sρ√(2/π) ln 4 with ξ. A return of exactly zero has no logarithm and counts as missing: the
state is predicted but not updated, and the likelihood gains nothing.
"""

import math

import numpy as np

from tickvol_kernels.filters.interface import Filter, FilterResult, Problem, Smoothed
from tickvol_kernels.filters.standard import Mixture, Track, finish, standardise
from tickvol_kernels.models.log_variance import Steps
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel

_NOISE_MEAN = -np.euler_gamma - math.log(2)
_NOISE_VARIANCE = math.pi**2 / 2
_MEAN_SIZE = math.sqrt(2 / math.pi)


@lean_kernel
def _filter(y: Floats, steps: Steps, track: Track, ahead: Floats) -> None:
    """Rows of `ahead` get the next state's mean and variance, and its covariance with this state."""
    mean, variance = 0.0, steps.stationary_variance
    for t in range(len(y)):
        phi, sigma = steps.phi[t], steps.sigma[t]
        track.predicted_variance[t] = math.exp(mean + variance / 2)
        drift = cross = surprise = precision = 0.0
        if y[t] != 0:
            log_size = math.log(abs(y[t]))
            surprise, precision = 2 * log_size - _NOISE_MEAN - mean, 1 / (variance + _NOISE_VARIANCE)
            # The density of ln y², turned into one of y.
            track.log_density[t] = (
                math.log(precision / (2 * math.pi)) - surprise * surprise * precision
            ) / 2 - log_size
            drift = sigma * steps.rho[t] * math.copysign(_MEAN_SIZE, y[t])
            cross = drift * math.log(4)
        gain, onward = variance * precision, phi * variance + cross
        track.mean[t], track.variance[t] = mean + gain * surprise, variance * (1 - gain)
        ahead[2, t] = phi * variance - gain * onward
        mean = phi * mean + drift + onward * precision * surprise
        variance = phi * phi * variance + sigma * sigma - drift * drift - onward * onward * precision
        ahead[0, t], ahead[1, t] = mean, variance


@lean_kernel
def _revise(track: Track, ahead: Floats) -> None:
    for t in range(len(track.mean) - 2, -1, -1):
        gain = ahead[2, t] / ahead[1, t]
        track.mean[t] += gain * (track.mean[t + 1] - ahead[0, t])
        track.variance[t] += gain * gain * (track.variance[t + 1] - ahead[1, t])


def _forward(problem: Problem) -> tuple[Steps, Track, Floats]:
    y, steps, track = standardise(problem)
    ahead = np.empty((3, len(y)))
    _filter(y, steps, track, ahead)
    track.log_density[y == 0] = np.log(steps.scale[y == 0])  # Zero again once units are restored.
    return steps, track, ahead


def _run(problem: Problem) -> FilterResult:
    steps, track, ahead = _forward(problem)
    return finish(problem, steps, track, Mixture.normal(ahead[0, -1], ahead[1, -1]))


def _smooth(problem: Problem) -> Smoothed:
    _, track, ahead = _forward(problem)
    _revise(track, ahead)
    return Smoothed(track.mean + problem.values["mu"], np.sqrt(track.variance))


FILTERS = (Filter("kalman", ("sv", "svl", "wcsvl"), _run, smooth=_smooth),)
