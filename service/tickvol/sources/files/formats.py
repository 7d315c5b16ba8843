"""Tells a file's format from its content, and gives it as a Table."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import chain
from pathlib import Path

import polars as pl

from tickvol.core.file_options import FileOptions
from tickvol.errors import TickvolError
from tickvol.sources.files.delimited import delimited_table
from tickvol.sources.files.json_records import json_table
from tickvol.sources.files.streams import DAMAGE, Stream, line_blocks, on_disk, open_streams
from tickvol.sources.files.table import Table
from tickvol.sources.files.tickers import paired_names

_BLOCK_ROWS = 2**18


def _typed_block(frame: pl.DataFrame, offset: int) -> pl.DataFrame:
    columns = []
    for column, dtype in enumerate(frame.dtypes):
        values = pl.nth(column)
        if dtype in (pl.List(pl.String), pl.List(pl.Int64), pl.List(pl.Int32)):  # Such as sale conditions.
            values = values.cast(pl.List(pl.String)).list.join(",")
        elif dtype.is_nested() or dtype in (pl.Object, pl.Binary):
            values = pl.lit(None, pl.String)
        elif dtype == pl.Time:
            values = values.dt.to_string("%H:%M:%S%.9f")
        elif dtype == pl.Duration:
            values = values.dt.total_nanoseconds().cast(pl.Time, strict=False).dt.to_string("%H:%M:%S%.9f")
        elif dtype.is_integer():
            values = values.cast(pl.Int64, strict=False)
        elif dtype not in (pl.Float64, pl.Datetime):
            values = values.cast(pl.String)  # Through text, a 32-bit 1.1 stays 1.1.
        columns.append(values.alias(str(column)))
    line = pl.int_range(pl.len(), dtype=pl.Int64) + offset + 1
    return frame.select(*columns, line=line, fault=pl.lit(None, pl.String))


def frame_table(label: str, file_name: str, frame: pl.LazyFrame) -> Table | None:
    rows = frame.select(pl.len()).collect().item()
    if not rows:
        return None
    blocks = (_typed_block(frame.slice(at, _BLOCK_ROWS).collect(), at) for at in range(0, rows, _BLOCK_ROWS))
    header, tickers = paired_names(frame.collect_schema().names())
    return Table(label, file_name, header, next(blocks), blocks, "row", tickers=tickers)


def _text_table(stream: Stream, options: FileOptions) -> Table | None:
    blocks = line_blocks(stream, options.encoding)
    for first in blocks:
        written = first["text"].filter(~first["text"].str.contains(r"^\s*($|//|```|# )"))
        if len(written):
            break
    else:
        return None
    opening = pl.Series([written.head(3).str.slice(0, 100).str.join("").item()])
    if opening.str.contains(r"(?i)^\s*<(!doctype|html|\?xml)").item():
        raise TickvolError(f"{stream.label} is a web page or XML, not a table: did the download fail?")
    if written[0].startswith("version https://git-lfs"):
        raise TickvolError(f"{stream.label} is a Git LFS pointer, not the data: run `git lfs pull`")
    if opening.str.contains(r'^\s*(\{|\[\s*[\[{\]"\d-])').item():
        return json_table(stream, chain([first], blocks))
    return delimited_table(stream, first, blocks, options)


def read_tables(
    path: str | os.PathLike[str],
    options: FileOptions,
    consume: Callable[[Table], None],
    advance: Callable[[int], None] | None = None,
) -> list[str]:
    """Passes each table at this path to `consume`, and returns the labels of the files that had no rows."""
    empty = []
    with _naming_damage("standard input" if str(path) == "-" else str(path)):
        for stream in open_streams(path, advance):
            with _opened(stream, Path(path), options) as table:
                if table is None or table.first.is_empty():
                    empty.append(stream.label)
                else:
                    consume(table)
    return empty


@contextmanager
def _naming_damage(label: str) -> Iterator[None]:
    try:
        yield
    except (*DAMAGE, OSError) as error:
        if getattr(error, "errno", None):  # gzip and bz2 report damage as an OSError with no number.
            raise
        raise TickvolError(f"{label} is damaged or cut short: it cannot be decompressed") from None


@contextmanager
def _opened(stream: Stream, path: Path, options: FileOptions) -> Iterator[Table | None]:
    if stream.is_workbook:
        from tickvol.sources.files.workbooks import sheet_as_text

        stream = sheet_as_text(stream, options.sheet)
    if not stream.start.startswith((b"PAR1", b"ARROW1")):
        yield _text_table(stream, options)
        return
    kind, scan = ("Parquet", pl.scan_parquet) if stream.start[0] == ord("P") else ("Arrow", pl.scan_ipc)
    with nullcontext(path) if _is_whole_file(stream, path) else on_disk(stream.content) as source:
        try:
            frame = scan(source.absolute(), glob=False, hive_partitioning=False)
            yield frame_table(stream.label, stream.file_name, frame)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            reason = str(error).partition("\n")[0][:200]
            raise TickvolError(f"{stream.label} is a damaged {kind} file: {reason}") from None


def _is_whole_file(stream: Stream, path: Path) -> bool:
    if stream.label != str(path) or not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(stream.start)) == stream.start
