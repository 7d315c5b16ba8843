"""dS/S = μ dt + √v dB and dv = κ(θ − v)dt + σ√v dW, with corr(dB, dW) = ρ."""

import numpy as np

from tickvol_kernels.models.interface import Model, Simulation, Values
from tickvol_kernels.models.square_root import PARAMETERS, STEP, simulation_of
from tickvol_kernels.numerics.checks import Floats


def _simulate(values: Values, count: int, elapsed: Floats | None, rng: np.random.Generator) -> Simulation:
    return simulation_of(values, elapsed, rng.standard_normal((2, count)), rng)


MODEL = Model(
    name="heston",
    summary="square-root variance with leverage",
    parameters=(*PARAMETERS, STEP),
    simulate=_simulate,
    default_method="particle",
    elapsed="optional",
)
