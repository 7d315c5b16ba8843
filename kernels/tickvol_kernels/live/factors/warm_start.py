"""What the Gaussian filter has learnt: shown to users, saved by `calibrate`, and put back by a warm start."""

import math
from typing import Any

import numpy as np

from tickvol_kernels.live.factors import dynamics, gaussian, scale
from tickvol_kernels.live.interface import Fields, Stage, WarmStart
from tickvol_kernels.live.records import RETURNS_BEHIND_A_WARM_START, SECONDS_PER_YEAR, Record

_FACTOR_NAMES = ("burst", "fast", "medium", "slow", "days")
_PRIORS = dynamics.PRIOR_VARIANCES[: dynamics.LEARNT]
_PASSING = slice(dynamics.FAST, dynamics.DAYS)
# The axes of each field that run over the factors.
_FACTOR_AXES = {
    **dict.fromkeys(("mean", "phi", "fresh", "with_sum", "d_with_sum", "d_mean_by_rho"), (0,)),
    "covariance": (0, 1),
    "d_mean": (1,),
    "d_covariance": (1, 2),
    "fading": (1,),
}

_LEAST_VOL = 1e-12  # Derived, like the next three, from what the setting `start` accepts.
_MOST_VOL = 1e4  # A year's volatility.
_SHORTEST_BAR = 1e-6  # In seconds.
_LONGEST_BAR = 1e7  # In seconds.


def _factor_variances(state: Record) -> list[float]:
    pairs = zip(_PRIORS, state["learnt"].tolist(), strict=True)
    return [prior * math.exp(learnt) for prior, learnt in pairs]


def _long_run_rate(state: Record) -> float:
    """Variance per second, free of the time of day, once the passing factors have reverted."""
    to_rate = float(state["last_to_rate"]) if state["in_tick_time"] else 1.0
    passing, spread = sum(state["mean"].tolist()[_PASSING]), sum(_factor_variances(state)[_PASSING])
    return float(state["level"]) * to_rate * math.exp((spread - state["level_sd"] ** 2) / 2 - passing)


def _parameters(state: Record, seconds_per_year: int) -> dict[str, float]:
    """Gives the learnt parameters in the units that users see."""
    variances, step = _factor_variances(state), float(state["mean_elapsed"])
    seconds = [
        max(least, steps * step) for least, steps in zip(dynamics.SECONDS, dynamics.STEPS, strict=True)
    ]
    spread = sum(variances[_PASSING])
    timed = sum(v * math.log(span) for v, span in zip(variances[_PASSING], seconds[_PASSING], strict=True))
    values = {
        "long_run_vol": math.sqrt(_long_run_rate(state) * seconds_per_year),
        "persistence_seconds": math.exp(timed / spread),
        "vol_of_vol": math.sqrt(spread) / 2,
        "leverage": state["rho"],
        "tail_weight": scale.PRIOR_TAIL_WEIGHT + state["tail_excess"],
    }
    for k, name in enumerate(_FACTOR_NAMES):
        values[f"{name}_sd"], values[f"{name}_seconds"] = math.sqrt(variances[k]), seconds[k]
    return values


def _calibration(state: Record) -> dict[str, Any]:
    """Gives the filter's keys of a warm start, within the bounds that the setting accepts."""
    return {
        "vol": np.clip(math.sqrt(_long_run_rate(state) * SECONDS_PER_YEAR), _LEAST_VOL, _MOST_VOL),
        "bar_seconds": np.clip(state["mean_elapsed"], _SHORTEST_BAR, _LONGEST_BAR),
        "factor_sds": np.sqrt(_factor_variances(state)),
        "leverage": state["rho"],
        "tail_weight": np.clip(
            scale.PRIOR_TAIL_WEIGHT + state["tail_excess"], scale.LEAST_TAIL_WEIGHT, scale.MOST_TAIL_WEIGHT
        ),
    }


def _start_warm(state: Record, start: WarmStart) -> None:
    if start["factor_sds"] is not None:
        learnt = np.log(np.square(start["factor_sds"]) / _PRIORS)
        state["learnt"] = np.clip(learnt, dynamics.LEAST_LEARNT, dynamics.MOST_LEARNT)
    scale.start_warm(state, start)
    state["rho"], state["mean_elapsed"] = start["leverage"], start["bar_seconds"]
    state["warm_rate"] = start["vol"] ** 2 / SECONDS_PER_YEAR
    state["warm_returns"] = RETURNS_BEHIND_A_WARM_START


def _add_days_and_weeks(fields: Fields) -> None:
    """Version 1 had one random walk after the slow factor. It becomes the level, and x keeps its belief."""
    places = [dynamics.DAYS] * 2
    for name, axes in _FACTOR_AXES.items():
        for axis in axes:
            fields[name] = np.insert(fields[name], places, 0.0, axis)
    covariance, level = fields["covariance"], dynamics.LEVEL
    for k in (dynamics.DAYS, dynamics.WEEKS):
        covariance[k, k] = dynamics.PRIOR_VARIANCES[k]
        covariance[k, level] = covariance[level, k] = -covariance[k, k]
        covariance[level, level] += covariance[k, k]
    del fields["fading_elapsed"]  # So `fading` is computed again.


STAGE = Stage(
    state=gaussian.STATE,
    version=2,
    migrations={1: _add_days_and_weeks},
    start_warm=_start_warm,
    calibration=_calibration,
    parameters=_parameters,
)
