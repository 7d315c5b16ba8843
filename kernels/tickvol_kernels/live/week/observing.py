"""Gathers bars of any length into five-minute observations, and hands those to all that learns from them."""

import math

from tickvol_kernels.live.local_time import CLOSURE_SLOTS, DAY_SLOTS, SLOT_NS, SLOT_SECONDS
from tickvol_kernels.live.records import SECOND, Record
from tickvol_kernels.live.week import hours, levels, pattern, scheduled
from tickvol_kernels.live.week.state import HOUR_SLOTS, PAST_DAYS
from tickvol_kernels.numerics.jit import lean_kernel

_MINUTE_NS = 60 * SECOND
_USUAL_HOLES, _LONGEST_EXTRA_HOLE = 6.0, 1.5 * 86_400  # Chosen: a closure outlasts the usual wait by either.
_HOLE_MEMORY = 64  # Chosen, in bars.
_MOST_OF_A_DAY = 22 * HOUR_SLOTS  # Chosen: a longer closure says nothing of the daily hours.
_LONGEST_SLOTS = (PAST_DAYS - 1) * DAY_SLOTS  # Chosen: a longer closure is a holiday or a lost feed.


@lean_kernel
def _record(state: Record, slot: int, seen: float) -> None:
    """Notes what a slot held. The first slot past the gathered 24 hours has them learnt."""
    if slot >= state.today_slot + DAY_SLOTS:
        finish_day(state, slot)
    if slot >= state.today_slot:
        state.today[slot - state.today_slot] = seen


@lean_kernel
def finish_day(state: Record, next_slot: int) -> None:
    """Learns from the gathered slots, and marks the plan as in need of new totals."""
    is_first = not state.plan.has_pattern
    pattern.learn_day(state)
    if is_first:
        levels.rebase(state)
    pattern.begin_day(state, next_slot)
    state.is_stale = 1


@lean_kernel
def _counts(plan: Record, slot: int) -> bool:
    return not plan.has_calendar or hours.in_session(plan, slot)


@lean_kernel
def _reopen(state: Record, slot: int, reacting: bool) -> None:
    """Notes a slot in session, and learns from all that moved since the last one."""
    length = slot - state.session_slot - 1
    if length >= CLOSURE_SLOTS and reacting:
        state.event_excess += state.gap_squares - levels.usual_gap(state.now, length)
    elif length >= CLOSURE_SLOTS and state.session_slot:
        levels.learn_gap(state, state.gap_squares, length)
    state.session_slot, state.gap_squares = slot, 0.0


@lean_kernel
def finish_observation(state: Record, last: int, noise: float) -> None:
    """Learns from the returns gathered up to the end of slot `last`.

    An observation of several slots is spread over them as the pattern expects, so it changes no shape.
    """
    plan, first = state.plan, state.first_slot
    square = state.slot_return**2
    variance = (square + state.minute_squares + state.minute_return**2) / 2
    move, usual, slots = state.slot_return, 0.0, 0
    state.slot_return = state.minute_return = state.minute_squares = 0.0
    state.first_slot, state.pending = last + 1, 0
    for slot in range(first, last + 1):
        slots += _counts(plan, slot)
    is_outside = slots == 0  # Trading outside a calendar's sessions is part of the move across the closure.
    for slot in range(first, last + 1):
        usual += hours.units(plan, slot) * (is_outside or _counts(plan, slot))

    reacting = scheduled.is_reacting(state, first - CLOSURE_SLOTS * (state.gap_squares > 0), last)
    if reacting:
        expected = usual * state.now.levels[0]
        state.event_excess += square - expected
        variance, square = min(variance, expected), min(square, expected)
        move = math.copysign(math.sqrt(square), move)
    state.gap_squares += square * is_outside
    if not is_outside:
        state.realised, state.realised_until_ns = state.realised + square - noise, (last + 1) * SLOT_NS
    levels.add(state, variance, move, noise, usual, slots or last + 1 - first)
    for slot in range(max(first, last - _LONGEST_SLOTS), last + 1):
        counts = _counts(plan, slot)
        if counts:
            _reopen(state, slot, reacting)
        if counts or is_outside:
            _record(state, slot, math.sqrt(variance * hours.units(plan, slot) / usual))
    scheduled.learn_effects(state, last + 1)


@lean_kernel
def closure_before(state: Record, bar: Record) -> int:
    """The nanoseconds for which the market was shut before this bar, or 0. It learns the usual wait."""
    hole = max(bar.closed_seconds, (bar.start_ns - state.now.end_ns) / SECOND)
    least = min(_USUAL_HOLES * state.usual_hole, state.usual_hole + _LONGEST_EXTRA_HOLE)
    is_closure = hole >= max(CLOSURE_SLOTS * SLOT_SECONDS, least) and (
        state.holes > 0 or bar.closed_seconds > 0
    )
    state.holes += 1
    if not is_closure or bar.closed_seconds == 0:
        usual = min(hole, max(least, SLOT_SECONDS)) if is_closure else hole
        state.usual_hole += (usual - state.usual_hole) / min(state.holes, _HOLE_MEMORY)
    return min(int(hole * SECOND), bar.end_ns - 1 - state.now.end_ns) if is_closure else 0


@lean_kernel
def add_closure(state: Record, reopened_slot: int, move: float) -> None:
    """Marks the slots since the last observation as shut, and keeps the move across them."""
    length = reopened_slot - state.first_slot
    for slot in range(state.first_slot, reopened_slot if length <= _LONGEST_SLOTS else 0):
        _record(state, slot, pattern.SHUT_FOR_HOURS if length <= _MOST_OF_A_DAY else pattern.SHUT_FOR_DAYS)
    if reopened_slot >= state.today_slot + DAY_SLOTS:
        finish_day(state, reopened_slot)
    state.gap_squares += move * move
    levels.add_gap_to_trends(state, move, length)
    state.first_slot = reopened_slot


@lean_kernel
def add_return(state: Record, bar: Record, move: float) -> None:
    """Adds a bar's return while the market was open."""
    if (bar.end_ns - 1) // _MINUTE_NS > (state.now.end_ns - 1) // _MINUTE_NS:
        state.minute_squares += state.minute_return**2
        state.minute_return = 0.0
    if bar.freedom > 1 and bar.end_ns - bar.start_ns >= _MINUTE_NS and bar.realised >= 0:
        state.minute_squares += bar.realised + bar.jump**2
    else:
        state.minute_return += move
    state.slot_return += move
    state.pending = 1
