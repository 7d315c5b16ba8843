"""A worker's side of one partition: its lease, what is saved in it, its log, and commits.

Calls here wait out any outage of the store, since a worker has nothing else to do with its results.
"""

import asyncio
import math
import secrets
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from contextlib import aclosing, suppress
from dataclasses import dataclass
from typing import Any

from msgspec import Struct

from tickvol.core.batch import TickBatch
from tickvol.store.connections.channels import Channels
from tickvol.store.connections.client import Client, Script, retry
from tickvol.store.connections.connection import StoreError
from tickvol.store.formats import Command, Position, decode_entry, entry_id, position
from tickvol.store.log.tail import ENTRIES_A_READ, tail
from tickvol.store.log.writer import Writer
from tickvol.store.state.activity import Activity, StoredActivity
from tickvol.store.state.commit import Commit

LEASE_SECONDS = 5.0  # Chosen: how long a dead worker's partitions wait.
_RENEWALS = 8  # Chosen: how often a lease is renewed within its length.
_SNAPSHOTS_A_READ = 128  # Chosen, to bound a reply's size.
_LEASE = Script("writer", "lease", flags="allow-oom")
_COMMIT = Script("writer", "commit", flags="allow-oom")  # Commits trim the log, so a full store needs them.


class Fenced(Exception):
    """The lease is another's, or the store has lost what this worker's state rests on."""


class Entry(Struct):
    at: Position
    after: Position
    """The entry that was appended before it."""
    appended: int
    """How many ticks had been appended, with its own."""
    content: TickBatch | Command
    ticks: int


@dataclass(frozen=True)
class Saved:
    """All but the snapshots. Values are still encoded, so that one can be damaged alone."""

    base: Position
    offset: Position
    instruments: dict[str, bytes]
    successors: dict[str, bytes]
    estimates: dict[str, bytes]
    activity: Mapping[str, Activity]
    series: dict[str, bytes]


class Partition:
    def __init__(
        self, client: Client, channels: Channels, writer: Writer, worker: str, *, alone: bool
    ) -> None:
        self.keys = writer.keys
        self.index = writer.keys.index
        self.writer = writer
        self._client = client
        self._channels = channels
        self._worker = worker
        self._alone = alone
        self._fence = ""

    async def acquire(self) -> bool:
        """Asks for the lease, under a new fencing token. Returns whether it was given."""
        self._fence = secrets.token_hex(8)
        how = "seize" if self._alone else "take"
        return await retry(lambda: self._lease(LEASE_SECONDS, how), faults=StoreError)

    async def keep(self) -> None:
        """Renews the lease until it is lost."""
        while True:
            await asyncio.sleep(LEASE_SECONDS / _RENEWALS)
            with suppress(StoreError):
                if not await self._lease(LEASE_SECONDS, "renew") or self.writer.saw_loss:
                    raise Fenced

    async def release(self) -> None:
        with suppress(StoreError):
            await self._lease(0, "renew")

    async def commit(self, commit: Commit) -> None:
        """Writes a commit atomically and once. Raises Fenced, with nothing written, if the lease is lost."""
        keys, commands = commit.finish()
        # A server that is giving up the slot would refuse, in mid-script, to make a key that the commit has
        # just deleted. Naming a key that never exists makes the whole commit wait until the slot has moved.
        keys = [*keys, f"{self.keys.head}:absent"]
        arguments = (self._fence, commit.newest_entry, *commands)
        result = await self.writer.write(_COMMIT, keys, arguments, math.inf, StoreError)
        if result == 0:
            raise Fenced
        if result != 1:
            self._client.failures += 1
            self._client.health.fail_briefly(
                "Committing", f"the store refused part of a commit: {result.decode()}"
            )

    async def saved(self) -> Saved:
        """Reads what the last commit left, but for the snapshots."""
        keys, table = self.keys, StoredActivity(self._client, self.keys)
        base, offset = await self._read("HMGET", keys.head, "base", "offset")
        await retry(table.refresh, faults=StoreError)
        records, epochs, estimates, series = [
            await self._hash(key)
            for key in (keys.instruments, keys.successors, keys.estimates, keys.series.heads)
        ]
        return Saved(position(base), position(offset), records, epochs, estimates, table.rows, series)

    async def members(self) -> tuple[dict[str, bytes], dict[str, bytes]]:
        """Reads each portfolio's members in this partition, and each member's sampling clock."""
        return await self._hash(self.keys.following), await self._hash(self.keys.sampling_clocks)

    async def snapshots(self, symbols: list[str]) -> AsyncIterator[tuple[str, bytes | None]]:
        for start in range(0, len(symbols), _SNAPSHOTS_A_READ):
            some = symbols[start : start + _SNAPSHOTS_A_READ]
            for pair in zip(some, await self._read("HMGET", self.keys.snapshots, *some), strict=True):
                yield pair

    async def history(self, symbol: str, after: int) -> list[bytes]:
        """The encoded chunks that hold a symbol's messages after this `seq`."""
        items = await self._read("XRANGE", self.keys.history(symbol), max(after, 0) + 1, "+")
        return [fields[1] for _, fields in items]

    async def between(self, after: Position, last: Position) -> AsyncIterator[list[Entry]]:
        """Gives the log's entries after `after`, up to and including `last`."""
        while after < last:
            span = (f"({entry_id(after)}", entry_id(last))
            if not (items := await self._read("XRANGE", self.keys.log, *span, "COUNT", ENTRIES_A_READ)):
                return
            yield (entries := self._entries(items))
            after = entries[-1].at

    async def follow(self, after: Position) -> AsyncGenerator[list[Entry], None]:
        """The log's entries after this one, as they come."""
        async with aclosing(tail(self._client, self._channels, self.keys, after)) as pages:
            async for items in pages:
                yield self._entries(items)

    async def _lease(self, seconds: float, how: str) -> bool:
        return bool(await self.writer.ask(_LEASE, self._worker, self._fence, int(seconds * 1000), how))

    async def _read(self, *command: Any) -> Any:
        return await retry(lambda: self._client.call(self.keys.slot, *command), faults=StoreError)

    async def _hash(self, key: str) -> dict[str, bytes]:
        fields = await self._read("HGETALL", key)
        return {name.decode(): value for name, value in zip(fields[::2], fields[1::2], strict=True)}

    def _entries(self, items: list[Any]) -> list[Entry]:
        entries = []
        for at, (_, after, _, appended, _, data) in items:
            content = decode_entry(data, f"partition {self.index} at {at.decode()}")
            ticks = len(content) if isinstance(content, TickBatch) else 0
            entries.append(Entry(position(at), position(after), int(appended), content, ticks))
        return entries
