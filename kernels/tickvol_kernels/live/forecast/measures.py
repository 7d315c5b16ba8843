"""What a horizon's forecast is made of: the filters' variances, realised ones, and signs of change."""

from tickvol_kernels.live.records import (
    ACTIVITY,
    FILTERS,
    FLOAT,
    HORIZON_COUNT,
    HORIZONS,
    REALISED,
    SECOND,
    Record,
)
from tickvol_kernels.numerics.jit import lean_kernel

SCALES = (1 / 16, 0.6)  # Chosen, in horizons: the spans over which a return builds up.
_SHARES_OF_AGE = (1 / 200, 1 / 40)  # Chosen: the longest, so that a young instrument has many returns.
MEMORIES = (0.7, 4.0, 25.0, 150.0, 2_000.0)  # Chosen, in horizons.
# Chosen: the same in bars, which stretches time for a thin market.
_LEAST_BARS = (1.5, 5.0, 25.0, 150.0, 2_000.0)
_SCALES, _MEMORIES, _PACES = len(SCALES), len(MEMORIES), 4
# Chosen: the period of each round time, and how long its activity lasts, in seconds.
_MINUTE, _QUARTER, _HOUR = (60, 5.0), (900, 60.0), (3_600, 60.0)

GAUSSIAN, PARTICLE, NOISE_TERM, FIRST_REALISED = range(4)
VARIANCES = FIRST_REALISED + _SCALES * _MEMORIES  # These are summed, and the rest multiply the sum.
BIAS, SEASON_CHANGE, ROUND_TIME, FIRST_ACTIVITY = range(VARIANCES, VARIANCES + 4)
TERMS = FIRST_ACTIVITY + _PACES - 1

_SEASON_CHANGE_BELOW = 3_600  # Chosen, in seconds: only shorter horizons use the change of season.

FIELDS = [
    ("drift", FLOAT, (_SCALES,)),  # the price, less its moving average
    ("drift_seconds", FLOAT, (_SCALES,)),  # its variance at a rate of one
    ("filled", FLOAT, (_MEMORIES,)),  # the share of each memory that has data
    ("season", FLOAT, (_MEMORIES,)),  # the mean time-of-day factor
    ("realised", FLOAT, (_SCALES, _MEMORIES)),  # variance per second, free of the time of day
    ("pace", FLOAT, (_MEMORIES,)),  # distinct timestamps per second, over each memory
    ("terms", FLOAT, (TERMS,)),  # the latest x_i, which are variances, and z_j
]


@lean_kernel
def measure(
    state: Record, h: int, bar: Record, fine: float, coarse: float, age: float, pace_weight: float
) -> None:
    """Adds a bar to the realised variances and paces of `HORIZONS[h]`.

    drift² / drift_seconds is a variance rate from overlapping returns, whatever the bars' lengths.
    The bar has at least `pace_weight` in each pace.
    """
    horizon, seconds = HORIZONS[h], bar.seconds
    for scale in range(_SCALES):
        span = min(SCALES[scale] * horizon, _SHARES_OF_AGE[scale] * age)
        keep = span / (span + seconds)
        state.drift[scale] = keep * state.drift[scale] + (coarse if scale else fine)
        state.drift_seconds[scale] = keep * keep * state.drift_seconds[scale] + seconds * bar.season_past
    pace = max(bar.stamps, 1) / seconds
    for memory in range(_MEMORIES):
        weight = seconds / max(seconds + MEMORIES[memory] * horizon, seconds * _LEAST_BARS[memory])
        state.filled[memory] += weight * (1 - state.filled[memory])
        weight /= state.filled[memory]
        state.pace[memory] += max(weight, pace_weight) * (pace - state.pace[memory])
        # Sums of variance over sums of the season: a dead hour's ratio would swamp the rest.
        state.season[memory] += weight * (bar.season_past - state.season[memory])
        weight *= bar.season_past / state.season[memory]
        for scale in range(_SCALES):
            rate = state.drift[scale] * state.drift[scale] / state.drift_seconds[scale]
            state.realised[scale, memory] += weight * (rate - state.realised[scale, memory])


@lean_kernel
def forget(state: Record) -> None:
    """Let the next bar replace every mean."""
    for scale in range(_SCALES):
        state.drift[scale] = state.drift_seconds[scale] = 0.0
        for memory in range(_MEMORIES):
            state.filled[memory] = state.realised[scale, memory] = 0.0


@lean_kernel
def long_run_rate(state: Record) -> float:
    return state.realised[0, _MEMORIES - 2]


@lean_kernel
def _contrast(one: float, other: float) -> float:
    """About the log of their ratio, but never beyond ±2."""
    return 2 * (one - other) / (one + other)


@lean_kernel
def _meets(bar: Record, horizon: float, period: int, active_seconds: float) -> float:
    """The share of the horizon that the activity at a multiple of `period` seconds will fill."""
    wait = -bar.end_ns % (period * SECOND) / SECOND
    return min(1.0, active_seconds / horizon) if wait < horizon < period else 0.0


@lean_kernel
def gather(state: Record, h: int, bar: Record, gaussian: float, particle: float, noise: float) -> None:
    """Writes the terms of the forecast for `HORIZONS[h]`.

    `gaussian` and `particle` are the filters' variances per second, free of the time of day.
    """
    horizon, ahead, terms = HORIZONS[h], bar.ahead[h], state.terms
    filtered = 0.0 if bar.without & FILTERS else ahead * bar.expected[h]
    terms[GAUSSIAN], terms[PARTICLE], terms[NOISE_TERM] = gaussian * filtered, particle * filtered, noise
    for scale in range(_SCALES):
        for memory in range(_MEMORIES):
            realised = 0.0 if bar.without & REALISED else state.realised[scale, memory]
            terms[FIRST_REALISED + scale * _MEMORIES + memory] = realised * ahead
    terms[BIAS] = 1.0
    # Bells, releases and scheduled orders fall on round times.
    terms[ROUND_TIME] = _meets(bar, horizon, *_MINUTE) + _meets(bar, horizon, *_QUARTER)
    terms[ROUND_TIME] += _meets(bar, horizon, *_HOUR)
    if state.filled[0] > 0:
        terms[SEASON_CHANGE] = (
            _contrast(ahead / horizon, state.season[1]) if horizon < _SEASON_CHANGE_BELOW else 0.0
        )
        # Over seconds, more trades mean more movement only as far as they are not bounce.
        worth = min(bar.gain, 1.0) ** 2 if horizon < _MINUTE[0] else 1.0
        for memory in range(0 if bar.without & ACTIVITY else _PACES - 1):
            terms[FIRST_ACTIVITY + memory] = worth * _contrast(state.pace[memory], state.pace[memory + 1])


@lean_kernel
def keep_to_one_filter(state: Record, h: int, bar: Record, rate: float) -> None:
    """Rewrites the terms so that they hold only what a filter whose level is `rate` expects.

    Its rates for longer horizons stand in for the longer memories, so the weights keep their meaning.
    """
    terms, variance = state.terms, rate * bar.ahead[h]
    terms[GAUSSIAN] = terms[PARTICLE] = variance * bar.expected[h]
    for memory in range(_MEMORIES):
        for scale in range(_SCALES):
            longer = min(h + memory, HORIZON_COUNT - 1)
            terms[FIRST_REALISED + scale * _MEMORIES + memory] = variance * bar.expected[longer]
    for term in range(FIRST_ACTIVITY, TERMS):
        terms[term] = 0.0
