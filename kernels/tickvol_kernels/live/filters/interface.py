"""What a live filter is: a stage that an instrument may choose, with one compiled call for a batch."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.live.interface import Stage
from tickvol_kernels.live.records import FLOAT, INT, Records, Table, layout
from tickvol_kernels.numerics.jit import lean_kernel

Clouds = NDArray[np.float32]
Rows = NDArray[np.int64]

# An instrument's settings, indexed by `bar.instrument`. They are not stored with its state.
OPTIONS = layout(
    ("gate", FLOAT),  # the tail probability below which a return is set aside
    ("cusum_threshold", FLOAT),
    ("silverman", INT),  # 1 to predict returns with Silverman's bandwidth
    ("regularised", INT),  # 1 to jitter the particles after resampling
)


@dataclass(frozen=True, kw_only=True)
class LiveFilter(Stage):
    """`run(states, clouds, rows, bars, options, out)` handles each `bars[i]` in turn.

    It skips those with `rows[i] < 0`. For the others it updates `states[rows[i]]` and `clouds[rows[i]]`, and
    fills `out[i]`: LEVEL, LEVEL_SD, STEP and then its extras. Nothing may depend on where a batch begins or
    ends. A filter whose stored state cannot be migrated starts again from zeros.
    """

    run: Callable[[Records, Clouds, Rows, Records, Records, Table], None]
    extras: tuple[str, ...] = ()
    """The names under which its further columns are published."""
    unpublished: int = 0
    """How many more columns follow those, for its events."""
    cloud_rows: int = 0
    """Its float32 rows, each as long as the `particles` setting rounded up to 16."""


@lean_kernel
def choose_rows(row_of: Rows, bars: Records, rows: Rows) -> int:
    """Writes a filter's row for each bar that has an observation for it, else -1. Returns how many have."""
    found = 0
    for i in range(len(bars)):
        rows[i] = row_of[bars[i].instrument] if bars[i].exposure > 0 and bars[i].started else -1
        found += rows[i] >= 0
    return found


@lean_kernel
def carry_forward(row_of: Rows, bars: Records, rows: Rows, latest: Table, out: Table) -> None:
    """Repeats a filter's latest output over the bars that it skipped."""
    for i in range(len(bars)):
        row = row_of[bars[i].instrument]
        if row >= 0:
            for column in range(out.shape[1]):
                if rows[i] >= 0:
                    latest[row, column] = out[i, column]
                out[i, column] = latest[row, column]
