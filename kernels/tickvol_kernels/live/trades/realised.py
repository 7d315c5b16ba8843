"""Measures each bar's realised variance, from the filtered price's steps between distinct timestamps.

Those steps are uncorrelated and have the walk's own variance, so bounce needs no further allowance. But
at a gain g only g/(2 − g) of a step's variance is new movement, and the step counts for that much.
"""

from tickvol_kernels.live.records import FLOAT, INT, Record, layout
from tickvol_kernels.numerics.jit import lean_kernel

STATE = layout(
    ("stamp_ns", INT),  # of the last step
    ("step", FLOAT),  # the change in the filtered price at that stamp
    ("squares", FLOAT),  # the sum of the open bar's earlier squared steps
    ("freedom", FLOAT),  # the degrees of freedom of all its steps
)


@lean_kernel
def add_step(state: Record, ts_ns: int, step: float, gain: float) -> None:
    """Adds one trade's change in that price. Trades that share a stamp are one order, and so one step."""
    if ts_ns != state.stamp_ns:
        state.squares += state.step * state.step
        state.freedom += min(gain / (2 - gain), 1.0)
        state.stamp_ns, state.step = ts_ns, 0.0
    state.step += step


@lean_kernel
def close(state: Record, bar: Record) -> None:
    """Writes the realised variance on the bar, and begins the next."""
    bar.realised, bar.freedom = state.squares + state.step * state.step, state.freedom
    state.step = state.squares = state.freedom = 0.0
