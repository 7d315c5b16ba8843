"""A folder of Parquet files by day, which is whole and free of repeats whenever its writer is killed.

Each write replaces or adds one file atomically, and that file's metadata holds the cursors of all that the
folder then has. So there is no second place that could disagree with the data.
"""

import base64
import os
import re
import sys
import zlib
from collections import defaultdict
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np
import polars as pl

from tickvol.core.spans import SECOND
from tickvol.errors import TickvolError
from tickvol.offline.record.rows import to_frame

_NAME = re.compile(r"\d{4}-\d\d-\d\d-(\d{6,})\.parquet")
_UNFINISHED = ".unfinished"
_METADATA = "tickvol.record"
_DAY_NS = 86_400 * SECOND
_FILE_ROWS = 100_000  # Chosen: a file is written again with each addition, until it has this many.
_OPEN_FILES = 8  # Chosen: only the newest so many files are ever written again.

Place = tuple[str | None, int]
"""The epoch and `seq` of the last message of a stream."""


class Stream(NamedTuple):
    """What a run of `seq` belongs to."""

    kind: str
    """`symbol` or `portfolio`."""
    name: str


class Received(NamedTuple):
    row: list[Any]
    ts_ns: int
    stream: Stream | None
    place: Place | None
    """Where it leaves its stream's cursor, if it moves it."""


class _Progress(msgspec.Struct):
    writes: int
    cursors: list[tuple[Stream, Place]]


@dataclass
class _File:
    path: Path
    day: int
    rows: pl.DataFrame


class Folder:
    """Entering locks it and reads `cursors`, or raises TickvolError if it is in use or damaged."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.cursors: dict[Stream, Place] = {}
        self._writes = self._number = 0
        self._open: list[_File] = []
        self._handle: int | None = None

    def __enter__(self) -> Self:
        self.path.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            if sys.platform != "win32":
                import fcntl

                self._handle = os.open(self.path, os.O_RDONLY)
                stack.callback(os.close, self._handle)
                try:
                    fcntl.flock(self._handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise TickvolError(f"another `tickvol record` is writing to {self.path}") from None
            self._resume()
            self._unfinished = _unfinished_path(self.path.resolve())
            self._close = stack.pop_all().close
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def add(self, messages: list[Received]) -> None:
        """Writes messages to the files of their days, so that each write continues every stream in order."""
        groups: defaultdict[tuple[int, int], list[Received]] = defaultdict(list)
        last: dict[Stream | None, tuple[int, int]] = {}
        for message in messages:
            day = message.ts_ns // _DAY_NS
            turn, previous_day = last.get(message.stream, (0, day))
            last[message.stream] = group = (turn + (day < previous_day), day)
            groups[group].append(message)
        for (_, day), some in sorted(groups.items()):
            self.cursors |= {each.stream: each.place for each in some if each.stream and each.place}
            file = self._file_for(day)
            file.rows = pl.concat([file.rows, to_frame([each.row for each in some])], rechunk=True)
            self._write(file)

    def _resume(self) -> None:
        files = sorted(
            (int(match[1]), path) for path in self.path.iterdir() if (match := _NAME.fullmatch(path.name))
        )
        if files:
            newest = max((_progress(path) for _, path in files[-_OPEN_FILES:]), key=lambda each: each.writes)
            self._number, self._writes, self.cursors = files[-1][0], newest.writes, dict(newest.cursors)

    def _file_for(self, day: int) -> _File:
        file = next((each for each in reversed(self._open) if each.day == day), None)
        if file is None or len(file.rows) >= _FILE_ROWS:
            if file:
                file.rows = file.rows.clear()  # It is finished, and a newer file now stands before it.
            self._number += 1
            name = f"{np.datetime64(day, 'D')}-{self._number:06}.parquet"
            file = _File(self.path / name, day, to_frame([]))
            self._open = [*self._open, file][-_OPEN_FILES:]
        return file

    def _write(self, file: _File) -> None:
        self._writes += 1
        progress = msgspec.json.encode(_Progress(self._writes, list(self.cursors.items())))
        metadata = {_METADATA: base64.b64encode(zlib.compress(progress)).decode()}
        unfinished = self._unfinished
        try:
            with unfinished.open("wb") as out:
                file.rows.write_parquet(out, metadata=metadata)
                out.flush()
                os.fsync(out.fileno())
            unfinished.replace(file.path)
            if self._handle is not None:
                os.fsync(self._handle)
        except (OSError, pl.exceptions.PolarsError) as error:
            with suppress(OSError):
                unfinished.unlink()
            raise TickvolError(
                f"cannot write {file.path}: {getattr(error, 'strerror', None) or error}"
            ) from None


def _unfinished_path(folder: Path) -> Path:
    """Where a file is written before it is moved into the folder. This clears what a crash left there.

    polars refuses a folder with any other file in it, so that is beside the folder if the system allows.
    """
    beside, inside = folder.parent / f".{folder.name}{_UNFINISHED}", folder / _UNFINISHED
    try:
        beside.write_bytes(b"")
        beside.replace(inside)
    except OSError:
        with suppress(OSError):
            beside.unlink()
        return inside
    finally:
        inside.unlink(missing_ok=True)
    return beside


def _progress(path: Path) -> _Progress:
    try:
        with path.open("rb") as file:
            text = pl.read_parquet_metadata(file)[_METADATA]
        return msgspec.json.decode(zlib.decompress(base64.b64decode(text)), type=_Progress)
    except (KeyError, ValueError, zlib.error, pl.exceptions.PolarsError):
        raise TickvolError(
            f"cannot resume from {path}, which is damaged or is not a recording: move it away"
        ) from None
