"""Learns the quantiles of returns over an hour, four hours and a day, and how far losses outrun gains."""

import math

from tickvol_kernels.live.records import SECOND, Record, clamp
from tickvol_kernels.live.week import calibration
from tickvol_kernels.live.week.answer import variance_between
from tickvol_kernels.live.week.state import ANCHOR_SECONDS, ANCHORS, INNER_TAIL, OUTER_TAIL, SKEW
from tickvol_kernels.live.week.weights import PRIOR_TAILS
from tickvol_kernels.numerics.jit import lean_kernel

_OUTSIDE = (0.10, 0.02)  # Derived: the share of returns beyond each pair of quantiles.
_STRIDE = 0.35  # Chosen: a quantile's relative step, times the returns beyond it so far.
_PRIOR_EXCESSES, _MOST_EXCESSES = 10.0, 60.0  # Chosen: what the prior is worth, and the memory.
_SKEW_PRIOR_EXCESSES, _MOST_SKEW = 25.0, 0.3  # Chosen.
_WIDEST, _LEAST_RATIO = 2.0, 1.2  # Chosen: a quantile's factor from its prior; the outer over the inner.
_LEAST_OPEN_SHARE = 0.15  # Chosen: a horizon with less trading in it teaches nothing.


@lean_kernel
def _learn(state: Record, anchor: int, size: float) -> None:
    """Steps each quantile out if this standardised return passed it, and in if not."""
    tails, count = state.now.tails[anchor], state.tail_counts[anchor]
    state.tail_counts[anchor] += 1
    reach = abs(size) / (1 - math.copysign(1.0, size) * tails[SKEW])
    if reach > tails[INNER_TAIL]:
        step = _STRIDE / (min(count * _OUTSIDE[INNER_TAIL], _MOST_EXCESSES) + _SKEW_PRIOR_EXCESSES)
        tails[SKEW] = clamp(tails[SKEW] - math.copysign(step, size), -_MOST_SKEW, _MOST_SKEW)
    for which in (INNER_TAIL, OUTER_TAIL):
        outside, prior = _OUTSIDE[which], PRIOR_TAILS[anchor, which]
        step = _STRIDE / min(count * outside + _PRIOR_EXCESSES, _MOST_EXCESSES)
        moved = tails[which] * (1 + step * ((reach > tails[which]) - outside))
        tails[which] = clamp(moved, prior / _WIDEST, prior * _WIDEST)
    tails[OUTER_TAIL] = max(tails[OUTER_TAIL], _LEAST_RATIO * tails[INNER_TAIL])


@lean_kernel
def settle(state: Record, end_ns: int) -> None:
    """Learns from each forecast whose horizon is over by `end_ns`, as of which `path` must be."""
    for anchor in range(ANCHORS):
        if 0 < state.due_ns[anchor] <= end_ns:
            move = state.path - state.made_path[anchor]
            if move:
                _learn(state, anchor, move / math.sqrt(state.made_variance[anchor]))
                calibration.learn(state, anchor)
            state.due_ns[anchor] = 0


@lean_kernel
def remember(state: Record) -> None:
    """Makes a forecast for each anchor that has none waiting."""
    now = state.now
    for anchor in range(ANCHORS):
        if not state.due_ns[anchor]:
            due_ns = now.end_ns + ANCHOR_SECONDS[anchor] * SECOND
            variance, sudden, seconds = variance_between(now, state.plan, now.end_ns, due_ns)
            if variance > 0 and seconds >= _LEAST_OPEN_SHARE * ANCHOR_SECONDS[anchor]:
                state.due_ns[anchor], state.made_variance[anchor] = due_ns, variance
                state.made_path[anchor] = state.path
                state.made_realised[anchor], state.made_open_variance[anchor] = (
                    state.realised,
                    variance - sudden,
                )
