"""Value at risk and expected shortfall at any level, from a log-return's 5% and 1% quantiles.

The tail takes the shape of the Student-t that has the same ratio between those two, and passes through both.
"""

import math

import numpy as np
from scipy.special import stdtrit

_INNER, _OUTER = 0.05, 0.01
_FREEDOMS = np.geomspace(100, 3, 32)  # Chosen: from nearly normal to the heaviest tail that is extrapolated.
_RATIOS = stdtrit(_FREEDOMS, _OUTER) / stdtrit(_FREEDOMS, _INNER)
_DEPTHS, _WEIGHTS = np.polynomial.laguerre.laggauss(
    16
)  # The mean over a tail, in the logarithm of its share.


def losses(q05: float, q01: float, level: float) -> tuple[float, float]:
    """A long position's value at risk and expected shortfall, as fractions. `level` must be above a half."""
    freedom = float(np.interp(q01 / q05 if q05 else math.inf, _RATIOS, _FREEDOMS))
    inner, outer = stdtrit(freedom, [_INNER, _OUTER])
    points = stdtrit(freedom, (1 - level) * np.exp(-np.append(0.0, _DEPTHS)))
    beyond = q05 + (q01 - q05) * (points - inner) / (outer - inner)
    lost = -np.expm1(np.where(points < inner, beyond, q05 * points / inner))
    return float(lost[0]), max(float(_WEIGHTS @ lost[1:]), float(lost[0]))
