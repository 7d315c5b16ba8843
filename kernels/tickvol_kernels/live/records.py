"""The rows that pass between the stages of the live pipeline."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.numerics.jit import lean_kernel

Record = Any  # One row of a structured array, as numba sees it.
Records = NDArray[Any]

SECOND = 10**9
TRADE, CLOCK, GAP = range(3)  # kinds of input record
TRADE_AHEAD = 255  # a trade that was stamped ahead of the wall clock; never in the log
AUTO, WALL_TIME, TICK_TIME, EVERY_TRADE = range(4)  # clocks
BAD_PRICE, BAD_TIME, BAD_RETURN, JUMP, SHIFT, SOURCE_GAP, SILENCE, NEW_CLOCK, LATE = range(
    9
)  # kinds of event

# Parts of the method that can be switched off, to measure what each adds.
SCREEN, MEDIAN, NOISE, SEASON, TAILS, LEVERAGE, FILTERS, REALISED, ACTIVITY, LEARNING = (
    1 << bit for bit in range(10)
)


def layout(*fields: tuple[Any, ...]) -> np.dtype[Any]:
    return np.dtype(list(fields), align=True)


def floats(names: str) -> list[tuple[str, str]]:
    return [(name, "<f8") for name in names.split()]


def integers(names: str) -> list[tuple[str, str]]:
    return [(name, "<i8") for name in names.split()]


HORIZONS = (1.0, 5.0, 15.0, 60.0, 300.0, 900.0, 3_600.0, 14_400.0, 86_400.0)  # seconds
RUNGS = len(HORIZONS)

BAR = layout(
    # What happened.
    *integers("instrument start_ns end_ns last_trade_ns stamps without"),
    *floats("price log_return"),
    ("path", "<f8"),  # the log-price, with lone prints smoothed out
    ("change", "<f8"),  # in `path` while the market was open, jumps included
    *floats("median median_change"),  # the same for the median of the last five prices
    ("seconds", "<f8"),  # open since the last bar
    ("closed_seconds", "<f8"),  # left out before this bar, as a closed market or a lost feed
    ("closed_return", "<f8"),
    ("next_seconds", "<f8"),
    ("in_tick_time", "<i8"),
    # What the filters see: move ~ N(0, exposure e^x + noise). Bars are pooled until the move stands out
    # from the noise, so most of these are zero in a bar with no exposure.
    *floats("move exposure noise"),
    ("bounce", "<f8"),  # what bounce adds to the variance of a return between two trades
    ("gain", "<f8"),  # the share of a trade's move that the path follows at once
    ("grid", "<f8"),  # how far one step of the price grid moves the path
    ("elapsed", "<f8"),  # seconds over which x has moved on since the last observation
    ("reopened", "<f8"),  # closed seconds since the last observation
    ("to_rate", "<f8"),  # variance per second = to_rate e^x
    ("season", "<f8"),  # the time of day's factor in the variance of `move`
    *floats("season_past season_now"),  # the factor per second, in this bar and from its end
    ("ahead", "<f8", (RUNGS,)),  # its integral over each horizon, allowing for closed hours
    # These seed an observation's random numbers. The key never varies, so a symbol's name changes nothing.
    ("key", "<u8"),
    ("step", "<i8"),
    # What the Gaussian filter has learnt, for the filters that follow it.
    ("started", "<i8"),  # observations since the scale was found, this one included
    *floats("prior_mean prior_variance"),  # of x, before this observation
    *floats("mu phi sigma rho tail_weight"),  # one-factor SVL2 for this step
    ("scale", "<f8"),  # realised variance over the model's
    ("expected", "<f8", (RUNGS,)),  # mean e^x over each horizon, as a multiple of the level now
)

EVENT = layout(
    *integers("instrument kind ts_ns seq"),
    ("position", "<i8"),  # how many of the batch's bars come before it
    *integers("count stamp_ns"),
    *floats("price reference log_return evidence"),
)

BARS, EVENTS = range(2)  # indices into the count of rows written


@lean_kernel
def new_event(events: Records, written: NDArray[np.int64], instrument: int, kind: int, ts_ns: int) -> Record:
    event = events[written[EVENTS]]
    written[EVENTS] += 1
    event.instrument = instrument
    event.kind = kind
    event.ts_ns = ts_ns
    event.position = written[BARS]
    return event


@lean_kernel
def is_trade(kind: int) -> bool:
    return kind in (TRADE, TRADE_AHEAD)


@lean_kernel
def clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
