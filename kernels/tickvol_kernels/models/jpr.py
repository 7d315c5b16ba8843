"""Jacquier, Polson and Rossi: `svl2` without its correction, so that returns have a mean."""

from tickvol_kernels.models.log_variance import RHO, log_variance_model

MODEL = log_variance_model("jpr", "leverage within the step, uncorrected", RHO, lagged=False)
