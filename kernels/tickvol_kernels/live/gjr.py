"""`gjr` on the stream."""

from tickvol_kernels.live.filters.garch import GJR, garch_filter

FILTER = garch_filter(GJR, ("alpha", "beta", "gamma"))
