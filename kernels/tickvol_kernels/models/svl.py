"""y = e^{x/2} ε, with ε correlated with the move in x that follows the return."""

from tickvol_kernels.models.log_variance import RHO, log_variance_model

MODEL = log_variance_model("svl", "leverage that acts on the next step", RHO, lagged=True)
