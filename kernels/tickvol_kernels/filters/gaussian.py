"""Assumed-density filters, which keep only the state's mean and variance."""

import math

from tickvol_kernels.filters.interface import Filter, FilterResult, Problem
from tickvol_kernels.filters.standard import SV_MODELS, Mixture, Track, finish, plausible, standardise
from tickvol_kernels.models.log_variance import Steps
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.steps.quadrature import (
    condition_lagged,
    condition_linear,
    condition_plain,
    return_moments,
)


@lean_kernel
def _within_step(y: Floats, steps: Steps, track: Track) -> tuple[float, float]:
    mean, variance = 0.0, steps.stationary_variance
    for t in range(len(y)):
        phi, sigma, shift = steps.phi[t], steps.sigma[t], steps.shift[t]
        leverage = steps.rho[t] * sigma
        mean, variance = phi * mean, phi * phi * variance + sigma * sigma
        track.predicted_mean[t], track.predicted_variance[t], _ = return_moments(
            mean, variance, leverage, shift
        )
        mean, variance, track.log_density[t] = condition_plain(mean, variance, y[t], leverage, shift, 0.0)
        track.mean[t], track.variance[t] = mean, variance
    return mean, variance


@lean_kernel
def _lagged(y: Floats, steps: Steps, track: Track) -> tuple[float, float]:
    mean, variance = 0.0, steps.stationary_variance
    for t in range(len(y)):
        probability, jump_variance = steps.jump_probability[t], steps.jump_variance[t]
        track.predicted_variance[t] = math.exp(mean + variance / 2) + probability * jump_variance
        seen = condition_lagged(
            mean, variance, y[t], steps.phi[t], steps.sigma[t], steps.rho[t], 0.0, probability, jump_variance
        )
        track.mean[t], track.variance[t], track.log_density[t], mean, variance, track.jump_probability[t] = (
            seen
        )
    return mean, variance


@lean_kernel
def _linear(y: Floats, steps: Steps, track: Track) -> tuple[float, float]:
    mean, variance = 0.0, steps.stationary_variance
    for t in range(len(y)):
        phi, sigma = steps.phi[t], steps.sigma[t]
        mean, variance = phi * mean, phi * phi * variance + sigma * sigma
        mean, variance, track.log_density[t], track.predicted_mean[t], track.predicted_variance[t] = (
            condition_linear(mean, variance, y[t], steps.rho[t] * sigma, steps.shift[t], 0.0)
        )
        mean = plausible(mean, steps.stationary_variance)
        track.mean[t], track.variance[t] = mean, variance
    return mean, variance


def by_quadrature(y: Floats, steps: Steps, track: Track) -> Mixture:
    return Mixture.normal(*(_lagged if steps.lagged else _within_step)(y, steps, track))


def _run(problem: Problem) -> FilterResult:
    y, steps, track = standardise(problem)
    return finish(problem, steps, track, by_quadrature(y, steps, track))


def _run_linear(problem: Problem) -> FilterResult:
    y, steps, track = standardise(problem)
    return finish(problem, steps, track, Mixture.normal(*_linear(y, steps, track)))


FILTERS = (Filter("gaussian", SV_MODELS, _run), Filter("gaussian-linear", ("svl2", "jpr"), _run_linear))
