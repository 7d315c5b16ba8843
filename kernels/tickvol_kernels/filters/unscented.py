"""The unscented Kalman filter on the returns themselves, with correlated noises.

Its six sigma points lie √3 deviations along each of (x, ε, ξ), where η = ρε + √(1 − ρ²) ξ. The update is
linear in the return, so it learns only through leverage.
"""

import math

from tickvol_kernels.filters.interface import Filter, FilterResult, Problem
from tickvol_kernels.filters.standard import Mixture, Track, finish, plausible, standardise
from tickvol_kernels.models.log_variance import Steps
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel

_POINTS = 6
_REACH = math.sqrt(3)


@lean_kernel
def _filter(y: Floats, steps: Steps, track: Track) -> tuple[float, float]:
    mean, variance = 0.0, steps.stationary_variance
    for t in range(len(y)):
        phi, sigma, rho = steps.phi[t], steps.sigma[t], steps.rho[t]
        centre = square = covariance = 0.0
        for point in range(_POINTS):
            reach = _REACH if point % 2 else -_REACH
            offset = reach * math.sqrt(variance) * (point // 2 == 0)
            epsilon, independent = reach * (point // 2 == 1), reach * (point // 2 == 2)
            moved = phi * offset + sigma * (rho * epsilon + math.sqrt(1 - rho * rho) * independent)
            x = mean + offset if steps.lagged else phi * mean + moved
            predicted = math.exp(x / 2) * (epsilon - steps.shift[t])
            centre += predicted / _POINTS
            square += predicted * predicted / _POINTS
            covariance += moved * predicted / _POINTS
        spread, surprise = square - centre * centre, y[t] - centre
        track.predicted_mean[t], track.predicted_variance[t] = centre, spread
        track.log_density[t] = -(math.log(2 * math.pi * spread) + surprise * surprise / spread) / 2
        # A lagged model's return is uncorrelated with its own x, and tells only of the next.
        track.mean[t], track.variance[t] = mean, variance
        mean = plausible(phi * mean + covariance / spread * surprise, steps.stationary_variance)
        variance = phi * phi * variance + sigma * sigma - covariance * covariance / spread
        if not steps.lagged:
            track.mean[t], track.variance[t] = mean, variance
    return mean, variance


def _run(problem: Problem) -> FilterResult:
    y, steps, track = standardise(problem)
    return finish(problem, steps, track, Mixture.normal(*_filter(y, steps, track)))


FILTERS = (Filter("unscented", ("svl", "svl2", "jpr", "wcsvl"), _run),)
