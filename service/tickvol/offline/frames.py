"""Takes ticks from a pandas or polars frame, and gives results back in the same library's."""

import datetime
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import polars as pl

from tickvol.core.file_options import FileOptions
from tickvol.offline.tables import finite
from tickvol.sources.files import Ticks, read_tick_frame

Note = Callable[[str], None]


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


def frame_options(
    columns: Mapping[str, str] | None,
    symbol: str | None,
    timezone: str | None,
    date: datetime.date | None,
    time_format: str | None,
    stamp: str | None,
    bar_length: str | None,
    where: Mapping[str, object] | None,
) -> FileOptions:
    """Gathers the arguments that say how to read a frame, whose columns' names need not be text."""
    named = {role: str(name) for role, name in (columns or {}).items()}
    wanted = {str(name): str(value) for name, value in (where or {}).items()}
    return FileOptions(
        named, symbol, timezone, date, time_format, stamp=stamp, bar_length=bar_length, where=wanted
    )


def over_ticks(
    name: str,
    frame: Any,
    options: FileOptions,
    work: Callable[[Ticks, Note], pl.DataFrame | list[pl.DataFrame]],
) -> Any:
    """Does the public function `name`'s work on a frame's ticks. Its notes become warnings to its caller.

    The work gives a frame or a list of frames, which is returned in the library of `frame`.
    """
    is_polars = isinstance(frame, pl.DataFrame | pl.LazyFrame)
    if not is_polars and not (hasattr(frame, "iloc") and hasattr(frame, "columns")):
        raise TypeError(f"{name} takes a pandas or polars DataFrame, not {type(frame).__name__}")
    notes: list[str] = []
    with read_tick_frame(
        frame.lazy().collect() if is_polars else _from_pandas(frame), options, notes.append
    ) as ticks:
        found = work(ticks, notes.append)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    convert = finite if is_polars else lambda rows: _to_pandas(finite(rows))
    return list(map(convert, found)) if isinstance(found, list) else convert(found)
