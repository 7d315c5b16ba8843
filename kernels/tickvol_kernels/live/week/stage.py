"""Takes each bar through the weekly stage, and gives the forecasts that were asked for."""

import math

from tickvol_kernels.live.forecast.horizons import ROWS
from tickvol_kernels.live.local_time import DAY_NS, DAY_SLOTS, PLANNED_DAYS, SLOT_NS, SLOT_SECONDS, day_of
from tickvol_kernels.live.records import FLOAT, HORIZON_COUNT, INT, SECOND, Record, Records, Table, layout
from tickvol_kernels.live.week import hours, levels, observing, pattern, scheduled, tails
from tickvol_kernels.live.week.answer import (
    FIGURES,
    HOUR_NS,
    MONTH_NS,
    answer,
    short_forecast,
    variance_between,
)
from tickvol_kernels.live.week.state import ANCHORS, INNER_TAIL, OUTER_TAIL, PAST_DAYS, WEEKEND
from tickvol_kernels.live.week.weights import PRIOR_TAILS
from tickvol_kernels.numerics.jit import lean_kernel

MONTH_VOL, USUAL_RATE = range(2)  # the columns of a bar's steady figures
MARK = layout(("instrument", INT), ("ts_ns", INT), ("figures", FLOAT, (len(FIGURES),)))
MARKING = layout(
    ("every_ns", INT),  # between marks, or 0 for none
    ("span_ns", INT),  # the horizon; with no trading days either, it is the next step
    ("trading_days", INT),
    ("written", INT),  # rows of the marks so far
)

_FIGURE_COUNT = len(FIGURES)
_MONTHS_A_YEAR = 365 / 30  # Derived.
_USUAL_MEMORY = 6_000.0  # Chosen, in open slots.
_OVERRUN_FACTOR = (
    2  # Chosen: trading outside the usual hours is presumed to last this many times as long again.
)
_LONGEST_OVERRUN_NS = 6 * HOUR_NS  # Chosen.


@lean_kernel
def _plan(
    state: Record, option: Record, timetables: Records, events: Records, today: int, afresh: bool
) -> None:
    state.plan.has_calendar = option.has_calendar
    hours.plan_days(state.plan, timetables, option.timetable or state.rule, today, state.shift, afresh)
    hours.total_days(state.plan)
    scheduled.plan_events(state, events, option.first_event, option.events)
    state.is_stale = 0


@lean_kernel
def replan(states: Records, row: int, options: Records, timetables: Records, events: Records) -> None:
    """Takes up an instrument's new settings, and the installed calendar and zone data."""
    state = states[row]
    if state.now.end_ns:
        _plan(state, options[row], timetables, events, state.now.end_ns // DAY_NS, True)


@lean_kernel
def plan_for_day(plans: Records, timetables: Records, row: int, day: int) -> None:
    """Plans a stored forecast's days around a later or earlier one."""
    today = plans[0].first_day + PAST_DAYS
    change = day_of(timetables, row, day).summer - day_of(timetables, row, today).summer
    hours.plan_days(plans[0], timetables, row, day, plans[0].days[today % PLANNED_DAYS].shift + change, True)
    hours.total_days(plans[0])


@lean_kernel
def _begin(state: Record, slot: int) -> None:
    """Starts gathering from this slot. Any priors that a warm start has not replaced are set."""
    pattern.begin_day(state, slot)
    state.first_slot, state.session_slot, state.pending, state.event_slot = slot, 0, 0, 0
    state.slot_return = state.minute_return = state.minute_squares = 0.0
    for kind in range(WEEKEND + 1):
        state.now.gaps[kind] = state.now.gaps[kind] or levels.PRIOR_GAPS[kind]
    for anchor in range(ANCHORS):
        state.due_ns[anchor] = 0
        for which in (INNER_TAIL, OUTER_TAIL):
            state.now.tails[anchor, which] = state.now.tails[anchor, which] or PRIOR_TAILS[anchor, which]


@lean_kernel
def _learn(state: Record, bar: Record) -> bool:
    """Adds a bar's returns, and tells whether an observation ended."""
    last, previous = (bar.end_ns - 1) // SLOT_NS, (state.now.end_ns - 1) // SLOT_NS
    last = max(last, state.first_slot)  # Several bars of tick time can end at one moment.
    ended = bool(state.pending and last > previous >= state.first_slot)
    if ended:
        observing.finish_observation(state, previous, bar.noise)
    tails.settle(state, bar.end_ns - 1)
    move = bar.change + bar.closed_return
    move = move if math.isfinite(move) else 0.0
    state.path += move
    closed_ns = observing.closure_before(state, bar)
    if closed_ns:
        # A bar of one trade has only the move across the closure.
        gap = bar.closed_return if bar.closed_seconds > 0 and move else move
        observing.add_closure(state, (state.now.end_ns + closed_ns) // SLOT_NS, gap)
        move, ended, state.unusual_since_ns = move - gap, True, 0
    observing.add_return(state, bar, move)
    if bar.end_ns == (last + 1) * SLOT_NS:
        observing.finish_observation(state, last, bar.noise)
        ended = True
    tails.settle(state, bar.end_ns)
    return ended


@lean_kernel
def _note_unusual_hours(state: Record, bar: Record) -> None:
    """Presumes that trading outside the expected hours goes on, but not past the end of extended hours."""
    plan, slot = state.plan, (bar.end_ns - 1) // SLOT_NS
    if hours.is_open(plan, slot):
        state.unusual_since_ns = state.now.trading_until_ns = 0
        return
    is_extended = plan.knows_hours > 0 and hours.usually_trades(plan, slot)
    if plan.knows_hours and not plan.has_calendar:
        state.now.overran_ns = bar.end_ns
    if not state.unusual_since_ns or is_extended != state.was_extended:
        state.unusual_since_ns, state.was_extended = max(bar.start_ns, bar.end_ns - SLOT_NS), is_extended
    until_ns = bar.end_ns + min(_OVERRUN_FACTOR * (bar.end_ns - state.unusual_since_ns), _LONGEST_OVERRUN_NS)
    while is_extended and slot * SLOT_NS < until_ns and hours.usually_trades(plan, slot):
        slot += 1
    state.now.trading_until_ns = min(until_ns, slot * SLOT_NS) if is_extended else until_ns


@lean_kernel
def _refresh(state: Record, result: Record, observed: bool) -> None:
    """Brings the levels and the steady figures up to date."""
    now, plan = state.now, state.plan
    usual = hours.units(plan, now.end_ns // SLOT_NS)
    short_level = short_forecast(now.term_structure, float(SLOT_SECONDS))[0] / usual
    if levels.drop_false_start(state, short_level):
        pattern.begin_day(state, state.first_slot)
    levels.update(state, short_level)
    state.month_variance = state.usual_rate = 0.0
    if not (result.rate > 0 and result.progress >= 1):
        return
    if observed:
        state.usual_count = min(state.usual_count + 1, _USUAL_MEMORY)
        state.log_usual += (math.log(result.rate / usual) - state.log_usual) / state.usual_count
        if state.observations > DAY_SLOTS / 4:
            tails.remember(state)
    if plan.has_pattern and state.usual_count:
        state.usual_rate = math.exp(state.log_usual) * usual
    if plan.knows_hours or plan.has_calendar:
        state.month_variance = variance_between(now, plan, now.end_ns, now.end_ns + MONTH_NS)[0]


@lean_kernel
def _advance(
    state: Record, option: Record, timetables: Records, events: Records, bar: Record, result: Record
) -> bool:
    """Learns from a bar, and keeps the plan in step. Tells whether an observation ended."""
    today, rule = bar.end_ns // DAY_NS, 0 if option.timetable else bar.timetable
    restarts = not 0 < state.now.end_ns <= bar.end_ns
    afresh = restarts or rule != state.rule
    if afresh or today != state.plan.first_day + PAST_DAYS:
        state.rule, state.shift, state.is_stale = rule, bar.clock_shift, 1
        state.plan.has_calendar = option.has_calendar
        hours.plan_days(state.plan, timetables, bar.timetable, today, bar.clock_shift, afresh)
    if restarts:  # It is the first bar, or a leap in time was taken back.
        _begin(state, (bar.end_ns - 1) // SLOT_NS)
    observed = not restarts and _learn(state, bar)
    if state.is_stale:
        _plan(state, option, timetables, events, today, False)
    state.now.end_ns, state.step_ns = bar.end_ns, max(round(result.seconds * SECOND), 1)
    _note_unusual_hours(state, bar)
    return observed


@lean_kernel
def mark_until(
    states: Records, options: Records, row: int, end_ns: int, markings: Records, marks: Records
) -> bool:
    """Forecasts from each of an instrument's marks before `end_ns`. Returns False if `marks` filled first.

    A forecast that repeats the one before is left out, as most do in a closure.
    """
    state, option, marking = states[row], options[row], markings[0]
    if not option.next_mark_ns:
        option.next_mark_ns = -(-end_ns // marking.every_ns) * marking.every_ns
    first = marking.written
    while option.next_mark_ns < end_ns:
        if marking.written == len(marks):
            return False
        mark = marks[marking.written]
        mark.instrument, mark.ts_ns = row, option.next_mark_ns
        span_ns = marking.span_ns or state.step_ns
        answer(state.now, state.plan, mark.ts_ns, span_ns, marking.trading_days, mark.figures)
        differs = marking.written == first
        for i in range(0 if differs else _FIGURE_COUNT):
            differs |= mark.figures[i] != marks[marking.written - 1].figures[i]
        marking.written += differs
        option.next_mark_ns += marking.every_ns
    return True


@lean_kernel
def run(
    states: Records,
    options: Records,
    timetables: Records,
    events: Records,
    bars: Records,
    results: Records,
    term_structures: Table,
    steady: Table,
    asked: Table,
    markings: Records,
    marks: Records,
    first: int,
) -> int:
    """Takes the bars from `first` on, and returns how far it got: to their end, unless `marks` filled.

    Each bar gets its `steady` figures, and in `asked` an answer for each of its instrument's horizons.
    """
    for i in range(first, len(bars)):
        bar, result = bars[i], results[i]
        state, option = states[bar.instrument], options[bar.instrument]
        known_ns = max(bar.end_ns, bar.last_trade_ns + 1)
        if markings[0].every_ns and not mark_until(
            states, options, bar.instrument, known_ns, markings, marks
        ):
            return i
        observed = _advance(state, option, timetables, events, bar, result)
        now = state.now
        for row in range(ROWS):
            for h in range(HORIZON_COUNT):
                now.term_structure[row, h] = term_structures[i, row, h]
        is_ready = result.rate > 0 and result.progress >= 1
        if observed or not state.observations or is_ready != state.was_ready or not now.levels[0] > 0:
            _refresh(state, result, observed)
        state.was_ready = is_ready
        month, usual = state.month_variance, state.usual_rate
        steady[i, MONTH_VOL] = math.sqrt(month * _MONTHS_A_YEAR) if month > 0 else math.nan
        steady[i, USUAL_RATE] = usual if usual > 0 else math.nan
        for j in range(option.horizon_count):
            answer(now, state.plan, bar.end_ns, option.horizons[j, 0], option.horizons[j, 1], asked[i, j])
    return len(bars)
