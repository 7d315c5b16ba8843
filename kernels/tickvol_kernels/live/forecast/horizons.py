"""Reading a forecast for any horizon off the term structure of learnt ones."""

import math

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.live.records import HORIZON_COUNT, HORIZONS
from tickvol_kernels.numerics.jit import lean_kernel

# A term structure's rows. The last two are the 95% and 99% quantiles over √variance.
ROWS = 3
VARIANCE, INNER, OUTER = range(ROWS)

Floats = NDArray[np.float64]


def interpolate(term_structure: Floats, seconds: float) -> tuple[float, float, float]:
    """The variance and the two upper quantiles. Variance is a power of time between horizons."""
    upper = 1
    while upper < HORIZON_COUNT - 1 and HORIZONS[upper] < seconds:
        upper += 1
    lower = upper - 1
    held = min(max(seconds, HORIZONS[0]), HORIZONS[HORIZON_COUNT - 1])
    along = math.log(held / HORIZONS[lower]) / math.log(HORIZONS[upper] / HORIZONS[lower])
    least, most = term_structure[VARIANCE, lower], term_structure[VARIANCE, upper]
    variance = min(least * (most / least) ** along, most) * (seconds / held)
    inner = term_structure[INNER, lower] + along * (
        term_structure[INNER, upper] - term_structure[INNER, lower]
    )
    outer = term_structure[OUTER, lower] + along * (
        term_structure[OUTER, upper] - term_structure[OUTER, lower]
    )
    return variance, inner * math.sqrt(variance), outer * math.sqrt(variance)


_interpolate = lean_kernel(interpolate)


@lean_kernel
def read_term_structures(term_structures: Floats, seconds: Floats, out: Floats) -> None:
    """Interpolates each term structure at its own horizon."""
    for i in range(len(term_structures)):
        out[i, VARIANCE], out[i, INNER], out[i, OUTER] = _interpolate(term_structures[i], seconds[i])
