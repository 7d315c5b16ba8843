"""When the market is expected to trade, how wild each slot usually is, and what a trading day is."""

import math

from tickvol_kernels.live.local_time import (
    CLOSURE_SLOTS,
    DAY_NS,
    DAY_SLOTS,
    PLANNED_DAYS,
    SESSIONS,
    SLOT_NS,
    day_of,
)
from tickvol_kernels.live.records import Record, Records
from tickvol_kernels.live.week.state import BREAK, HOUR_SLOTS, NIGHT, PAST_DAYS, WEEK_SLOTS, WEEKEND
from tickvol_kernels.numerics.jit import lean_kernel

VOTE = 2  # Chosen: what one day's evidence adds to a slot's votes. A likely holiday adds half.
SHUT_SHARE = 1e-3  # Chosen: of a slot's variance, for the chance that learnt hours are wrong.
SIXTEENTHS = 16

_SATURDAY = 2  # Derived: 1970 began on a Thursday.
_LONGEST_BREAK, _LONGEST_NIGHT = 4 * HOUR_SLOTS, 25 * HOUR_SLOTS  # Chosen.
_USUAL_WEEKEND, _LONGEST_CLOSURE = 3 * DAY_SLOTS, 12 * DAY_SLOTS  # Chosen.
_SHORTEST_NIGHT = 9  # Chosen, in slots: a market with such a daily closure is presumed shut at weekends.
_LEAST_OF_A_DAY = 5  # Chosen: a trading day has at least one part in this many of the usual hours.
_MOST_DAYS = 120  # Chosen: bounds the search for trading days.


@lean_kernel
def is_planned(plan: Record, day: int) -> bool:
    return bool(0 <= day - plan.first_day < PLANNED_DAYS)


@lean_kernel
def _shift(plan: Record, day: int) -> int:
    nearest = min(max(day, plan.first_day), plan.first_day + PLANNED_DAYS - 1)
    return int(plan.days[nearest % PLANNED_DAYS].shift)


@lean_kernel
def local_slot(plan: Record, slot: int) -> int:
    """A UTC slot's place in the local week, which begins on Thursday."""
    return (slot + _shift(plan, slot // DAY_SLOTS)) % WEEK_SLOTS


@lean_kernel
def units(plan: Record, slot: int) -> float:
    """A slot's usual variance while the market is open, against an average one's."""
    if not plan.has_pattern:
        return 1.0
    local = local_slot(plan, slot)
    return float(plan.daily[local % DAY_SLOTS] * plan.weekly[local // HOUR_SLOTS])


@lean_kernel
def usually_trades(plan: Record, slot: int) -> bool:
    """Goes by this slot of earlier weeks, or else by this time of earlier days."""
    local = local_slot(plan, slot)
    if not -VOTE < plan.week_votes[local] <= 0:
        return bool(plan.week_votes[local] > 0)
    if plan.night_slots >= _SHORTEST_NIGHT:
        # A session belongs to the date on which its middle falls.
        noon = local - (local - plan.midnight) % DAY_SLOTS + DAY_SLOTS // 2
        if (noon // DAY_SLOTS - _SATURDAY) % 7 < 2:
            return False
    return bool(plan.day_votes[local % DAY_SLOTS] >= 0)


@lean_kernel
def in_session(plan: Record, slot: int) -> bool:
    """Goes by the calendar, if there is one."""
    day = slot // DAY_SLOTS
    if not (plan.has_calendar and is_planned(plan, day)):
        return usually_trades(plan, slot)
    planned, within = plan.days[day % PLANNED_DAYS], slot - day * DAY_SLOTS
    found = False
    for i in range(SESSIONS):
        found |= planned.sessions[i, 0] <= within < planned.sessions[i, 1]
    return found


@lean_kernel
def is_open(plan: Record, slot: int) -> bool:
    """Whether prices are expected. A feed may cover only some of its calendar's hours."""
    if plan.has_calendar and plan.day_votes[local_slot(plan, slot) % DAY_SLOTS] <= -2 * VOTE:
        return False
    return in_session(plan, slot)


@lean_kernel
def shut_before(plan: Record, slot: int) -> int:
    """The length of the closure that ends as this slot begins."""
    length = 0
    while length < _LONGEST_CLOSURE and not is_open(plan, slot - length - 1):
        length += 1
    return length


@lean_kernel
def closure_kind(slots: int) -> tuple[int, float]:
    """The kind of a closure this long, and how many of that kind it is worth."""
    if slots <= _LONGEST_NIGHT:
        return (BREAK if slots <= _LONGEST_BREAK else NIGHT), 1.0 if slots >= CLOSURE_SLOTS else 0.0
    return WEEKEND, math.sqrt(max(min(slots, _LONGEST_CLOSURE) / _USUAL_WEEKEND, 1.0))


@lean_kernel
def _is_nightly(plan: Record, local: int) -> bool:
    """Whether the market is shut at this local time of every day."""
    if not plan.has_calendar:
        return bool(plan.day_votes[local] < 0)
    for day in range(plan.first_day, plan.first_day + 14):
        if in_session(plan, day * DAY_SLOTS + (local - _shift(plan, day)) % DAY_SLOTS):
            return False
    return True


@lean_kernel
def _find_night(plan: Record) -> None:
    longest = run = midnight = 0
    for slot in range(2 * DAY_SLOTS):
        run = run + 1 if _is_nightly(plan, slot % DAY_SLOTS) else 0
        if longest < run < DAY_SLOTS:
            longest, midnight = run, (slot - run // 2) % DAY_SLOTS
    plan.night_slots, plan.midnight = longest, midnight


@lean_kernel
def _total_day(plan: Record, day: int) -> None:
    """Sums a planned day, so that a long forecast can step over it."""
    planned = plan.days[day % PLANNED_DAYS]
    for kind in range(WEEKEND + 1):
        planned.closures[kind] = 0
    if not (plan.has_pattern or plan.has_calendar):
        planned.units = planned.open_slots = DAY_SLOTS
        return
    total, count, was_open = 0.0, 0, is_open(plan, day * DAY_SLOTS - 1)
    for slot in range(day * DAY_SLOTS, (day + 1) * DAY_SLOTS):
        opened = is_open(plan, slot)
        total += units(plan, slot) * (1.0 if opened else 0.0 if plan.has_calendar else SHUT_SHARE)
        count += in_session(plan, slot) if plan.has_calendar else opened
        if opened and not was_open:
            kind, worth = closure_kind(shut_before(plan, slot))
            planned.closures[kind] = min(planned.closures[kind] + math.ceil(SIXTEENTHS * worth), 255)
        was_open = opened
    planned.units, planned.open_slots = total, count


@lean_kernel
def plan_days(plan: Record, timetables: Records, row: int, today: int, shift: int, afresh: bool) -> None:
    """Moves the planned days on to surround `today`, on which local time is `shift` slots from UTC.

    Days that were already planned keep their sessions and clock changes, unless `afresh`.
    """
    first = today - PAST_DAYS
    keeps = not afresh and first >= plan.first_day
    for day in range(first, first + PLANNED_DAYS):
        if not (keeps and is_planned(plan, day)):
            planned, given = plan.days[day % PLANNED_DAYS], day_of(timetables, row, day)
            planned.shift = shift + given.summer - day_of(timetables, row, today).summer
            for i in range(SESSIONS):
                planned.sessions[i, 0], planned.sessions[i, 1] = given.sessions[i, 0], given.sessions[i, 1]
    plan.first_day = first


@lean_kernel
def total_days(plan: Record) -> None:
    """Derives what follows from the pattern and the planned days. Call it after a change to either."""
    _find_night(plan)
    for day in range(plan.first_day, plan.first_day + PLANNED_DAYS):
        _total_day(plan, day)
    plan.revision += 1


@lean_kernel
def _holds_a_session(plan: Record, first: int, end: int) -> bool:
    wanted = (DAY_SLOTS - plan.night_slots) // _LEAST_OF_A_DAY
    for slot in range(first, end):
        wanted -= in_session(plan, slot)
        if wanted <= 0:
            return True
    return False


@lean_kernel
def after_trading_days(plan: Record, from_ns: int, count: int) -> int:
    """The same local time of day, `count` trading days later.

    From a day without trading, a first day that would hold next to none is not counted.
    """
    slot, shift = from_ns // SLOT_NS, _shift(plan, from_ns // DAY_NS)
    midnight = slot - (slot + shift - plan.midnight) % DAY_SLOTS
    begun = _holds_a_session(plan, midnight, midnight + DAY_SLOTS)
    for days in range(1, _MOST_DAYS):
        later = days * DAY_SLOTS + shift - _shift(plan, from_ns // DAY_NS + days)
        if _holds_a_session(plan, midnight + later, midnight + later + DAY_SLOTS):
            count -= begun or _holds_a_session(plan, slot, slot + later)
            begun = True
            if count == 0:
                break
    return from_ns + later * SLOT_NS
