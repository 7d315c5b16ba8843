"""`svl` with jumps, whose rate and size it learns."""

from tickvol_kernels.live.filters.one_factor import WITH_JUMPS, one_factor_filter

FILTER = one_factor_filter(WITH_JUMPS)
