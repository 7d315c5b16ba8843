"""The generalised Gaussian filter for SVL2 on ticks: several factors, heavy tails and noise in the price.

    y = √(exposure × season) e^{x/2} ε + N(0, noise),   x = Σ f_k,   corr(ε, Σ η_k) = ρ

The return depends on the factors only through their sum, so the quadrature stays one-dimensional.
"""

import math

from tickvol_kernels.live.factors import dynamics as factors
from tickvol_kernels.live.factors import scale as model
from tickvol_kernels.live.factors.dynamics import BURST, FACTORS
from tickvol_kernels.live.records import (
    HORIZONS,
    LEVEL,
    LEVEL_SD,
    RUNGS,
    STEP,
    Record,
    Records,
    Table,
    clamp,
    floats,
    integers,
    layout,
)
from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.steps.quadrature import condition

_FIRST_DOUBT, _WARM_DOUBT = 2.0, 0.25
_LEAST_SIGNAL = 0.01  # of the noise: below this, returns say nothing of x
_PRIOR_OPENING = 0.6
_OPENING_RETURNS = 20
_SURPRISE_ALLOWANCE, _SURPRISE_LIMIT = 1.2, 12.0
_MEDIUM, _SLOW = 2, 3

STATE = layout(
    *integers("started in_tick_time openings opening_step"),
    *floats("still_exposure opening_excess opening_mean rise fall last_to_rate"),
    *floats("level level_sd step scale"),
    *floats("warm_rate warm_returns"),  # from a warm start: variance per second, and how far to trust it
    ("expected", "<f8", (RUNGS,)),
    ("fading", "<f8", (RUNGS, FACTORS)),  # how much of each factor lasts over each horizon
    ("fading_elapsed", "<f8"),
    *factors.FIELDS,
    *model.FIELDS,
)


@lean_kernel
def _open(state: Record, bar: Record) -> None:
    """After a closure the market is likely wilder than before it, by an amount learnt from past openings."""
    share = 1 - math.exp(-((bar.reopened / 3_600) ** 2))
    state.mean[_MEDIUM] += share * (_PRIOR_OPENING + state.opening_excess)
    state.covariance[_MEDIUM, _MEDIUM] += 0.5 * share
    if share > 0.5:
        state.opening_step = state.started + _OPENING_RETURNS
        state.opening_mean = factors.moments(state, BURST)[0]


@lean_kernel
def _learn_opening(state: Record) -> None:
    state.openings += 1
    miss = clamp(factors.moments(state, BURST + 1)[0] - state.opening_mean, -3.0, 3.0)
    state.opening_excess = clamp(state.opening_excess + miss / min(state.openings + 2, 20), -2.0, 2.0)


@lean_kernel
def _watch(state: Record, square: float) -> None:
    """A run of returns far from their prediction widens the belief, whatever was learnt before."""
    size = math.log(min(square, 1e12) + 0.05) + 0.8  # about zero on average
    state.rise = max(state.rise + min(size, 4.0) - _SURPRISE_ALLOWANCE, 0.0)
    state.fall = max(state.fall - size - _SURPRISE_ALLOWANCE, 0.0)
    if max(state.rise, state.fall) > _SURPRISE_LIMIT:
        state.rise = state.fall = 0.0
        if state.covariance[_SLOW, _SLOW] < 2:
            state.covariance[_SLOW, _SLOW] += clamp(size * size / 16, 0.5, 16.0)


@lean_kernel
def _describe_one_factor(state: Record, bar: Record) -> None:
    """The one-factor SVL2 with the same step and the same spread around the slowest factors."""
    sd = factors.innovation_sd(state)
    spread = sd * sd / 2
    for k in range(BURST + 1, _SLOW):
        spread += factors.factor_variance(state, k)
    bar.mu = state.mean[_SLOW] + state.mean[factors.LEVEL]
    bar.phi = math.exp(-sd * sd / (2 * spread))
    bar.sigma, bar.rho, bar.tail_weight = sd, state.rho, model.tail_weight(state, bar)


@lean_kernel
def _observe(state: Record, bar: Record) -> None:
    exposure = bar.exposure * bar.season
    state.mean_elapsed += (min(bar.elapsed, 3_600.0) - state.mean_elapsed) / min(state.started, 500)
    factors.advance(state, bar.elapsed, bar.reopened)
    if bar.reopened > 0:
        _open(state, bar)
    mean, variance = factors.moments(state, BURST)
    lowest = math.log(max(_LEAST_SIGNAL * bar.noise / exposure, 1e-30))
    state.mean[factors.LEVEL] += clamp(mean, lowest, 10.0) - mean
    mean = clamp(mean, lowest, 10.0)
    bar.prior_mean, bar.prior_variance = mean, variance
    _describe_one_factor(state, bar)

    unit = exposure * math.exp(mean)
    y, noise = bar.move / math.sqrt(unit), bar.noise / unit
    leverage = state.rho * bar.sigma
    moved, spread, _, share = condition(0.0, variance, y, leverage, noise, bar.tail_weight, model.TAIL_SCALE)
    signal = math.exp(moved) * (1 + share * (model.TAIL_SCALE - 1))
    shock = clamp(y * math.sqrt(signal) / (signal + noise), -4.0, 4.0)
    factors.adopt(state, bar, mean + moved, min(spread, 1.2 * variance), shock, signal / (signal + noise))

    model.learn_scale(state, bar, unit * math.exp(variance / 2) * model.with_tails(state, bar))
    model.learn_tails(state, bar, share)
    # A zero on a price grid is no surprise, however often it comes.
    _watch(state, (y * y + min(noise, 1.0) / 2) / (1 + min(noise, 1e6)) + noise / (1 + noise) / 4)
    if state.started == state.opening_step:
        _learn_opening(state)


@lean_kernel
def _summarise(state: Record, bar: Record) -> None:
    state.scale, doubt = model.scale(state, bar)
    correction = state.scale * model.with_tails(state, bar)
    burst, kept = factors.factor_variance(state, BURST), state.phi[BURST]
    slow, slow_variance = factors.moments(state, BURST + 1)
    state.level = correction * math.exp(slow + (slow_variance + burst) / 2)
    state.level_sd = math.sqrt(slow_variance + doubt)
    known = burst - state.covariance[BURST, BURST]
    state.step = state.level * math.exp(kept * (state.mean[BURST] - kept * known / 2))

    if not 0.8 < state.fading_elapsed / state.mean_elapsed < 1.25:
        state.fading_elapsed = state.mean_elapsed
        for rung in range(RUNGS):
            for k in range(FACTORS - 1):
                spans = HORIZONS[rung] / factors.time_constant(state, k)
                state.fading[rung, k] = -math.expm1(-spans) / spans
    for rung in range(RUNGS):
        change = 0.0
        for k in range(FACTORS - 1):
            lasts, known = state.fading[rung, k], factors.factor_variance(state, k) - state.covariance[k, k]
            now = 0.0 if k == BURST else 1.0  # The level leaves bursts out.
            change += (lasts - now) * (state.mean[k] - max(known, 0.0) / 2)
        state.expected[rung] = math.exp(change)


@lean_kernel
def _begin(state: Record, bar: Record) -> None:
    """Find the scale from the first move, or find it again when the unit of exposure changes."""
    if state.started:
        per_second = factors.moments(state, BURST + 1)[0] + math.log(state.last_to_rate)
        factors.begin(state, per_second - math.log(bar.to_rate), _FIRST_DOUBT / 2)
    elif state.warm_rate > 0:
        state.started = int(state.warm_returns)
        spread = 0.0
        for k in range(factors.LEVEL):
            spread += factors.factor_variance(state, k)
        rate = state.warm_rate * (bar.season_past if bar.in_tick_time else 1.0) / model.with_tails(state, bar)
        factors.begin(state, math.log(rate / bar.to_rate) - spread / 2, _WARM_DOUBT)
    else:
        square = bar.move * bar.move / (state.still_exposure * bar.season)
        factors.begin(state, math.log(max(square, 1e-30)), _FIRST_DOUBT)
    state.in_tick_time, state.usual = bar.in_tick_time, 0.0


@lean_kernel
def run(states: Records, bars: Records, out: Table) -> None:
    """Filters each bar, fills its row of `out`, and writes on the bar what the later filters need."""
    for i in range(len(bars)):
        bar, state = bars[i], states[bars[i].instrument]
        state.still_exposure += 0.0 if state.started else bar.exposure
        if bar.exposure > 0 and (state.started or bar.move != 0 or state.warm_rate > 0):
            if not state.started or state.in_tick_time != bar.in_tick_time:
                _begin(state, bar)
            state.started += 1
            state.last_to_rate = bar.to_rate
            bar.started = state.started
            _observe(state, bar)
            _summarise(state, bar)
        bar.started = state.started if state.in_tick_time == bar.in_tick_time else 0
        bar.scale = state.scale
        for rung in range(RUNGS):
            bar.expected[rung] = state.expected[rung]
        out[i, LEVEL], out[i, LEVEL_SD], out[i, STEP] = state.level, state.level_sd, state.step


def has_started(state: Record) -> bool:
    """Whether it has found the scale of the returns."""
    return bool(state["started"])
