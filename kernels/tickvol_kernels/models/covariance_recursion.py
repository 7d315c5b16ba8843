"""The compiled recursion of every model of several series. `covariance.py` has their equations."""

import math
from typing import NamedTuple

import numpy as np

from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel


class Dynamics(NamedTuple):
    """M' = constant + news ∘ uuᵀ + carry ∘ M, or if `full`, constant + news uuᵀ newsᵀ + carry M carryᵀ.

    u is the vector of errors and M their covariance, unless there are `margins` or `axes`.
    """

    constant: Floats
    news: Floats
    carry: Floats
    first: Floats  # M at the first return
    full: bool = False
    # Rows of ω, α, β and the first variance of each series' own GARCH. Then u is standardised by those
    # variances, and M gives only the correlations.
    margins: Floats = np.empty((4, 0))
    # Orthonormal columns. Then u holds the errors' components along them, and M is diagonal.
    axes: Floats = np.empty((0, 0))


class Run(NamedTuple):
    errors: Floats  # [path, step, series]
    covariances: Floats  # [step, series, series]: the mean over paths, with a last row for the next step
    portfolio: Floats  # [path, step]: the variance of the weighted sum
    log_densities: Floats  # of the last path's errors; NaN where the covariance is not positive definite
    onward: Dynamics  # what carries on from the end of the last path


@lean_kernel
def _covariance(state: Floats, variances: Floats, axes: Floats, scales: Floats, out: Floats) -> None:
    size = len(state)
    for i in range(size):
        scales[i] = math.sqrt(variances[i] / state[i, i]) if len(variances) else 1.0
        for j in range(i + 1):
            total = 0.0 if len(axes) else state[i, j] * scales[i] * scales[j]
            for k in range(len(axes)):
                total += axes[i, k] * state[k, k] * axes[j, k]
            out[i, j] = total


@lean_kernel
def _observe(lower: Floats, standardised: bool, errors: Floats, z: Floats) -> float:
    """Gives the log density. It leaves the Cholesky factor in `lower`, and scales standardised errors."""
    total = 0.0
    for i in range(len(z)):
        predicted = 0.0
        for j in range(i + 1):
            rest = lower[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            if j < i:
                lower[i, j] = rest / lower[j, j]
                predicted += lower[i, j] * z[j]
            else:
                lower[i, i] = math.sqrt(rest) if rest > 0 else math.nan
        if standardised:
            z[i] = errors[i]
            errors[i] = predicted + lower[i, i] * z[i]
        else:
            z[i] = (errors[i] - predicted) / lower[i, i]
        total -= math.log(lower[i, i]) + (math.log(2 * math.pi) + z[i] * z[i]) / 2
    return total


@lean_kernel
def _advance(dynamics: Dynamics, errors: Floats, state: Floats, variances: Floats, work: Floats) -> None:
    constant, news, carry, _, full, margins, axes = dynamics
    size = len(state)
    u = work[size]
    for i in range(size):
        u[i] = 0.0 if full or len(axes) else errors[i]
        for k in range(size if full else len(axes)):
            u[i] += (news[i, k] if full else axes[k, i]) * errors[k]
        if len(variances):
            u[i] /= math.sqrt(variances[i])
            variances[i] = margins[0, i] + margins[1, i] * errors[i] ** 2 + margins[2, i] * variances[i]
        for j in range(size * full):
            work[i, j] = 0.0
            for k in range(size):
                work[i, j] += carry[i, k] * state[k, j]
    for i in range(size):
        for j in range(i + 1):
            total = u[i] * u[j] if full else news[i, j] * u[i] * u[j] + carry[i, j] * state[i, j]
            for k in range(size * full):
                total += work[i, k] * carry[j, k]
            state[i, j] = state[j, i] = constant[i, j] + total


@lean_kernel
def _recurse(
    dynamics: Dynamics,
    standardised: bool,
    weights: Floats,
    errors: Floats,
    covariances: Floats,
    portfolio: Floats,
    log_densities: Floats,
    state: Floats,
    variances: Floats,
    work: Floats,
) -> None:
    paths, count, size = errors.shape
    for path in range(paths):
        for i in range(size):
            for j in range(size):
                state[i, j] = dynamics.first[i, j]
        for i in range(len(variances)):
            variances[i] = dynamics.margins[3, i]
        for t in range(count + 1):
            _covariance(state, variances, dynamics.axes, work[size], work)
            for i in range(size):
                for j in range(i + 1):
                    covariances[t, i, j] = covariances[t, j, i] = covariances[t, i, j] + work[i, j] / paths
                    portfolio[path, t] += (1 + (i != j)) * weights[i] * weights[j] * work[i, j]
            if t < count:
                log_densities[t] = _observe(work, standardised, errors[path, t], work[size])
                _advance(dynamics, errors[path, t], state, variances, work)


def recurse(dynamics: Dynamics, shocks: Floats, weights: Floats, *, standardised: bool) -> Run:
    """Runs each path of `shocks`, indexed by path, step and series, from the first state."""
    (paths, count, size), errors = shocks.shape, np.array(shocks, order="C")
    covariances, portfolio = np.zeros((count + 1, size, size)), np.zeros((paths, count + 1))
    log_densities, state, margins = np.empty(count), np.empty((size, size)), dynamics.margins.copy()
    # One layout for every array, so that the kernel is compiled once.
    parts = (each if isinstance(each, bool) else np.array(each, np.float64, order="C") for each in dynamics)
    outputs = errors, covariances, portfolio, log_densities, state, margins[3]
    _recurse(Dynamics._make(parts), standardised, weights, *outputs, np.empty((size + 1, size)))
    return Run(errors, covariances, portfolio, log_densities, dynamics._replace(first=state, margins=margins))
