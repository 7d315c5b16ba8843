"""Lasting series: rows of numbers by the minute and by the hour, packed in blocks and bounded by count.

A series has a head, which holds its newest rows and is written whenever they change, and full blocks, which
are written once. All are fields of a few hashes, so a commit's keys do not grow with its instruments.

A row is its time in minutes since 1970, and then its values, all as float64 with NaN for the unknown. Its
owner decides what the values mean. New ones go at the end, and older rows then read as NaN there.
"""

import logging
import secrets
import struct
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from tickvol.core.spans import SECOND, parse_span
from tickvol.errors import StateError
from tickvol.settings import Settings
from tickvol.store.encoding import Format
from tickvol.store.keys import SeriesKeys
from tickvol.store.state.commit import Commit

log = logging.getLogger("tickvol.store")

MINUTE_NS, HOUR_NS = SPANS_NS = (60 * SECOND, 3_600 * SECOND)
MINUTES, HOURS = range(len(SPANS_NS))
BLOCK_ROWS = 48  # Chosen: larger blocks pack little better, and make each write of a head longer.
_FLOAT_BYTES = 8
START = np.dtype("<i4")


class Head(Struct, array_like=True, gc=False):
    token: str
    """It names the blocks, so that a reader never mixes a deleted series with its successor."""
    first_block: int = 0
    """The number of the oldest block that is kept."""
    starts: bytes = b""
    """Each kept block's earliest minute, as START."""
    width: int = 1
    """How many numbers each of `rows` has."""
    rows: bytes = b""
    """The rows after the last block. There is always at least one."""
    through: int = 0
    """The minute up to which the owner's rows are all there. Only the head of the minutes has it."""

    @property
    def blocks(self) -> range:
        return range(self.first_block, self.first_block + len(self.starts) // START.itemsize)

    def field(self, block: int) -> str:
        return f"{self.token}{block}"

    def table(self) -> NDArray[np.float64]:
        return np.frombuffer(self.rows, "<f8").reshape(-1, self.width)


class Block(Struct, array_like=True, gc=False):
    width: int
    planes: bytes
    """The first byte of every row, then the second, and so on, which compresses better than whole rows."""

    @classmethod
    def of(cls, head: Head) -> "Block":
        rows = np.frombuffer(head.rows, np.uint8).reshape(-1, head.width * _FLOAT_BYTES)
        return cls(head.width, rows.T.tobytes())

    def table(self) -> NDArray[np.float64]:
        planes = np.frombuffer(self.planes, np.uint8).reshape(self.width * _FLOAT_BYTES, -1)
        return np.ascontiguousarray(planes.T).view("<f8")


HEAD = Format("H", "series", Head)
BLOCK = Format("B", "series", Block, large=0)


class Retention(NamedTuple):
    """The least number of rows that are kept of each span."""

    minutes: int
    hours: int

    @classmethod
    def of(cls, settings: Settings) -> "Retention":
        # An answer changes from hours to minutes on a whole hour, and its first row needs the one before.
        minutes, hours = parse_span(settings.series_minutes), parse_span(settings.series_hours)
        return cls((minutes + HOUR_NS) // MINUTE_NS + 1, hours // HOUR_NS + 2)


def head_field(owner: str, span: int) -> str:
    return f"{span}{owner}"


class SeriesWriter:
    """Keeps the heads of one partition's series, and adds their changes to commits.

    The caller must `load` the stored heads first, call `write` for each commit that it has changed anything
    for, and start again with a new writer if that commit is not stored.
    """

    def __init__(self, keys: SeriesKeys, retention: Retention) -> None:
        self.keys = keys
        self._retention = retention
        self._heads: dict[str, Head] = {}
        self._changed: dict[str, Head] = {}
        self._unreadable: set[str] = set()

    def load(self, heads: Mapping[str, bytes]) -> set[str]:
        """Takes the hash `keys.heads`, and returns the owners in it. An unreadable series is left alone."""
        for field, data in heads.items():
            try:
                self._heads[field] = HEAD.decode(data, field[1:])
            except StateError as error:
                log.error("A series is no longer written, until its owner is deleted: %s", error)
                self._unreadable.add(field)
        return {field[1:] for field in heads}

    def put(
        self,
        commit: Commit,
        owner: str,
        span: int,
        mark_ns: int,
        values: Sequence[float],
        rewind: bool = False,
    ) -> None:
        """Sets the row of one span at one of its marks. Writing the same row again changes nothing.

        A row before the newest is ignored, unless `rewind`: then it replaces all from its mark on.
        """
        if (field := head_field(owner, span)) in self._unreadable:
            return
        minute, width = mark_ns // MINUTE_NS, len(values) + 1
        row = struct.pack(f"<{width}d", minute, *values)
        if (head := self._heads.get(field)) is None:
            head = self._heads[field] = Head(secrets.token_urlsafe(6))
        elif head.rows.endswith(row):
            return
        else:
            size = head.width * _FLOAT_BYTES
            (newest,) = struct.unpack_from("<d", head.rows, -size)
            if minute < newest and not rewind:
                return
            if minute == newest:
                head.rows = head.rows[:-size]
            if head.rows and (width != head.width or len(head.rows) >= BLOCK_ROWS * size):
                self._seal(commit, owner, head, self._retention[span])
        head.width, head.rows = width, head.rows + row
        self._changed[field] = head

    def reach(self, owner: str, ts_ns: int) -> None:
        """Says that all of the owner's rows up to this time have been put. Readers get none after it."""
        head = self._heads.get(field := head_field(owner, MINUTES))
        if head and head.through != ts_ns // MINUTE_NS:
            head.through, self._changed[field] = ts_ns // MINUTE_NS, head

    def add(self, commit: Commit, owner: str, ts_ns: int, values: Sequence[float]) -> None:
        """Records values that hold from this time on. It is all that an owner with no sums needs to call."""
        for span, span_ns in enumerate(SPANS_NS):
            self.put(commit, owner, span, -(-ts_ns // span_ns) * span_ns, values)
        self.reach(owner, ts_ns)

    def remove(self, commit: Commit, owner: str) -> None:
        for span in (MINUTES, HOURS):
            self._changed.pop(field := head_field(owner, span), None)
            self._unreadable.discard(field)
            commit.field(self.keys.heads, field, None)
            if head := self._heads.pop(field, None):
                self._drop(commit, owner, head, head.blocks)

    def write(self, commit: Commit) -> None:
        if self._changed:
            for field, head in self._changed.items():
                commit.field(self.keys.heads, field, HEAD.encode(head))
            self._changed = {}

    def _seal(self, commit: Commit, owner: str, head: Head, least_rows: int) -> None:
        """Moves the head's rows to a new block, and drops the oldest blocks that are not needed."""
        commit.field(self.keys.blocks(owner), head.field(head.blocks.stop), BLOCK.encode(Block.of(head)))
        head.starts += head.table()[:, 0].min().astype(START).tobytes()
        head.rows = b""
        spare = head.blocks[: least_rows // -BLOCK_ROWS]
        self._drop(commit, owner, head, spare)
        head.first_block += len(spare)
        head.starts = head.starts[len(spare) * START.itemsize :]

    def _drop(self, commit: Commit, owner: str, head: Head, blocks: Iterable[int]) -> None:
        key = self.keys.blocks(owner)
        for block in blocks:
            commit.field(key, head.field(block), None)
