"""What the weekly stage gives to `calibrate`, and how it starts from that.

Patterns are written in UTC as it stood on the last day, and a week begins on Monday.
"""

import math
from typing import Any

import numpy as np

from tickvol_kernels.live.interface import Stage, WarmStart
from tickvol_kernels.live.local_time import DAY_SLOTS, SLOT_SECONDS
from tickvol_kernels.live.records import SECONDS_PER_YEAR, Record, Records
from tickvol_kernels.live.week import levels, observing, pattern
from tickvol_kernels.live.week.hours import VOTE
from tickvol_kernels.live.week.state import HALF_LIVES, HOUR_SLOTS, MOST_NAMES, STATE

_MONDAY = 4 * DAY_SLOTS  # Derived: 1970 began on a Thursday.
_VOTES = "CCCCCc?oOOOOO"  # From the most votes for closed to the most for open.
_READ_VOTES = {"C": -2 * VOTE, "c": -1, "?": 0, "o": 1, "O": 2 * VOTE}
_OLD_START_DAYS, _OLD_START_SLOTS = 10.0, 200.0  # Chosen: the weight of a start that has no `week`.
_MOST_START_SLOTS = 1_500.0  # Chosen: a start may be old, so its levels count for no more than this.


def _letters(votes: Records) -> str:
    return "".join(_VOTES[vote + pattern.MOST_VOTES] for vote in votes.tolist())


def _votes(letters: str) -> Records:
    return np.array([_READ_VOTES[letter] for letter in letters])


def _calibration(own: Record) -> dict[str, Any]:
    state = np.array([own])[0]  # The day under way is learnt on a copy.
    if not state["observations"] or not levels.memory(state, levels.SLOWEST) > 0:
        return {}
    observing.finish_day(state, 0)
    plan, shift = state["plan"], int(state["shift"])
    hours = (_MONDAY + shift) // HOUR_SLOTS
    day_votes = np.roll(plan["day_votes"], -shift)
    if plan["knows_hours"] or np.count_nonzero(day_votes == 0) <= HOUR_SLOTS:
        day_votes[day_votes == 0] = 1
    learnt = state["effect_counts"] > 0
    week = {
        "slots": state["observations"],
        "vols": [
            math.sqrt(levels.memory(state, i) * SECONDS_PER_YEAR / SLOT_SECONDS)
            for i in range(len(HALF_LIVES))
        ],
        "scale": levels.scale(state),
        "usual_vol": math.sqrt(math.exp(state["log_usual"]) * SECONDS_PER_YEAR)
        if state["usual_count"]
        else 0.0,
        "gaps": state["now"]["gaps"],
        "gap_counts": state["gap_counts"],
        "tails": state["now"]["tails"],
        "day_hours": _letters(day_votes),
        "week_hours": _letters(np.roll(plan["week_votes"], -_MONDAY - shift)),
        "day_sums": np.roll(state["day_sums"], -shift),
        "day_counts": np.roll(state["day_counts"], -shift),
        "week_sums": np.roll(state["week_sums"], -hours),
        "week_counts": np.roll(state["week_counts"], -hours),
        "event_names": state["names"][learnt].tolist(),
        "event_moves": np.sqrt(np.maximum(state["effects"][learnt], 0)),
        "event_counts": state["effect_counts"][learnt],
    }
    return {"week": week}


def _set_levels(state: Record, vols: Any, scale: float, slots: float, usual_vol: float) -> None:
    variances = np.square(vols) * SLOT_SECONDS / SECONDS_PER_YEAR * np.ones(len(HALF_LIVES))
    slots = min(slots, _MOST_START_SLOTS)
    state["root_units"] = np.minimum(np.array(HALF_LIVES) / math.log(2), slots)
    state["roots"] = state["root_units"] * np.sqrt(variances)
    state["observations"], state["expected"] = slots, slots * variances[-1]
    state["squares"] = scale * state["expected"]
    if usual_vol > 0:
        state["log_usual"], state["usual_count"] = math.log(usual_vol**2 / SECONDS_PER_YEAR), slots


def _start_from_a_day(state: Record, start: WarmStart) -> None:
    """Starts from the time-of-day pattern alone, which is all that release 0.1.0 wrote."""
    vol = start["vol"]
    _set_levels(state, vol / math.sqrt(levels.PRIOR_SCALE), levels.PRIOR_SCALE, _OLD_START_SLOTS, vol)
    if start["season"] is not None:
        state["day_counts"] = np.greater(start["season"], 0) * _OLD_START_DAYS
        state["day_sums"] = state["day_counts"] * np.square(start["season"])
    if start["closed"] is not None:
        state["plan"]["day_votes"] = np.where(np.greater_equal(start["closed"], 1 / 2), -VOTE, VOTE)
    if start["season"] is not None or start["closed"] is not None:
        pattern.derive(state)


def _start_warm(state: Record, start: WarmStart) -> None:
    if (week := start["week"]) is None:
        _start_from_a_day(state, start)
        return
    _set_levels(state, week["vols"], week["scale"], week["slots"], week["usual_vol"])
    state["now"]["gaps"], state["now"]["tails"] = week["gaps"], week["tails"]
    state["plan"]["day_votes"] = _votes(week["day_hours"])
    state["plan"]["week_votes"] = np.roll(_votes(week["week_hours"]), _MONDAY)
    for name in ("gap_counts", "day_sums", "day_counts"):
        state[name] = week[name]
    for name in ("week_sums", "week_counts"):
        state[name] = np.roll(week[name], _MONDAY // HOUR_SLOTS)
    events = zip(
        range(MOST_NAMES), week["event_names"], week["event_moves"], week["event_counts"], strict=False
    )
    for i, name, move, count in events:
        state["names"][i], state["effects"][i], state["effect_counts"][i] = name, move**2, count
    pattern.derive(state)


STAGE = Stage(state=STATE, start_warm=_start_warm, calibration=_calibration)
