"""How one horizon's forecasts fared, on spans that do not overlap, beside a RiskMetrics EWMA."""

import math

from tickvol_kernels.live.records import FLOAT, INT, Record, clamp
from tickvol_kernels.numerics.jit import lean_kernel

_DECAY = 0.94  # RiskMetrics' published value.
_RIVAL_WARM_UP = 10  # Chosen, in returns.
_WIDEST_MARGIN = 20.0  # Chosen, so that one return cannot decide the score.
_MEMORY = 2_000  # Chosen, in forecasts.

_MOST_RATIO = 20  # Chosen: the EWMA's variance is at least ours over this.

FIELDS = [
    ("mark_ns", INT),  # when the forecast that waits to be scored was made, or 0
    ("marks", INT),  # forecasts settled so far
    ("scored", INT),  # those after the EWMA's warm-up
    ("mark_path", FLOAT),  # the log-price at `mark_ns`
    ("mark_variance", FLOAT),  # that forecast, with bounce
    ("mark_inner", FLOAT),  # its inner quantile, in deviations
    ("mark_outer", FLOAT),  # its outer one
    ("rival", FLOAT),  # the EWMA's sum of squared returns
    ("rival_weight", FLOAT),  # the sum of its weights
    ("loss", FLOAT),  # the mean QLIKE, ours less the EWMA's
    ("outside_inner", FLOAT),  # the share of returns beyond the inner quantile
    ("outside_outer", FLOAT),  # the same for the outer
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
        rival = max(state.rival / state.rival_weight, ours / _MOST_RATIO)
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
