"""The engine as a function from a data frame to a data frame."""

import datetime
import os
from collections.abc import Mapping
from typing import Any

import polars as pl

from tickvol.offline.frames import Note, frame_options, over_ticks
from tickvol.offline.replay.plan import Plan
from tickvol.sources.files import Ticks


def replay(
    frame: Any,
    *,
    every: str | None = None,
    horizon: str | None = None,
    clock: str | None = None,
    config: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    columns: Mapping[str, str] | None = None,
    symbol: str | None = None,
    timezone: str | None = None,
    date: datetime.date | None = None,
    time_format: str | None = None,
    max_instruments: int | None = None,
    stamp: str | None = None,
    bar_length: str | None = None,
    where: Mapping[str, object] | None = None,
) -> Any:
    """Runs the service's engine over a pandas or polars frame of ticks, and returns a frame of estimates.

    The rows and the options are those of `tickvol replay`, and the result is of the same library as `frame`.
    `config` is the path of a TOML file, or a mapping of instrument settings for every symbol. `columns` maps
    roles to names, as in `{"time": "when"}`. What had to be assumed or left out is told in warnings.
    Raises `tickvol.errors.TickvolError` if the frame or an option cannot be understood, or if there are more
    symbols than `max_instruments`, which is by default the service's setting of that name.
    """
    plan = Plan.checked(config, clock, every, horizon, max_instruments)
    options = frame_options(columns, symbol, timezone, date, time_format, stamp, bar_length, where)

    def work(ticks: Ticks, note: Note) -> pl.DataFrame:
        from tickvol.offline.replay.run import Replay

        return pl.concat(Replay(ticks, plan, note).frames(), rechunk=True)

    return over_ticks("replay", frame, options, work)
