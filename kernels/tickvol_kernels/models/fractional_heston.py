"""Heston's recursions, driven by two independent fractional Gaussian noises. Experimental."""

import numpy as np

from tickvol_kernels.models.fractional_noise import draw_noise
from tickvol_kernels.models.interface import Model, Parameter, Simulation, Values
from tickvol_kernels.models.square_root import PARAMETERS, STEP, simulation_of
from tickvol_kernels.numerics.checks import Floats


def _simulate(values: Values, count: int, elapsed: Floats | None, rng: np.random.Generator) -> Simulation:
    noises = [draw_noise(values[name], count, rng) for name in ("hurst_variance", "hurst_price")]
    return simulation_of(values, elapsed, np.array(noises), rng)


MODEL = Model(
    name="fractional-heston",
    summary="Heston with long memory (experimental)",
    parameters=(
        *PARAMETERS,
        Parameter("hurst_variance", "Hurst index of the variance's noise", 0, 1),
        Parameter("hurst_price", "Hurst index of the price's own noise", 0, 1),
        STEP,
    ),
    simulate=_simulate,
    default_method="particle",
)
