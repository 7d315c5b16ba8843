"""The log entries that a worker has read and not yet processed, and how many to take for one commit."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import aclosing

from tickvol.core.batch import TickBatch
from tickvol.store.formats import Command, Position
from tickvol.store.log.batches import merge
from tickvol.store.state.commit import MOST_SYMBOLS
from tickvol.store.state.partition import Entry, Partition

_MOST_TICKS, _MOST_MESSAGES = 32_768, 2_048  # Chosen: roughly the most in one commit.
_FIRST_TICKS = _MOST_TICKS // 8  # Chosen: the first batch, whose number of messages cannot be foreseen.
# Chosen: past this many instruments, those limits grow in proportion, up to this factor.
_USUAL_INSTRUMENTS, _LARGEST_SCALE = 1_000, 10.0


class Backlog:
    """A bounded queue of one partition's log entries."""

    def __init__(self) -> None:
        self.entries: deque[Entry] = deque()
        self._ticks = 0
        self._room = asyncio.Event()
        self._most_ticks, self._batch_ticks = _MOST_TICKS, _FIRST_TICKS

    def clear(self) -> None:
        self.entries.clear()
        self._ticks = 0

    async def fill(self, partition: Partition, last: Position, wake: Callable[[], None]) -> None:
        """Queues the entries after `last` as they come, until it is cancelled. It calls `wake` for each page.

        A hole in the log becomes a `renumber` command. Raises StateError for an entry that cannot be read.
        """
        async with aclosing(partition.follow(last)) as pages:
            async for entries in pages:
                for entry in entries:
                    if entry.after != last:
                        appended, renumber = entry.appended - entry.ticks, Command("renumber")
                        self.entries.append(
                            Entry(at=last, after=last, appended=appended, content=renumber, ticks=0)
                        )
                    self.entries.append(entry)
                    self._ticks += entry.ticks
                    last = entry.at
                wake()
                while self._ticks + len(self.entries) > self._most_ticks:
                    self._room.clear()
                    await self._room.wait()

    def take_command(self) -> Entry:
        """Takes the first entry, which must have no ticks."""
        self._room.set()
        return self.entries.popleft()

    def take_ticks(self) -> tuple[list[Entry], TickBatch]:
        """Takes the first entry, which must have ticks, and as many more as suit one commit."""
        taken: list[Entry] = []
        batches, symbols, ticks = [], set[str](), 0
        while self.entries and isinstance(content := self.entries[0].content, TickBatch):
            symbols.update(content.symbols)
            if taken and (ticks >= self._batch_ticks or len(symbols) > MOST_SYMBOLS):
                break
            taken.append(self.entries.popleft())
            batches.append(content)
            ticks += taken[-1].ticks
        self._ticks -= ticks
        self._room.set()
        return taken, merge(batches)

    def resize(self, instruments: int, ticks: int, messages: int) -> None:
        """Sizes the next batch from the last one's ticks and messages.

        Each symbol in a commit has a fixed cost, so a worker that is behind on many takes larger batches.
        """
        scale = min(max(instruments / _USUAL_INSTRUMENTS, 1.0), _LARGEST_SCALE)
        self._most_ticks = int(scale * _MOST_TICKS)
        self._batch_ticks = min(self._most_ticks, int(scale * _MOST_MESSAGES) * ticks // max(messages, 1))
