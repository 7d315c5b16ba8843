"""The forecast layer: for each bar, the headline level and a forecast for each of a ladder of horizons."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.live.forecast import blend, measures, scorecard
from tickvol_kernels.live.forecast.blend import OVERLAP
from tickvol_kernels.live.forecast.horizons import INNER, OUTER, VARIANCE, Floats
from tickvol_kernels.live.forecast.measures import GAUSSIAN, PARTICLE
from tickvol_kernels.live.interface import Stage, WarmStart
from tickvol_kernels.live.records import (
    HORIZONS,
    LEARNING,
    LEVEL,
    LEVEL_SD,
    MEDIAN,
    NOISE,
    RUNGS,
    SECOND,
    STEP,
    Record,
    Records,
    clamp,
    floats,
    integers,
    layout,
)
from tickvol_kernels.numerics.jit import lean_kernel

_LARGEST_SIGMAS = 12.0  # A jump enters the realised measures as no more than this.
_MINUTE_RUNG, _FIRST_RUNG_ACROSS_CLOSURES = 3, 7
_MEDIAN_TRADES = 11.0  # from simulation: the median of five keeps half of a noise worth this many trades
_GAIN_BEYOND_MEDIANS = 0.35  # Below this gain, bounce is too large for a median to remove.
_BAND = 1.55  # deviations for 90%. The priors lean wide, so a normal's 1.645 covers too much in simulation.
_WIDEST_SD = 3.0  # of the log-variance
_FALSE_START_AGES, _FALSE_START_RATIO = (300.0, 600.0, 1_200.0, 2_400.0), 12.0
_WARM_BARS, _WARM_RETURNS, _WARM_SECONDS, _WARM_BARS_IF_BRIEF = 20, 5, 60.0, 500

RUNG = layout(*measures.FIELDS, *blend.FIELDS, *scorecard.FIELDS)
STATE = layout(
    *integers("warm bars end_ns last_trade_ns"),
    *floats("open_seconds progress last_path last_median last_rate unmeasured unmeasured_median"),
    ("ladder", "<f8", (3, RUNGS)),  # the latest
    ("horizons", RUNG, (RUNGS,)),
)
# The per-second figures are NaN until the price has moved.
RESULT = layout(
    *integers("instrument seq ts_ns last_trade_ns"),
    *floats("price log_return progress seconds"),
    *floats("rate rate_lo rate_hi"),  # variance per second
    *floats("level_unit step_unit"),  # turn a filter's output into a rate, and into the next step's variance
    ("withheld", "<i8"),  # 1 if the figures were not finite
)


@lean_kernel
def _path(bar: Record, rung: int) -> float:
    """Over seconds, a median would smooth away real movement. Over minutes, it removes only noise."""
    return bar.median if rung >= _MINUTE_RUNG else bar.path


@lean_kernel
def _square_since(outlook: Record, bar: Record, rung: int, from_ns: int, from_path: float) -> float:
    """The squared return over the horizon from `from_ns`, which this bar completes; NaN if unknown."""
    horizon = HORIZONS[rung]
    if bar.closed_seconds > 0 and rung < _FIRST_RUNG_ACROSS_CLOSURES:
        return math.nan
    if bar.start_ns >= from_ns + int(horizon * SECOND):
        return ((outlook.last_median if rung >= _MINUTE_RUNG else outlook.last_path) - from_path) ** 2
    return (_path(bar, rung) - from_path) ** 2 * horizon * SECOND / (bar.end_ns - from_ns)


@lean_kernel
def _learn(outlook: Record, state: Record, rung: int, bar: Record, named: bool) -> None:
    horizon_ns = int(HORIZONS[rung] * SECOND)
    share = clamp(bar.next_seconds / HORIZONS[rung], 1 / OVERLAP, 1.0)
    while state.pending and state.made_ns[state.first_pending] + horizon_ns <= bar.end_ns:
        slot = state.first_pending
        state.first_pending, state.pending = (slot + 1) % OVERLAP, state.pending - 1
        square = _square_since(outlook, bar, rung, state.made_ns[slot], state.made_path[slot])
        if square >= 0 and not bar.without & LEARNING:
            blend.learn_quantiles(state, square / state.made_variance[slot], share)
            if not named:
                blend.learn_weights(state, slot, square / state.made_variance[slot], share)
    if 0 < state.mark_ns <= bar.end_ns - horizon_ns:
        square = _square_since(outlook, bar, rung, state.mark_ns, state.mark_path)
        if square >= 0:
            scorecard.settle(state, square, max((bar.start_ns - state.mark_ns) // horizon_ns - 1, 0))
        state.mark_ns = 0


@lean_kernel
def _bounce(state: Record, rung: int, bar: Record, rate: float) -> float:
    """What is left of it in a rung's returns. A median drops bounce unless it dwarfs a trade's move."""
    if rung < _MINUTE_RUNG or bar.without & NOISE or state.pace[1] == 0:
        return 0.0
    dropped = 0.0 if bar.without & MEDIAN else _MEDIAN_TRADES * rate * bar.season_now / state.pace[1]
    return bar.bounce * bar.bounce / (bar.bounce + dropped + 1e-300)


@lean_kernel
def _climb(
    outlook: Record, rungs: Records, bar: Record, gaussian: float, particle: float, named: float
) -> None:
    """Forecast each horizon. One shorter than a bar cannot be checked, so it takes the next one's rate."""
    first = 0
    while first < RUNGS - 1 and HORIZONS[first] < 0.75 * bar.next_seconds:
        first += 1
    ladder, floor = outlook.ladder, 1e-300
    for rung in range(first, RUNGS):
        state = rungs[rung]
        bounce = _bounce(state, rung, bar, gaussian)
        signal, noise = gaussian * bar.ahead[rung], bar.noise + bounce
        measures.gather(state, rung, bar, gaussian, particle, noise)
        observed = blend.combine(state)  # It learns from returns that have bounce in them.
        variance = observed * (signal + bar.noise) / (signal + noise)
        if named > 0:
            variance = named * bar.ahead[rung]
            observed = variance + noise
        ladder[VARIANCE, rung] = floor = max(variance, floor)
        ladder[INNER, rung], ladder[OUTER, rung] = state.inner, state.outer
        if outlook.progress >= 1:
            blend.remember(
                state, bar.end_ns, int(HORIZONS[rung] * SECOND / OVERLAP), _path(bar, rung), observed
            )
            if state.mark_ns == 0:
                scorecard.mark(state, bar.end_ns, _path(bar, rung), floor, bounce)
    for rung in range(first):
        ladder[VARIANCE, rung] = ladder[VARIANCE, first] * bar.ahead[rung] / bar.ahead[first]
        ladder[INNER, rung], ladder[OUTER, rung] = ladder[INNER, first], ladder[OUTER, first]


@lean_kernel
def _drop_false_start(outlook: Record, rungs: Records, seconds: float) -> None:
    """Forget a young instrument's realised variances if they dwarf its level now.

    Until the screen knows the usual move, it lets bad prices through. The filters soon recover from them,
    but a mean over the instrument's whole life would not for days.
    """
    for age in _FALSE_START_AGES:
        if outlook.open_seconds < age <= outlook.open_seconds + seconds and (
            measures.long_run_rate(rungs[_MINUTE_RUNG]) > _FALSE_START_RATIO * outlook.last_rate > 0
        ):
            for rung in range(RUNGS):
                measures.forget(rungs[rung])
                blend.forget(rungs[rung])


@lean_kernel
def _take_in(outlook: Record, rungs: Records, bar: Record, named: bool) -> None:
    if outlook.bars == 0:
        for rung in range(RUNGS):
            blend.begin(rungs[rung])
    if bar.end_ns < outlook.end_ns:  # A leap in time was taken back, and these returns will never be known.
        for rung in range(RUNGS):
            rungs[rung].pending = rungs[rung].mark_ns = 0
            for slot in range(OVERLAP):
                rungs[rung].made_ns[slot] = 0
    outlook.bars += 1
    _drop_false_start(outlook, rungs, bar.seconds)
    outlook.open_seconds += bar.seconds
    long_enough = max(outlook.open_seconds / _WARM_SECONDS, outlook.bars / _WARM_BARS_IF_BRIEF)
    warmth = min(outlook.bars / _WARM_BARS, bar.started / _WARM_RETURNS, long_enough, 1.0)
    outlook.progress = 1.0 if outlook.warm and bar.started else max(outlook.progress, warmth)

    outlook.unmeasured += bar.change
    outlook.unmeasured_median += bar.median_change
    if bar.seconds > 0:
        usual = max(outlook.last_rate, measures.long_run_rate(rungs[_MINUTE_RUNG]))
        limit = _LARGEST_SIGMAS * math.sqrt(usual * max(bar.seconds, 1.0) * bar.season_past + bar.noise)
        limit = limit if usual > 0 else math.inf
        fine, coarse = (
            clamp(outlook.unmeasured, -limit, limit),
            clamp(outlook.unmeasured_median, -limit, limit),
        )
        for rung in range(RUNGS):
            slow = coarse if rung >= _MINUTE_RUNG else fine
            measures.measure(
                rungs[rung],
                rung,
                bar,
                fine if bar.gain < _GAIN_BEYOND_MEDIANS else slow,
                slow,
                outlook.open_seconds,
            )
        outlook.unmeasured = outlook.unmeasured_median = 0.0
    for rung in range(RUNGS):
        _learn(outlook, rungs[rung], rung, bar, named)
    outlook.last_path, outlook.last_median = bar.path, bar.median
    outlook.end_ns, outlook.last_trade_ns = bar.end_ns, bar.last_trade_ns


@lean_kernel
def _median(level: float, sd: float) -> float:
    return level * math.exp(-(min(sd, _WIDEST_SD) ** 2) / 2)


@lean_kernel
def describe_filter(
    table: Floats, extras: NDArray[np.int64], results: Records, years: Floats, out: Floats
) -> bool:
    """A filter's volatility, next variance and chosen extras for each bar. True if all are finite."""
    total = 0.0
    for i in range(len(table)):
        square = _median(table[i, LEVEL], table[i, LEVEL_SD]) * results[i].level_unit * years[i]
        known = results[i].rate > 0 and square > 0
        out[i, 0], out[i, 1] = math.sqrt(square), table[i, STEP] * results[i].step_unit
        for column in range(len(extras)):
            out[i, 2 + column] = table[i, extras[column]]
        for column in range(out.shape[1]):
            out[i, column] = out[i, column] if known else math.nan
            total += out[i, column]
    return math.isfinite(total)


@lean_kernel
def forecast_bars(
    outlooks: Records,
    bars: Records,
    gaussian: Floats,
    particle: Floats,
    named: Floats,
    results: Records,
    ladders: NDArray[np.float64],
) -> int:
    """The filters' outputs have a row a bar. Where `named` has a positive level, it is the headline alone.

    Returns how many results had to be withheld because their numbers were not finite.
    """
    withheld = 0
    for i in range(len(bars)):
        bar, result = bars[i], results[i]
        outlook = outlooks[bar.instrument]
        states = outlook.horizons
        _take_in(outlook, states, bar, named[i, LEVEL] > 0)
        result.instrument, result.ts_ns, result.last_trade_ns = bar.instrument, bar.end_ns, bar.last_trade_ns
        result.price, result.log_return = bar.price, bar.log_return
        result.progress, result.seconds = outlook.progress, bar.next_seconds
        result.level_unit = bar.to_rate * (1.0 if bar.in_tick_time else bar.season_now)
        result.step_unit = result.level_unit * bar.next_seconds
        result.rate = result.rate_lo = result.rate_hi = math.nan
        result.withheld = 0
        if bar.started:
            unit = result.level_unit / bar.season_now
            other = particle if particle[i, LEVEL] > 0 else gaussian
            level, other_level = gaussian[i, LEVEL], other[i, LEVEL]
            _climb(outlook, states, bar, level * unit, other_level * unit, named[i, STEP] * unit)
            outlook.last_rate = gaussian[i, STEP] * unit

            weights = states[_MINUTE_RUNG].weights
            share = weights[PARTICLE] / (weights[PARTICLE] + weights[GAUSSIAN])
            level += share * (other_level - level)
            sd = gaussian[i, LEVEL_SD] + share * (other[i, LEVEL_SD] - gaussian[i, LEVEL_SD])
            if named[i, LEVEL] > 0:
                level, sd = named[i, LEVEL], named[i, LEVEL_SD]
            sd = min(sd, _WIDEST_SD)
            result.rate = _median(level, sd) * result.level_unit
            result.rate_lo = result.rate * math.exp(-_BAND * sd)
            result.rate_hi = result.rate * math.exp(_BAND * sd)
            if not (result.rate_lo > 0 and result.rate_hi + outlook.ladder[VARIANCE, RUNGS - 1] < 1e100):
                result.rate = result.rate_lo = result.rate_hi = math.nan
                result.withheld = 1
                withheld += 1
        for row in range(3):
            for rung in range(RUNGS):
                ladders[i, row, rung] = outlook.ladder[row, rung] if result.rate > 0 else math.nan
    return withheld


class Latest(NamedTuple):
    """An instrument's forecasts as of its last bar."""

    end_ns: int
    last_trade_ns: int
    progress: float
    ladder: Floats


def latest(state: Record) -> Latest | None:
    """None before the first bar."""
    if not state["bars"]:
        return None
    return Latest(
        int(state["end_ns"]), int(state["last_trade_ns"]), float(state["progress"]), state["ladder"]
    )


def scores(state: Record) -> list[tuple[float, int, float, float, float]]:
    """For each horizon that has been scored: its seconds, forecasts, loss and shares outside both bands."""
    columns = (
        state["horizons"][name].tolist() for name in ("scored", "loss", "outside_inner", "outside_outer")
    )
    return [row for row in zip(HORIZONS, *columns, strict=True) if row[1]]


def is_warm(state: Record) -> bool:
    return bool(state["progress"] >= 1)


def _start_warm(state: Record, start: WarmStart) -> None:
    state["warm"] = 1


STAGE = Stage(state=STATE, start_warm=_start_warm)
