"""The models, one file a family, and the table that names them."""

import numpy as np
from numpy.typing import ArrayLike

from tickvol_kernels.models import (
    ar_sv,
    covariance,
    garch,
    heston,
    jump_trend,
    log_variance,
    regimes,
    vasicek,
)
from tickvol_kernels.models.interface import Model, Simulation
from tickvol_kernels.models.parameters import Parameters, values_of
from tickvol_kernels.numerics.checks import checked_choice, checked_count, checked_seed

MODELS: dict[str, Model] = {
    "ar-sv": ar_sv.MODEL,
    "fractional-heston": heston.FRACTIONAL_HESTON,
    "heston": heston.HESTON,
    "jpr": log_variance.JPR,
    "jump-trend": jump_trend.MODEL,
    "sv": log_variance.SV,
    "svl": log_variance.SVL,
    "svl2": log_variance.SVL2,
    "svlj": log_variance.SVLJ,
    "vasicek": vasicek.MODEL,
    "wcsvl": log_variance.WCSVL,
    **{each.name: each for each in (*garch.FAMILY, regimes.HAAS, regimes.GRAY, *covariance.FAMILY)},
}


def model_names() -> tuple[str, ...]:
    return tuple(sorted(MODELS))


def find_model(name: str) -> Model:
    return MODELS[checked_choice("model", name, model_names())]


def simulate(
    model: str,
    parameters: Parameters,
    steps: int | None = None,
    *,
    elapsed: ArrayLike | None = None,
    seed: int = 0,
) -> Simulation:
    """Draw `steps` returns from a model, or one for each of the `elapsed` times."""
    found = find_model(model)
    values = found.values(values_of(parameters, model))
    times = found.checked_elapsed(elapsed, steps)
    count = checked_count("steps", steps if times is None else len(times), 1, 10**8)
    with np.errstate(all="ignore"):
        simulation = found.simulate(values, count, times, np.random.default_rng(checked_seed(seed)))
    if not all(np.isfinite(column).all() for column in simulation.columns().values()):
        raise ValueError(f"{model} overflows with these parameters")
    return simulation
