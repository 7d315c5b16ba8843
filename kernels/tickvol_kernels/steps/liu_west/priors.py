"""Default priors: a mean and a deviation for each row of a cloud, whose recent surprises are about one."""

import math

import numpy as np

from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.steps.liu_west import sweeps
from tickvol_kernels.steps.liu_west.cloud import STATE


def _table(rows: int, priors: dict[int, tuple[float, float]]) -> Floats:
    table = np.zeros((2, rows))
    table[:, list(priors)] = np.transpose(list(priors.values()))
    return table


# Chosen. Nine in ten of these half-lives lie between 4 and 120 steps.
_VARIANCE = {
    sweeps.RATE: (math.log(0.03), 1.0),
    sweeps.LEVEL: (0.0, 0.8),
    sweeps.SIGMA: (math.log(0.18), 0.6),
}
_HESTON = _VARIANCE | {STATE: (1.0, 0.6), sweeps.RHO: (0.0, 0.5), sweeps.DRIFT: (0.0, 0.05)}

SV = _table(sweeps.SV_ROWS, _VARIANCE | {STATE: (0.0, 0.7)})
HESTON = _table(sweeps.HESTON_ROWS, _HESTON)
FRACTIONAL = _table(
    sweeps.FRACTIONAL_ROWS, _HESTON | {sweeps.HURST_VARIANCE: (0.0, 0.25), sweeps.HURST_PRICE: (0.0, 0.25)}
)
VASICEK = _table(
    sweeps.VASICEK_ROWS,
    {
        sweeps.RATE: (math.log(0.1), 1.5),
        sweeps.LEVEL: (0.0, 4.0),
        sweeps.SIGMA: (math.log(0.6), 0.7),
        sweeps.NOISE: (math.log(0.35), 0.9),
    },
)
