"""Reading a forecast for any horizon off the ladder of learnt ones."""

import math

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.live.records import HORIZONS, RUNGS
from tickvol_kernels.numerics.jit import lean_kernel

VARIANCE, INNER, OUTER = range(
    3
)  # A ladder's rows. The last two are the 95% and 99% quantiles over √variance.

Floats = NDArray[np.float64]


def interpolate(ladder: Floats, seconds: float) -> tuple[float, float, float]:
    """The variance and the two upper quantiles. Variance is a power of time between rungs."""
    upper = 1
    while upper < RUNGS - 1 and HORIZONS[upper] < seconds:
        upper += 1
    lower = upper - 1
    held = min(max(seconds, HORIZONS[0]), HORIZONS[RUNGS - 1])
    along = math.log(held / HORIZONS[lower]) / math.log(HORIZONS[upper] / HORIZONS[lower])
    least, most = ladder[VARIANCE, lower], ladder[VARIANCE, upper]
    variance = min(least * (most / least) ** along, most) * (seconds / held)
    inner = ladder[INNER, lower] + along * (ladder[INNER, upper] - ladder[INNER, lower])
    outer = ladder[OUTER, lower] + along * (ladder[OUTER, upper] - ladder[OUTER, lower])
    return variance, inner * math.sqrt(variance), outer * math.sqrt(variance)


_interpolate = lean_kernel(interpolate)


@lean_kernel
def read_ladders(ladders: Floats, seconds: Floats, out: Floats) -> None:
    for i in range(len(ladders)):
        out[i, VARIANCE], out[i, INNER], out[i, OUTER] = _interpolate(ladders[i], seconds[i])
