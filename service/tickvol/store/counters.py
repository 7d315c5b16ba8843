"""Counters for the whole service. They are summed in the store, so every process reads the same values."""

import asyncio
import math
from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass
from itertools import accumulate, chain

from tickvol.store.connections.client import Client, Script, together
from tickvol.store.keys import PartitionKeys, ServiceKeys

_COUNT = Script("count", flags="allow-oom")
_BOUNDS = (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, math.inf)


@dataclass(frozen=True)
class Totals:
    values: dict[str, float]

    def histogram(self, name: str) -> tuple[list[tuple[float, float]], float]:
        """Each upper bound with the count up to it, and the sum."""
        counts = accumulate(self.values.get(f"{name}:{bound}", 0) for bound in _BOUNDS)
        return list(zip(_BOUNDS, counts, strict=True)), self.values.get(f"{name}:sum", 0)


class Counters:
    def __init__(self, client: Client, partitions: list[PartitionKeys], process: str) -> None:
        self._client = client
        self._places = [(ServiceKeys.slot, ServiceKeys.counters)]
        self._places += [(keys.slot, keys.counters) for keys in partitions]
        self._keys = (ServiceKeys.counters, ServiceKeys.flushed(process))
        self._amounts: defaultdict[str, float] = defaultdict(float)
        self._observed: defaultdict[tuple[str, int], int] = defaultdict(int)
        self._unconfirmed: dict[str, float] = {}
        self._flushes = 0
        self._turn = asyncio.Lock()

    def add(self, name: str, amount: float = 1) -> None:
        self._amounts[name] += amount

    def observe(self, name: str, seconds: float, times: int = 1) -> None:
        self._observed[name, bisect_left(_BOUNDS, seconds)] += times
        self._amounts[f"{name}:sum"] += max(seconds, 0) * times

    async def read(self) -> Totals:
        await self.flush()
        values: defaultdict[str, float] = defaultdict(float)
        for fields in await together([self._client.call(slot, "HGETALL", key) for slot, key in self._places]):
            for name, value in zip(fields[::2], fields[1::2], strict=True):
                values[name.decode()] += float(value)
        return Totals(dict(values))

    async def flush(self) -> None:
        async with self._turn:
            await self._send()
            self._flushes += 1
            self._unconfirmed = {name: amount for name, amount in self._amounts.items() if amount}
            self._unconfirmed |= {
                f"{name}:{_BOUNDS[i]}": times for (name, i), times in self._observed.items()
            }
            self._amounts.clear()
            self._observed.clear()
            await self._send()

    async def _send(self) -> None:
        if self._unconfirmed:
            amounts = chain.from_iterable(self._unconfirmed.items())
            await self._client.run(ServiceKeys.slot, _COUNT, self._keys, self._flushes, *amounts)
            self._unconfirmed = {}
