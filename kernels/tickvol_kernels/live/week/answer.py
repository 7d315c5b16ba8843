"""A forecast for any horizon from any time, from the `NOW` and `PLAN` records alone.

The first quarter of an hour of unbroken trading is the forecast stage's. The rest of the first hour blends
the two stages, and all beyond is this one's. Each part only adds, so variance never falls with the horizon.
"""

import math

from tickvol_kernels.live.forecast.horizons import interpolate
from tickvol_kernels.live.local_time import DAY_NS, DAY_SLOTS, PLANNED_DAYS, SLOT_NS, SLOT_SECONDS
from tickvol_kernels.live.records import SECOND, Record, Records, Table, clamp
from tickvol_kernels.live.week import hours, scheduled
from tickvol_kernels.live.week.state import (
    ANCHOR_SECONDS,
    ANCHORS,
    DAYS_AHEAD,
    INNER_TAIL,
    LEVELS,
    OUTER_TAIL,
    REACHES,
    SKEW,
    WEEKEND,
)
from tickvol_kernels.numerics.jit import lean_kernel

FIGURES = ("seconds", "variance", "q01", "q05", "q95", "q99", "open_seconds")
"""The columns of an answer."""
SECONDS, VARIANCE, Q01, Q05, Q95, Q99, OPEN_SECONDS = range(len(FIGURES))

MONTH_NS = 30 * DAY_NS
QUARTER_NS, HOUR_NS = 900 * SECOND, 3_600 * SECOND

_GRACE_NS = 60 * SECOND  # Chosen: a market that has just traded is presumed to go on for so long.
_LATE_OPEN_NS = QUARTER_NS  # Chosen: with no price yet, a forecast from so long after an open holds its gap.
_SHORT_WEIGHT = 0.3  # Tuned: of the forecast stage, in the first hour.
_WIDEST_BLEND = 3.0  # Chosen: the blend changes this stage's variance by at most this factor.
_OVERRUN_SHARE = 0.05  # Chosen: the chance that trading goes on into the hour after its usual close.
# Chosen: a market that has overrun its learnt hours within this time has a ragged close. So for half an hour
# after any trade, it is as likely as not to be trading still.
_RAGGED_NS, _RAGGED_SHARE = 14 * DAY_NS, 0.5
_MONTH_TAILS = (1.64, 2.5)  # Chosen: a month's return is nearly normal, but its variance is uncertain.

short_forecast = lean_kernel(interpolate)


@lean_kernel
def _shut_share(now: Record, plan: Record, slot: int) -> float:
    """The share of its variance that a slot keeps when the market is expected to be shut."""
    silence_ns = (slot + 1) * SLOT_NS - now.end_ns
    if 0 <= silence_ns <= 2 * QUARTER_NS and now.end_ns - now.overran_ns < _RAGGED_NS:
        return _RAGGED_SHARE
    if 0 <= silence_ns <= HOUR_NS and (
        not plan.has_calendar or (plan.knows_hours and hours.usually_trades(plan, slot))
    ):
        return _OVERRUN_SHARE
    return 0.0 if plan.has_calendar else hours.SHUT_SHARE


@lean_kernel
def _opening_gap(now: Record, plan: Record, slot: int) -> float:
    """The units of the move into an opening slot, less the part that prices in the closure have shown."""
    length = hours.shut_before(plan, slot)
    kind, worth = hours.closure_kind(length)
    unseen = (slot * SLOT_NS - now.end_ns) / (length * SLOT_NS)
    return float(now.gaps[kind] * worth * (unseen if 0 <= unseen < 1 else 1.0))


@lean_kernel
def integrate(
    now: Record, plan: Record, levels: Table, from_ns: int, to_ns: int
) -> tuple[float, float, float]:
    """Sums the pattern at these levels: the variance while open, that across closures, and open seconds.

    It starts at the last bar, since the level that applies depends on how much trading comes first.
    """
    slot, ahead, awaited = min(now.end_ns, from_ns) // SLOT_NS, 0, True
    if from_ns - now.end_ns > 7 * DAY_NS:
        slot, ahead = (from_ns // DAY_NS - 1) * DAY_SLOTS, REACHES[LEVELS - 2]
    variance = gaps = seconds = 0.0
    level, was_open = 0, hours.is_open(plan, slot - 1)
    while slot * SLOT_NS < to_ns:
        start_ns, is_midnight = slot * SLOT_NS, slot % DAY_SLOTS == 0
        while level < (LEVELS if is_midnight else DAYS_AHEAD) - 1 and ahead >= REACHES[level]:
            level += 1
        gap_level = levels[max(level, DAYS_AHEAD)]
        if (
            is_midnight
            and level >= DAYS_AHEAD
            and from_ns <= start_ns <= to_ns - DAY_NS
            and hours.is_planned(plan, slot // DAY_SLOTS)
        ):
            day = plan.days[slot // DAY_SLOTS % PLANNED_DAYS]
            variance += day.units * levels[level]
            for kind in range(WEEKEND + 1):
                gaps += day.closures[kind] / hours.SIXTEENTHS * now.gaps[kind] * gap_level
            seconds += day.open_slots * SLOT_SECONDS
            slot, ahead = slot + DAY_SLOTS, ahead + day.open_slots
            was_open = hours.is_open(plan, slot - 1)
            continue
        opened = hours.is_open(plan, slot)
        if opened and not was_open:
            is_first = awaited and start_ns >= now.end_ns
            if start_ns >= from_ns - (_LATE_OPEN_NS if is_first else 0):
                gaps += _opening_gap(now, plan, slot) * gap_level
            awaited &= not is_first
        first_ns, end_ns = max(start_ns, from_ns), min(start_ns + SLOT_NS, to_ns)
        in_session = hours.in_session(plan, slot) if plan.has_calendar else opened
        if end_ns > first_ns:
            length = trading = float(end_ns - first_ns)
            presumed = clamp(now.trading_until_ns - first_ns, 0, length) if end_ns > now.end_ns else 0.0
            if not opened:
                trading = presumed + (length - presumed) * _shut_share(now, plan, slot)
            variance += hours.units(plan, slot) * levels[level] * trading / SLOT_NS
            seconds += (length if in_session else 0.0 if plan.has_calendar else presumed) / SECOND
        slot, ahead, was_open = slot + 1, ahead + in_session, opened
    return variance, gaps, seconds


@lean_kernel
def _unbroken_ns(now: Record, plan: Record, from_ns: int, most_ns: int) -> int:
    """How long after `from_ns` the trading of the last bar is expected to last, up to `most_ns`."""
    if not -_GRACE_NS <= from_ns - now.end_ns <= QUARTER_NS:
        return 0
    until_ns = max(now.trading_until_ns, now.end_ns + _GRACE_NS)
    while until_ns < from_ns + most_ns and hours.is_open(plan, until_ns // SLOT_NS):
        until_ns = (until_ns // SLOT_NS + 1) * SLOT_NS
    return int(min(max(until_ns - from_ns, 0), most_ns))


@lean_kernel
def _own_variance(now: Record, plan: Record, from_ns: int, to_ns: int) -> float:
    return integrate(now, plan, now.levels, from_ns, to_ns)[0]


@lean_kernel
def _unbroken_variance(now: Record, plan: Record, from_ns: int, span_ns: int, unbroken_ns: int) -> float:
    """The variance of the first `span_ns` of unbroken trading."""
    quarter = short_forecast(now.term_structure, min(span_ns, QUARTER_NS) / SECOND)[0]
    if span_ns <= QUARTER_NS:
        return quarter
    rest = _own_variance(now, plan, from_ns + QUARTER_NS, from_ns + unbroken_ns)
    own = rest + _own_variance(now, plan, from_ns, from_ns + QUARTER_NS)
    blend = own + _SHORT_WEIGHT * (short_forecast(now.term_structure, unbroken_ns / SECOND)[0] - own)
    factor = clamp((blend - quarter) / rest, 1 / _WIDEST_BLEND, _WIDEST_BLEND) if rest > 0 else 0.0
    if span_ns < unbroken_ns:
        rest = _own_variance(now, plan, from_ns + QUARTER_NS, from_ns + span_ns)
    return quarter + factor * rest


@lean_kernel
def _scheduled_variance(now: Record, plan: Record, from_ns: int, to_ns: int) -> float:
    total, first_ns = 0.0, min(from_ns, max(now.end_ns, from_ns - _LATE_OPEN_NS))
    for i in range(plan.event_count):
        if first_ns <= plan.events[i].at_ns < to_ns:
            total += scheduled.variance_of(now, plan, plan.events[i])
    return total


@lean_kernel
def variance_between(now: Record, plan: Record, from_ns: int, to_ns: int) -> tuple[float, float, float]:
    """The whole variance, the part that comes at once from gaps and events, and the open seconds."""
    span_ns = to_ns - from_ns
    unbroken_ns = _unbroken_ns(now, plan, from_ns, HOUR_NS if span_ns > QUARTER_NS else span_ns)
    near_ns = min(unbroken_ns, span_ns)
    variance, gaps, seconds = integrate(now, plan, now.levels, from_ns, to_ns)
    if near_ns:
        beyond = 0.0
        if near_ns < span_ns:
            beyond = max(variance - _own_variance(now, plan, from_ns, from_ns + near_ns), 0.0)
        variance = _unbroken_variance(now, plan, from_ns, near_ns, unbroken_ns) + beyond
    sudden = gaps + _scheduled_variance(now, plan, from_ns, to_ns)
    return variance + sudden, sudden, seconds


@lean_kernel
def _tail_at(now: Record, knot: int) -> tuple[float, float, float, float]:
    """The seconds, both quantiles and the skew at a knot: a quarter of an hour, each anchor, and a month."""
    if knot == 0:
        variance, inner, outer = short_forecast(now.term_structure, QUARTER_NS / SECOND)
        return QUARTER_NS / SECOND, inner / math.sqrt(variance), outer / math.sqrt(variance), 0.0
    tails = now.tails[min(knot, ANCHORS) - 1]
    if knot > ANCHORS:
        return MONTH_NS / SECOND, _MONTH_TAILS[0], _MONTH_TAILS[1], float(tails[SKEW])
    seconds = float(ANCHOR_SECONDS[knot - 1])
    return seconds, float(tails[INNER_TAIL]), float(tails[OUTER_TAIL]), float(tails[SKEW])


@lean_kernel
def _tails(now: Record, seconds: float) -> tuple[float, float, float]:
    """Both quantiles over √variance, and the skew, interpolated by the logarithm of the horizon."""
    if seconds * SECOND <= QUARTER_NS:
        variance, inner, outer = short_forecast(now.term_structure, seconds)
        return inner / math.sqrt(variance), outer / math.sqrt(variance), 0.0
    knot = 1
    while knot <= ANCHORS and ANCHOR_SECONDS[knot - 1] < seconds:
        knot += 1
    low, high = _tail_at(now, knot - 1), _tail_at(now, knot)
    along = min(math.log(seconds / low[0]) / math.log(high[0] / low[0]), 1.0)
    return (
        low[1] + along * (high[1] - low[1]),
        low[2] + along * (high[2] - low[2]),
        low[3] + along * (high[3] - low[3]),
    )


@lean_kernel
def answer(now: Record, plan: Record, from_ns: int, span_ns: int, trading_days: int, out: Table) -> None:
    """Writes the FIGURES of a forecast for a span, or else for trading days. Unknown ones are NaN."""
    to_ns = hours.after_trading_days(plan, from_ns, trading_days) if trading_days else from_ns + span_ns
    seconds = out[SECONDS] = (to_ns - from_ns) / SECOND
    variance, sudden, out[OPEN_SECONDS] = variance_between(now, plan, from_ns, to_ns)
    if not now.term_structure[0, 0] > 0:
        variance = inner = outer = skew = math.nan
    elif not now.levels[0] > 0:  # It was stored by a release without this stage.
        (variance, inner, outer), skew = short_forecast(now.term_structure, seconds), 0.0
    else:
        like = max(out[OPEN_SECONDS], min(seconds, _GRACE_NS / SECOND))
        inner, outer, skew = _tails(now, max(seconds, HOUR_NS / SECOND) if sudden > variance / 100 else like)
        inner, outer = inner * math.sqrt(variance), outer * math.sqrt(variance)
    out[VARIANCE] = variance
    out[Q01], out[Q05] = 0 - outer * (1 + skew), 0 - inner * (1 + skew)
    out[Q95], out[Q99] = inner * (1 - skew), outer * (1 - skew)


@lean_kernel
def answer_stored(nows: Records, plans: Records, from_ns: int, span_ns: int, days: int, out: Table) -> None:
    """The same for arrays of one record each, which Python passes more quickly than records."""
    answer(nows[0], plans[0], from_ns, span_ns, days, out)
