"""Writes tables as CSV or Parquet. A file appears only when it is whole."""

import gzip
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import polars as pl

from tickvol.errors import TickvolError

_FORMULA = r"^([=+\-@\t\r])"


@contextmanager
def replacing(path: Path | None) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` if all goes well. No path, or `-`, is standard output."""
    if path is None or str(path) == "-":
        sys.stdout.flush()
        yield sys.stdout.buffer
        return
    if path.exists() and (not path.is_file() or path.is_symlink()):  # Such as a pipe, or /dev/stdout.
        with path.open("wb") as file:
            yield file
        return
    draft = path.with_name(f".{path.name[:100]}.{os.getpid()}.part")
    try:
        file = draft.open("wb")
    except OSError as error:
        raise TickvolError(f"cannot write {path}: {error.strerror}") from None
    try:
        with file:
            yield file
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def finite(frame: pl.DataFrame) -> pl.DataFrame:
    """The frame with null for NaN and infinity."""
    floats = [pl.col(name) for name, dtype in frame.schema.items() if dtype.is_float()]
    return frame.with_columns(pl.when(column.is_finite()).then(column) for column in floats)


def _write_csv(frames: Iterable[pl.DataFrame], file: Any, separator: str) -> None:
    for index, frame in enumerate(frames):
        # A spreadsheet would run text that starts like a formula, but not after an apostrophe.
        safe = finite(frame).with_columns(pl.col(pl.String).str.replace(_FORMULA, "'${1}"))
        file.write(safe.write_csv(include_header=index == 0, separator=separator).encode())


def _write_parquet(frames: Iterable[pl.DataFrame], file: IO[bytes]) -> None:
    with tempfile.TemporaryDirectory(prefix="tickvol-") as folder:
        parts = []
        for index, frame in enumerate(frames):
            parts.append(Path(folder) / f"{index}.parquet")
            finite(frame).write_parquet(parts[-1], compression="lz4")
        pl.scan_parquet(parts, glob=False, hive_partitioning=False).sink_parquet(file)


def write_frames(frames: Iterable[pl.DataFrame], path: Path | None) -> None:
    """There must be a frame, if only an empty one. The file is opened before the first is asked for."""
    name = path.name.lower() if path else ""
    separator = "\t" if name.removesuffix(".gz").endswith(".tsv") else ","
    with replacing(path) as file:
        if name.endswith((".parquet", ".pq")):
            _write_parquet(frames, file)
        elif name.endswith(".gz"):
            with gzip.GzipFile("", "wb", 3, file, mtime=0) as compressed:
                _write_csv(frames, compressed, separator)
        else:
            _write_csv(frames, file, separator)
