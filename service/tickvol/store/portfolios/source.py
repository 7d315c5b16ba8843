"""What a portfolio's owner reads. Calls here wait out any outage of the store, as a partition's do."""

import asyncio
from collections.abc import Sequence
from typing import Any, NamedTuple

from tickvol.store.connections.client import Client, Script, retry, together
from tickvol.store.connections.connection import StoreError
from tickvol.store.formats import START, Position, entry_id, position
from tickvol.store.keys import PartitionKeys, PortfolioKeys
from tickvol.store.log.rounds import SEQ_DIGITS

_SAMPLES = Script("samples", flags="no-writes")
_SENDING = Script("sending", flags="no-writes")
_ENTRIES_A_READ = 128  # Chosen, to bound a reply's size.
_RESEND_SECONDS = 60  # Chosen: how long a producer has to complete a frame that only some partitions hold.
_MOST_PRODUCERS = 200  # Chosen: the latest to write in each partition are looked at.
_POLL_SECONDS = 0.1


class Page(NamedTuple):
    entries: list[tuple[Position, bytes]]
    offset: Position | None
    """If these are the last, the log entry up to which the partition's ticks have been sampled."""


class Saved(NamedTuple):
    """A portfolio as of its last commit. Values are still encoded."""

    fields: dict[str, bytes]
    rows: list[bytes]
    series: dict[str, bytes]
    lost_at: int


class SampleSource:
    def __init__(self, client: Client, partitions: list[PartitionKeys]) -> None:
        self._client, self._partitions = client, partitions

    async def saved(self, keys: PortfolioKeys) -> Saved:
        fields, series = [await self._hash(keys, key) for key in (keys.state, keys.series.heads)]
        rows, after = list[bytes](), START
        while items := await self._read(
            keys, "XRANGE", keys.rows, f"({entry_id(after)}", "+", "COUNT", _ENTRIES_A_READ
        ):
            rows += [data for _, (_, data) in items]
            after = position(items[-1][0])
        return Saved(fields, rows, series, int(await self._read(keys, "HGET", keys.head, "lost_at") or 0))

    async def page(self, portfolio: PortfolioKeys, index: int, after: Position) -> Page:
        """The next entries of a portfolio's samples in one partition."""
        keys = self._partitions[index]
        names = (keys.head, keys.samples(portfolio.name, portfolio.born))
        offset, items = await self._run(keys, _SAMPLES, names, entry_id(after), _ENTRIES_A_READ)
        entries = [(position(at), data) for at, (_, data) in items]
        return Page(entries, position(offset) if len(items) < _ENTRIES_A_READ else None)

    async def trim(self, portfolio: PortfolioKeys, index: int, floor: Position) -> None:
        """Drops the samples up to and including this entry."""
        keys = self._partitions[index]
        stream = keys.samples(portfolio.name, portfolio.born)
        await self._read(keys, "XTRIM", stream, "MINID", entry_id((floor[0], floor[1] + 1)))

    async def log_end(self, index: int) -> Position:
        keys = self._partitions[index]
        return position(await self._read(keys, "HGET", keys.head, "last"))

    async def wait_for_whole_frames(self) -> None:
        """Returns once each named producer's frame that is now in any partition is in all that need it."""
        if len(self._partitions) == 1:
            return
        begun, whole = await self._frames()
        while any(name in whole and whole[name] < seq for name, seq in begun.items()):
            await asyncio.sleep(_POLL_SECONDS)
            _, whole = await self._frames()

    async def _frames(self) -> tuple[dict[bytes, bytes], dict[bytes, bytes]]:
        """By recent producer: its last frame that any partition has, and its last that is stored whole."""
        limits = (_RESEND_SECONDS * 1_000, _MOST_PRODUCERS)
        begun: dict[bytes, bytes] = {}
        whole: dict[bytes, bytes] = {}
        for found in await together(
            [self._run(k, _SENDING, (k.producers, k.producer_times), *limits) for k in self._partitions]
        ):
            for name, record in found:
                begun[name] = max(begun.get(name, b""), record[:SEQ_DIGITS])
                whole[name] = max(whole.get(name, b""), record[SEQ_DIGITS:])
        return begun, whole

    async def _read(self, keys: PartitionKeys, *command: Any) -> Any:
        return await retry(lambda: self._client.call(keys.slot, *command), faults=StoreError)

    async def _run(self, keys: PartitionKeys, script: Script, names: Sequence[str], *arguments: Any) -> Any:
        return await retry(lambda: self._client.run(keys.slot, script, names, *arguments), faults=StoreError)

    async def _hash(self, keys: PartitionKeys, key: str) -> dict[str, bytes]:
        fields = await self._read(keys, "HGETALL", key)
        return {name.decode(): value for name, value in zip(fields[::2], fields[1::2], strict=True)}
