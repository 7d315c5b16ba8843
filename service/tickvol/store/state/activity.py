"""Every instrument's counts, kept current by reading only what has changed."""

import asyncio
from collections.abc import Mapping
from itertools import starmap

import numpy as np
from msgspec import Struct

from tickvol.store.connections.client import Client, Script, together
from tickvol.store.formats import decode_activity
from tickvol.store.keys import PartitionKeys

_ACTIVITY = Script("activity", flags="no-writes")


class Activity(Struct, frozen=True, gc=False):
    """The fields of ACTIVITY_ROW."""

    seq: int
    ticks: int
    late: int
    duplicates: int
    outliers: int
    held: int
    usual_gap_seconds: float
    progress: float
    processed_at: float
    """When its trades were last processed, in seconds since 1970; 0 before the first."""
    delay_seconds: float
    """How far its feed runs behind the wall clock; NaN unless it keeps pace."""
    failed: int


class StoredActivity:
    """One partition's share."""

    def __init__(self, client: Client, keys: PartitionKeys) -> None:
        self.rows: dict[str, Activity] = {}
        self.changed = False
        self._client = client
        self._keys = keys
        self._name, self._parts = b"", 0

    async def refresh(self) -> None:
        keys = self._keys
        name, parts = await self._client.run(
            keys.slot, _ACTIVITY, (keys.head, keys.activity), self._name, self._parts
        )
        decoded = [decode_activity(part, f"partition {keys.index}") for part in parts]
        if name != self._name:
            self.rows, self._name, self._parts, self.changed = {}, name, 0, True
        if not decoded:
            return
        newest: dict[str, int] = {}
        count = 0
        for part, rows in decoded:
            for symbol in part.gone:
                newest.pop(symbol, None)
                self.rows.pop(symbol, None)
            newest.update(zip(part.symbols, range(count, count := count + len(rows)), strict=True))
        table = np.frombuffer(b"".join([rows.tobytes() for _, rows in decoded]), decoded[0][1].dtype)
        values = table.take(np.fromiter(newest.values(), np.intp, len(newest))).tolist()
        self.rows.update(zip(newest, starmap(Activity, values), strict=True))
        self._parts += len(parts)
        self.changed = True


class ActivityReader:
    def __init__(self, client: Client, partitions: list[PartitionKeys]) -> None:
        self._tables = [StoredActivity(client, keys) for keys in partitions]
        self._turns = [asyncio.Lock() for _ in partitions]
        self._all: dict[str, Activity] = {}

    async def everything(self) -> Mapping[str, Activity]:
        """A mapping that never changes, and is the same object for as long as it is current."""
        await together([self.partition(index) for index in range(len(self._tables))])
        if any(table.changed for table in self._tables):
            self._all = {}
            for table in self._tables:
                self._all |= table.rows
                table.changed = False
        return self._all

    async def partition(self, index: int) -> Mapping[str, Activity]:
        async with self._turns[index]:
            await self._tables[index].refresh()
        return self._tables[index].rows
