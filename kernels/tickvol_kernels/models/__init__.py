"""The models, and the table that names them."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from tickvol_kernels.models import (
    egarch,
    fractional_heston,
    garch,
    gjr,
    heston,
    jpr,
    jump_trend,
    sv,
    svl,
    svl2,
    svlj,
    vasicek,
    wcsvl,
)
from tickvol_kernels.models.interface import Model, Simulation
from tickvol_kernels.numerics.checks import checked_choice, checked_count, checked_seed

MODELS: dict[str, Model] = {
    "egarch": egarch.MODEL,
    "fractional-heston": fractional_heston.MODEL,
    "garch": garch.MODEL,
    "gjr": gjr.MODEL,
    "heston": heston.MODEL,
    "jpr": jpr.MODEL,
    "jump-trend": jump_trend.MODEL,
    "sv": sv.MODEL,
    "svl": svl.MODEL,
    "svl2": svl2.MODEL,
    "svlj": svlj.MODEL,
    "vasicek": vasicek.MODEL,
    "wcsvl": wcsvl.MODEL,
}


def model_names() -> tuple[str, ...]:
    return tuple(MODELS)


def find_model(name: str) -> Model:
    return MODELS[checked_choice("model", name, model_names())]


def simulate(
    model: str,
    parameters: Mapping[str, float],
    steps: int | None = None,
    *,
    elapsed: ArrayLike | None = None,
    seed: int = 0,
) -> Simulation:
    """Draw `steps` returns from a model, or one for each of the `elapsed` times."""
    found = find_model(model)
    values = found.values(parameters)
    times = found.checked_elapsed(elapsed, steps)
    count = checked_count("steps", steps if times is None else len(times), 1, 10**8)
    with np.errstate(all="ignore"):
        simulation = found.simulate(values, count, times, np.random.default_rng(checked_seed(seed)))
    if not all(np.isfinite(column).all() for column in simulation.columns().values()):
        raise ValueError(f"{model} overflows with these parameters")
    return simulation
