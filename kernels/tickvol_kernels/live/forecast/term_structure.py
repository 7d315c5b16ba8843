"""Learns from each bar, and forecasts every horizon.

`forecast` is the stage's record, `state` is one horizon's, and `h` indexes HORIZONS.
"""

import math

from tickvol_kernels.live.forecast import blend, grid, measures, scorecard
from tickvol_kernels.live.forecast.blend import OVERLAP
from tickvol_kernels.live.forecast.horizons import INNER, OUTER, VARIANCE, Floats
from tickvol_kernels.live.records import (
    HORIZON_COUNT,
    HORIZONS,
    LEARNING,
    MEDIAN,
    NOISE,
    SECOND,
    Record,
    Records,
    clamp,
)
from tickvol_kernels.numerics.jit import lean_kernel

_LARGEST_SIGMAS = 12.0  # Chosen: a jump enters the realised measures as no more than this.
MINUTE, _FIRST_ACROSS_CLOSURES = HORIZONS.index(60.0), HORIZONS.index(14_400.0)  # Chosen.
_FIRST_WITH_MEDIANS = HORIZONS.index(15.0)  # Tuned: from here, realised variances use the median price.
_MEDIAN_TRADES = 11.0  # Tuned in simulation: a median of five keeps half of a noise worth this many trades.
_GAIN_BEYOND_MEDIANS = 0.35  # Chosen: below this gain, bounce is too large for a median to remove.
_FALSE_START_AGES, _FALSE_START_RATIO = (300.0, 600.0, 1_200.0, 2_400.0), 12.0  # Chosen; ages in seconds.
_WARM_BARS, _WARM_RETURNS, _WARM_SECONDS, _WARM_BARS_IF_BRIEF = 20, 5, 60.0, 500  # Chosen.
_LASTING_NOISE = 0.4  # Tuned on seven real markets: the share of noise in a return shorter than a bar.
_TRADES_A_BAR = 4.0  # Chosen: about what the clock `auto` aims at.
_TINY = 1e-300  # Derived: near the end of the range of floats.
_SHORTEST_BARS = 0.75  # Chosen: a horizon shorter than this many bars is not learnt.


@lean_kernel
def _path(bar: Record, h: int) -> float:
    """Gives the log-price whose returns `HORIZONS[h]` forecasts.

    Over seconds, a median would smooth away real movement. Over minutes, it removes only noise.
    """
    return bar.median if h >= MINUTE else bar.path


@lean_kernel
def _square_since(forecast: Record, bar: Record, h: int, from_ns: int, from_path: float) -> float:
    """The squared return over the horizon from `from_ns`, which this bar completes; NaN if unknown."""
    horizon = HORIZONS[h]
    if bar.closed_seconds > 0 and h < _FIRST_ACROSS_CLOSURES:
        return math.nan
    if bar.start_ns >= from_ns + int(horizon * SECOND):
        return ((forecast.last_median if h >= MINUTE else forecast.last_path) - from_path) ** 2
    return (_path(bar, h) - from_path) ** 2 * horizon * SECOND / (bar.end_ns - from_ns)


@lean_kernel
def _learn(forecast: Record, state: Record, h: int, bar: Record) -> None:
    """Learns from, and scores, each of one horizon's forecasts whose return this bar completes."""
    horizon_ns = int(HORIZONS[h] * SECOND)
    share = clamp(bar.next_seconds / HORIZONS[h], 1 / OVERLAP, 1.0)
    while state.pending and state.made_ns[state.first_pending] + horizon_ns <= bar.end_ns:
        slot = state.first_pending
        state.first_pending, state.pending = (slot + 1) % OVERLAP, state.pending - 1
        square = _square_since(forecast, bar, h, state.made_ns[slot], state.made_path[slot])
        if square >= 0 and not bar.without & LEARNING:
            blend.learn_quantiles(state, square / state.made_variance[slot], share)
            blend.learn_weights(state, slot, square / state.made_variance[slot], share)
    if 0 < state.mark_ns <= bar.end_ns - horizon_ns:
        square = _square_since(forecast, bar, h, state.mark_ns, state.mark_path)
        if square >= 0:
            scorecard.settle(state, square, max((bar.start_ns - state.mark_ns) // horizon_ns - 1, 0))
        state.mark_ns = 0


@lean_kernel
def _bounce(state: Record, h: int, bar: Record, rate: float) -> float:
    """The variance that bounce adds to a horizon's returns. A median drops it unless it dwarfs a move."""
    if h < MINUTE or bar.without & NOISE or state.pace[1] == 0:
        return 0.0
    dropped = 0.0 if bar.without & MEDIAN else _MEDIAN_TRADES * rate * bar.season_now / state.pace[1]
    return bar.bounce * bar.bounce / (bar.bounce + dropped + _TINY)


@lean_kernel
def _write(term_structure: Floats, h: int, state: Record, variance: float, tick: float) -> None:
    """Writes one horizon's variance, with the quantiles that `state` has learnt."""
    term_structure[VARIANCE, h] = variance
    term_structure[INNER, h] = grid.quantile(state.inner, blend.OUTSIDE[0], variance, tick)
    term_structure[OUTER, h] = grid.quantile(state.outer, blend.OUTSIDE[1], variance, tick)


@lean_kernel
def _forecast_within_bar(term_structure: Floats, state: Record, first: int, bar: Record, tick: float) -> None:
    """Scales the forecast for `HORIZONS[first]` down to those below it. Noise and rounding shrink less."""
    whole = term_structure[VARIANCE, first]
    unrounded, most_noise = grid.unrounded(whole, tick * tick), min(bar.noise, whole) * _LASTING_NOISE
    for h in range(first):
        share = bar.ahead[h] / bar.ahead[first]
        # A return must hold a trade to have noise, and a short one seldom does.
        noise = most_noise * min(HORIZONS[h] * _TRADES_A_BAR / bar.next_seconds, 1.0)
        variance = max(grid.rounded(unrounded * share, tick * tick), noise + (whole - noise) * share)
        _write(term_structure, h, state, min(variance, whole), tick)


@lean_kernel
def forecast_horizons(
    forecast: Record,
    horizons: Records,
    bar: Record,
    gaussian: float,
    particle: float,
    named: float,
    step: float,
) -> None:
    """Forecast each horizon. One shorter than a bar cannot be checked, so it takes the next one's rate.

    `named` and `step` are a named headline's level and next step, or zero. All four are variances per second.
    """
    first = 0
    while first < HORIZON_COUNT - 1 and HORIZONS[first] < _SHORTEST_BARS * bar.next_seconds:
        first += 1
    term_structure, floor, tick = forecast.term_structure, _TINY, grid.follow(forecast, bar)
    for h in range(first, HORIZON_COUNT):
        state = horizons[h]
        bounce = _bounce(state, h, bar, gaussian)
        signal, noise = gaussian * bar.ahead[h], bar.noise + bounce
        measures.gather(state, h, bar, gaussian, particle, noise)
        if named > 0:
            measures.keep_to_one_filter(state, h, bar, named)
        observed = blend.combine(state)  # It learns from returns that have bounce in them.
        smooth = observed * (signal + bar.noise) / (signal + noise)
        # Smoothing the path, or taking out bounce, also took out rounding, which a traded return has.
        variance = grid.rounded(smooth, tick * tick - bar.grid * bar.grid if tick > bar.grid else 0.0)
        variance = min(variance, observed) if h >= MINUTE else variance
        if named > 0 and h == 0:  # Over a second, the filter's own step stands.
            variance = step * bar.ahead[h]
        floor = max(variance, floor)
        _write(term_structure, h, state, floor, tick)
        if forecast.progress >= 1:
            blend.remember(state, bar.end_ns, int(HORIZONS[h] * SECOND / OVERLAP), _path(bar, h), observed)
            if state.mark_ns == 0:
                scorecard.mark(state, bar.end_ns, _path(bar, h), smooth, bounce)
    _forecast_within_bar(term_structure, horizons[first], first, bar, tick)


@lean_kernel
def _drop_false_start(forecast: Record, horizons: Records, seconds: float) -> None:
    """Forget a young instrument's realised variances if they dwarf its level now.

    Until the screen knows the usual move, it lets bad prices through. The filters soon recover from them,
    but a mean over the instrument's whole life would not for days.
    """
    for age in _FALSE_START_AGES:
        if forecast.open_seconds < age <= forecast.open_seconds + seconds and (
            measures.long_run_rate(horizons[MINUTE]) > _FALSE_START_RATIO * forecast.last_rate > 0
        ):
            for h in range(HORIZON_COUNT):
                measures.forget(horizons[h])
                blend.forget(horizons[h])


@lean_kernel
def add_bar(forecast: Record, horizons: Records, bar: Record) -> None:
    """Adds a bar to the warming count and the realised variances, and learns from completed returns."""
    if forecast.bars == 0:
        for h in range(HORIZON_COUNT):
            blend.begin(horizons[h])
    if bar.end_ns < forecast.end_ns:  # A leap in time was taken back, and these returns will never be known.
        for h in range(HORIZON_COUNT):
            horizons[h].pending = horizons[h].mark_ns = 0
            for slot in range(OVERLAP):
                horizons[h].made_ns[slot] = 0
    forecast.bars += 1
    _drop_false_start(forecast, horizons, bar.seconds)
    if bar.made_of != forecast.made_of:
        forecast.made_of, forecast.earlier_seconds = bar.made_of, forecast.open_seconds
    forecast.open_seconds += bar.seconds
    long_enough = max(forecast.open_seconds / _WARM_SECONDS, forecast.bars / _WARM_BARS_IF_BRIEF)
    warmth = min(forecast.bars / _WARM_BARS, bar.started / _WARM_RETURNS, long_enough, 1.0)
    forecast.progress = 1.0 if forecast.warm and bar.started else max(forecast.progress, warmth)

    forecast.unmeasured += bar.change
    forecast.unmeasured_median += bar.median_change
    if bar.seconds > 0:
        usual = max(forecast.last_rate, measures.long_run_rate(horizons[MINUTE]))
        limit = _LARGEST_SIGMAS * math.sqrt(usual * max(bar.seconds, 1.0) * bar.season_past + bar.noise)
        limit = limit if usual > 0 else math.inf
        fine, coarse = (
            clamp(forecast.unmeasured, -limit, limit),
            clamp(forecast.unmeasured_median, -limit, limit),
        )
        # Trades, quotes and candles come at unlike paces, so a change of kind starts the paces afresh.
        since = forecast.open_seconds - forecast.earlier_seconds
        pace_weight = bar.seconds / max(since, bar.seconds) if forecast.earlier_seconds > 0 else 0.0
        for h in range(HORIZON_COUNT):
            slow = coarse if h >= _FIRST_WITH_MEDIANS else fine
            measures.measure(
                horizons[h],
                h,
                bar,
                fine if bar.gain < _GAIN_BEYOND_MEDIANS else slow,
                slow,
                forecast.open_seconds,
                pace_weight,
            )
        forecast.unmeasured = forecast.unmeasured_median = 0.0
    for h in range(HORIZON_COUNT):
        _learn(forecast, horizons[h], h, bar)
    forecast.last_path, forecast.last_median = bar.path, bar.median
    forecast.end_ns, forecast.last_trade_ns = bar.end_ns, bar.last_trade_ns
