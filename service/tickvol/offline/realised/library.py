"""Realised measures as functions from a data frame to a data frame."""

import datetime
from collections.abc import Mapping
from typing import Any

from tickvol.offline.frames import frame_options, over_ticks
from tickvol.offline.realised import tables
from tickvol.offline.realised.periods import Plan, periods


def realised(
    frame: Any,
    *,
    every: str = "1d",
    sample: str | None = None,
    calendar: str | None = None,
    raw: bool = False,
    columns: Mapping[str, str] | None = None,
    symbol: str | None = None,
    timezone: str | None = None,
    date: datetime.date | None = None,
    time_format: str | None = None,
    stamp: str | None = None,
    bar_length: str | None = None,
    where: Mapping[str, object] | None = None,
) -> Any:
    """Measures each period's variance from a pandas or polars frame of ticks, as `tickvol realised` does.

    The result is of the same library as `frame`. What had to be assumed or left out is told in warnings.
    Raises `tickvol.errors.TickvolError` if the frame or an option cannot be understood.
    """
    plan = Plan.checked(every, sample, calendar, raw)
    options = frame_options(columns, symbol, timezone, date, time_format, stamp, bar_length, where)
    return over_ticks(
        "realised",
        frame,
        options,
        lambda ticks, note: tables.measures(periods(ticks, plan, note), plan, note),
    )


def signature(
    frame: Any,
    *,
    every: str = "1d",
    calendar: str | None = None,
    raw: bool = False,
    columns: Mapping[str, str] | None = None,
    symbol: str | None = None,
    timezone: str | None = None,
    date: datetime.date | None = None,
    time_format: str | None = None,
    stamp: str | None = None,
    bar_length: str | None = None,
    where: Mapping[str, object] | None = None,
) -> Any:
    """Gives a period's mean realised variance at each sampling interval, for `plot_signature` to draw.

    It takes the same frames as `realised`, and cleans them in the same way.
    """
    plan = Plan.checked(every, None, calendar, raw)
    options = frame_options(columns, symbol, timezone, date, time_format, stamp, bar_length, where)
    return over_ticks(
        "signature", frame, options, lambda ticks, note: tables.signature(periods(ticks, plan, note), plan)
    )
