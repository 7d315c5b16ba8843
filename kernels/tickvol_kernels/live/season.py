"""The time-of-day pattern: how wild each five minutes usually is, and whether the market is open then.

Its bins are in UTC as it stands today, and move when the market's clocks change.
"""

import math
from typing import Any

import numpy as np

from tickvol_kernels.live.interface import Stage, WarmStart
from tickvol_kernels.live.records import (
    FLOAT,
    HORIZON_COUNT,
    HORIZONS,
    INT,
    SEASON,
    SECOND,
    SECONDS_PER_YEAR,
    Record,
    Records,
    clamp,
    layout,
)
from tickvol_kernels.numerics.jit import lean_kernel

BINS = 288  # Derived: the bins in a day.
_BIN_SECONDS = 300.0  # Chosen.
_BIN_NS = int(_BIN_SECONDS) * SECOND
_DAYS = 20  # Chosen: a bin's memory.
_LEVEL_BINS = 100  # Chosen: the memory of how today compares with the pattern.
_WIDEST_SURPRISE = math.log(6.0)  # Chosen: a day counts for at most six times a bin's usual variance.
_CLOSURE_SECONDS = 3_600.0  # Chosen: a shorter silence says nothing of opening hours.
_STEEPEST_FALL = 0.5  # Chosen, from one bin to the next: news often comes just after a bell.
_LEAST_OPEN = 0.1  # Chosen: a floor on the probability that the market is open.
_PRIOR_TRUST, _PRIOR_TRUST_IF_IT_CLOSES, _PRIOR_TRUST_WEIGHT = 0.25, 0.7, 10.0  # Chosen.
_PACE_POWER = 0.5  # Chosen: variance grows as this power of the pace of trading.
_NEIGHBOURS = 12  # Chosen: the bins on each side that smoothing draws on.
_DAYS_BEHIND_A_START, _TRUST_BEHIND_A_START = 3.0, 200.0  # Chosen: the weight of a warm start.

_DISTANCE_SCALE = 50  # Chosen, in squared bins times days: it halves a neighbour's weight.
_PACE_FALL_POWER = 4  # Chosen: how sharply a neighbour's weight falls with the gap in log-pace.
_PACE_FALL_SCALE = 2  # Chosen: at this value of that power, the weight halves.
_WIDEST_LOG = 5.0  # Chosen: bounds a change in log-variance, and a log-factor.
_RECENT_BINS = 6  # Chosen: the memory of the baseline that changes are measured from.
_LEAST_SIGNAL = 0.3  # Chosen: taking out noise leaves at least this share of the squares.
_LEAST_OF_NOISE = 0.1  # Chosen: it also leaves this share of the noise.
_LEAST_COVER = 0.2  # Chosen: a bin is learnt only if returns cover this share of it.
_HALF_DAY_RETURNS = 8  # Chosen: a bin with this many returns counts as half a day.
_LARGEST_RATIO = 1e3  # Chosen: caps a bin's variance over its usual one.
_LARGEST_LEVEL_RATIO = 10.0  # Chosen: the same, when learning today's level.
_LONGEST_REOPENING = 86_400.0  # Chosen, in seconds of usual variance.
_NEAREST_REOPENING = 3  # Chosen, in bins: a nearer reopening is taken to have happened.
_BINS_BEFORE_REOPENING = 2  # Chosen: where to look for the closure that a reopening ends.
_OFTEN_SHUT = 0.25  # Chosen: the share of days on which it must be closed there.
_LEAST_BINS = 36  # Chosen: a history of fewer bins gives a warm start no pattern.
_LONGEST_SESSION_BINS = 240  # Chosen: a longer history is taken for a market that does not close.

PATTERN = layout(
    ("rate", "<f4", (BINS,)),  # log-variance per second
    ("pace", "<f4", (BINS,)),  # log of distinct timestamps per second
    ("days", "<f4", (BINS,)),  # behind each rate
    ("smooth", "<f4", (BINS,)),  # from earlier days alone; zero where unknown
    ("shut", "<f4", (BINS,)),  # share of days on which the market was closed
    ("bin", INT),  # the present one, counted from 1970
    ("clock_shift", INT),  # the last bar's
    ("closures", INT),  # seen so far
    ("reopening_bin", INT),  # of the day, in which the last closure ended
    ("squares", FLOAT),  # the sum of squared returns in this bin
    ("noise", FLOAT),  # the sum of their noise variances
    ("seconds", FLOAT),  # that they cover
    ("observations", FLOAT),  # how many they are
    ("stamps", FLOAT),  # distinct timestamps in this bin
    ("open_seconds", FLOAT),  # in this bin
    ("offset", FLOAT),  # today's log-variance, less the pattern's
    ("mean_rate", FLOAT),  # the pattern's log-variance per second at a factor of one
    ("reopening_seconds", FLOAT),  # the variance across a closure, in usual seconds
    ("recent_guess", FLOAT),  # the recent mean of predicted log-rates
    ("recent_rate", FLOAT),  # the same of actual ones
    ("trust_sum", FLOAT),  # the fading sum of predicted times actual changes
    ("trust_weight", FLOAT),  # the fading sum of squared predicted changes
    ("factor", FLOAT),  # the present multiple of variance
    ("pooled_seconds", FLOAT),  # open since the last observation
    ("pooled_factor", FLOAT),  # the factor's integral over them, in seconds
    ("spans", FLOAT, (HORIZON_COUNT, 2)),  # the integral up to each horizon's last bin, and the factor there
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
            weight = state.days[other] / (
                (1 + distance * distance * (days + 1) / _DISTANCE_SCALE)
                * (1 + busier**_PACE_FALL_POWER / _PACE_FALL_SCALE)
            )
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
    """Updates the regression of actual on predicted changes in the log-rate."""
    if state.recent_guess == 0:
        state.recent_guess, state.recent_rate = guess, seen
    predicted, actual = guess - state.recent_guess, clamp(seen - state.recent_rate, -_WIDEST_LOG, _WIDEST_LOG)
    state.trust_sum += weight * predicted * actual - state.trust_sum / (_DAYS * BINS)
    state.trust_weight += weight * predicted * predicted - state.trust_weight / (_DAYS * BINS)
    state.recent_guess += weight * predicted / _RECENT_BINS
    state.recent_rate += weight * actual / _RECENT_BINS


@lean_kernel
def _learn_bin(state: Record) -> None:
    """Adds the finished bin's variance and pace to the pattern."""
    squares = max(state.squares - state.noise, _LEAST_SIGNAL * state.squares, _LEAST_OF_NOISE * state.noise)
    if squares <= 0 or state.seconds < _LEAST_COVER * _BIN_SECONDS:
        return
    index = state.bin % BINS
    seen = math.log(squares / state.seconds)
    days, weight = state.days[index], state.observations / (state.observations + _HALF_DAY_RETURNS)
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
        state.rate[index] += math.log(1 + (min(ratio, _LARGEST_RATIO) - 1) * weight / (days + weight))
        state.offset += weight * (min(ratio, _LARGEST_LEVEL_RATIO) - 1) / _LEVEL_BINS
    state.days[index] = min(days + weight, _DAYS)
    state.shut[index] -= state.shut[index] / (state.days[index] + 1)


@lean_kernel
def _learn_closure(state: Record, bar: Record) -> None:
    """Learns which bins were closed, and how far the price moved across them.

    Whole days are left out, so that a weekend does not blur the daily hours.
    """
    last = bar.last_trade_ns // _BIN_NS
    state.closures += 1
    weight = 1 / min(state.closures + 1, _DAYS)
    for absolute in range(last - int(bar.closed_seconds / _BIN_SECONDS) % BINS + 1, last):
        index = absolute % BINS
        state.shut[index] += (1 - state.shut[index]) * min(weight, 1 / (state.days[index] + 1))
    if state.mean_rate != 0:
        seconds = min(bar.closed_return**2 / math.exp(state.mean_rate + state.offset), _LONGEST_REOPENING)
        state.reopening_seconds += (seconds - state.reopening_seconds) * weight
        state.reopening_bin = last % BINS


@lean_kernel
def _look_ahead(state: Record) -> None:
    """Computes the present factor, and its integral over each horizon.

    Factors average one over the open day. A bin with no history keeps the factor before it.
    """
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
    total, factor, h = 0.0, state.factor if state.factor > 0 else 1.0, 0
    for step in range(BINS + 1):
        index = (state.bin + step) % BINS
        if state.smooth[index] != 0:
            factor = max(
                math.exp(clamp(slope * state.smooth[index] - centre, -_WIDEST_LOG, _WIDEST_LOG)),
                _STEEPEST_FALL * factor,
            )
        weight = factor * clamp((1 - state.shut[index]) / open_now, _LEAST_OPEN, 1.0)
        if step == 0:
            state.factor = weight = factor
        elif (
            step > _NEAREST_REOPENING
            and index == state.reopening_bin
            and state.shut[(index - _BINS_BEFORE_REOPENING) % BINS] > _OFTEN_SHUT
        ):
            total += state.reopening_seconds
        while h < HORIZON_COUNT and HORIZONS[h] <= step * _BIN_SECONDS:
            state.spans[h, 0], state.spans[h, 1] = total, weight
            h += 1
        total += weight * _BIN_SECONDS


@lean_kernel
def _turn_to(state: Record, new_bin: int) -> None:
    """Finishes the present bin and begins another."""
    _learn_bin(state)
    state.squares = state.noise = state.seconds = state.observations = state.stamps = state.open_seconds = 0.0
    # Smoothing trails the present, so that today's level cannot pass for the pattern.
    for absolute in range(max(state.bin, new_bin - BINS), new_bin):
        index = (absolute - _NEIGHBOURS) % BINS
        state.smooth[index] = _smooth(state, index)
    state.bin = new_bin
    _look_ahead(state)


@lean_kernel
def _move_bins(state: Record, later: int) -> None:
    """Moves the pattern so many bins later in the UTC day."""
    for values in (state.rate, state.pace, state.days, state.smooth, state.shut):
        for _ in range(abs(later)):
            carried = values[BINS - 1 if later > 0 else 0]
            for step in range(BINS):
                index = step if later > 0 else BINS - 1 - step
                values[index], carried = carried, values[index]
    state.reopening_bin = (state.reopening_bin + later) % BINS


@lean_kernel
def _follow_clocks(state: Record, bar: Record) -> None:
    """Finishes the present bin by the old clock, and moves the pattern to the new."""
    _turn_to(state, (bar.end_ns - 1) // _BIN_NS)
    _move_bins(state, state.clock_shift - bar.clock_shift)
    state.clock_shift = bar.clock_shift
    _look_ahead(state)


@lean_kernel
def _mark(state: Record, bar: Record) -> None:
    """Adds a bar to its bin, and writes the season's fields on it."""
    if bar.clock_shift != state.clock_shift:
        _follow_clocks(state, bar)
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
    for h in range(HORIZON_COUNT):
        beyond = into + HORIZONS[h] - max(HORIZONS[h], _BIN_SECONDS)
        whole = state.spans[h, 0] - into * state.factor + beyond * state.spans[h, 1]
        bar.ahead[h] = whole if beyond >= 0 else HORIZONS[h] * state.factor


@lean_kernel
def mark_season(states: Records, bars: Records) -> None:
    """Learns each instrument's pattern from its bars, and writes the factors on them."""
    for i in range(len(bars)):
        bar = bars[i]
        if bar.without & SEASON:
            bar.season = bar.season_past = bar.season_now = 1.0
            for h in range(HORIZON_COUNT):
                bar.ahead[h] = HORIZONS[h]
        else:
            _mark(states[bar.instrument], bar)


def _parameters(state: Record, seconds_per_year: int) -> dict[str, float]:
    return {"season_factor": math.sqrt(state["factor"] or 1.0)}


def _calibration(state: Record) -> dict[str, Any]:
    """Gives each bin's multiple of volatility and its share of closed days, for a warm start."""
    rates = np.array([_smooth(state, index) for index in range(BINS)])
    if np.count_nonzero(known := rates != 0) < _LEAST_BINS:
        return {}
    slope = trust(state)
    if not state["trust_weight"] > 0 and np.count_nonzero(known) < _LONGEST_SESSION_BINS:
        slope = _PRIOR_TRUST_IF_IT_CLOSES  # It is one session, and the closure has yet to be seen.
    logs = np.where(known, slope * (rates - rates[known].max()), -np.inf)
    season = {"season": np.sqrt(np.exp(logs) / np.exp(logs[known]).mean())}
    knows_hours = state["closures"] or state["trust_weight"] > 0
    return season | ({"closed": np.round(np.clip(state["shut"], 0, 1), 2)} if knows_hours else {})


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
