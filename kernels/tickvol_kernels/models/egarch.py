"""ln h' = ω + α(|z| − √(2/π)) + γ z + β ln h, for a standardised return z."""

from tickvol_kernels.models.garch_family import garch_model
from tickvol_kernels.models.interface import Parameter

MODEL = garch_model(
    "egarch",
    "GARCH on the log-variance, with leverage",
    Parameter("omega", "constant in the log-variance"),
    Parameter("alpha", "weight of the last shock's size"),
    Parameter("gamma", "weight of the last shock, negative for leverage"),
    Parameter("beta", "persistence", -1, 1),
    exponential=True,
)
