"""Heston's model, with all its parameters learnt on the stream but the drift, which a bar cannot show."""

from tickvol_kernels.live.filters.liu_west import learning_filter
from tickvol_kernels.steps.liu_west import priors, step, sweeps

_PRIOR = priors.HESTON.copy()
_PRIOR[:, sweeps.DRIFT] = 0

FILTER = learning_filter(step.HESTON, _PRIOR)
