"""Raises a `shift` when a CUSUM alarm is borne out by the headline level.

The particle filter's CUSUM follows returns, and the Gaussian filter's follows realised variances. Real
markets burst for moments all day, and any burst can trip them. So an alarm becomes an event only once `vol`
has stayed far from where it was before.
"""

import math

from tickvol_kernels.live.factors.gaussian import REALISED_CUSUM
from tickvol_kernels.live.filters.particle import CUSUM
from tickvol_kernels.live.interface import Stage
from tickvol_kernels.live.records import FLOAT, INT, SHIFT, Record, Records, Table, layout, new_event
from tickvol_kernels.numerics.jit import lean_kernel

_FAR = 2 * math.log(1.5)  # Chosen, in log-variance: a change matters if `vol` moves by this factor.
_EVIDENCE = 10.0  # Tuned on four real markets: 12 s at that distance, or 3 s at five times the volatility.
_MEMORY_RETURNS, _MEMORY_SECONDS = 100, 300.0  # Chosen: `usual` has the longer of these memories.
_WAIT_RETURNS, _WAIT_SECONDS = 30, 180.0  # Chosen: an alarm lapses after both.

STATE = layout(
    ("returns", INT),  # behind `usual`
    ("usual", FLOAT),  # the recent mean of the headline's log-variance per second
    ("before", FLOAT),  # `usual` at the alarm that waits to be borne out
    ("cusum", FLOAT),  # that alarm's statistic, or 0 if none waits
    ("waited_returns", INT),  # since it was last raised
    ("waited_seconds", FLOAT),
    ("evidence", FLOAT),  # the distance from `before` times seconds, since it was last near
)


@lean_kernel
def _is_borne_out(state: Record, level: float, seconds: float, alarm: float) -> bool:
    """Takes in the log-variance after a return of these seconds, and its alarm's statistic, or 0 for none."""
    state.returns += 1
    weight = max(1 / state.returns, min(1 / _MEMORY_RETURNS, seconds / _MEMORY_SECONDS))
    state.usual += weight * (level - state.usual)
    if alarm != 0:
        if alarm * state.cusum <= 0:
            state.before, state.evidence = state.usual, 0.0
        state.cusum, state.waited_returns, state.waited_seconds = alarm, 0, 0.0
    if state.cusum == 0:
        return False
    state.waited_returns += 1
    state.waited_seconds += seconds
    distance = level - state.before if state.cusum > 0 else state.before - level
    if distance > _FAR:
        state.evidence += distance * seconds
        return state.evidence > _EVIDENCE
    state.evidence = 0.0
    if state.waited_returns > _WAIT_RETURNS and state.waited_seconds > _WAIT_SECONDS:
        state.cusum = 0.0
    return False


@lean_kernel
def add_events(
    states: Records,
    bars: Records,
    gaussian: Table,
    particle: Table,
    results: Records,
    options: Records,
    events: Records,
    cursors: Records,
) -> None:
    """Appends the shifts, each placed before its bar's estimate. The tables are the filters' outputs."""
    cursor = cursors[0]
    for i in range(len(bars)):
        bar, state, rate = bars[i], states[bars[i].instrument], results[i].rate
        if not (bar.exposure > 0 and bar.started and rate > 0):
            continue
        threshold, cusum = options[bar.instrument].cusum_threshold, particle[i, CUSUM]
        cusum = cusum if abs(cusum) > threshold else gaussian[i, REALISED_CUSUM]
        if _is_borne_out(state, math.log(rate), bar.elapsed, cusum if abs(cusum) > threshold else 0.0):
            cursor.bars, cursor.instrument = i, bar.instrument
            event = new_event(events, cursor, SHIFT, bar.end_ns)
            event.cusum, event.threshold = state.cusum, threshold
            event.rate_before, event.rate_after = math.exp(state.before), rate
            state.usual, state.cusum = math.log(rate), 0.0
    cursor.bars = len(bars)


STAGE = Stage(state=STATE)
