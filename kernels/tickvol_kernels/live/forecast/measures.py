"""What a horizon's forecast is made of: the filters' variances, realised ones, and signs of change."""

from tickvol_kernels.live.records import ACTIVITY, FILTERS, HORIZONS, REALISED, SECOND, Record
from tickvol_kernels.numerics.jit import lean_kernel

SCALES = (1 / 16, 0.6)  # of the horizon: the spans over which a return builds up
_SHARES_OF_AGE = (1 / 200, 1 / 40)  # The longest, so that a young instrument has many returns to go on.
MEMORIES = (0.7, 4.0, 25.0, 150.0, 2_000.0)  # in horizons
_LEAST_BARS = (1.5, 5.0, 25.0, 150.0, 2_000.0)  # The same in bars, which stretches time for a thin market.
_SCALES, _MEMORIES, _PACES = len(SCALES), len(MEMORIES), 4

GAUSSIAN, PARTICLE, NOISE_TERM, FIRST_REALISED = range(4)
VARIANCES = FIRST_REALISED + _SCALES * _MEMORIES  # These are summed, and the rest multiply the sum.
BIAS, SEASON_CHANGE, ROUND_TIME, FIRST_ACTIVITY = range(VARIANCES, VARIANCES + 4)
TERMS = FIRST_ACTIVITY + _PACES - 1

FIELDS = [
    ("drift", "<f8", (_SCALES,)),  # the price, less its moving average
    ("drift_seconds", "<f8", (_SCALES,)),  # its variance at a rate of one
    ("filled", "<f8", (_MEMORIES,)),
    ("season", "<f8", (_MEMORIES,)),
    ("realised", "<f8", (_SCALES, _MEMORIES)),
    ("pace", "<f8", (_MEMORIES,)),  # distinct timestamps per second
    ("terms", "<f8", (TERMS,)),
]


@lean_kernel
def measure(state: Record, rung: int, bar: Record, fine: float, coarse: float, age: float) -> None:
    """drift² / drift_seconds is a variance rate from overlapping returns, whatever the bars' lengths."""
    horizon, seconds = HORIZONS[rung], bar.seconds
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
        state.pace[memory] += weight * (pace - state.pace[memory])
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
def _meets(bar: Record, horizon: float, period: int, stir_seconds: float) -> float:
    """The share of the horizon that the stir at a multiple of `period` seconds will fill."""
    wait = -bar.end_ns % (period * SECOND) / SECOND
    return min(1.0, stir_seconds / horizon) if wait < horizon < period else 0.0


@lean_kernel
def gather(state: Record, rung: int, bar: Record, gaussian: float, particle: float, noise: float) -> None:
    """`gaussian` and `particle` are the filters' variances per second, free of the time of day."""
    horizon, ahead, terms = HORIZONS[rung], bar.ahead[rung], state.terms
    filtered = 0.0 if bar.without & FILTERS else ahead * bar.expected[rung]
    terms[GAUSSIAN], terms[PARTICLE], terms[NOISE_TERM] = gaussian * filtered, particle * filtered, noise
    for scale in range(_SCALES):
        for memory in range(_MEMORIES):
            realised = 0.0 if bar.without & REALISED else state.realised[scale, memory]
            terms[FIRST_REALISED + scale * _MEMORIES + memory] = realised * ahead
    terms[BIAS] = 1.0
    # Bells, releases and scheduled orders fall on round times.
    terms[ROUND_TIME] = _meets(bar, horizon, 60, 5.0) + _meets(bar, horizon, 900, 60.0)
    terms[ROUND_TIME] += _meets(bar, horizon, 3_600, 60.0)
    if state.filled[0] > 0:
        terms[SEASON_CHANGE] = _contrast(ahead / horizon, state.season[1]) if horizon < 3_600 else 0.0
        for memory in range(0 if bar.without & ACTIVITY else _PACES - 1):
            terms[FIRST_ACTIVITY + memory] = _contrast(state.pace[memory], state.pace[memory + 1])
