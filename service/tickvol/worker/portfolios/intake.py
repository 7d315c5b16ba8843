"""Reads a portfolio's samples from its members' partitions, and works out which rows can be closed.

A row is closed once every member has passed it. A member that is closed, dead or unknown never does. The
row then waits until another member is well past it, and every tick that was stored by then has been sampled.
For ticks that are sent in time order, neither rule depends on how fast they come.
"""

import asyncio
import itertools
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from tickvol.core.spans import SECOND
from tickvol.engine.portfolio import STEP_NS, Aligner, Book, Samples
from tickvol.store.connections.client import together
from tickvol.store.formats import START, Position
from tickvol.store.keys import PortfolioKeys, partition_of
from tickvol.store.portfolios.formats import SAMPLES, Progress, SampleEntry
from tickvol.store.portfolios.source import SampleSource

# All chosen.
_SETTLE_SECONDS = 2.0  # How far apart on the wall clock two senders may be, with the same stamps.
_GRACE_SECONDS = 1.0  # How long after its usual delay a live member's last bar of a minute may be closed.
_PACE_SECONDS = 180.0  # For how long a member's delay is remembered.
_CHECK_SECONDS = 0.1
_MOST_HELD = 30_000  # Samples from one partition. More are left in the store until some rows are closed.


class _Held(NamedTuple):
    at: Position
    origin: int
    samples: int


@dataclass
class _Stream:
    """One partition's samples."""

    floor: Position
    """Every sample up to this entry is in a closed row."""
    read_before: Position
    """The last entry that was read before this process began from the floor."""
    read: Position = START
    offset: Position = START
    """Every sample of the partition's ticks up to this log entry has been read."""
    reached: int = 0
    """The last row that any of its members has passed."""
    held: deque[_Held] = field(default_factory=deque)
    count: int = 0
    """Of the samples in `held`."""


class Redefined(Exception):
    """Samples have come for a later definition, which must be read first."""


class Intake:
    """Call `poll` repeatedly, with `settle` running beside it. `clock` gives the store's time in seconds."""

    def __init__(
        self,
        source: SampleSource,
        keys: PortfolioKeys,
        book: Book,
        progress: Progress,
        clock: Callable[[], float],
    ) -> None:
        self.aligner = Aligner(book)
        self.joined: list[Samples] = []
        """First samples of new members, for the caller to take."""
        self.lost_data = False
        self._source, self._keys, self._clock = source, keys, clock
        homes = {keys.index, *(partition_of(symbol, keys.partitions) for symbol in book.symbols)}
        self._streams = {
            index: _Stream(floor := progress.floors.get(index, START), progress.read.get(index, START), floor)
            for index in sorted(homes)
        }
        self._trimmed = dict.fromkeys(homes, START)
        self._origins = itertools.count(1)
        self._delays: dict[int, float] = {}  # By a feed's delay in whole seconds, when it was last seen.
        self._settled = 0

    @property
    def closable(self) -> int:
        """The last row that can be closed."""
        return max(self.aligner.complete, self._settled)

    async def poll(self, changed: int) -> bool:
        """Reads what has come, and returns whether anything had.

        Raises Redefined if samples are for a version later than `changed`. This intake must then be replaced.
        """
        wanted = {index: stream for index, stream in self._streams.items() if stream.count < _MOST_HELD}
        pages = await together(
            [self._source.page(self._keys, i, stream.read) for i, stream in wanted.items()]
        )
        again: list[Samples] = []
        new: list[Samples] = []
        for stream, page in zip(wanted.values(), pages, strict=True):
            for at, data in page.entries:
                if (entry := SAMPLES.decode(data, self._keys)).changed > changed:
                    raise Redefined
                if (samples := self._take(stream, at, entry)) is not None:
                    (again if at <= stream.read_before else new).append(samples)
            stream.offset = page.offset or stream.offset
        if again:
            self.aligner.resume(*again)
        if new:
            before = self.aligner.closed
            self.aligner.add(*new)
            if self.aligner.closed < before:  # Time has gone back.
                self._settled = 0
        return any(page.entries for page in pages)

    def positions(self) -> tuple[dict[int, Position], dict[int, Position]]:
        """For each partition: the entry up to which no sample is waiting, and the last that was read."""
        waiting = self.aligner.origins
        for stream in self._streams.values():
            while stream.held and stream.held[0].origin not in waiting:
                stream.floor, _, count = stream.held.popleft()
                stream.count -= count
        floors = {index: stream.floor for index, stream in self._streams.items()}
        return floors, {
            index: max(stream.read, stream.read_before) for index, stream in self._streams.items()
        }

    async def trim(self, floors: dict[int, Position]) -> None:
        """Drops the samples up to these floors, which must have been committed."""
        moved = {index: floor for index, floor in floors.items() if floor > self._trimmed[index]}
        await together([self._source.trim(self._keys, index, floor) for index, floor in moved.items()])
        self._trimmed |= moved

    async def settle(self) -> None:
        """Keeps finding the rows that need not wait for silent members any longer, until it is cancelled."""
        aligner = self.aligner
        while True:
            reached, passed, is_live = aligner.reached, aligner.passed.copy(), self._delay() is not None
            through = reached if is_live else Aligner.settled_by(reached)
            if not self.closable < aligner.first_waiting <= through:
                await asyncio.sleep(_CHECK_SECONDS)
                continue
            await asyncio.sleep(_SETTLE_SECONDS)
            now = self._clock()
            through = min(through, await self._catch_up())
            if is_live:  # The wall clock has closed the quiet members' bars, so they have no more to add.
                feed_time = now - (self._delay() or 0) - _GRACE_SECONDS
                through = min(through, int(feed_time * SECOND) // STEP_NS)
            else:  # A member that is behind, but is still being sent, is waited for.
                through = int(aligner.passed[aligner.passed != passed].min(initial=through))
            self._settled = min(through, aligner.reached)

    async def _catch_up(self) -> int:
        """Waits for the samples of all ticks that are stored now. Returns the last row that is covered."""
        await self._source.wait_for_whole_frames()
        streams = list(self._streams.values())
        ends = await together([self._source.log_end(index) for index in self._streams])
        while True:
            behind = [stream for stream, end in zip(streams, ends, strict=True) if stream.offset < end]
            if all(stream.count >= _MOST_HELD for stream in behind):
                return min(
                    (Aligner.settled_by(each.reached) for each in behind), default=self.aligner.reached
                )
            await asyncio.sleep(_CHECK_SECONDS)

    def _take(self, stream: _Stream, at: Position, entry: SampleEntry) -> Samples | None:
        """Notes an entry, and returns its samples if they are for the aligner."""
        stream.read, origin, samples = at, next(self._origins), None
        if entry.kind == "minute":
            samples = Samples.decode(entry.samples)
            samples.records["origin"] = origin
            stream.reached = int(samples.records["passed"].max())
            if entry.delay_seconds is not None:
                self._delays[round(entry.delay_seconds)] = time.monotonic()
        elif at > stream.read_before:
            self.lost_data |= entry.kind == "loss"
            self.joined += [Samples.decode(entry.samples)] if entry.kind == "first" else []
        stream.held.append(_Held(at, origin, len(samples or ())))
        stream.count += len(samples or ())
        return samples

    def _delay(self) -> int | None:
        """The longest delay of a member's feed, or None if none has kept pace with the wall clock lately."""
        lately = time.monotonic() - _PACE_SECONDS
        self._delays = {delay: seen for delay, seen in self._delays.items() if seen > lately}
        return max(self._delays, default=None)
