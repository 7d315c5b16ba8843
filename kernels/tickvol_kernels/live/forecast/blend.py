"""One horizon's forecast, and how it learns from the returns that it predicted.

    variance = (Σ e^{θ_i} x_i) exp(Σ θ_j z_j),   θ = PRIOR + DIRECTIONS u

u follows a recursive Gauss-Newton step on the QLIKE loss, log h + r²/h, with a forecast made every
quarter of the horizon.
"""

import math

from tickvol_kernels.live.forecast.measures import TERMS, VARIANCES
from tickvol_kernels.live.forecast.priors import DIRECTIONS, PRIOR
from tickvol_kernels.live.records import Record, clamp, floats, integers
from tickvol_kernels.numerics.jit import lean_kernel

OVERLAP = 4
_FREE = DIRECTIONS.shape[1]
_MEMORY = 5_000  # forecasts, each counted by its share of the horizon
_LARGEST_SURPRISE = 40.0
_DISPERSION = 4.0  # the variance of r²/h
_FURTHEST = 4.0  # prior deviations

# Quantiles of |r|/√h: the share of returns outside each, and first guesses.
_OUTSIDE = (0.10, 0.02)
_PRIOR_QUANTILES = (1.6, 2.65)

FIELDS = [
    ("learnt", "<f8", (_FREE,)),  # u
    ("doubt", "<f8", (_FREE, _FREE)),  # its covariance
    ("gain", "<f8", (_FREE,)),
    ("weights", "<f8", (TERMS,)),  # e^θ_i and θ_j
    *floats("total lessons inner outer"),
    *integers("first_pending pending"),
    ("made_ns", "<i8", (OVERLAP,)),
    ("made_path", "<f8", (OVERLAP,)),
    ("made_variance", "<f8", (OVERLAP,)),
    ("made_gradient", "<f4", (OVERLAP, _FREE)),
]


@lean_kernel
def _refresh_weights(state: Record) -> None:
    for i in range(TERMS):
        theta = PRIOR[i]
        for k in range(_FREE):
            theta += DIRECTIONS[i, k] * state.learnt[k]
        state.weights[i] = math.exp(theta) if i < VARIANCES else theta


@lean_kernel
def begin(state: Record) -> None:
    _refresh_weights(state)
    state.inner, state.outer = _PRIOR_QUANTILES
    for k in range(_FREE):
        state.doubt[k, k] = 1.0


@lean_kernel
def forget(state: Record) -> None:
    """Go back to the prior weights, and drop the forecasts that wait for their returns."""
    state.pending, state.lessons = 0, 0.0
    for k in range(_FREE):
        state.learnt[k] = 0.0
        for j in range(_FREE):
            state.doubt[k, j] = 0.0
    begin(state)


@lean_kernel
def combine(state: Record) -> float:
    state.total, exponent = 1e-300, 0.0
    for i in range(VARIANCES):
        state.total += state.terms[i] * state.weights[i]
    for i in range(VARIANCES, TERMS):
        exponent += state.terms[i] * state.weights[i]
    return state.total * math.exp(clamp(exponent, -4.0, 4.0))


@lean_kernel
def remember(state: Record, end_ns: int, spacing_ns: int, path: float, variance: float) -> None:
    """Keep the latest forecast, with the gradient of its logarithm, until its return is known."""
    newest = (state.first_pending + state.pending - 1) % OVERLAP
    if state.pending < OVERLAP and end_ns // spacing_ns > state.made_ns[newest] // spacing_ns:
        slot = (newest + 1) % OVERLAP
        state.pending += 1
        state.made_ns[slot], state.made_path[slot], state.made_variance[slot] = end_ns, path, variance
        for k in range(_FREE):
            state.made_gradient[slot, k] = 0.0
        for i in range(TERMS):
            slope = state.terms[i] * (state.weights[i] / state.total if i < VARIANCES else 1.0)
            for k in range(_FREE):
                state.made_gradient[slot, k] += slope * DIRECTIONS[i, k]


@lean_kernel
def _tracked(quantile: float, which: int, square: float, share: float, lessons: float) -> float:
    """A quantile steps up when it is exceeded and down when not, so that the two balance at its level."""
    outside, prior = _OUTSIDE[which], _PRIOR_QUANTILES[which]
    stride = share * 0.4 / min(lessons + 8 / outside, 40 / outside)
    return clamp(
        quantile * (1 + stride * ((square > quantile * quantile) / outside - 1)), prior / 3, prior * 3
    )


@lean_kernel
def learn_quantiles(state: Record, square: float, share: float) -> None:
    """`square` is r²/h, and `share` is the part of an independent lesson that it counts for."""
    state.lessons += share
    state.inner = _tracked(state.inner, 0, square, share, state.lessons)
    state.outer = max(_tracked(state.outer, 1, square, share, state.lessons), 1.1 * state.inner)


@lean_kernel
def learn_weights(state: Record, slot: int, square: float, share: float) -> None:
    spread = _DISPERSION / share
    for k in range(_FREE):
        state.gain[k] = 0.0
        for j in range(_FREE):
            state.gain[k] += state.doubt[k, j] * state.made_gradient[slot, j]
        spread += state.gain[k] * state.made_gradient[slot, k]
    step, inverse = (min(square, _LARGEST_SURPRISE) - 1) / spread, 1 / spread
    # u is taken to wander about zero, so neither it nor its doubt can run away.
    keep = 1 - share / _MEMORY
    for k in range(_FREE):
        state.learnt[k] = clamp(keep * state.learnt[k] + state.gain[k] * step, -_FURTHEST, _FURTHEST)
        for j in range(_FREE):
            state.doubt[k, j] = keep * keep * (state.doubt[k, j] - state.gain[k] * state.gain[j] * inverse)
        state.doubt[k, k] += 1 - keep * keep
    _refresh_weights(state)
