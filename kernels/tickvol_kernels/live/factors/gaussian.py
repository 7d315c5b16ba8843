"""The generalised Gaussian filter for SVL2 on ticks: several factors, heavy tails and noise in the price.

    y = √(exposure × season) e^{x/2} ε + N(0, noise),   x = Σ f_k,   corr(ε, Σ η_k) = ρ

The return depends on the factors only through their sum, so the quadrature stays one-dimensional.
"""

import math

from tickvol_kernels.live.factors import dynamics, realised, scale
from tickvol_kernels.live.factors.dynamics import BURST, DAYS, FACTORS, MEDIUM, SLOW
from tickvol_kernels.live.records import (
    EXTRAS,
    FLOAT,
    HORIZON_COUNT,
    HORIZONS,
    INT,
    LEVEL,
    LEVEL_SD,
    STEP,
    Record,
    Records,
    Table,
    clamp,
    layout,
)
from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.steps.quadrature import condition

_FIRST_VARIANCE, _WARM_VARIANCE = 2.0, 0.25  # Chosen: of the level, at a cold and a warm start.
_LEAST_SIGNAL = 0.01  # Chosen, as a share of the noise: below this, returns say nothing of x.
_PRIOR_OPENING = 0.6  # Chosen: the rise in log-variance after a closure.
_OPENING_RETURNS = 20  # Chosen: that rise is measured after this many.
_SURPRISE_ALLOWANCE, _SURPRISE_LIMIT = 1.2, 12.0  # Chosen: the CUSUM's, in log-variance.
_REALISED_ALLOWANCE, _REALISED_LIMIT = 0.5, 10.0  # Tuned on simulated steps: the same, in deviations.

_FULL_CLOSURE = 3_600  # Chosen, in seconds: a much shorter closure brings no rise.
_OPENING_VARIANCE = 0.5  # Chosen: what a closure adds to the variance of x.
_LEAST_OPENING_SHARE = 0.5  # Chosen: only a closure that brings this share of the rise is learnt from.
_LARGEST_MISS = 3.0  # Chosen: caps one opening's error, in log-variance.
_PRIOR_OPENINGS = 2  # Chosen: the openings that the prior is worth.
_OPENING_MEMORY = 20  # Chosen, in openings.
_LARGEST_EXCESS = 2.0  # Chosen, in log-variance.
_LARGEST_SQUARE = 1e12  # Chosen: of a standardised return.
_SQUARE_OFFSET = 0.05  # Chosen: keeps the logarithm of a zero return finite.
_SIZE_OFFSET = 0.8  # Chosen: centres that logarithm on about zero.
_LARGEST_SIZE = 4.0  # Chosen: so that one return cannot raise an alarm.
_WIDE_ENOUGH = 2  # Chosen: an alarm does not widen a variance above this.
_WIDENING_DIVISOR = 16  # Chosen: an alarm adds the last size squared over this, within the next two.
_LEAST_WIDENING = 0.5  # Chosen.
_MOST_WIDENING = 16.0  # Chosen.
_ELAPSED_MEMORY = 500  # Chosen, in returns.
_LEAST_VARIANCE = 1e-30  # Chosen: a floor on e^x.
_HIGHEST = 10.0  # Chosen: a ceiling on x.
_LARGEST_SHOCK = 4.0  # Chosen: caps the ε that leverage acts on.
_MOST_GROWTH = 1.2  # Chosen: one return widens the variance of x by at most this factor.
_MOST_NOISE = 1e6  # Chosen: a cap, in predicted variances.
_STALE_BELOW = 0.8  # Chosen: `fading` is computed again when the usual step moves by this ratio.
_STALE_ABOVE = 1.25  # Derived: its inverse.

_NEAR_NOISE_DIVISOR = 2  # Chosen: with the next, how far noise lifts a zero return's square.
_NOISE_SHARE_DIVISOR = 4  # Chosen.

REALISED_CUSUM = EXTRAS  # The output has one more column, for shifts.
COLUMNS = REALISED_CUSUM + 1

STATE = layout(
    ("started", INT),  # observations since the scale was found
    ("in_tick_time", INT),  # 1 if exposure is counted in bars
    ("openings", INT),  # learnt from so far
    ("opening_step", INT),  # the value of `started` at which the last opening is measured
    ("still_exposure", FLOAT),  # the exposure before the first move
    ("opening_excess", FLOAT),  # the rise in log-variance at an opening, less its prior
    ("opening_mean", FLOAT),  # the mean of x predicted at the last opening
    ("rise", FLOAT),  # the CUSUM of large returns, in log-variance
    ("fall", FLOAT),  # the same of small ones
    ("realised_rise", FLOAT),  # the CUSUM of large realised variances, in deviations
    ("realised_fall", FLOAT),  # the same of small ones
    ("cusum", FLOAT),  # the larger of those two before any alarm reset them, negative for a fall
    ("last_to_rate", FLOAT),  # the last observation's `to_rate`
    ("level", FLOAT),  # the latest LEVEL, a variance per unit of exposure
    ("level_sd", FLOAT),  # the latest LEVEL_SD
    ("step", FLOAT),  # the latest STEP
    ("scale", FLOAT),  # realised variance over the model's
    ("warm_rate", FLOAT),  # a warm start's variance per second, or 0
    ("warm_returns", FLOAT),  # the returns that it is worth
    ("expected", FLOAT, (HORIZON_COUNT,)),  # mean e^x over each horizon, as a multiple of the level
    ("fading", "<f4", (HORIZON_COUNT, FACTORS)),  # the share of each factor that lasts over each horizon
    ("fading_elapsed", FLOAT),  # the usual seconds a step for which that was computed
    *dynamics.FIELDS,
    *scale.FIELDS,
    *realised.FIELDS,
)


@lean_kernel
def _open(state: Record, bar: Record) -> None:
    """Raises and widens the belief after a closure, by an amount learnt from past openings."""
    share = 1 - math.exp(-((bar.reopened / _FULL_CLOSURE) ** 2))
    state.mean[MEDIUM] += share * (_PRIOR_OPENING + state.opening_excess)
    state.covariance[MEDIUM, MEDIUM] += _OPENING_VARIANCE * share
    if share > _LEAST_OPENING_SHARE:
        state.opening_step = state.started + _OPENING_RETURNS
        state.opening_mean = dynamics.moments(state, BURST)[0]


@lean_kernel
def _learn_opening(state: Record) -> None:
    """Moves the expected rise at an opening towards the one just seen."""
    state.openings += 1
    miss = clamp(dynamics.moments(state, BURST + 1)[0] - state.opening_mean, -_LARGEST_MISS, _LARGEST_MISS)
    state.opening_excess = clamp(
        state.opening_excess + miss / min(state.openings + _PRIOR_OPENINGS, _OPENING_MEMORY),
        -_LARGEST_EXCESS,
        _LARGEST_EXCESS,
    )


@lean_kernel
def _update_cusum(state: Record, square: float, surprise: float) -> None:
    """Widens the belief after a run of observations far from their prediction, whatever was learnt before.

    `square` is the standardised return's, and `surprise` is the realised variance's error in deviations.
    """
    size = math.log(min(square, _LARGEST_SQUARE) + _SQUARE_OFFSET) + _SIZE_OFFSET  # about zero on average
    state.rise = max(state.rise + min(size, _LARGEST_SIZE) - _SURPRISE_ALLOWANCE, 0.0)
    state.fall = max(state.fall - size - _SURPRISE_ALLOWANCE, 0.0)
    if surprise != 0:
        state.realised_rise = max(state.realised_rise + surprise - _REALISED_ALLOWANCE, 0.0)
        state.realised_fall = max(state.realised_fall - surprise - _REALISED_ALLOWANCE, 0.0)
    state.cusum = state.realised_rise if state.realised_rise > state.realised_fall else -state.realised_fall
    if max(state.rise, state.fall) > _SURPRISE_LIMIT or abs(state.cusum) > _REALISED_LIMIT:
        state.rise = state.fall = state.realised_rise = state.realised_fall = 0.0
        if state.covariance[SLOW, SLOW] < _WIDE_ENOUGH:
            state.covariance[SLOW, SLOW] += clamp(
                size * size / _WIDENING_DIVISOR, _LEAST_WIDENING, _MOST_WIDENING
            )


@lean_kernel
def _describe_one_factor(state: Record, bar: Record) -> None:
    """Writes on the bar the one-factor SVL2 with the same step and spread about the slowest factors."""
    sd = dynamics.innovation_sd(state)
    spread = sd * sd / 2
    for k in range(BURST + 1, SLOW):
        spread += state.variances[k]
    bar.mu = 0.0
    for k in range(SLOW, FACTORS):
        bar.mu += state.mean[k]
    bar.phi = math.exp(-sd * sd / (2 * spread))
    bar.sigma, bar.rho, bar.tail_weight = sd, state.rho, scale.tail_weight(state, bar)


@lean_kernel
def _observe(state: Record, bar: Record) -> None:
    """Predicts x, conditions it on the bar's return, and learns from the result."""
    exposure = bar.exposure * bar.season
    state.mean_elapsed += (min(bar.elapsed, dynamics.LONGEST_STEP_SECONDS) - state.mean_elapsed) / min(
        state.started, _ELAPSED_MEMORY
    )
    dynamics.advance(state, bar.elapsed, bar.reopened)
    if bar.reopened > 0:
        _open(state, bar)
    mean, variance = dynamics.moments(state, BURST)
    lowest = math.log(max(_LEAST_SIGNAL * bar.noise / exposure, _LEAST_VARIANCE))
    state.mean[dynamics.LEVEL] += clamp(mean, lowest, _HIGHEST) - mean
    mean = clamp(mean, lowest, _HIGHEST)
    bar.prior_mean, bar.prior_variance = mean, variance
    _describe_one_factor(state, bar)

    unit, burst = exposure * math.exp(mean), math.exp(state.mean[BURST])
    y, noise = bar.move / math.sqrt(unit), bar.noise / unit
    leverage = state.rho * bar.sigma
    moved, spread, _, share = condition(0.0, variance, y, leverage, noise, bar.tail_weight, scale.TAIL_SCALE)
    signal = math.exp(moved) * (1 + share * (scale.TAIL_SCALE - 1))
    shock = clamp(y * math.sqrt(signal) / (signal + noise), -_LARGEST_SHOCK, _LARGEST_SHOCK)
    moved, spread, surprise = realised.condition(
        state, bar, unit * scale.with_tails(state, bar), moved, min(spread, _MOST_GROWTH * variance)
    )
    dynamics.adopt(state, bar, mean + moved, spread, shock, signal / (signal + noise))

    scale.learn_scale(state, bar, unit * math.exp(variance / 2) * scale.with_tails(state, bar))
    scale.learn_tails(state, bar, share)
    # The CUSUM leaves bursts out of the prediction, or a lasting change could pass for one long burst.
    y, noise = y * math.sqrt(burst), noise * burst
    # A zero on a price grid is no surprise, however often it comes.
    _update_cusum(
        state,
        (y * y + min(noise, 1.0) / _NEAR_NOISE_DIVISOR) / (1 + min(noise, _MOST_NOISE))
        + noise / (1 + noise) / _NOISE_SHARE_DIVISOR,
        surprise,
    )
    if state.started == state.opening_step:
        _learn_opening(state)


@lean_kernel
def _summarise(state: Record, bar: Record) -> None:
    """Computes the level, the next step's variance and the expected variance over each horizon."""
    state.scale, scale_variance = scale.correction(state, bar)
    correction = state.scale * scale.with_tails(state, bar)
    burst, kept = state.variances[BURST], state.phi[BURST]
    slow, slow_variance = dynamics.moments(state, BURST + 1)
    state.level = correction * math.exp(slow + (slow_variance + burst) / 2)
    state.level_sd = math.sqrt(slow_variance + scale_variance)
    known = burst - state.covariance[BURST, BURST]
    state.step = state.level * math.exp(kept * (state.mean[BURST] - kept * known / 2))

    if not _STALE_BELOW < state.fading_elapsed / state.mean_elapsed < _STALE_ABOVE:
        state.fading_elapsed = state.mean_elapsed
        for h in range(HORIZON_COUNT):
            for k in range(FACTORS - 1):
                spans = HORIZONS[h] / dynamics.time_constant(state, k)
                state.fading[h, k] = -math.expm1(-spans) / spans
    for h in range(HORIZON_COUNT):
        change = 0.0
        for k in range(FACTORS - 1):
            lasts, known = state.fading[h, k], state.variances[k] - state.covariance[k, k]
            now = 0.0 if k == BURST else 1.0  # The level leaves bursts out.
            change += (lasts - now) * (state.mean[k] - max(known, 0.0) / 2)
        state.expected[h] = math.exp(change)


@lean_kernel
def _begin(state: Record, bar: Record) -> None:
    """Find the scale from the first move, or find it again when the unit of exposure changes."""
    if state.started:
        per_second = dynamics.moments(state, BURST + 1)[0] + math.log(state.last_to_rate)
        dynamics.begin(state, per_second - math.log(bar.to_rate), _FIRST_VARIANCE / 2)
    elif state.warm_rate > 0:
        state.started = int(state.warm_returns)
        spread = 0.0
        for k in range(DAYS):
            spread += dynamics.factor_variance(state, k)
        rate = state.warm_rate * (bar.season_past if bar.in_tick_time else 1.0) / scale.with_tails(state, bar)
        dynamics.begin(state, math.log(rate / bar.to_rate) - spread / 2, _WARM_VARIANCE)
    else:
        square = bar.move * bar.move / (state.still_exposure * bar.season)
        dynamics.begin(state, math.log(max(square, _LEAST_VARIANCE)), _FIRST_VARIANCE)
    state.in_tick_time, state.usual = bar.in_tick_time, 0.0


@lean_kernel
def run(states: Records, bars: Records, out: Table) -> None:
    """Filters each bar, fills its row of `out`, and writes on the bar what the later filters need."""
    for i in range(len(bars)):
        bar, state = bars[i], states[bars[i].instrument]
        state.still_exposure += 0.0 if state.started else bar.exposure
        realised.add_bar(state, bar)
        if bar.exposure > 0 and (state.started or bar.move != 0 or state.warm_rate > 0):
            if not state.started or state.in_tick_time != bar.in_tick_time:
                _begin(state, bar)
            state.started += 1
            state.last_to_rate = bar.to_rate
            bar.started = state.started
            _observe(state, bar)
            _summarise(state, bar)
        if bar.exposure > 0:
            realised.empty(state)
        bar.started = state.started if state.in_tick_time == bar.in_tick_time else 0
        bar.scale = state.scale
        for h in range(HORIZON_COUNT):
            bar.expected[h] = state.expected[h]
        out[i, LEVEL], out[i, LEVEL_SD], out[i, STEP] = state.level, state.level_sd, state.step
        out[i, REALISED_CUSUM] = state.cusum


def has_started(state: Record) -> bool:
    """Whether it has found the scale of the returns."""
    return bool(state["started"])
