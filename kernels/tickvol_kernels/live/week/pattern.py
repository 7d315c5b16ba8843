"""Learns the opening hours and the shape of the day and the week, from each 24 hours as they end.

Waiting for the whole day lets each slot be measured against that day's own level, so that one wild day does
not pass for a pattern.
"""

import math

from tickvol_kernels.live.local_time import DAY_SLOTS
from tickvol_kernels.live.records import Record, Table, clamp
from tickvol_kernels.live.week.hours import VOTE, local_slot, units
from tickvol_kernels.live.week.state import HOUR_SLOTS, WEEK_HOURS
from tickvol_kernels.numerics.jit import lean_kernel

# What a slot of `today` holds in place of a √variance.
UNSEEN, SHUT_FOR_HOURS, SHUT_FOR_DAYS = -1.0, -2.0, -3.0
MOST_VOTES = 3 * VOTE  # Chosen: so many weeks overturn any hours.

_MIDWEEK = (4 * DAY_SLOTS + 2 * HOUR_SLOTS, 4 * DAY_SLOTS + 16 * HOUR_SLOTS)  # Chosen: Monday 02:00; length.
# The rest are tuned on minute bars, whose scores change by under 0.01 if any is halved or doubled.
_DAY_MEMORY, _WEEK_MEMORY = 80.0, 50.0 * HOUR_SLOTS  # In observations of one slot, and of one hour's slots.
_RECENT_KEPT = 0.8  # Each day, of the sums that give the recent level.
_OWN_LEVEL, _RECENT_UNITS = (
    0.7,
    30.0,
)  # The power of a day's own level in its divisor; the recent one's weight.
_LARGEST = 30.0  # A slot counts for at most this many times its usual variance.
_DAY_REACH, _DAY_PRIOR = 6, 8.0  # The slots on each side that a slot is drawn towards; their weight, in days.
_WEEK_REACH, _WEEK_PRIOR = 4, 25.0 * HOUR_SLOTS  # The same for an hour of the week, in hours and in slots.
_FLAT_DAY_PRIOR, _FLAT_WEEK_PRIOR = 0.2, 100.0  # The weight of no pattern at all among those neighbours.


@lean_kernel
def _around(sums: Table, counts: Table, index: int, reach: int, flat: float, prior: float) -> float:
    """The mean near `index`, under a triangular kernel, drawn towards `flat`."""
    total, mass = prior * flat, prior
    for distance in range(-reach, reach + 1):
        other, weight = (index + distance) % len(sums), 1 - abs(distance) / (reach + 1)
        total += weight * sums[other]
        mass += weight * counts[other]
    return total / mass


@lean_kernel
def derive(state: Record) -> None:
    """Turns the sums into the plan's factors, which average one over the open slots."""
    plan = state.plan
    total = mass = 0.0
    known = True
    for i in range(DAY_SLOTS):
        near = _around(state.day_sums, state.day_counts, i, _DAY_REACH, 1.0, _FLAT_DAY_PRIOR)
        plan.daily[i] = (state.day_sums[i] + _DAY_PRIOR * near) / (state.day_counts[i] + _DAY_PRIOR)
        total += plan.daily[i] * state.day_counts[i]
        mass += state.day_counts[i]
        known &= plan.day_votes[i] != 0
    for i in range(DAY_SLOTS if mass > 0 else 0):
        plan.daily[i] *= mass / total
    total = mass = 0.0
    for i in range(WEEK_HOURS):
        total += state.week_sums[i]
        mass += state.week_counts[i]
    mean = total / mass if total > 0 else 1.0
    for i in range(WEEK_HOURS):
        near = _around(state.week_sums, state.week_counts, i, _WEEK_REACH, mean, _FLAT_WEEK_PRIOR)
        plan.weekly[i] = (
            (state.week_sums[i] + _WEEK_PRIOR * near) / (state.week_counts[i] + _WEEK_PRIOR) / mean
        )
    plan.has_pattern = 1
    plan.knows_hours |= known


@lean_kernel
def _vote(plan: Record, local: int, seen: float) -> None:
    vote = VOTE if seen >= 0 else -VOTE
    if seen != SHUT_FOR_DAYS:
        within = local % DAY_SLOTS
        plan.day_votes[within] = clamp(plan.day_votes[within] + vote, -MOST_VOTES, MOST_VOTES)
    elif (local - _MIDWEEK[0]) % (7 * DAY_SLOTS) < _MIDWEEK[1]:
        vote //= 2
    plan.week_votes[local] = clamp(plan.week_votes[local] + vote, -MOST_VOTES, MOST_VOTES)


@lean_kernel
def _add_slot(state: Record, local: int, variance: float, level: float, recent: float) -> None:
    plan, slot, hour = state.plan, local % DAY_SLOTS, local // HOUR_SLOTS
    daily, weekly = (plan.daily[slot], plan.weekly[hour]) if plan.has_pattern else (1.0, 1.0)
    most, keep = _LARGEST * max(daily, 1.0), 1 - 1 / _DAY_MEMORY
    state.day_sums[slot] = keep * state.day_sums[slot] + min(variance / (level * weekly), most)
    state.day_counts[slot] = keep * state.day_counts[slot] + 1
    if plan.has_pattern:
        root, keep = math.sqrt(daily), 1 - 1 / _WEEK_MEMORY
        state.week_sums[hour] = keep * state.week_sums[hour] + min(variance / recent, most) / root
        state.week_counts[hour] = keep * state.week_counts[hour] + root


@lean_kernel
def learn_day(state: Record) -> None:
    """Adds the gathered 24 hours to the votes and the pattern."""
    plan = state.plan
    total = usual = 0.0
    for i in range(DAY_SLOTS):
        if state.today[i] >= 0:
            total += float(state.today[i]) ** 2
            usual += units(plan, state.today_slot + i)
    level = recent = 0.0
    if total > 0:
        state.recent_variance = _RECENT_KEPT * state.recent_variance + total
        state.recent_units = _RECENT_KEPT * state.recent_units + usual
        recent = state.recent_variance / state.recent_units
        level = recent * ((total / recent + _RECENT_UNITS) / (usual + _RECENT_UNITS)) ** _OWN_LEVEL
    for i in range(DAY_SLOTS):
        local, seen = local_slot(plan, state.today_slot + i), float(state.today[i])
        if seen != UNSEEN:
            _vote(plan, local, seen)
        if seen >= 0 and level > 0:
            _add_slot(state, local, seen * seen, level, recent)
    derive(state)


@lean_kernel
def begin_day(state: Record, slot: int) -> None:
    state.today_slot = slot
    for i in range(DAY_SLOTS):
        state.today[i] = UNSEEN
