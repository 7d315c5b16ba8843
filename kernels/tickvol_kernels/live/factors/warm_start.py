"""What the Gaussian filter has learnt: shown to users, saved by `calibrate`, and put back by a warm start."""

import math
from typing import Any

import numpy as np

from tickvol_kernels.live.factors import dynamics, gaussian, scale
from tickvol_kernels.live.interface import Stage, WarmStart
from tickvol_kernels.live.records import RETURNS_BEHIND_A_WARM_START, SECONDS_PER_YEAR, Record

_FACTOR_NAMES = ("burst", "fast", "medium", "slow")
_PASSING = slice(dynamics.BURST + 1, dynamics.LEVEL)

_LEAST_VOL = 1e-12  # Derived, like the next three, from what the setting `start` accepts.
_MOST_VOL = 1e4  # A year's volatility.
_SHORTEST_BAR = 1e-6  # In seconds.
_LONGEST_BAR = 1e7  # In seconds.


def _factor_variances(state: Record) -> list[float]:
    pairs = zip(dynamics.PRIOR_VARIANCES, state["learnt"].tolist(), strict=True)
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
        learnt = np.log(np.square(start["factor_sds"]) / dynamics.PRIOR_VARIANCES)
        state["learnt"] = np.clip(learnt, dynamics.LEAST_LEARNT, dynamics.MOST_LEARNT)
    scale.start_warm(state, start)
    state["rho"], state["mean_elapsed"] = start["leverage"], start["bar_seconds"]
    state["warm_rate"] = start["vol"] ** 2 / SECONDS_PER_YEAR
    state["warm_returns"] = RETURNS_BEHIND_A_WARM_START


STAGE = Stage(state=gaussian.STATE, start_warm=_start_warm, calibration=_calibration, parameters=_parameters)
