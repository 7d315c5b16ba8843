"""h' = ω + α e² + β h, for a return e from its mean."""

from tickvol_kernels.models.garch_family import ALPHA, BETA, OMEGA, garch_model

MODEL = garch_model("garch", "variance that follows past squared returns", OMEGA, ALPHA, BETA)
