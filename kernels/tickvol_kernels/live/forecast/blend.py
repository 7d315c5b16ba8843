"""One horizon's forecast, and how it learns from the returns that it predicted.

    variance = (Σ e^{θ_i} x_i) exp(Σ θ_j z_j),   θ = PRIOR + DIRECTIONS u

u follows a recursive Gauss-Newton step on the QLIKE loss, log h + r²/h, with a forecast made every
quarter of the horizon.
"""

import math

from tickvol_kernels.live.forecast.measures import TERMS, VARIANCES
from tickvol_kernels.live.forecast.priors import DIRECTIONS, PRIOR
from tickvol_kernels.live.records import FLOAT, INT, Record, clamp
from tickvol_kernels.numerics.jit import lean_kernel

OVERLAP = 4  # Chosen: forecasts made in one horizon.
_FREE = DIRECTIONS.shape[1]
_MEMORY = 5_000  # Chosen, in forecasts, each counted by its share of the horizon.
_LARGEST_SURPRISE = 40.0  # Chosen: caps r²/h.
_DISPERSION = 4.0  # Chosen: the variance of r²/h.
_FURTHEST = 4.0  # Chosen, in prior deviations.

# Chosen: quantiles of |r|/√h: the share of returns outside each, and first guesses.
OUTSIDE = (0.10, 0.02)
_PRIOR_QUANTILES = (1.6, 2.65)

_LEAST_TOTAL = 1e-300  # Derived: near the end of the range of floats.
_LARGEST_EXPONENT = 4.0  # Chosen: bounds Σ θ_j z_j.
_QUANTILE_STRIDE = 0.4  # Chosen: a quantile's relative step, times the count behind it.
_PRIOR_EXCESSES = 8  # Chosen: the returns beyond a quantile that its prior is worth.
_EXCESS_MEMORY = 40  # Chosen, in returns beyond the quantile.
_QUANTILE_RANGE = 3  # Chosen: a quantile stays within this factor of its prior.
_LEAST_QUANTILE_RATIO = 1.1  # Chosen: of the outer to the inner.

FIELDS = [
    ("learnt", FLOAT, (_FREE,)),  # u, in prior deviations
    ("covariance", "<f4", (_FREE, _FREE)),  # of u
    ("gain", "<f4", (_FREE,)),  # working space: the direction of the Gauss-Newton step
    ("weights", "<f4", (TERMS,)),  # e^θ_i and θ_j
    ("total", FLOAT),  # the latest Σ e^{θ_i} x_i, a variance
    ("effective_count", FLOAT),  # the independent returns that the quantiles have learnt from
    ("inner", FLOAT),  # the 90% point of |r|/√h
    ("outer", FLOAT),  # its 98% point
    ("first_pending", INT),  # the slot of the oldest forecast that waits for its return
    ("pending", INT),  # how many wait
    ("made_ns", INT, (OVERLAP,)),  # when each was made
    ("made_path", FLOAT, (OVERLAP,)),  # the log-price then
    ("made_variance", FLOAT, (OVERLAP,)),  # the forecast h
    ("made_gradient", "<f4", (OVERLAP, _FREE)),  # of ln h, by u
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
    """Sets the prior quantiles, weights and covariance."""
    _refresh_weights(state)
    state.inner, state.outer = _PRIOR_QUANTILES
    for k in range(_FREE):
        state.covariance[k, k] = 1.0


@lean_kernel
def forget(state: Record) -> None:
    """Go back to the prior weights, and drop the forecasts that wait for their returns."""
    state.pending, state.effective_count = 0, 0.0
    for k in range(_FREE):
        state.learnt[k] = 0.0
        for j in range(_FREE):
            state.covariance[k, j] = 0.0
    begin(state)


@lean_kernel
def combine(state: Record) -> float:
    """Gives the variance forecast from the present terms and weights."""
    state.total, exponent = _LEAST_TOTAL, 0.0
    for i in range(VARIANCES):
        state.total += state.terms[i] * state.weights[i]
    for i in range(VARIANCES, TERMS):
        exponent += state.terms[i] * state.weights[i]
    return state.total * math.exp(clamp(exponent, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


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
def _tracked(quantile: float, which: int, square: float, share: float, effective_count: float) -> float:
    """Steps a quantile up if it is exceeded and down if not, so that the two balance at its level."""
    outside, prior = OUTSIDE[which], _PRIOR_QUANTILES[which]
    stride = (
        share * _QUANTILE_STRIDE / min(effective_count + _PRIOR_EXCESSES / outside, _EXCESS_MEMORY / outside)
    )
    return clamp(
        quantile * (1 + stride * ((square > quantile * quantile) / outside - 1)),
        prior / _QUANTILE_RANGE,
        prior * _QUANTILE_RANGE,
    )


@lean_kernel
def learn_quantiles(state: Record, square: float, share: float) -> None:
    """Updates both quantiles from `square`, r²/h, which counts as `share` of an independent return."""
    state.effective_count += share
    state.inner = _tracked(state.inner, 0, square, share, state.effective_count)
    state.outer = max(
        _tracked(state.outer, 1, square, share, state.effective_count), _LEAST_QUANTILE_RATIO * state.inner
    )


@lean_kernel
def learn_weights(state: Record, slot: int, square: float, share: float) -> None:
    """Takes a Gauss-Newton step from the forecast in `slot`, whose r²/h was `square`."""
    spread = _DISPERSION / share
    for k in range(_FREE):
        state.gain[k] = 0.0
        for j in range(_FREE):
            state.gain[k] += state.covariance[k, j] * state.made_gradient[slot, j]
        spread += state.gain[k] * state.made_gradient[slot, k]
    step, inverse = (min(square, _LARGEST_SURPRISE) - 1) / spread, 1 / spread
    # u is taken to wander about zero, so neither it nor its covariance can run away.
    keep = 1 - share / _MEMORY
    for k in range(_FREE):
        state.learnt[k] = clamp(keep * state.learnt[k] + state.gain[k] * step, -_FURTHEST, _FURTHEST)
        for j in range(_FREE):
            state.covariance[k, j] = (
                keep * keep * (state.covariance[k, j] - state.gain[k] * state.gain[j] * inverse)
            )
        state.covariance[k, k] += 1 - keep * keep
    _refresh_weights(state)
