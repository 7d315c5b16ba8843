"""The forecast layer: for each bar, the headline level and a forecast for each horizon."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.live.forecast import blend, grid, measures, scorecard
from tickvol_kernels.live.forecast.horizons import ROWS, VARIANCE, Floats
from tickvol_kernels.live.forecast.measures import GAUSSIAN, PARTICLE
from tickvol_kernels.live.forecast.term_structure import MINUTE, add_bar, forecast_horizons
from tickvol_kernels.live.interface import Stage, WarmStart
from tickvol_kernels.live.records import (
    FLOAT,
    HORIZON_COUNT,
    HORIZONS,
    INT,
    LEVEL,
    LEVEL_SD,
    STEP,
    Record,
    Records,
    layout,
)
from tickvol_kernels.numerics.jit import lean_kernel

_BAND = 1.55  # Tuned in simulation: deviations for 90%. The priors lean wide, so 1.645 covers too much.
_WIDEST_SD = 3.0  # Chosen: of the log-variance.
_LARGEST_VARIANCE = 1e100  # Chosen: a result beyond this is withheld.

HORIZON_STATE = layout(*measures.FIELDS, *blend.FIELDS, *scorecard.FIELDS)
STATE = layout(
    ("warm", INT),  # 1 after a warm start
    ("bars", INT),  # so far
    ("end_ns", INT),  # of the last bar
    ("last_trade_ns", INT),  # its last trade's stamp
    ("open_seconds", FLOAT),  # the instrument's age, without closures
    ("made_of", INT),  # what the last bar was made of
    ("earlier_seconds", FLOAT),  # its age when that last changed
    ("progress", FLOAT),  # of warming, from 0 to 1
    ("last_path", FLOAT),  # the last bar's smoothed log-price
    ("last_median", FLOAT),  # its median log-price
    ("last_rate", FLOAT),  # the Gaussian filter's last variance per second
    ("unmeasured", FLOAT),  # the change in path not yet in the realised variances
    ("unmeasured_median", FLOAT),  # the same in the median
    ("term_structure", FLOAT, (ROWS, HORIZON_COUNT)),  # the latest forecasts
    ("horizons", HORIZON_STATE, (HORIZON_COUNT,)),  # what each horizon has measured and learnt
    *grid.FIELDS,
)
# The per-second figures are NaN until the price has moved.
RESULT = layout(
    ("instrument", INT),  # the row of its state
    ("seq", INT),  # written by the sequence stage
    ("ts_ns", INT),  # the bar's end
    ("last_trade_ns", INT),  # its last trade's stamp
    ("price", FLOAT),  # the last accepted
    ("log_return", FLOAT),  # since the last bar
    ("progress", FLOAT),  # of warming, from 0 to 1
    ("seconds", FLOAT),  # the next bar's expected length
    ("rate", FLOAT),  # variance per second
    ("rate_lo", FLOAT),  # the low end of its 90% band
    ("rate_hi", FLOAT),  # the high end
    ("level_unit", FLOAT),  # turns a filter's LEVEL into a variance per second
    ("step_unit", FLOAT),  # turns its STEP into the next bar's variance
    ("withheld", "<i8"),  # 1 if the figures were not finite
    ("spread", FLOAT),  # the usual bid-ask spread, as a share of the mid; NaN without quotes
)


@lean_kernel
def _median(level: float, sd: float) -> float:
    """The median of a log-normal variance with this mean, whose logarithm has deviation `sd`."""
    return level * math.exp(-(min(sd, _WIDEST_SD) ** 2) / 2)


@lean_kernel
def describe_filter(
    table: Floats, extras: NDArray[np.int64], results: Records, years: Floats, out: Floats
) -> bool:
    """A filter's volatility, next variance and chosen extras for each bar. True if all are finite."""
    total = 0.0
    for i in range(len(table)):
        square = _median(table[i, LEVEL], table[i, LEVEL_SD]) * results[i].level_unit * years[i]
        known = results[i].rate > 0 and square > 0
        out[i, 0], out[i, 1] = math.sqrt(square), table[i, STEP] * results[i].step_unit
        for column in range(len(extras)):
            out[i, 2 + column] = table[i, extras[column]]
        for column in range(out.shape[1]):
            out[i, column] = out[i, column] if known else math.nan
            total += out[i, column]
    return math.isfinite(total)


@lean_kernel
def forecast_bars(
    forecasts: Records,
    bars: Records,
    gaussian: Floats,
    particle: Floats,
    named: Floats,
    results: Records,
    term_structures: NDArray[np.float64],
) -> int:
    """Fills each bar's result and term structure.

    The filters' outputs have a row a bar. Where `named` has a positive level, it is the headline alone.

    Returns how many results had to be withheld because their numbers were not finite.
    """
    withheld = 0
    for i in range(len(bars)):
        bar, result = bars[i], results[i]
        forecast = forecasts[bar.instrument]
        states = forecast.horizons
        add_bar(forecast, states, bar)
        result.instrument, result.ts_ns, result.last_trade_ns = bar.instrument, bar.end_ns, bar.last_trade_ns
        result.price, result.log_return, result.spread = bar.price, bar.log_return, bar.spread
        result.progress, result.seconds = forecast.progress, bar.next_seconds
        result.level_unit = bar.to_rate * (1.0 if bar.in_tick_time else bar.season_now)
        result.step_unit = result.level_unit * bar.next_seconds
        result.rate = result.rate_lo = result.rate_hi = math.nan
        result.withheld = 0
        if bar.started:
            unit = result.level_unit / bar.season_now
            other = particle if particle[i, LEVEL] > 0 else gaussian
            level, other_level = gaussian[i, LEVEL], other[i, LEVEL]
            forecast_horizons(
                forecast,
                states,
                bar,
                level * unit,
                other_level * unit,
                named[i, LEVEL] * unit,
                named[i, STEP] * unit,
            )
            forecast.last_rate = gaussian[i, STEP] * unit

            weights = states[MINUTE].weights
            share = weights[PARTICLE] / (weights[PARTICLE] + weights[GAUSSIAN])
            level += share * (other_level - level)
            sd = gaussian[i, LEVEL_SD] + share * (other[i, LEVEL_SD] - gaussian[i, LEVEL_SD])
            if named[i, LEVEL] > 0:
                level, sd = named[i, LEVEL], named[i, LEVEL_SD]
            sd = min(sd, _WIDEST_SD)
            result.rate = _median(level, sd) * result.level_unit
            result.rate_lo = result.rate * math.exp(-_BAND * sd)
            result.rate_hi = result.rate * math.exp(_BAND * sd)
            if not (
                result.rate_lo > 0
                and result.rate_hi + forecast.term_structure[VARIANCE, HORIZON_COUNT - 1] < _LARGEST_VARIANCE
            ):
                result.rate = result.rate_lo = result.rate_hi = math.nan
                result.withheld = 1
                withheld += 1
        for row in range(ROWS):
            for h in range(HORIZON_COUNT):
                term_structures[i, row, h] = forecast.term_structure[row, h] if result.rate > 0 else math.nan
    return withheld


class Latest(NamedTuple):
    """An instrument's forecasts as of its last bar."""

    end_ns: int
    last_trade_ns: int
    progress: float
    term_structure: Floats


def latest(state: Record) -> Latest | None:
    """None before the first bar."""
    if not state["bars"]:
        return None
    return Latest(
        int(state["end_ns"]), int(state["last_trade_ns"]), float(state["progress"]), state["term_structure"]
    )


def scores(state: Record) -> list[tuple[float, int, float, float, float]]:
    """For each horizon that has been scored: its seconds, forecasts, loss and shares outside both bands."""
    columns = (
        state["horizons"][name].tolist() for name in ("scored", "loss", "outside_inner", "outside_outer")
    )
    return [row for row in zip(HORIZONS, *columns, strict=True) if row[1]]


def is_warm(state: Record) -> bool:
    return bool(state["progress"] >= 1)


def _start_warm(state: Record, start: WarmStart) -> None:
    state["warm"] = 1


STAGE = Stage(state=STATE, start_warm=_start_warm)
