"""`svl`, plus with probability p a jump from N(0, jump_variance)."""

from tickvol_kernels.models.interface import Parameter
from tickvol_kernels.models.log_variance import RHO, log_variance_model

MODEL = log_variance_model(
    "svlj",
    "leverage and jumps",
    RHO,
    Parameter("p", "probability of a jump", 0, 1, closed=True),
    Parameter("jump_variance", "variance of a jump", 0),
    lagged=True,
)
