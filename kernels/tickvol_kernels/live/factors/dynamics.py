"""Log-variance as a sum of factors, from bursts of seconds to swings of weeks, and how they are learnt.

    f_k' = φ_k f_k + η_k,   var η_k = v_k (1 − φ_k²),   φ_k = exp(−dt / τ_k),   x = Σ f_k

The last factor is the level, a slow random walk. The leverage ρ and each v_k up to that of days climb the
likelihood by recursive maximum likelihood, which carries the derivatives of the belief's mean and covariance
along with it. Slower factors would take years to learn, and keep their priors.
"""

import math

from tickvol_kernels.live.records import FLOAT, LEARNING, LEVERAGE, Record, clamp
from tickvol_kernels.numerics.jit import lean_kernel

FACTORS = 7  # Chosen.
BURST, FAST, MEDIUM, SLOW, DAYS, WEEKS, LEVEL = range(FACTORS)
LEARNT = DAYS + 1  # The factors whose variances are learnt.
# Chosen: time constants. The level's is the span of its variance.
SECONDS = (6.0, 60.0, 600.0, 6_000.0, 2 * 86_400.0, 20 * 86_400.0, 200 * 86_400.0)
# Chosen: the least, in returns, which stretches time for a thin market.
STEPS = (2.0, 10.0, 50.0, 250.0, 4_000.0, 40_000.0, 400_000.0)
PRIOR_VARIANCES = (0.2, 0.08, 0.11, 0.18, 0.2, 0.2, 0.2)  # Chosen: of each factor.
_PARAMETERS, _RHO = LEARNT + 1, LEARNT
_PARAMETER_VARIANCES = (2.0, 1.5, 1.0, 0.7, 0.7, 0.08)  # Chosen: the variances of each log v and of ρ.
_INFORMATION_DISCOUNT = 0.7  # Chosen: early information was gathered at the wrong parameters.
_MEMORY = 200_000  # Chosen, in returns.
LEAST_LEARNT, MOST_LEARNT = -5.0, 2.0  # Chosen: bounds on log(v / prior).

_WARM_PRECISION = 4  # Chosen: a warm start divides the parameters' prior variances by this.
LONGEST_STEP_SECONDS = 3_600.0  # Chosen: no closure or usual step counts for more.
_MOST_SPANS = 30.0  # Chosen, in time constants: by then a factor is forgotten.
_LEAST_VARIANCE = 1e-9  # Chosen: a floor on the variance of x.
_LEAST_INNOVATION = 1e-18  # Chosen: a floor on the variance of a step.
_LARGEST_CHANGE = 0.1  # Chosen: of a parameter, in one step.
_LARGEST_RHO = 0.9  # Chosen.
_INFORMATION_MEMORY = 200  # Chosen, in returns.
_LARGEST_SCORE = 3.0  # Chosen: bounds the slope of a return's log-likelihood in x.
_RETURNS_BEFORE_LEARNING = 20  # Chosen.

FIELDS = [
    ("mean_elapsed", FLOAT),  # the usual seconds between observations
    ("rho", FLOAT),  # the leverage ρ
    ("information", FLOAT),  # a return's usual information about x
    ("mean", FLOAT, (FACTORS,)),  # of each factor, in log-variance
    ("phi", FLOAT, (FACTORS,)),  # φ_k for the last step
    ("fresh", FLOAT, (FACTORS,)),  # var η_k for the last step
    ("learnt", FLOAT, (LEARNT,)),  # log(v_k / its prior)
    ("variances", FLOAT, (FACTORS,)),  # v_k for the last step
    ("with_sum", FLOAT, (FACTORS,)),  # each factor's covariance with x
    ("d_with_sum", FLOAT, (FACTORS,)),  # working space: its derivative by one parameter
    ("d_mean_by_rho", FLOAT, (FACTORS,)),  # the derivative of `mean` by ρ
    ("d_sum", FLOAT, (_PARAMETERS,)),  # the derivative of x's mean by each parameter
    ("gain", FLOAT, (_PARAMETERS,)),  # working space: the direction of the Gauss-Newton step
    ("parameter_covariance", FLOAT, (_PARAMETERS, _PARAMETERS)),  # of `learnt` and ρ
    ("covariance", FLOAT, (FACTORS, FACTORS)),  # of the factors
    ("d_mean", FLOAT, (LEARNT, FACTORS)),  # the derivative of `mean`: [parameter, factor]
    ("d_covariance", "<f4", (LEARNT, FACTORS, FACTORS)),  # that of `covariance`, parameter first
]


@lean_kernel
def factor_variance(state: Record, k: int) -> float:
    return PRIOR_VARIANCES[k] * (math.exp(state.learnt[k]) if k < LEARNT else 1.0)


@lean_kernel
def time_constant(state: Record, k: int) -> float:
    return max(SECONDS[k], STEPS[k] * state.mean_elapsed)


@lean_kernel
def begin(state: Record, log_variance: float, level_variance: float) -> None:
    """Starts the belief at this level, and keeps any parameters already learnt.

    `level_variance` is that of the sum of the factors from DAYS on. How that sum divides is not yet known.
    """
    if state.parameter_covariance[0, 0] == 0:
        for p in range(_PARAMETERS):
            state.parameter_covariance[p, p] = _PARAMETER_VARIANCES[p] / (
                _WARM_PRECISION if state.warm_rate > 0 else 1
            )
    for k in range(FACTORS):
        state.mean[k] = log_variance if k == LEVEL else 0.0
        state.d_mean_by_rho[k] = 0.0
        for j in range(FACTORS):
            state.covariance[k, j] = 0.0
            for p in range(LEARNT):
                state.d_covariance[p, k, j] = state.d_mean[p, k] = 0.0
        state.covariance[k, k] = level_variance if k == LEVEL else factor_variance(state, k)
    for k in range(DAYS, LEVEL):
        state.covariance[k, LEVEL] = state.covariance[LEVEL, k] = -state.covariance[k, k]
        state.covariance[LEVEL, LEVEL] += state.covariance[k, k]


@lean_kernel
def advance(state: Record, seconds: float, closed_seconds: float) -> None:
    """Move the belief on. A closure counts for an hour at most: little happens while a market is shut."""
    seconds += min(closed_seconds, LONGEST_STEP_SECONDS)
    for k in range(FACTORS):
        spans = seconds / time_constant(state, k)
        phi = 1.0 if k == LEVEL else math.exp(-min(spans, _MOST_SPANS))
        state.phi[k], state.variances[k] = phi, factor_variance(state, k)
        state.fresh[k] = state.variances[k] * (min(spans, 1.0) if k == LEVEL else 1 - phi * phi)
    for k in range(FACTORS):
        state.mean[k] *= state.phi[k]
        state.d_mean_by_rho[k] *= state.phi[k]
        for j in range(FACTORS):
            state.covariance[k, j] *= state.phi[k] * state.phi[j]
        state.covariance[k, k] += state.fresh[k]
    for p in range(LEARNT):
        for k in range(FACTORS):
            state.d_mean[p, k] *= state.phi[k]
            for j in range(FACTORS):
                state.d_covariance[p, k, j] *= state.phi[k] * state.phi[j]
        state.d_covariance[p, p, p] += state.fresh[p]


@lean_kernel
def moments(state: Record, first: int) -> tuple[float, float]:
    """The mean and variance of the sum of the factors from `first` on."""
    mean = variance = 0.0
    for k in range(first, FACTORS):
        mean += state.mean[k]
        for j in range(first, FACTORS):
            variance += state.covariance[k, j]
    return mean, max(variance, _LEAST_VARIANCE)


@lean_kernel
def innovation_sd(state: Record) -> float:
    """The standard deviation of the step that leverage acts on, which leaves out bursts."""
    total = _LEAST_INNOVATION
    for k in range(BURST + 1, FACTORS):
        total += state.fresh[k]
    return math.sqrt(total)


@lean_kernel
def _carry_derivatives(state: Record, slope: float) -> None:
    """Updates the belief's derivatives, as a Kalman filter with the usual information would."""
    usual = state.information
    for p in range(LEARNT):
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
            state.gain[p] += state.parameter_covariance[p, q] * state.d_sum[q]
        spread += state.information * state.gain[p] * state.d_sum[p]
    shrink = _INFORMATION_DISCOUNT * state.information / spread
    for p in range(_PARAMETERS):
        for q in range(_PARAMETERS):
            state.parameter_covariance[p, q] = keep * (
                state.parameter_covariance[p, q] - shrink * state.gain[p] * state.gain[q]
            )
        # The parameters are taken to wander about their priors, so they can neither freeze nor run away.
        state.parameter_covariance[p, p] += (1 - keep) * _PARAMETER_VARIANCES[p]
        change = clamp(state.gain[p] * slope / spread, -_LARGEST_CHANGE, _LARGEST_CHANGE)
        if p == _RHO:
            state.rho = clamp(keep * state.rho + change, -_LARGEST_RHO, _LARGEST_RHO)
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
    state.information += (max(curvature, 0.0) - state.information) / min(bar.started, _INFORMATION_MEMORY)
    _carry_derivatives(state, clamp(slope, -_LARGEST_SCORE, _LARGEST_SCORE))
    state.d_sum[_RHO] *= not bar.without & LEVERAGE
    if bar.started > _RETURNS_BEFORE_LEARNING and not bar.without & LEARNING:
        _learn(state, clamp(slope, -_LARGEST_SCORE, _LARGEST_SCORE))
    for k in range(FACTORS):
        state.mean[k] += state.with_sum[k] * slope
        state.d_mean_by_rho[k] += state.fresh[k] / sd * shock if k > BURST else 0.0
        for j in range(FACTORS):
            state.covariance[k, j] -= state.with_sum[k] * state.with_sum[j] * curvature
