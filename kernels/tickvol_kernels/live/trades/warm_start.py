"""What the trade stages have learnt: shown to users, saved by `calibrate`, and put back by a warm start."""

import math
from typing import Any

import numpy as np

from tickvol_kernels.live.interface import Stage, WarmStart
from tickvol_kernels.live.records import AUTO, RETURNS_BEHIND_A_WARM_START, SECOND, SECONDS_PER_YEAR, Record
from tickvol_kernels.live.trades import bars, screen, tape

_LONGEST_FIRST_BAR_SECONDS = 15.0  # Chosen: a longer one would hold up the first estimate.


def _parameters(state: Record, seconds_per_year: int) -> dict[str, float]:
    return {
        "bounce": math.sqrt(max(state["prices"]["roll"], 0.0) / 2),
        "noise": math.sqrt(state["noise"]["noise"] / 2),
        "price_grid": screen.grid_step(state["screen"]),
    }


def _calibration(state: Record) -> dict[str, Any]:
    """The bounds are those that the setting `start` accepts."""
    return {
        "noise": min(math.sqrt(state["noise"]["noise"] / 2), 1.0),
        "price_move": np.clip(math.sqrt(state["screen"]["usual_square"]), 1e-12, 1e4),
    }


def _start_warm(state: Record, start: WarmStart) -> None:
    sampler, noise, seconds = state["bars"], state["noise"], start["bar_seconds"]
    if sampler["clock"] == AUTO:
        longest = max(min(seconds, _LONGEST_FIRST_BAR_SECONDS) * SECOND, bars.AUTO_BARS[0])
        sampler["bar_size"] = max(size for size in bars.AUTO_BARS if size <= longest)
    state["order"]["usual_gap"] = state["screen"]["usual_wait"] = seconds / bars.STAMPS_A_BAR
    noise["noise"] = 2 * start["noise"] ** 2
    noise["mean_square"] = start["vol"] ** 2 / SECONDS_PER_YEAR * seconds + noise["noise"]
    noise["noise_weight"] = RETURNS_BEHIND_A_WARM_START / noise["mean_square"]
    noise["noise_sum"] = noise["noise_weight"] * noise["noise"]
    noise["observations"] = RETURNS_BEHIND_A_WARM_START
    if start["price_move"] is not None:
        state["screen"]["usual_square"] = start["price_move"] ** 2
        state["screen"]["changes"] = RETURNS_BEHIND_A_WARM_START


STAGE = Stage(state=tape.STATE, start_warm=_start_warm, calibration=_calibration, parameters=_parameters)
