"""Log-variance as a sum of factors, from bursts of seconds to a level that drifts, and how they are learnt.

    f_k' = φ_k f_k + η_k,   var η_k = v_k (1 − φ_k²),   φ_k = exp(−dt / τ_k),   x = Σ f_k

The last factor is a random walk. Each v_k and the leverage ρ climb the likelihood by recursive maximum
likelihood, which carries the derivatives of the belief's mean and covariance along with it.
"""

import math

from tickvol_kernels.live.records import LEARNING, LEVERAGE, Record, clamp, floats
from tickvol_kernels.numerics.jit import lean_kernel

FACTORS = 5
BURST, LEVEL = 0, FACTORS - 1
SECONDS = (6.0, 60.0, 600.0, 6_000.0, 86_400.0)  # time constants; the level's is the span of its variance
STEPS = (2.0, 10.0, 50.0, 250.0, 2_000.0)  # The least, in returns: this stretches time for a thin market.
PRIOR_VARIANCES = (0.2, 0.08, 0.11, 0.18, 0.2)
_PARAMETERS, _RHO = FACTORS + 1, FACTORS
_PRIOR_DOUBTS = (2.0, 1.5, 1.0, 0.7, 0.7, 0.08)  # the variances of each log v and of ρ
_HASTE = 0.7  # Early information was gathered at the wrong parameters, so it is discounted.
_MEMORY = 200_000  # returns
LEAST_LEARNT, MOST_LEARNT = -5.0, 2.0  # of log(v / prior)

FIELDS = [
    *floats("mean_elapsed rho information"),
    *[(name, "<f8", (FACTORS,)) for name in ("mean", "phi", "fresh", "learnt")],
    *[(name, "<f8", (FACTORS,)) for name in ("with_sum", "d_with_sum", "d_mean_by_rho")],
    *[(name, "<f8", (_PARAMETERS,)) for name in ("d_sum", "gain")],
    ("doubt_in_learnt", "<f8", (_PARAMETERS, _PARAMETERS)),
    ("covariance", "<f8", (FACTORS, FACTORS)),
    ("d_mean", "<f8", (FACTORS, FACTORS)),  # [parameter, factor]
    ("d_covariance", "<f8", (FACTORS, FACTORS, FACTORS)),
]


@lean_kernel
def factor_variance(state: Record, k: int) -> float:
    return PRIOR_VARIANCES[k] * math.exp(state.learnt[k])


@lean_kernel
def time_constant(state: Record, k: int) -> float:
    return max(SECONDS[k], STEPS[k] * state.mean_elapsed)


@lean_kernel
def begin(state: Record, log_variance: float, doubt: float) -> None:
    if state.doubt_in_learnt[0, 0] == 0:
        for p in range(_PARAMETERS):
            state.doubt_in_learnt[p, p] = _PRIOR_DOUBTS[p] / (4 if state.warm_rate > 0 else 1)
    for k in range(FACTORS):
        state.mean[k] = log_variance if k == LEVEL else 0.0
        state.d_mean_by_rho[k] = 0.0
        for j in range(FACTORS):
            state.covariance[k, j] = state.d_mean[k, j] = 0.0
            for p in range(FACTORS):
                state.d_covariance[p, k, j] = 0.0
        state.covariance[k, k] = doubt if k == LEVEL else factor_variance(state, k)


@lean_kernel
def advance(state: Record, seconds: float, closed_seconds: float) -> None:
    """Move the belief on. A closure counts for an hour at most: little happens while a market is shut."""
    seconds += min(closed_seconds, 3_600.0)
    for k in range(FACTORS):
        spans = seconds / time_constant(state, k)
        phi = 1.0 if k == LEVEL else math.exp(-min(spans, 30.0))
        state.phi[k] = phi
        state.fresh[k] = factor_variance(state, k) * (min(spans, 1.0) if k == LEVEL else 1 - phi * phi)
    for k in range(FACTORS):
        state.mean[k] *= state.phi[k]
        state.d_mean_by_rho[k] *= state.phi[k]
        for j in range(FACTORS):
            state.covariance[k, j] *= state.phi[k] * state.phi[j]
            state.d_mean[j, k] *= state.phi[k]
            for p in range(FACTORS):
                state.d_covariance[p, k, j] *= state.phi[k] * state.phi[j]
        state.covariance[k, k] += state.fresh[k]
        state.d_covariance[k, k, k] += state.fresh[k]


@lean_kernel
def moments(state: Record, first: int) -> tuple[float, float]:
    """The mean and variance of the sum of the factors from `first` on."""
    mean = variance = 0.0
    for k in range(first, FACTORS):
        mean += state.mean[k]
        for j in range(first, FACTORS):
            variance += state.covariance[k, j]
    return mean, max(variance, 1e-9)


@lean_kernel
def innovation_sd(state: Record) -> float:
    """Of the step that leverage acts on, which leaves out bursts."""
    total = 1e-18
    for k in range(BURST + 1, FACTORS):
        total += state.fresh[k]
    return math.sqrt(total)


@lean_kernel
def _carry_derivatives(state: Record, slope: float) -> None:
    """Through the update, as if it were a Kalman filter's with the usual information."""
    usual = state.information
    for p in range(FACTORS):
        d_mean = d_variance = 0.0
        for k in range(FACTORS):
            d_mean += state.d_mean[p, k]
            state.d_with_sum[k] = 0.0
            for j in range(FACTORS):
                state.d_with_sum[k] += state.d_covariance[p, k, j]
            d_variance += state.d_with_sum[k]
        state.d_sum[p] = d_mean
        for k in range(FACTORS):
            own, d_own = state.with_sum[k], state.d_with_sum[k]
            state.d_mean[p, k] += d_own * slope - own * usual * (d_mean + slope * d_variance)
            for j in range(FACTORS):
                cross = d_own * state.with_sum[j] + own * state.d_with_sum[j]
                state.d_covariance[p, k, j] += usual * (own * state.with_sum[j] * usual * d_variance - cross)
    state.d_sum[_RHO] = 0.0
    for k in range(FACTORS):
        state.d_sum[_RHO] += state.d_mean_by_rho[k]
    for k in range(FACTORS):
        state.d_mean_by_rho[k] -= state.with_sum[k] * usual * state.d_sum[_RHO]


@lean_kernel
def _learn(state: Record, slope: float) -> None:
    """A Gauss-Newton step. Only the mean's path counts: the variance's would confuse bursts with tails."""
    spread, keep = 1.0, 1 - 1 / _MEMORY
    for p in range(_PARAMETERS):
        state.gain[p] = 0.0
        for q in range(_PARAMETERS):
            state.gain[p] += state.doubt_in_learnt[p, q] * state.d_sum[q]
        spread += state.information * state.gain[p] * state.d_sum[p]
    shrink = _HASTE * state.information / spread
    for p in range(_PARAMETERS):
        for q in range(_PARAMETERS):
            state.doubt_in_learnt[p, q] = keep * (
                state.doubt_in_learnt[p, q] - shrink * state.gain[p] * state.gain[q]
            )
        # The parameters are taken to wander about their priors, so they can neither freeze nor run away.
        state.doubt_in_learnt[p, p] += (1 - keep) * _PRIOR_DOUBTS[p]
        change = clamp(state.gain[p] * slope / spread, -0.1, 0.1)
        if p == _RHO:
            state.rho = clamp(keep * state.rho + change, -0.9, 0.9)
        else:
            state.learnt[p] = clamp(keep * state.learnt[p] + change, LEAST_LEARNT, MOST_LEARNT)


@lean_kernel
def adopt(state: Record, bar: Record, mean: float, variance: float, shock: float, known: float) -> None:
    """Spread the posterior of x over the factors. `shock` estimates ε, and has variance `known`."""
    sd = innovation_sd(state)
    for k in range(BURST + 1, FACTORS):
        loading = state.rho * state.fresh[k] / sd
        state.mean[k] += loading * shock
        for j in range(BURST + 1, FACTORS):
            state.covariance[k, j] -= known * loading * state.rho * state.fresh[j] / sd
    before, spread = moments(state, BURST)
    for k in range(FACTORS):
        state.with_sum[k] = 0.0
        for j in range(FACTORS):
            state.with_sum[k] += state.covariance[k, j]
    slope, curvature = (mean - before) / spread, (spread - variance) / (spread * spread)
    state.information += (max(curvature, 0.0) - state.information) / min(bar.started, 200)
    _carry_derivatives(state, clamp(slope, -3.0, 3.0))
    state.d_sum[_RHO] *= not bar.without & LEVERAGE
    if bar.started > 20 and not bar.without & LEARNING:
        _learn(state, clamp(slope, -3.0, 3.0))
    for k in range(FACTORS):
        state.mean[k] += state.with_sum[k] * slope
        state.d_mean_by_rho[k] += state.fresh[k] / sd * shock if k > BURST else 0.0
        for j in range(FACTORS):
            state.covariance[k, j] -= state.with_sum[k] * state.with_sum[j] * curvature
