"""Gathers the numbers of each bar's estimate into two plain tables, which Python reads in one step each."""

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.live.forecast.horizons import read_term_structures
from tickvol_kernels.live.forecast.stage import describe_filter
from tickvol_kernels.live.records import EXTRAS, Records, Table
from tickvol_kernels.numerics.jit import lean_kernel

WHOLES, FIGURES = 3, 19

# Where each group begins among the figures, after the result's own.
_STEP, _STEADY, _GAUSSIAN, _PARTICLE = 8, 11, 13, 15
_SECONDS = 3
_NO_EXTRAS, _PARTICLE_EXTRAS = np.arange(0), np.arange(EXTRAS, EXTRAS + FIGURES - _PARTICLE - 2)


@lean_kernel
def gather(
    results: Records,
    term_structures: NDArray[np.float64],
    steady: Table,
    gaussian: Table,
    particle: Table,
    years: NDArray[np.float64],
    wholes: NDArray[np.int64],
    figures: Table,
) -> bool:
    """Fills a row of each table for each bar, and returns whether all the filters' figures are finite.

    The figures are the result's, the next step's, the weekly stage's two, and then the two default filters'.
    """
    for i in range(len(results)):
        result, out = results[i], figures[i]
        wholes[i, 0], wholes[i, 1], wholes[i, 2] = result.seq, result.ts_ns, result.last_trade_ns
        out[0], out[1], out[2], out[_SECONDS] = (
            result.price,
            result.log_return,
            result.progress,
            result.seconds,
        )
        out[4], out[5], out[6], out[7] = result.rate, result.rate_lo, result.rate_hi, result.spread
        out[_STEADY], out[_STEADY + 1] = steady[i, 0], steady[i, 1]
    read_term_structures(term_structures, figures[:, _SECONDS], figures[:, _STEP:_STEADY])
    known = describe_filter(gaussian, _NO_EXTRAS, results, years, figures[:, _GAUSSIAN:_PARTICLE])
    return describe_filter(particle, _PARTICLE_EXTRAS, results, years, figures[:, _PARTICLE:]) and known
