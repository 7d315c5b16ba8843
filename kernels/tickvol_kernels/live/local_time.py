"""Follows a market's clock changes, so that the patterns of its day and week stay in local time.

Only the changes matter, never the zone's own offset. Where no zone is given, the rule for summer time is
chosen by when the market reopens in the fortnight after some rule's clocks change.
"""

import math
from typing import Any

from tickvol_kernels.live.interface import Stage, WarmStart
from tickvol_kernels.live.records import FLOAT, INT, SECOND, Record, Records, layout
from tickvol_kernels.numerics.jit import lean_kernel

SLOT_SECONDS = 300  # Chosen: the resolution of patterns and of opening hours.
SLOT_NS = SLOT_SECONDS * SECOND
DAY_SLOTS = 86_400 // SLOT_SECONDS
DAY_NS = DAY_SLOTS * SLOT_NS
CLOSURE_SLOTS = 6  # Chosen: a shorter silence is no closure.
PLANNED_DAYS = 64  # Chosen: the days of a timetable that an instrument keeps in its own state.

RULES = ("none", "north-america", "europe", "australia")
"""The rules for summer time that can be inferred. They are the first rows of the timetables."""

FIRST_DAY, DAYS = 5_479, 24_106  # Derived: a timetable runs from 1985 to 2050, in days since 1970.
_CYCLE_DAYS = 10_227  # Derived: dates fall on the same weekdays after 28 years.
SESSIONS = 3  # Chosen: the most in one UTC day.
TIMETABLE_DAY = layout(
    ("summer", "i1"),  # slots by which the clocks are forward at noon, UTC
    ("sessions", "<i2", (SESSIONS, 2)),  # the slots of the UTC day at which each begins and ends
)

MOST_HORIZONS = 9  # Derived: the setting allows eight, and a replay adds one.
CALENDAR_OPTIONS = layout(
    ("timetable", INT),  # its row, or 0 if the rule is to be inferred
    ("has_calendar", INT),  # 1 if that row has sessions
    ("first_event", INT),  # the range of its scheduled events
    ("events", INT),
    ("horizon_count", INT),
    ("horizons", INT, (MOST_HORIZONS, 2)),  # nanoseconds, or else trading days
    ("next_mark_ns", INT),  # in a replay, the first mark that has no forecast yet
)
"""What an instrument's settings say of the calendar. It is not stored."""

_RULE_COUNT = len(RULES)
_TRIAL_DAYS = 14  # Chosen: for so long after a change, the old hours are still the usual ones.
_REOPENINGS = 16  # Chosen: how many are remembered.
_SAME_TIME_SLOTS = 3  # Chosen: reopenings this close count as at one time of day.
_STRAY_MATCHES = 0.3  # Chosen: added to each count of matches, so that none is zero.
_ENOUGH_EVIDENCE, _LEAST_EVIDENCE = 1.4, -3.0  # Chosen, as logarithms of odds.

STATE = layout(
    ("day", INT),  # of the last bar, since 1970
    ("rule", INT),  # the one inferred, as an index of RULES
    ("timetable", INT),  # 1 if a zone is given instead
    ("anchor_day", INT),  # on which a warm start's patterns were in UTC, or 0
    ("frame", INT),  # local slot = UTC slot + frame + summer
    ("summer", "i1", (PLANNED_DAYS,)),  # by day, kept so that new zone data cannot change a replay of the log
    ("evidence", FLOAT, (_RULE_COUNT,)),  # log-odds of each rule against the one in use
    ("reopenings", INT),  # so far
    ("reopened", "<i2", (_REOPENINGS,)),  # the latest ones' local slots of the day
)


@lean_kernel
def day_of(timetables: Records, row: int, day: int) -> Record:
    """One day of a timetable. A day outside its years takes that of a like year."""
    index = day - FIRST_DAY
    return timetables[row, index if 0 <= index < DAYS else index % _CYCLE_DAYS]


@lean_kernel
def _plan(state: Record, timetables: Records, row: int, first: int, today: int) -> None:
    for day in range(max(first, today), today + PLANNED_DAYS):
        state.summer[day % PLANNED_DAYS] = day_of(timetables, row, day).summer


@lean_kernel
def _shift(state: Record) -> int:
    return int(state.frame + state.summer[state.day % PLANNED_DAYS])


@lean_kernel
def _adopt(state: Record, timetables: Records, row: int, shift: int) -> None:
    """Follows this timetable from today, on which local time is `shift` slots from UTC."""
    _plan(state, timetables, row, state.day, state.day)
    state.frame += shift - _shift(state)
    for rule in range(_RULE_COUNT):
        state.evidence[rule] = 0.0


@lean_kernel
def change_zone(states: Records, row: int, options: Records, timetables: Records) -> None:
    """Takes up an instrument's new settings, and leaves its local time where it is for now."""
    state, timetable = states[row], options[row].timetable
    if state.day and (timetable or state.timetable):
        _adopt(state, timetables, timetable or state.rule, _shift(state))
    state.timetable = timetable > 0


@lean_kernel
def _matches(state: Record, slot: int) -> float:
    count = _STRAY_MATCHES
    for i in range(min(state.reopenings, _REOPENINGS)):
        if (state.reopened[i] - slot + _SAME_TIME_SLOTS) % DAY_SLOTS <= 2 * _SAME_TIME_SLOTS:
            count += 1
    return count


@lean_kernel
def _recent_change(timetables: Records, rule: int, day: int) -> int:
    return int(day_of(timetables, rule, day).summer - day_of(timetables, rule, day - _TRIAL_DAYS).summer)


@lean_kernel
def _weigh_rules(state: Record, timetables: Records, slot: int) -> None:
    """Scores each rule by how usual it makes a reopening in this UTC slot, and adopts one that leads."""
    local, own = slot + _shift(state), _recent_change(timetables, state.rule, state.day)
    best, best_lag = state.rule, 0
    for rule in range(_RULE_COUNT):
        lag = _recent_change(timetables, rule, state.day) - own
        if lag:
            odds = math.log(_matches(state, local + lag) / _matches(state, local))
            state.evidence[rule] = max(state.evidence[rule] + odds, _LEAST_EVIDENCE)
            if state.evidence[rule] > max(state.evidence[best], _ENOUGH_EVIDENCE):
                best, best_lag = rule, lag
    if best_lag:
        state.rule = best
        _adopt(state, timetables, best, _shift(state) + best_lag)
    state.reopened[state.reopenings % _REOPENINGS] = (slot + _shift(state)) % DAY_SLOTS
    state.reopenings += 1


@lean_kernel
def mark_local_time(states: Records, options: Records, timetables: Records, bars: Records) -> None:
    """Writes on each bar how far local time has moved from UTC, and whose timetable it follows."""
    for i in range(len(bars)):
        bar = bars[i]
        state, given = states[bar.instrument], options[bar.instrument].timetable
        row, day = given or state.rule, bar.end_ns // DAY_NS
        if day != state.day:
            if not state.day:
                state.frame = -day_of(timetables, row, state.anchor_day or day).summer
            _plan(state, timetables, row, state.day + PLANNED_DAYS if 0 < state.day < day else day, day)
            state.day = day
        if bar.closed_seconds >= CLOSURE_SLOTS * SLOT_SECONDS and not given:
            _weigh_rules(state, timetables, (bar.end_ns - int(bar.seconds * SECOND)) // SLOT_NS)
        bar.clock_shift, bar.timetable = _shift(state), given or state.rule


def _calibration(state: Record) -> dict[str, Any]:
    return {"day": int(state["day"]), "summer_time": RULES[state["rule"]]}


def _start_warm(state: Record, start: WarmStart) -> None:
    state["anchor_day"], state["rule"] = start["day"] or 0, RULES.index(start["summer_time"])


STAGE = Stage(state=STATE, start_warm=_start_warm, calibration=_calibration)
