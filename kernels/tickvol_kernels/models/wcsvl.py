"""`svl` on the wall clock: y = √τ e^{x/2} ε over an elapsed time τ, with parameters per unit of time."""

from tickvol_kernels.models.log_variance import RHO, log_variance_model

MODEL = log_variance_model("wcsvl", "leverage over irregular time", RHO, lagged=True, elapsed="required")
