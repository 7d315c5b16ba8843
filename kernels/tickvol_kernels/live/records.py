"""The rows that pass between the stages of the live pipeline."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.numerics.jit import lean_kernel

Record = Any  # One row of a structured array, as numba sees it.
Records = NDArray[Any]

INT, FLOAT = "<i8", "<f8"
SECOND = 10**9
SECONDS_PER_YEAR = 31_536_000
RETURNS_BEHIND_A_WARM_START = 200  # Chosen: a warm start is trusted as far as this many returns would be.

TRADE, CLOCK, GAP, QUOTE, CANDLE = range(5)  # kinds of input record; a candle is a bar made elsewhere
KIND_BITS = 8  # The bits of a record's kind above these hold a candle's seconds.
CANDLE_AHEAD, QUOTE_AHEAD, TRADE_AHEAD = 253, 254, 255  # stamped ahead of the wall clock; never in the log
AUTO, WALL_TIME, TICK_TIME, EVERY_TRADE = range(4)  # clocks
# Kinds of event.
BAD_PRICE, BAD_TIME, BAD_RETURN, JUMP, SHIFT, SOURCE_GAP, SILENCE, NEW_CLOCK, LATE = range(9)

# Parts of the method that a benchmark can switch off, to measure what each adds. The switches are not stored.
SCREEN, MEDIAN, NOISE, SEASON, TAILS, LEVERAGE, FILTERS, REALISED, ACTIVITY, LEARNING = (
    1 << bit for bit in range(10)
)


def layout(*fields: tuple[Any, ...]) -> np.dtype[Any]:
    """Makes an aligned record type from (name, type) or (name, type, shape) for each field."""
    return np.dtype(list(fields), align=True)


HORIZONS = (1.0, 5.0, 15.0, 60.0, 300.0, 900.0, 3_600.0, 14_400.0, 86_400.0)  # Chosen, in seconds.
HORIZON_COUNT = len(HORIZONS)

# A bar gains fields as it goes. Each group is the output of one stage, and later stages only read it.
_FROM_SAMPLING = [
    ("instrument", INT),  # the row of its state
    ("without", INT),  # the parts of the method that are switched off
    ("start_ns", INT),
    ("end_ns", INT),
    ("last_trade_ns", INT),
    ("trades", INT),  # accepted in it
    ("stamps", INT),  # distinct timestamps in it
    ("price", FLOAT),  # the last accepted
    ("log_return", FLOAT),  # of that price since the last bar; NaN for the first trade
    ("path", FLOAT),  # the log-price, with bounce and lone prints smoothed out
    ("change", FLOAT),  # in `path` while the market was open, jumps included
    ("jump", FLOAT),  # the part of that change that was confirmed as jumps
    ("median", FLOAT),  # the median of the last five log-prices
    ("median_change", FLOAT),  # in `median` while the market was open
    ("seconds", FLOAT),  # open since the last bar
    ("trade_seconds", FLOAT),  # open between its last trade and the last bar's
    ("closed_seconds", FLOAT),  # left out before this bar, as a closed market or a lost feed
    ("closed_return", FLOAT),  # the log-return across them
    ("next_seconds", FLOAT),  # the next bar's expected length
    ("in_tick_time", INT),  # 1 if bars are counted in trades
    ("bounce", FLOAT),  # what bounce adds to the variance of a return between two trades
    ("gain", FLOAT),  # the share of a trade's move that the path follows at once
    ("grid", FLOAT),  # how far one step of the price grid moves the path
    ("to_rate", FLOAT),  # variance per second = to_rate e^x
    ("spread", FLOAT),  # the usual bid-ask spread, as a share of the mid; NaN without quotes
    ("made_of", INT),  # TRADE, QUOTE or CANDLE. Counts of stamps compare only within one kind.
    # Any sampler may fill these two. The Gaussian filter learns by what factor `realised` is biased.
    ("realised", FLOAT),  # the variance of `change` less jumps, measured within the bar, as by its range
    ("freedom", FLOAT),  # its degrees of freedom: 1 for a squared return, and 0 if it was not measured
]
# What the filters see: move ~ N(0, exposure e^x + noise). Bars are pooled until the move stands out from the
# noise, so most of these are zero in a bar with no exposure.
_FROM_NOISE = [
    ("move", FLOAT),  # the pooled log-return, without jumps
    ("exposure", FLOAT),  # its length: seconds, or bars in tick time
    ("noise", FLOAT),  # the variance that errors in prices add to it
    ("elapsed", FLOAT),  # seconds over which x has moved on since the last observation
    ("reopened", FLOAT),  # closed seconds since the last observation
    # These two seed an observation's random numbers. The key is always 0, so a symbol's name changes nothing.
    ("key", "<u8"),
    ("step", INT),  # observations so far
]
_FROM_LOCAL_TIME = [
    ("clock_shift", INT),  # five-minute slots by which the market's clocks have moved from UTC
    ("timetable", INT),  # the row of the zone or rule that moves them
]
_FROM_SEASON = [
    ("season", FLOAT),  # the time of day's factor in the variance of `move`
    ("season_past", FLOAT),  # the factor per second in this bar
    ("season_now", FLOAT),  # the same from its end
    (
        "ahead",
        FLOAT,
        (HORIZON_COUNT,),
    ),  # its integral over each horizon, in seconds, allowing for closed hours
]
_FROM_GAUSSIAN = [
    ("started", INT),  # observations since the scale was found, this one included
    ("prior_mean", FLOAT),  # of x, before this observation
    ("prior_variance", FLOAT),
    ("mu", FLOAT),  # This and the next three are the one-factor SVL2 for this step.
    ("phi", FLOAT),
    ("sigma", FLOAT),
    ("rho", FLOAT),
    ("tail_weight", FLOAT),  # the probability of a return from the wide component
    ("scale", FLOAT),  # realised variance over the model's
    ("expected", FLOAT, (HORIZON_COUNT,)),  # mean e^x over each horizon, as a multiple of the level now
]
BAR = layout(*_FROM_SAMPLING, *_FROM_NOISE, *_FROM_LOCAL_TIME, *_FROM_SEASON, *_FROM_GAUSSIAN)
FROM_BAR_STAGES = [str(name) for name, *_ in (*_FROM_SEASON, *_FROM_GAUSSIAN)]

Table = NDArray[np.float64]
# A filter's output has a row a bar. These are its columns, all per unit of exposure. Its extras follow them.
LEVEL = 0  # the variance now, without jumps: E[e^x]
LEVEL_SD = 1  # the standard deviation of its logarithm
STEP = 2  # the expected variance of the next return, with jumps and without noise
EXTRAS = 3

# Each kind fills in only its own evidence. The published `Event` explains the fields of the same names.
EVENT = layout(
    ("instrument", INT),
    ("kind", INT),
    ("ts_ns", INT),
    ("seq", INT),
    ("position", INT),  # how many of the batch's bars come before it
    ("price", FLOAT),
    ("reference_price", FLOAT),
    ("log_return", FLOAT),
    ("sigmas", FLOAT),
    ("prints", INT),
    ("stamp_ns", INT),
    ("tail_probability", FLOAT),
    ("cusum", FLOAT),
    ("threshold", FLOAT),
    ("missing", FLOAT),  # NaN if unknown
    ("from_ts_ns", INT),
    ("seconds", FLOAT),
    ("clock", INT),
    ("bar_size", INT),
    ("previous_clock", INT),
    ("previous_bar_size", INT),
    ("rate_before", FLOAT),  # variance per second
    ("rate_after", FLOAT),
)

CURSOR = layout(
    ("bars", INT),  # rows written so far
    ("events", INT),
    ("instrument", INT),  # whose record is being handled
    ("without", INT),  # the parts of the method that are switched off
)


@lean_kernel
def new_event(events: Records, cursor: Record, kind: int, ts_ns: int) -> Record:
    """Takes the next zeroed row of `events`, for the cursor's instrument and placed after its bars."""
    event = events[cursor.events]
    cursor.events += 1
    event.instrument, event.kind, event.ts_ns, event.position = cursor.instrument, kind, ts_ns, cursor.bars
    return event


@lean_kernel
def is_trade(kind: int) -> bool:
    return kind in (TRADE, TRADE_AHEAD)


@lean_kernel
def is_tick(kind: int) -> bool:
    """Whether a record is a trade, a quote or a candle."""
    return kind not in (CLOCK, GAP)


@lean_kernel
def clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
