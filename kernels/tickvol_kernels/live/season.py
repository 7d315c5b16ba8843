"""The time-of-day pattern: how wild each five minutes usually is, and whether the market is open then."""

import math
from typing import Any

import numpy as np

from tickvol_kernels.live.interface import Stage, WarmStart
from tickvol_kernels.live.records import (
    HORIZONS,
    RUNGS,
    SEASON,
    SECOND,
    SECONDS_PER_YEAR,
    Record,
    Records,
    clamp,
    floats,
    integers,
    layout,
)
from tickvol_kernels.numerics.jit import lean_kernel

BINS = 288
_BIN_SECONDS = 300.0
_BIN_NS = 300 * SECOND
_DAYS = 20  # of memory
_LEVEL_BINS = 100  # of memory, for how today compares with the pattern
_WIDEST_SURPRISE = math.log(6.0)
_CLOSURE_SECONDS = 3_600.0  # A shorter silence says nothing of opening hours.
_STEEPEST_FALL = 0.5  # from one bin to the next: news often comes just after a bell
_LEAST_OPEN = 0.1
_PRIOR_TRUST, _PRIOR_TRUST_IF_IT_CLOSES, _PRIOR_TRUST_WEIGHT = 0.25, 0.7, 10.0
_PACE_POWER = 0.5  # Variance grows with the pace of trading.
_NEIGHBOURS = 12
_DAYS_BEHIND_A_START, _TRUST_BEHIND_A_START = 3.0, 200.0

PATTERN = layout(
    ("rate", "<f4", (BINS,)),  # log-variance per second
    ("pace", "<f4", (BINS,)),  # log of distinct timestamps per second
    ("days", "<f4", (BINS,)),  # behind each rate
    ("smooth", "<f4", (BINS,)),  # from earlier days alone; zero where unknown
    ("shut", "<f4", (BINS,)),  # share of days on which the market was closed
    *integers("bin closures reopening_bin"),
    *floats("squares noise seconds observations stamps open_seconds"),  # so far in this bin
    *floats("offset mean_rate reopening_seconds"),
    *floats("recent_guess recent_rate trust_sum trust_weight"),
    *floats("factor pooled_seconds pooled_factor"),
    ("spans", "<f8", (RUNGS, 2)),  # the integral up to each horizon's last bin, and the factor there
)


@lean_kernel
def _smooth(state: Record, index: int) -> float:
    """A bin's rate, drawn towards those of its neighbours that are as busy, so that a bell stays sharp."""
    total = mass = 0.0
    days = state.days[index]
    if days == 0:
        return 0.0
    for distance in range(-_NEIGHBOURS, _NEIGHBOURS + 1):
        other = (index + distance) % BINS
        if state.days[other] > 0:
            busier = state.pace[index] - state.pace[other]
            weight = state.days[other] / ((1 + distance * distance * (days + 1) / 50) * (1 + busier**4 / 2))
            total += weight * math.exp(state.rate[other] - state.rate[index] + _PACE_POWER * busier)
            mass += weight
    own = days / (days + _DAYS)
    return state.rate[index] + math.log(own + (1 - own) * total / mass)


@lean_kernel
def trust(state: Record) -> float:
    """The slope of actual on predicted changes in the rate: zero for a market with no pattern."""
    prior = (_PRIOR_TRUST_IF_IT_CLOSES if state.closures else _PRIOR_TRUST) * _PRIOR_TRUST_WEIGHT
    return clamp((state.trust_sum + prior) / (state.trust_weight + _PRIOR_TRUST_WEIGHT), 0.0, 1.0)


@lean_kernel
def _learn_trust(state: Record, guess: float, seen: float, weight: float) -> None:
    if state.recent_guess == 0:
        state.recent_guess, state.recent_rate = guess, seen
    predicted, actual = guess - state.recent_guess, clamp(seen - state.recent_rate, -5.0, 5.0)
    state.trust_sum += weight * predicted * actual - state.trust_sum / (_DAYS * BINS)
    state.trust_weight += weight * predicted * predicted - state.trust_weight / (_DAYS * BINS)
    state.recent_guess += weight * predicted / 6
    state.recent_rate += weight * actual / 6


@lean_kernel
def _learn_bin(state: Record) -> None:
    squares = max(state.squares - state.noise, 0.3 * state.squares, 0.1 * state.noise)
    if squares <= 0 or state.seconds < 0.2 * _BIN_SECONDS:
        return
    index = state.bin % BINS
    seen = math.log(squares / state.seconds)
    days, weight = state.days[index], state.observations / (state.observations + 8)
    pace = math.log(max(state.stamps, 1.0) / max(state.open_seconds, 1.0))
    state.pace[index] += (pace - state.pace[index]) * weight / (days + weight)
    if days == 0:
        state.rate[index] = seen - state.offset
    else:
        rate = state.rate[index]
        guess = state.smooth[index] if state.smooth[index] != 0 else rate
        _learn_trust(state, guess, seen, weight * min(weight, days))
        # A mean of variances, not of their logarithms: a release on one day in five is worth expecting.
        ratio = math.exp(min(seen - state.offset, max(rate, guess) + _WIDEST_SURPRISE) - rate)
        state.rate[index] += math.log(1 + (min(ratio, 1e3) - 1) * weight / (days + weight))
        state.offset += weight * (min(ratio, 10.0) - 1) / _LEVEL_BINS
    state.days[index] = min(days + weight, _DAYS)
    state.shut[index] -= state.shut[index] / (state.days[index] + 1)


@lean_kernel
def _learn_closure(state: Record, bar: Record) -> None:
    """Whole days are left out, so that a weekend does not blur the daily hours."""
    last = bar.last_trade_ns // _BIN_NS
    state.closures += 1
    weight = 1 / min(state.closures + 1, _DAYS)
    for absolute in range(last - int(bar.closed_seconds / _BIN_SECONDS) % BINS + 1, last):
        index = absolute % BINS
        state.shut[index] += (1 - state.shut[index]) * min(weight, 1 / (state.days[index] + 1))
    if state.mean_rate != 0:
        seconds = min(bar.closed_return**2 / math.exp(state.mean_rate + state.offset), 86_400.0)
        state.reopening_seconds += (seconds - state.reopening_seconds) * weight
        state.reopening_bin = last % BINS


@lean_kernel
def _look_ahead(state: Record) -> None:
    """Factors average one over the open day. A bin with no history keeps the factor before it."""
    slope, first, total, plain, mass = trust(state), 0.0, 0.0, 0.0, 0.0
    for index in range(BINS):
        if state.smooth[index] != 0:
            first = first if mass > 0 else state.smooth[index]
            total += state.days[index] * math.exp(slope * (state.smooth[index] - first))
            plain += state.days[index] * state.smooth[index]
            mass += state.days[index]
    centre = slope * first + math.log(total / mass) if mass > 0 else 0.0
    state.mean_rate = centre + (1 - slope) * plain / mass if mass > 0 else 0.0

    open_now = max(1 - state.shut[state.bin % BINS], _LEAST_OPEN)
    total, factor, rung = 0.0, state.factor if state.factor > 0 else 1.0, 0
    for step in range(BINS + 1):
        index = (state.bin + step) % BINS
        if state.smooth[index] != 0:
            factor = max(
                math.exp(clamp(slope * state.smooth[index] - centre, -5.0, 5.0)), _STEEPEST_FALL * factor
            )
        weight = factor * clamp((1 - state.shut[index]) / open_now, _LEAST_OPEN, 1.0)
        if step == 0:
            state.factor = weight = factor
        elif step > 3 and index == state.reopening_bin and state.shut[(index - 2) % BINS] > 0.25:
            total += state.reopening_seconds
        while rung < RUNGS and HORIZONS[rung] <= step * _BIN_SECONDS:
            state.spans[rung, 0], state.spans[rung, 1] = total, weight
            rung += 1
        total += weight * _BIN_SECONDS


@lean_kernel
def _turn_to(state: Record, new_bin: int) -> None:
    _learn_bin(state)
    state.squares = state.noise = state.seconds = state.observations = state.stamps = state.open_seconds = 0.0
    # Smoothing trails the present, so that today's level cannot pass for the pattern.
    for absolute in range(max(state.bin, new_bin - BINS), new_bin):
        index = (absolute - _NEIGHBOURS) % BINS
        state.smooth[index] = _smooth(state, index)
    state.bin = new_bin
    _look_ahead(state)


@lean_kernel
def _mark(state: Record, bar: Record) -> None:
    if bar.closed_seconds > _CLOSURE_SECONDS:
        _learn_closure(state, bar)
    if (bar.end_ns - 1) // _BIN_NS > state.bin or bar.end_ns // _BIN_NS < state.bin or state.factor == 0:
        _turn_to(state, (bar.end_ns - 1) // _BIN_NS)
    state.pooled_seconds += bar.seconds
    state.pooled_factor += bar.seconds * state.factor
    state.stamps += bar.stamps
    state.open_seconds += bar.seconds
    bar.season_past = state.factor
    if bar.exposure > 0:
        state.squares += bar.move * bar.move
        state.noise += bar.noise
        state.seconds += state.pooled_seconds
        state.observations += 1
        bar.season = (
            1.0
            if bar.in_tick_time
            else state.pooled_factor / state.pooled_seconds
            if state.pooled_seconds > 0
            else state.factor
        )
        state.pooled_seconds = state.pooled_factor = 0.0
    if bar.end_ns // _BIN_NS > state.bin:
        _turn_to(state, bar.end_ns // _BIN_NS)

    bar.season_now = state.factor
    into = bar.end_ns % _BIN_NS / SECOND
    for rung in range(RUNGS):
        beyond = into + HORIZONS[rung] - max(HORIZONS[rung], _BIN_SECONDS)
        whole = state.spans[rung, 0] - into * state.factor + beyond * state.spans[rung, 1]
        bar.ahead[rung] = whole if beyond >= 0 else HORIZONS[rung] * state.factor


@lean_kernel
def mark_season(states: Records, bars: Records) -> None:
    for i in range(len(bars)):
        bar = bars[i]
        if bar.without & SEASON:
            bar.season = bar.season_past = bar.season_now = 1.0
            for rung in range(RUNGS):
                bar.ahead[rung] = HORIZONS[rung]
        else:
            _mark(states[bar.instrument], bar)


def _parameters(state: Record, seconds_per_year: int) -> dict[str, float]:
    return {"season_factor": math.sqrt(state["factor"] or 1.0)}


def _calibration(state: Record) -> dict[str, Any]:
    if not state["trust_weight"] > 0:  # No time of day has been seen twice.
        return {}
    known = state["smooth"] != 0
    logs = np.where(known, trust(state) * (state["smooth"] - state["smooth"][known].max()), -np.inf)
    return {
        "season": np.sqrt(np.exp(logs) / np.exp(logs[known]).mean()),
        "closed": np.round(np.clip(state["shut"], 0, 1), 2),
    }


def _start_warm(state: Record, start: WarmStart) -> None:
    if start["season"] is not None:
        known = np.greater(start["season"], 0)
        rate = start["vol"] ** 2 / SECONDS_PER_YEAR
        logs = math.log(rate) + 2 * np.log(np.where(known, start["season"], 1.0))
        state["rate"] = state["smooth"] = np.where(known, logs, 0.0)
        state["days"] = known * _DAYS_BEHIND_A_START
        state["trust_sum"] = state["trust_weight"] = _TRUST_BEHIND_A_START
    if start["closed"] is not None:
        state["shut"] = start["closed"]


STAGE = Stage(state=PATTERN, start_warm=_start_warm, calibration=_calibration, parameters=_parameters)
