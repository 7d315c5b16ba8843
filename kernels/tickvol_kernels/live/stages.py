"""The stages that every instrument has, and what they say of it together."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.live import local_time, marks, season, sequence, shifts
from tickvol_kernels.live.factors import gaussian, warm_start
from tickvol_kernels.live.forecast import stage as forecast
from tickvol_kernels.live.interface import Stage
from tickvol_kernels.live.records import FLOAT, INT, Record, Records, layout
from tickvol_kernels.live.trades import ids, tape
from tickvol_kernels.live.trades import warm_start as trades
from tickvol_kernels.live.week import warm_start as week
from tickvol_kernels.numerics.jit import lean_kernel

# The names are stored in snapshots, and so are fixed.
STAGES: dict[str, Stage] = {
    "ids": Stage(state=ids.STATE),
    "trades": trades.STAGE,
    "season": season.STAGE,
    "gaussian": warm_start.STAGE,
    "forecast": forecast.STAGE,
    "shifts": shifts.STAGE,
    "sequence": Stage(state=sequence.STATE),
    "marks": Stage(state=marks.STATE),
    "local_time": local_time.STAGE,
    "week": week.STAGE,
}
LEARNING_FROM_BARS = ("season", "gaussian", "forecast")
"""Those that can start afresh while the instrument's counts and numbering go on."""

ACTIVITY = layout(
    ("seq", INT),  # of the last message
    ("ticks", INT),  # trades consumed, including those counted below
    ("late", INT),
    ("duplicates", INT),
    ("outliers", INT),  # trades set aside for their price or their stamp
    ("held", INT),  # trades that wait for later ones
    ("latest_ts_ns", INT),  # the latest stamp admitted
    ("due_ns", INT),  # when a CLOCK record would change something, or 0
    ("usual_gap_seconds", FLOAT),  # between distinct stamps
    ("progress", FLOAT),  # of warming, from 0 to 1
    ("clock", INT),  # the kind of clock
    ("bar_size", INT),  # nanoseconds or trades a bar
)


@lean_kernel
def _read_activity(
    id_states: Records,
    tapes: Records,
    forecasts: Records,
    sequences: Records,
    rows: NDArray[np.int64],
    out: Records,
) -> None:
    for i in range(len(rows)):
        tape.count(tapes[rows[i]], id_states[rows[i]], out[i])
        out[i].seq, out[i].progress = sequences[rows[i]].seq, forecasts[rows[i]].progress


def activity(states: Mapping[str, Records], rows: list[int]) -> Records:
    """An ACTIVITY record for each of these instruments. `states` has every instrument's, by stage."""
    out = np.empty(len(rows), ACTIVITY)
    _read_activity(
        states["ids"], states["trades"], states["forecast"], states["sequence"], np.array(rows, np.int64), out
    )
    return out


def parameters(states: Mapping[str, Record], seconds_per_year: int) -> dict[str, float | None]:
    """All that one instrument has learnt, by name. Nothing is known until its price has moved."""
    known = gaussian.has_started(states["gaussian"])
    return {
        name: float(value) if known and math.isfinite(value) else None
        for owner, stage in STAGES.items()
        for name, value in stage.parameters(states[owner], seconds_per_year).items()
    }


def calibration(states: Mapping[str, Record]) -> dict[str, Any] | None:
    """A warm start from one instrument's records, or None if it is itself still warming."""
    if not (forecast.is_warm(states["forecast"]) and gaussian.has_started(states["gaussian"])):
        return None
    found = [STAGES[owner].calibration(states[owner]) for owner in sorted(STAGES)]
    return {name: _rounded(value) for some in found for name, value in some.items()}


def start_week(states: Mapping[str, Record]) -> None:
    """Starts the weekly stage from what the others have learnt, for a state that was stored without it."""
    if learnt := calibration(states):
        week.STAGE.start_warm(states["week"], dict.fromkeys(("season", "closed", "week")) | learnt)


def _rounded(values: Any) -> Any:
    if isinstance(values, dict):
        return {name: _rounded(value) for name, value in values.items()}
    if isinstance(values, str | int):
        return values
    return [_rounded(value) for value in values] if np.ndim(values) else float(f"{values:.4g}")
