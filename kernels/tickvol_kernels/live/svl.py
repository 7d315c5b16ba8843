"""Leverage that acts on the next step, with normal shocks."""

from tickvol_kernels.live.filters.one_factor import LAGGED, one_factor_filter

FILTER = one_factor_filter(LAGGED)
