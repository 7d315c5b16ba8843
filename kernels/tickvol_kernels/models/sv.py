"""y = e^{x/2} ε, with ε independent of the moves in x."""

from tickvol_kernels.models.log_variance import log_variance_model

MODEL = log_variance_model("sv", "stochastic volatility", lagged=True)
