"""Puts any number of records in time order, in bounded memory, through a temporary file."""

import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import zstandard
from numpy.typing import NDArray

Records = NDArray[Any]

# All chosen, to bound memory.
RUN_BYTES = 16 * 2**20  # Records gathered before they are written as one run.
PAGE_ROWS = 4_096  # Records compressed together.
MERGE_ROWS = 2**17  # Records read back for one step of the merge.
_KEPT_IN_MEMORY = 32 * 2**20  # Compressed bytes held before a file is made.


class _Page(NamedTuple):
    first_ns: int
    source: int
    rank: int
    """Among a source's records with one time, those on a page of lower rank come first."""
    offset: int
    length: int


def _joined(parts: list[Records]) -> Records:
    """NumPy copies plain bytes many times faster than fields."""
    dtype = parts[0].dtype
    return np.concatenate([part.view(f"V{dtype.itemsize}") for part in parts]).view(dtype)


def _in_order(records: Records) -> Records:
    stamps = records["ts_ns"]
    return records if (stamps[1:] >= stamps[:-1]).all() else records.take(np.argsort(stamps, kind="stable"))


class Spool:
    """An external merge sort on `ts_ns`. Ties keep the order of their sources, then their own."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self._dtype = dtype
        self._file = tempfile.SpooledTemporaryFile(_KEPT_IN_MEMORY, prefix="tickvol-")  # noqa: SIM115
        self._run: list[Records] = []
        self._pages: list[_Page] = []
        self._sources: list[tuple[bool, Callable[[Records], Records] | None]] = []

    def close(self) -> None:
        self._file.close()

    def add(self, records: Records) -> None:
        self._run.append(records)
        if sum(part.nbytes for part in self._run) >= RUN_BYTES:
            self._write_run()

    def end_source(self, backwards: bool = False, revise: Callable[[Records], Records] | None = None) -> None:
        """Whether a source ran `backwards`, and how to `revise` it, may be known only at its end."""
        self._write_run()
        self._sources.append((backwards, revise))

    def _write_run(self) -> None:
        if not self._run:
            return
        run, self._run = _in_order(_joined(self._run)), []
        compressor = zstandard.ZstdCompressor(level=-1)
        for start in range(0, len(run), PAGE_ROWS):
            data = compressor.compress(run[start : start + PAGE_ROWS].tobytes())
            place = len(self._sources), len(self._pages), self._file.tell(), len(data)
            self._pages.append(_Page(int(run["ts_ns"][start]), *place))
            self._file.write(data)

    def _load(self, page: _Page) -> tuple[tuple[int, int], Records]:
        self._file.seek(page.offset)
        records = np.frombuffer(zstandard.decompress(self._file.read(page.length)), self._dtype)
        backwards, revise = self._sources[page.source]
        if backwards:
            records = _in_order(records[::-1].copy())
        return (page.source, -page.rank if backwards else page.rank), revise(records) if revise else records

    def __iter__(self) -> Iterator[Records]:
        """The records of the ended sources, in chunks. No two chunks share a time."""
        unread = deque(sorted(self._pages))
        waiting: list[tuple[tuple[int, int], Records]] = []
        while unread:
            count = min(len(unread), max(MERGE_ROWS // PAGE_ROWS, len(waiting)))
            waiting += [self._load(unread.popleft()) for _ in range(count)]
            waiting.sort(key=lambda item: item[0])
            bound = unread[0].first_ns if unread else np.iinfo(np.int64).max
            cut = [(key, part, np.searchsorted(part["ts_ns"], bound)) for key, part in waiting]
            waiting = [(key, part[end:]) for key, part, end in cut if end < len(part)]
            if len(ready := _joined([part[:end] for _, part, end in cut])):
                yield _in_order(ready)
