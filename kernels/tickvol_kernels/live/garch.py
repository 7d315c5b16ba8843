"""`garch` on the stream."""

from tickvol_kernels.live.filters.garch import GARCH, garch_filter

FILTER = garch_filter(GARCH, ("alpha", "beta"))
