"""The engine as a function from a data frame to a data frame."""

import datetime
import os
import warnings
from collections.abc import Mapping
from typing import Any

import polars as pl

from tickvol.core.file_options import FileOptions
from tickvol.offline.replay.plan import Plan
from tickvol.offline.tables import finite
from tickvol.sources.files import read_tick_frame


def _from_pandas_column(column: Any) -> pl.Series:
    """Column by column, since polars' own conversion needs pyarrow."""
    if column.dtype.kind == "M":
        is_zoned = column.dt.tz is not None
        naive = column.dt.tz_convert("UTC").dt.tz_localize(None) if is_zoned else column
        times = pl.Series(naive.to_numpy("datetime64[ns]"))
        return times.dt.replace_time_zone("UTC") if is_zoned else times
    if column.dtype.kind in "iufm" and (values := column.to_numpy()).dtype.kind == column.dtype.kind:
        return pl.Series(values, nan_to_null=True)
    pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
    return pl.Series([None if is_missing else str(value) for value, is_missing in pairs], dtype=pl.String)


def _from_pandas(frame: Any) -> pl.DataFrame:
    columns: dict[str, Any] = {}
    for name, column in frame.items():
        columns.setdefault(str(name), column)
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level).to_series()
        if name is not None or values.dtype.kind == "M":
            columns.setdefault("timestamp" if name is None else str(name), values)
    return pl.DataFrame({name: _from_pandas_column(column) for name, column in columns.items()})


def _to_pandas(frame: pl.DataFrame) -> Any:
    import pandas

    # A float with NaN, pandas' usual stand-in for a missing integer, would round a stamp.
    return pandas.DataFrame(
        {
            column.name: pandas.arrays.IntegerArray(
                column.fill_null(0).to_numpy(writable=True), column.is_null().to_numpy()
            )
            if column.dtype.is_integer() and column.name != "ts_ns"
            else column.to_numpy()
            for column in frame
        }
    )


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
    is_polars = isinstance(frame, pl.DataFrame | pl.LazyFrame)
    if not is_polars and not (hasattr(frame, "iloc") and hasattr(frame, "columns")):
        raise TypeError(f"replay takes a pandas or polars DataFrame, not {type(frame).__name__}")
    plan = Plan.checked(config, clock, every, horizon, max_instruments)
    named = {role: str(name) for role, name in (columns or {}).items()}
    wanted = {str(name): str(value) for name, value in (where or {}).items()}
    options = FileOptions(
        named, symbol, timezone, date, time_format, stamp=stamp, bar_length=bar_length, where=wanted
    )
    notes: list[str] = []
    with read_tick_frame(
        frame.lazy().collect() if is_polars else _from_pandas(frame), options, notes.append
    ) as ticks:
        from tickvol.offline.replay.run import Replay

        rows = finite(pl.concat(Replay(ticks, plan, notes.append).frames(), rechunk=True))
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return rows if is_polars else _to_pandas(rows)
