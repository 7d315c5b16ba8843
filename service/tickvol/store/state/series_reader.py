"""Reads a lasting series, and gives its rows at the multiples of any span."""

import asyncio
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tickvol.store.connections.client import Client
from tickvol.store.connections.connection import StoreError
from tickvol.store.keys import SeriesKeys
from tickvol.store.state.series import (
    BLOCK,
    HEAD,
    HOURS,
    MINUTE_NS,
    MINUTES,
    SPANS_NS,
    START,
    Head,
    head_field,
)

Table = NDArray[np.float64]

_HOUR = SPANS_NS[HOURS] // MINUTE_NS  # Times are in minutes since 1970, but for names that end in `_ns`.
_BLOCKS_A_READ = 64  # Chosen: decoding them takes about a millisecond.
_ATTEMPTS = 5  # Chosen: a read starts again if a block that it needs is dropped meanwhile.


class Query(NamedTuple):
    """Both ends are included. Without `from_ns`, it starts with the oldest row that needs no coarsening."""

    every_ns: int
    from_ns: int | None
    to_ns: int | None
    limit: int
    levels: int
    """How many of a row's values, from the first, hold until the next row."""
    sums: int
    """How many values after those are added up over a span."""


@dataclass(frozen=True, slots=True)
class Series:
    every_ns: int
    """The span that was asked for, rounded up to whole minutes."""
    marks_ns: NDArray[np.int64]
    spans_ns: NDArray[np.int64]
    """The length of time that each row sums."""
    values: Table
    cut_before_ns: int | None = None
    """If rows were asked for that are no longer kept, the first mark that is."""
    coarse_until_ns: int | None = None
    """If minutes were needed that are no longer kept, the last mark that came from hours instead."""
    coarse_every_ns: int | None = None
    next_ns: int | None = None
    """If the limit was reached, the first mark that was left out."""


class _Dropped(Exception):
    """A block was dropped after its head had been read."""


class _Source(NamedTuple):
    head: Head
    starts: NDArray[np.int64]
    """For each block and then the head's rows, the earliest minute in it or after it."""

    @classmethod
    def of(cls, head: Head) -> "_Source":
        starts = np.append(np.frombuffer(head.starts, START), head.table()[:, 0].min()).astype(np.int64)
        return cls(head, np.minimum.accumulate(starts[::-1])[::-1])

    def first_mark(self, every: int, span: int) -> int:
        """The first multiple of `every` whose whole span is kept, given that each stored row sums `span`."""
        return _up(int(self.starts[0]) + (every - span if self.head.first_block else 0), every)


def _up(minute: int, every: int) -> int:
    return -(-minute // every) * every


def _plan(minutes: _Source, hours: _Source | None, every: int, from_ns: int | None) -> tuple[int, int, bool]:
    """Chooses between the two sources.

    Returns the border up to which rows come from the hours, the oldest mark that can be given, and whether
    there were older ones.
    """
    oldest, trimmed, coarse = minutes.first_mark(every, 1), minutes.head.first_block > 0, _up(every, _HOUR)
    if hours:
        reach = hours.first_mark(coarse, _HOUR), hours.head.first_block > 0
        if every == coarse:
            return minutes.head.through, *reach
        if trimmed and from_ns is not None and from_ns <= (oldest - every) * MINUTE_NS and reach[0] < oldest:
            return _up(int(minutes.starts[0]), coarse), *reach
    return 0, oldest, trimmed


class SeriesReader:
    """Reads one owner's series."""

    def __init__(self, client: Client, keys: SeriesKeys, owner: str) -> None:
        self._client, self._keys, self._owner = client, keys, owner

    async def read(self, query: Query) -> Series:
        """Gives no rows if there is no series. Raises StateError if it is damaged."""
        for _ in range(_ATTEMPTS):
            try:
                return await self._read(query)
            except _Dropped:
                continue
        raise StoreError(
            f"a block of the series of {self._owner!r} has gone from the store: ask for a later range"
        )

    async def _read(self, query: Query) -> Series:
        every, width = _up(query.every_ns, MINUTE_NS) // MINUTE_NS, query.levels + query.sums
        fields = [head_field(self._owner, span) for span in (MINUTES, HOURS)]
        stored = await self._client.call(self._keys.slot, "HMGET", self._keys.heads, *fields)
        minutes, hours = (data and _Source.of(HEAD.decode(data, self._owner)) for data in stored)
        if not minutes:
            return Series(
                every * MINUTE_NS, np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, width))
            )

        coarse, last = _up(every, _HOUR), minutes.head.through
        if query.to_ns is not None:
            last = min(last, query.to_ns // MINUTE_NS)
        border, oldest, trimmed = _plan(minutes, hours, every, query.from_ns)
        start = max(oldest, _up(query.from_ns or 0, MINUTE_NS) // MINUTE_NS)
        early = range(_up(start, coarse), min(border, last) + 1, coarse)[: query.limit + 1]
        late = range(_up(max(start, border + 1), every), last + 1, every)[: query.limit + 1 - len(early)]
        marks = np.concatenate([np.arange(part.start, part.stop, part.step) for part in (early, late)])
        beyond, marks = marks[query.limit :], marks[: query.limit]
        opens = np.where(marks <= border, marks - coarse, np.maximum(marks - every, border))

        values = np.empty((0, width))
        if len(marks):
            begin, end = int(opens[0]), int(marks[-1])
            parts = [await self._rows(hours, begin, min(end, border), width)] if early else []
            if end > border:
                rows = await self._rows(minutes, max(begin, border), end, width)
                parts.append(rows[rows[:, 0] > border] if early else rows)
            values = _resample(np.concatenate(parts), begin, marks, query.levels)
        is_cut = trimmed and (query.from_ns or 0) <= (oldest - every) * MINUTE_NS
        is_coarse = every != coarse and border >= start
        return Series(
            every * MINUTE_NS,
            marks * MINUTE_NS,
            (marks - opens) * MINUTE_NS,
            values,
            oldest * MINUTE_NS if is_cut else None,
            border * MINUTE_NS if is_coarse else None,
            coarse * MINUTE_NS if is_coarse else None,
            int(beyond[0]) * MINUTE_NS if len(beyond) else None,
        )

    async def _rows(self, source: _Source, after: int, last: int, width: int) -> Table:
        """The rows up to `last`, from the one in force at `after` or earlier, in order of time."""
        head, starts = source
        first, stop = max(int(starts.searchsorted(after, "right")) - 1, 0), starts.searchsorted(last, "right")
        blocks, tables = head.blocks[first:stop], []
        for at in range(0, len(blocks), _BLOCKS_A_READ):
            fields = map(head.field, blocks[at : at + _BLOCKS_A_READ])
            found = await self._client.call(self._keys.slot, "HMGET", self._keys.blocks(self._owner), *fields)
            if None in found:
                raise _Dropped
            tables += [_with_width(BLOCK.decode(data, self._owner).table(), width + 1) for data in found]
        await asyncio.sleep(0)
        rows = np.concatenate([*tables, _with_width(head.table(), width + 1)])
        # Where time went back, a row replaces those before it that are not earlier.
        following = np.minimum.accumulate(np.append(rows[1:, 0], np.inf)[::-1])[::-1]
        return rows[(rows[:, 0] < following) & (rows[:, 0] <= last)]


def _with_width(table: Table, width: int) -> Table:
    """Drops the columns of a later version, and gives NaN for those that an earlier one lacked."""
    missing = width - table.shape[1]
    return np.pad(table, ((0, 0), (0, missing)), constant_values=np.nan) if missing > 0 else table[:, :width]


def _resample(rows: Table, begin: int, marks: NDArray[np.int64], levels: int) -> Table:
    """For each mark, the levels of the last row by then, and the sums of the rows since the mark before."""
    times, values = rows[:, 0], np.vstack([np.full(rows.shape[1] - 1, np.nan), rows[:, 1:]])
    out = values[times.searchsorted(marks, "right")]
    first = int(times.searchsorted(begin, "right"))
    places = marks.searchsorted(times[first:])
    for column in range(levels, out.shape[1]):
        out[:, column] = np.bincount(places, values[first + 1 :, column], len(marks))
    return out
