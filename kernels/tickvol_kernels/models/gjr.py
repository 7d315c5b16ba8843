"""`garch`, in which a fall's square weighs α + γ."""

from tickvol_kernels.models.garch_family import ALPHA, BETA, OMEGA, garch_model
from tickvol_kernels.models.interface import Parameter

MODEL = garch_model(
    "gjr", "GARCH with leverage", OMEGA, ALPHA, Parameter("gamma", "extra weight of a fall"), BETA
)
