"""The weekly stage's records.

`NOW` and `PLAN` are all that a forecast needs, and are stored for other processes to read. A change to either
needs a new version of the stored forecast state. A slot is five minutes, counted from 1970, and a `unit` is
the variance of an average open slot.
"""

from tickvol_kernels.live.forecast.horizons import ROWS
from tickvol_kernels.live.local_time import DAY_SLOTS, PLANNED_DAYS, SESSIONS
from tickvol_kernels.live.records import FLOAT, HORIZON_COUNT, INT, layout

WEEK_SLOTS, HOUR_SLOTS, WEEK_HOURS = 7 * DAY_SLOTS, DAY_SLOTS // 24, 7 * 24  # Derived.
PAST_DAYS = 5  # Chosen: of those planned, so that a long weekend can be learnt from.

HALF_LIVES = (1.5, 6.0, 24.0, 96.0, 400.0, 1_600.0, 8_000.0)  # Chosen, in open slots.
REACHES = (12, 48, 288, 1_440)  # Chosen: the open slots ahead at which one level gives way to the next.
MEMORIES, LEVELS = len(HALF_LIVES), len(REACHES) + 1
DAYS_AHEAD = 3  # The first level that applies to whole days. Moves across closures follow it.

BREAK, NIGHT, WEEKEND = range(3)  # kinds of closure
ANCHOR_SECONDS = (3_600, 14_400, 86_400)  # Chosen: the horizons whose quantiles are learnt.
ANCHORS = len(ANCHOR_SECONDS)
INNER_TAIL, OUTER_TAIL, SKEW = range(3)
MOST_EVENTS, MOST_NAMES = 40, 16  # Chosen: scheduled events in the planned days, and their names.

SCHEDULED = layout(("at_ns", INT), ("name", INT), ("variance", FLOAT))
"""An event of the settings. `name` is a hash other than 0, and `variance` is NaN if it is to be learnt."""

NOW = layout(
    ("end_ns", INT),  # of the last bar
    ("trading_until_ns", INT),  # the market is presumed open until then, whatever its usual hours
    ("overran_ns", INT),  # when it last traded outside its learnt hours, or 0
    ("term_structure", FLOAT, (ROWS, HORIZON_COUNT)),  # the forecast stage's, for the first hour
    ("levels", FLOAT, (LEVELS,)),  # the variance of a unit, by how far ahead it lies
    ("gaps", "<f4", (3,)),  # the units of the move across each kind of closure
    ("tails", "<f4", (ANCHORS, 3)),  # 95% and 99% points over √variance; the share by which losses are wider
)
_PLANNED_DAY = layout(
    ("units", "<f4"),  # of its slots
    ("closures", "u1", (3,)),  # of each kind that end in it, in sixteenths
    ("shift", "i1"),  # slots from UTC to local time
    ("open_slots", "<i2"),
    ("sessions", "<i2", (SESSIONS, 2)),  # the calendar's
)
_PLANNED_EVENT = layout(
    ("at_ns", INT),  # when the market can first react to it
    ("variance", "<f4"),  # the part that was given or learnt
    ("prior", "u1"),  # the part that is still a guess, in hundredths of a day's variance
    ("name", "i1"),  # its place among the names, or -1 if its effect was given
)
PLAN = layout(
    ("revision", INT),  # rises at each change
    ("first_day", INT),  # of those planned
    ("has_calendar", INT),
    ("has_pattern", INT),  # 1 once a day has been learnt from
    ("knows_hours", INT),  # 1 once every time of day has been seen
    ("night_slots", INT),  # the length of the longest daily closure
    ("midnight", INT),  # the local slot of the day in its middle
    ("event_count", INT),
    ("daily", "<f4", (DAY_SLOTS,)),  # the units of each local slot of the day
    ("weekly", "<f4", (WEEK_HOURS,)),  # a further factor for each local hour of the week
    ("day_votes", "i1", (DAY_SLOTS,)),  # above zero if the market is usually open, and below if shut
    ("week_votes", "i1", (WEEK_SLOTS,)),  # the same by slot of the week
    ("days", _PLANNED_DAY, (PLANNED_DAYS,)),  # by UTC day, kept so that a new calendar cannot change a replay
    ("events", _PLANNED_EVENT, (MOST_EVENTS,)),
)
STATE = layout(
    ("now", NOW),
    ("plan", PLAN),
    ("shift", INT),  # the last bar's clock shift
    ("rule", INT),  # the inferred rule that the plan follows
    ("is_stale", INT),  # 1 if the plan's totals are yet to be worked out again
    ("was_ready", INT),  # 1 if the last bar had a level and was past warming
    ("step_ns", INT),  # the next bar's expected length
    ("usual_hole", FLOAT),  # the mean wait between one bar's end and the next one's start, in seconds
    ("holes", INT),  # how many waits are behind it
    ("unusual_since_ns", INT),  # when trading outside the usual hours began, or 0
    ("was_extended", INT),  # 1 if that trading is outside a calendar's sessions, but usual
    ("path", FLOAT),  # the sum of all log-returns
    ("month_variance", FLOAT),  # of the next 30 days, or 0 if unknown
    ("usual_rate", FLOAT),  # what the headline variance per second usually is in this slot, or 0
    ("log_usual", FLOAT),  # the mean logarithm of that variance, for a unit
    ("usual_count", FLOAT),  # the slots behind it
    # The observation being gathered. It ends with a slot, and covers several if they had no bar.
    ("first_slot", INT),
    ("pending", INT),  # 1 if it has a bar
    ("slot_return", FLOAT),
    ("minute_return", FLOAT),  # not yet in the sum below
    ("minute_squares", FLOAT),  # the sum of squared one-minute returns
    ("gap_squares", FLOAT),  # the squared returns since the last slot in session
    ("session_slot", INT),  # that slot
    # Levels.
    ("observations", FLOAT),
    ("roots", FLOAT, (MEMORIES,)),  # fading sums of √variance
    ("root_units", FLOAT, (MEMORIES,)),  # the same of √units
    ("squares", FLOAT),  # the slowly fading sum of squared five-minute returns
    ("noise", FLOAT),  # the same of the noise in them
    ("expected", FLOAT),  # the same of what the roots implied
    ("trends", FLOAT, (2,)),  # fading sums of returns
    ("trend_units", FLOAT, (2,)),  # their variances, in units
    ("gap_counts", FLOAT, (3,)),  # closures seen of each kind
    # The pattern.
    ("today_slot", INT),  # the first of the 24 hours being gathered
    ("today", "<f4", (DAY_SLOTS,)),  # each slot's √variance, or one of the marks in `pattern`
    ("day_sums", "<f4", (DAY_SLOTS,)),  # fading sums of units seen
    ("day_counts", "<f4", (DAY_SLOTS,)),
    ("week_sums", "<f4", (WEEK_HOURS,)),  # fading sums of variance over the daily pattern's, weighted
    ("week_counts", "<f4", (WEEK_HOURS,)),
    ("recent_variance", FLOAT),  # the fading sum over recent days
    ("recent_units", FLOAT),
    # Quantiles: a forecast for each anchor waits for its return.
    ("due_ns", INT, (ANCHORS,)),
    ("made_path", FLOAT, (ANCHORS,)),
    ("made_variance", FLOAT, (ANCHORS,)),
    ("tail_counts", FLOAT, (ANCHORS,)),
    # Calibration: the same forecasts meet their realised variances.
    ("realised", FLOAT),  # the sum of all squared five-minute returns while open, less noise
    ("realised_until_ns", INT),  # the end of the last of them
    ("made_realised", FLOAT, (ANCHORS,)),  # that sum when each forecast was made
    ("made_open_variance", FLOAT, (ANCHORS,)),  # the part of each that is not from closures or events
    ("log_corrections", FLOAT, (ANCHORS,)),  # of the factor that makes realised over forecast average one
    ("correction_counts", FLOAT, (ANCHORS,)),  # the forecasts behind each
    # Scheduled events.
    ("event_slot", INT),  # where the reaction being measured began, or 0
    ("event_excess", FLOAT),  # its variance so far, less the usual
    ("names", "<u4", (MOST_NAMES,)),  # their hashes
    ("effects", "<f4", (MOST_NAMES,)),  # the mean excess variance
    ("effect_counts", "<f4", (MOST_NAMES,)),
)
