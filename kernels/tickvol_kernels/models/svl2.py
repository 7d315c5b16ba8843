"""y = e^{x/2} (ε − ρσ/2), with ε correlated with the move in x into this step."""

from tickvol_kernels.models.log_variance import RHO, log_variance_model

MODEL = log_variance_model("svl2", "leverage within the step", RHO, lagged=False, corrected=True)
