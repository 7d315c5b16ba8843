"""Variances and quantiles of returns on a price grid, which are zero or whole ticks.

Rounding both ends of a move of variance s adds tick²/6 if s is large. If s is small the return is seldom a
tick and otherwise zero, and its variance goes as tick √s. The curve √(s² + s tick²/2) is close to both.
"""

import math

from tickvol_kernels.live.records import FLOAT, INT, NOISE, Record
from tickvol_kernels.numerics.jit import lean_kernel

_ROUNDING = 2  # Chosen: 3 is exact for a large variance, and π/2 for a small one.
_SINGLE_TICKS = 0.7  # Chosen: the share of a small variance that comes from returns of one tick.
_MARGIN = 0.002  # Chosen, in ticks: over the share outside a quantile, it gives 2% and 10%.
_MEMORY, _PRIOR_BARS = 1_000, 20  # Chosen, in bars.
_LEAST_AGREEMENT = 0.25  # Chosen: the length of the mean phase. Trades inside the spread shorten it.

FIELDS = [
    ("phases", INT),  # bars that had a grid
    ("phase_cosine", FLOAT),  # with the next, the mean phase of prices between multiples of its step
    ("phase_sine", FLOAT),
]


@lean_kernel
def follow(state: Record, bar: Record) -> float:
    """Gives one step of the price grid as a log-return, or zero if prices keep to no grid.

    The commonest change may be a spread of several ticks. Prices then fall evenly between its multiples, so
    the mean of their phases is near zero.
    """
    if not bar.grid > 0 or bar.without & NOISE:
        return 0.0
    tick = bar.grid / bar.gain
    phase = 2 * math.pi * (1 / tick % 1.0)
    state.phases += 1
    weight = 1 / min(state.phases + _PRIOR_BARS, _MEMORY)
    state.phase_cosine += weight * (math.cos(phase) - state.phase_cosine)
    state.phase_sine += weight * (math.sin(phase) - state.phase_sine)
    return tick if state.phase_cosine**2 + state.phase_sine**2 > _LEAST_AGREEMENT**2 else 0.0


@lean_kernel
def rounded(variance: float, tick_square: float) -> float:
    """The variance of a move once its ends are rounded to the grid."""
    return math.sqrt(variance) * math.sqrt(variance + tick_square / _ROUNDING) if tick_square else variance


@lean_kernel
def unrounded(variance: float, tick_square: float) -> float:
    """The inverse of `rounded`."""
    half = tick_square / _ROUNDING / 2 / variance
    return variance / (half + math.sqrt(half * half + 1))


@lean_kernel
def quantile(deviations: float, outside: float, variance: float, tick: float) -> float:
    """Widens a quantile, in deviations, to hold one tick if over `outside` of returns are not zero.

    A tick down is a slightly larger log-return than a tick up, so there is a margin. It is wider for the
    outer quantile, which keeps the two apart.
    """
    if tick > 0 and _SINGLE_TICKS * variance > outside * tick * tick:
        return max(deviations, tick * (1 + _MARGIN / outside) / math.sqrt(variance))
    return deviations
