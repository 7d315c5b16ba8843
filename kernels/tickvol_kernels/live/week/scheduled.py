"""Scheduled releases and earnings: when the market can react to each, and by how much it usually does."""

import math

from tickvol_kernels.live.local_time import DAY_NS, DAY_SLOTS, PLANNED_DAYS, SLOT_NS
from tickvol_kernels.live.records import Record, Records
from tickvol_kernels.live.week.hours import is_open, usually_trades
from tickvol_kernels.live.week.state import DAYS_AHEAD, MOST_EVENTS, MOST_NAMES
from tickvol_kernels.numerics.jit import lean_kernel

REACTION_SLOTS = 3  # Chosen: an event's effect is measured over so many slots.

_PRIOR_PERCENT, _PRIOR_COUNT = 50, 0.5  # Chosen: a new name adds half a day's variance; that guess's weight.
_MEMORY = 12.0  # Chosen, in events of one name.
_LONGEST_WAIT = 12 * DAY_SLOTS  # Chosen: for the market to open.


@lean_kernel
def _place_of(state: Record, name: int) -> int:
    """Finds a name among those learnt. A new one takes an empty place, or that of the least known."""
    least = 0
    for i in range(MOST_NAMES):
        if state.names[i] == name:
            return i
        if state.names[least] and (not state.names[i] or state.effect_counts[i] < state.effect_counts[least]):
            least = i
    state.names[least], state.effects[least], state.effect_counts[least] = name, 0.0, 0.0
    return least


@lean_kernel
def _first_reaction_ns(plan: Record, at_ns: int) -> int:
    slot = at_ns // SLOT_NS
    if plan.has_calendar and plan.knows_hours and usually_trades(plan, slot):  # Extended hours.
        return at_ns
    for later in range(slot, slot + _LONGEST_WAIT):
        if is_open(plan, later):
            return max(at_ns, later * SLOT_NS)
    return at_ns


@lean_kernel
def _refresh_effects(state: Record) -> None:
    for i in range(state.plan.event_count):
        event = state.plan.events[i]
        if event.name >= 0:
            known = state.effect_counts[event.name] / (state.effect_counts[event.name] + _PRIOR_COUNT)
            event.variance = known * max(state.effects[event.name], 0.0)
            event.prior = math.ceil(_PRIOR_PERCENT * (1 - known))


@lean_kernel
def plan_events(state: Record, scheduled: Records, first: int, count: int) -> None:
    """Copies into the plan those of an instrument's events, which are in order, that fall in its days."""
    plan = state.plan
    plan.event_count = 0
    for i in range(first, first + count):
        given = scheduled[i]
        if 0 <= given.at_ns // DAY_NS - plan.first_day < PLANNED_DAYS and plan.event_count < MOST_EVENTS:
            event = plan.events[plan.event_count]
            plan.event_count += 1
            event.at_ns, event.variance, event.prior = (
                _first_reaction_ns(plan, given.at_ns),
                given.variance,
                0,
            )
            event.name = -1 if given.variance >= 0 else _place_of(state, given.name)
    _refresh_effects(state)


@lean_kernel
def variance_of(now: Record, plan: Record, event: Record) -> float:
    day = now.levels[DAYS_AHEAD] * (DAY_SLOTS - plan.night_slots)
    return float(event.variance + event.prior * day / 100)


@lean_kernel
def is_reacting(state: Record, first_slot: int, last_slot: int) -> bool:
    """Whether these slots hold the reaction to an event. The caller then adds to `event_excess`."""
    for i in range(state.plan.event_count):
        if not state.event_slot and first_slot <= state.plan.events[i].at_ns // SLOT_NS <= last_slot:
            state.event_slot, state.event_excess = state.plan.events[i].at_ns // SLOT_NS, 0.0
    return bool(state.event_slot)


@lean_kernel
def learn_effects(state: Record, next_slot: int) -> None:
    """Once a reaction is over, shares its variance among its events, by what was expected of each."""
    if not 0 < state.event_slot <= next_slot - REACTION_SLOTS:
        return
    plan, total = state.plan, 0.0
    for learning in (False, True):
        for i in range(plan.event_count):
            event = plan.events[i]
            if state.event_slot <= event.at_ns // SLOT_NS < next_slot:
                expected = variance_of(state.now, plan, event)
                if not learning:
                    total += expected
                elif event.name >= 0 and total > 0:
                    count = state.effect_counts[event.name] = min(
                        state.effect_counts[event.name] + 1, _MEMORY
                    )
                    seen = state.event_excess * expected / total
                    state.effects[event.name] += (seen - state.effects[event.name]) / count
    state.event_slot = 0
    _refresh_effects(state)
    plan.revision += 1
