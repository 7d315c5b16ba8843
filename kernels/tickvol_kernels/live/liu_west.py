"""Stochastic volatility whose level, persistence and volatility are learnt on the stream."""

from tickvol_kernels.live.filters.liu_west import learning_filter
from tickvol_kernels.steps.liu_west import priors, step

FILTER = learning_filter(step.SV, priors.SV)
