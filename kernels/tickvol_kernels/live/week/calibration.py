"""Corrects the levels, so that realised variance over its forecast averages one at each anchor.

That is the factor with the least QLIKE loss. It is well above one where storms come out of calm spells, since
the memories are then lowest just when they are most wrong.
"""

import math

from tickvol_kernels.live.records import SECOND, Record, clamp
from tickvol_kernels.live.week.state import ANCHOR_SECONDS, ANCHORS, DAYS_AHEAD
from tickvol_kernels.numerics.jit import lean_kernel

# Chosen, in forecasts at each anchor. For a day, priors of 15 to 60 did about equally well on eight markets.
_PRIOR_COUNTS, _MEMORIES = (600.0, 200.0, 50.0), (4_000.0, 1_000.0, 250.0)
_LARGEST_RATIO = 30.0  # Chosen: one outcome counts for at most this many times its forecast.
_LEAST, _MOST = math.log(0.7), math.log(2.5)  # Chosen: the factor's range.
_OVERSHOOT = 1 / 8  # Chosen: returns that ran past the horizon by more than this share of it teach nothing.


@lean_kernel
def learn(state: Record, anchor: int) -> None:
    """Learns from an anchor's forecast, whose horizon is over."""
    forecast = state.made_open_variance[anchor]
    overshoot_ns = state.realised_until_ns - state.due_ns[anchor]
    if forecast > 0 and overshoot_ns <= _OVERSHOOT * ANCHOR_SECONDS[anchor] * SECOND:
        ratio = clamp((state.realised - state.made_realised[anchor]) / forecast, 0.0, _LARGEST_RATIO)
        state.correction_counts[anchor] += 1
        count = min(_PRIOR_COUNTS[anchor] + state.correction_counts[anchor], _MEMORIES[anchor])
        moved = state.log_corrections[anchor] + math.log1p((ratio - 1) / count)
        state.log_corrections[anchor] = clamp(moved, _LEAST, _MOST)


@lean_kernel
def log_correction(state: Record, level: int) -> float:
    """Each of the first levels has its anchor's. It fades over days, where the present spell matters less."""
    if level < ANCHORS:
        return float(state.log_corrections[level])
    return state.log_corrections[ANCHORS - 1] / 2 if level == DAYS_AHEAD else 0.0
