"""The published Gaussian filter for SVL2. It is linear in the return, so it learns only through leverage."""

from tickvol_kernels.live.filters.one_factor import LINEAR, one_factor_filter

FILTER = one_factor_filter(LINEAR)
