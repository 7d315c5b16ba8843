"""`egarch` on the stream."""

from tickvol_kernels.live.filters.garch import EGARCH, garch_filter

FILTER = garch_filter(EGARCH, ("alpha", "beta", "gamma"))
