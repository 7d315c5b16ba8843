"""What an instrument has learnt: shown in its report, saved by `calibrate`, and put back by a warm start."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tickvol.core.calendars import SECONDS_PER_YEAR
from tickvol.core.instruments import WarmStart
from tickvol.core.spans import SECOND
from tickvol.engine.state import Array
from tickvol.messages import Score
from tickvol_kernels.live import season
from tickvol_kernels.live.factors import dynamics as factors
from tickvol_kernels.live.factors.scale import PRIOR_TAIL_WEIGHT
from tickvol_kernels.live.records import AUTO, HORIZONS
from tickvol_kernels.live.trades import bars
from tickvol_kernels.live.trades.screen import GRID_VOTES

Parts = Mapping[str, Array]

_FACTOR_NAMES = ("burst", "fast", "medium", "slow")
_PASSING = slice(factors.BURST + 1, factors.LEVEL)
_RETURNS_BEHIND_A_START = 200  # how much a warm start is trusted
_DAYS_BEHIND_A_START = 3.0


def _factor_variances(gaussian: Any) -> list[float]:
    pairs = zip(factors.PRIOR_VARIANCES, gaussian["learnt"].tolist(), strict=True)
    return [prior * math.exp(learnt) for prior, learnt in pairs]


def _long_run_rate(gaussian: Any) -> float:
    """Variance per second, free of the time of day, once the passing factors have reverted."""
    to_rate = float(gaussian["last_to_rate"]) if gaussian["in_tick_time"] else 1.0
    passing, spread = sum(gaussian["mean"].tolist()[_PASSING]), sum(_factor_variances(gaussian)[_PASSING])
    return float(gaussian["level"]) * to_rate * math.exp((spread - gaussian["level_sd"] ** 2) / 2 - passing)


def parameters(parts: Parts, seconds_per_year: int) -> dict[str, float | None]:
    tape, gaussian = parts["tape"][0], parts["gaussian.state"][0]
    variances, step = _factor_variances(gaussian), float(gaussian["mean_elapsed"])
    seconds = [max(least, steps * step) for least, steps in zip(factors.SECONDS, factors.STEPS, strict=True)]
    spread = sum(variances[_PASSING])
    timed = sum(v * math.log(span) for v, span in zip(variances[_PASSING], seconds[_PASSING], strict=True))
    values = {
        "long_run_vol": math.sqrt(_long_run_rate(gaussian) * seconds_per_year),
        "persistence_seconds": math.exp(timed / spread),
        "vol_of_vol": math.sqrt(spread) / 2,
        "leverage": gaussian["rho"],
        "tail_weight": PRIOR_TAIL_WEIGHT + gaussian["tail_excess"],
        "bounce": math.sqrt(max(tape["roll"], 0.0) / 2),
        "noise": math.sqrt(tape["noise"] / 2),
        "price_grid": float(f"{tape['grid_step']:.4g}") if tape["grid_votes"] >= GRID_VOTES else math.nan,
        "season_factor": math.sqrt(parts["season"][0]["factor"] or 1.0),
    }
    for k, name in enumerate(_FACTOR_NAMES):
        values[f"{name}_sd"], values[f"{name}_seconds"] = math.sqrt(variances[k]), seconds[k]
    known = bool(gaussian["started"])
    return {name: float(value) if known and math.isfinite(value) else None for name, value in values.items()}


def scorecard(parts: Parts) -> list[Score]:
    columns = (
        parts["rungs"][0][name].tolist() for name in ("scored", "loss", "outside_inner", "outside_outer")
    )
    return [Score(*row) for row in zip(HORIZONS, *columns, strict=True) if row[1]]


def _rounded(values: Any) -> Any:
    return [_rounded(value) for value in values] if np.ndim(values) else float(f"{values:.4g}")


def warm_start(parts: Parts) -> dict[str, Any] | None:
    tape, gaussian, pattern = parts["tape"][0], parts["gaussian.state"][0], parts["season"][0]
    if parts["outlook"][0]["progress"] < 1 or not gaussian["started"]:
        return None
    start = {
        "vol": np.clip(math.sqrt(_long_run_rate(gaussian) * SECONDS_PER_YEAR), 1e-12, 1e4),
        "bar_seconds": np.clip(gaussian["mean_elapsed"], 1e-6, 1e7),
        "noise": min(math.sqrt(tape["noise"] / 2), 1.0),
        "price_move": np.clip(math.sqrt(tape["usual_square"]), 1e-12, 1e4),
        "factor_sds": np.sqrt(_factor_variances(gaussian)),
        "leverage": gaussian["rho"],
        "tail_weight": np.clip(PRIOR_TAIL_WEIGHT + gaussian["tail_excess"], 1e-3, 0.3),
    }
    if pattern["trust_weight"] > 0:  # Some time of day has been seen twice.
        known = pattern["smooth"] != 0
        logs = np.where(
            known, season.trust(pattern) * (pattern["smooth"] - pattern["smooth"][known].max()), -np.inf
        )
        start["season"] = np.sqrt(np.exp(logs) / np.exp(logs[known]).mean())
        start["closed"] = np.round(np.clip(pattern["shut"], 0, 1), 2)
    return {name: _rounded(value) for name, value in start.items()}


def start_warm(parts: Parts, start: WarmStart) -> None:
    tape, gaussian, pattern = parts["tape"][0], parts["gaussian.state"][0], parts["season"][0]
    rate = start.vol**2 / SECONDS_PER_YEAR
    if tape["clock"] == AUTO:
        longest = max(min(start.bar_seconds, 15.0) * SECOND, bars.AUTO_BARS[0])
        tape["bar_size"] = max(size for size in bars.AUTO_BARS if size <= longest)
    tape["usual_gap"] = tape["usual_wait"] = start.bar_seconds / 3
    tape["noise"] = 2 * start.noise**2
    tape["mean_square"] = rate * start.bar_seconds + tape["noise"]
    tape["noise_weight"] = _RETURNS_BEHIND_A_START / tape["mean_square"]
    tape["noise_sum"] = tape["noise_weight"] * tape["noise"]
    tape["observations"] = _RETURNS_BEHIND_A_START
    if start.price_move is not None:
        tape["usual_square"], tape["changes"] = start.price_move**2, _RETURNS_BEHIND_A_START

    if start.factor_sds is not None:
        learnt = np.log(np.square(start.factor_sds) / factors.PRIOR_VARIANCES)
        gaussian["learnt"] = np.clip(learnt, factors.LEAST_LEARNT, factors.MOST_LEARNT)
    if start.tail_weight is not None:
        gaussian["tail_excess"] = parts["particle.state"]["tail_excess"] = (
            start.tail_weight - PRIOR_TAIL_WEIGHT
        )
    gaussian["rho"], gaussian["mean_elapsed"] = start.leverage, start.bar_seconds
    gaussian["warm_rate"], gaussian["warm_returns"] = rate, _RETURNS_BEHIND_A_START
    parts["outlook"]["warm"] = 1

    if start.season is not None:
        known = np.greater(start.season, 0)
        logs = math.log(rate) + 2 * np.log(np.where(known, start.season, 1.0))
        pattern["rate"] = pattern["smooth"] = np.where(known, logs, 0.0)
        pattern["days"] = known * _DAYS_BEHIND_A_START
        pattern["trust_sum"] = pattern["trust_weight"] = 200.0
    if start.closed is not None:
        pattern["shut"] = start.closed
