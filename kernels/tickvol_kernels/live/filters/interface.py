"""What a live filter is: explicit state, and one compiled call for a batch of bars."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.live.records import Records, floats, integers, layout

Clouds = NDArray[np.float32]
Rows = NDArray[np.int64]
Table = NDArray[np.float64]

# An instrument's settings, indexed by `bar.instrument`.
OPTIONS = layout(*floats("gate cusum_threshold"), *integers("silverman regularised"))

# Columns of a filter's output, all per unit of exposure. Its extras follow them.
LEVEL = 0  # the variance now, without jumps: E[e^x]
LEVEL_SD = 1  # the standard deviation of its logarithm
STEP = 2  # the expected variance of the next return, with jumps and without noise
EXTRAS = 3


@dataclass(frozen=True)
class LiveFilter:
    """`run(states, clouds, rows, bars, options, out)` handles each `bars[i]` in turn.

    It skips those with `rows[i] < 0`. For the others it updates `states[rows[i]]` and `clouds[rows[i]]`,
    and fills `out[i]`. A state is all zeros at first. Nothing may depend on where a batch begins or ends.
    """

    state: np.dtype[Any]
    run: Callable[[Records, Clouds, Rows, Records, Records, Table], None]
    extras: tuple[str, ...] = ()  # published under these names, unless they begin with an underscore
    cloud_rows: int = 0  # float32 rows, each as long as the `particles` setting rounded up to 16
    version: int = 1  # of the stored state: raise it, with a migration, when the layout changes
