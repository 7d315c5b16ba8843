"""How one horizon's forecasts fared, on spans that do not overlap, beside a RiskMetrics EWMA."""

import math

from tickvol_kernels.live.records import Record, clamp, floats, integers
from tickvol_kernels.numerics.jit import lean_kernel

_DECAY = 0.94
_RIVAL_WARM_UP = 10
_WIDEST_MARGIN = 20.0  # so that one return cannot decide the score
_MEMORY = 2_000  # forecasts

FIELDS = [
    *integers("mark_ns marks scored"),
    *floats("mark_path mark_variance mark_inner mark_outer"),
    *floats("rival rival_weight loss outside_inner outside_outer"),
]


@lean_kernel
def mark(state: Record, end_ns: int, path: float, variance: float, bounce: float) -> None:
    """Note a forecast to be scored. The return that it will meet has bounce in it, so that is put back."""
    state.mark_ns, state.mark_path, state.mark_variance = end_ns, path, variance + bounce
    state.mark_inner, state.mark_outer = state.inner, state.outer


@lean_kernel
def settle(state: Record, square: float, empty_spans: float) -> None:
    """Score the marked forecast on its squared return. To the rival, spans with no trade are still."""
    ours = state.mark_variance
    if state.marks >= _RIVAL_WARM_UP:
        # The floor spares the rival an infinite loss after a still spell.
        rival = max(state.rival / state.rival_weight, ours / 20)
        state.scored += 1
        weight = 1 / min(state.scored, _MEMORY)
        margin = math.log(ours / rival) + square / ours - square / rival
        state.loss += weight * (clamp(margin, -_WIDEST_MARGIN, _WIDEST_MARGIN) - state.loss)
        state.outside_inner += weight * ((square > ours * state.mark_inner**2) - state.outside_inner)
        state.outside_outer += weight * ((square > ours * state.mark_outer**2) - state.outside_outer)
    state.marks += 1
    fading = _DECAY**empty_spans if empty_spans > 0 else 1.0
    state.rival = fading * (_DECAY * state.rival + (1 - _DECAY) * square)
    state.rival_weight = 1 - fading * _DECAY * (1 - state.rival_weight)
