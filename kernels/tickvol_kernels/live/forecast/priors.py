"""Where each forecast's weights start, and the ways in which an instrument may move them."""

import numpy as np

from tickvol_kernels.live.forecast import measures

# Tuned on nine real markets, in the order of the terms in `measures`. They come from a fit like that of
# `python -m benchmarks.fit_priors`, with two of them then adjusted, so it prints slightly different ones.
_WEIGHTS = [0.228, 0.106, 0.5, 0.061, 0.066, 0.066, 0.062, 0.056, 0.065, 0.07, 0.068, 0.063, 0.057]
_SLOPES = [-0.1, -0.032, 0.283, 0.101, 0.058, 0.096]
PRIOR = np.array([*np.log(_WEIGHTS), *_SLOPES])


def _directions() -> np.ndarray:
    """Gives the chosen directions, each one prior deviation long. They are few, to be learnt in days."""
    realised = slice(measures.FIRST_REALISED, measures.VARIANCES)
    columns = np.zeros((9, measures.TERMS))
    columns[0, measures.BIAS] = 0.1
    columns[1, [measures.GAUSSIAN, measures.PARTICLE]] = 0.6
    columns[1, realised] = -0.15
    columns[2, [measures.GAUSSIAN, measures.PARTICLE]] = -0.3, 0.5
    columns[3, realised] = np.tile(np.linspace(0.5, -0.5, len(measures.MEMORIES)), len(measures.SCALES))
    columns[4, realised] = np.repeat([0.4, -0.4], len(measures.MEMORIES))
    columns[5, measures.NOISE_TERM] = 0.7
    columns[6, measures.FIRST_ACTIVITY :] = 0.05, 0.08, 0.04
    columns[7, measures.SEASON_CHANGE] = 0.15
    columns[8, measures.ROUND_TIME] = 0.2
    return np.ascontiguousarray(columns.T)


DIRECTIONS = _directions()
