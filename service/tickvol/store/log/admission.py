"""Keeps the number of instruments within its limit, across all partitions and processes.

A symbol takes its place before its first tick is stored, and the two writes cannot be atomic. So before a
symbol is refused, the places are compared with the instruments that exist, and unused ones are freed.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Container, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tickvol.core.batch import TickBatch, are_ticks
from tickvol.settings import Settings
from tickvol.store.connections.client import Client, Script, retry, together
from tickvol.store.connections.connection import StoreError
from tickvol.store.keys import PartitionKeys, ServiceKeys, partition_of

REFUSED = -1
REQUEST_SYMBOLS = 1_000  # Chosen to be well within the 3,999 arguments that some proxies allow a request.

_RESERVED_MS = 5_000  # Tuned: far longer than a healthy store takes to append a frame.
_RECONCILE_SECONDS = 1.0  # Tuned: the least time between comparisons, each of which reads every symbol.
_STORE_PATIENCE_SECONDS = 0.5  # Tuned: for work that a later comparison would make up for.
_SLICE_SYMBOLS = 20_000  # Tuned: about 10 ms of work on the event loop.
_NO_LIMIT = 2**52
_ADMIT = Script("admit", flags="allow-oom")
_WITHDRAW = Script("withdraw", flags="allow-oom")
_CENSUS = Script("census", flags="no-writes")
_KEYS = [ServiceKeys.symbols, ServiceKeys.reservations, ServiceKeys.withdrawals]


class Admission:
    def __init__(self, client: Client, settings: Settings, partitions: list[PartitionKeys]) -> None:
        self.reason = (
            f"the service is at its limit of {settings.max_instruments} instruments (max_instruments)"
        )
        self._client = client
        self._settings = settings
        self._partitions = partitions
        self._admitted: dict[str, int] = {}  # The partition of each symbol that is known to have a place.
        self._unwritten: set[str] = set()  # The symbols admitted since the last round of writes.
        self._just_refused: set[str] = set()  # By `prepare`, so that the next round need not ask again.
        self._reconcile_at = 0.0  # In monotonic seconds.

    async def prepare(self, batch: TickBatch) -> None:
        """Admits a large batch's symbols before its round, in which other senders would have to wait."""
        refused = await self.admit(await self._new(batch))
        self._just_refused |= refused

    async def place(self, batch: TickBatch) -> NDArray[np.int16] | None:
        """Each of its symbols' partitions, or REFUSED. None if all go to the only partition."""
        admitted, count = self._admitted, len(self._partitions)
        if count == 1 and all(map(admitted.__contains__, batch.symbols)):
            return None
        if len(batch.symbols) > _SLICE_SYMBOLS or None in (places := list(map(admitted.get, batch.symbols))):
            known, self._just_refused = self._just_refused, set()
            refused = await self.admit(await self._new(batch, known))
            places = []
            async for symbols in _slices(batch.symbols):
                places += [
                    REFUSED
                    if name in refused or (name in known and name not in self._admitted)
                    else partition_of(name, count)
                    for name in symbols
                ]
        return np.array(places, np.int16)

    async def admit(self, symbols: list[str]) -> set[str]:
        """Gives each symbol a place, and returns those for which there is no room."""
        refused: set[str] = set()
        limit, count, reconciled = self._settings.max_instruments, len(self._partitions), False
        for some in _requests(symbols):
            self._unwritten.update(some)
            names = await self._run(_ADMIT, limit, _RESERVED_MS, *some)
            if names and not reconciled and time.monotonic() >= self._reconcile_at:
                reconciled = True
                await self._reconcile()
                names = await self._run(_ADMIT, limit, _RESERVED_MS, *names)
            refused.update(without := [name.decode() for name in names])
            self._unwritten.difference_update(without)
            self._admitted |= {name: partition_of(name, count) for name in some if name not in refused}
        return refused

    def confirm(self) -> None:
        """Notes that a round was stored, so that a later failure does not concern its symbols."""
        self._unwritten.clear()

    async def release(self) -> None:
        """Ends the reservations made for a round that failed. If the store is silent, they expire."""
        symbols, self._unwritten = list(self._unwritten), set()
        for symbol in symbols:
            self._admitted.pop(symbol, None)
        self._reconcile_at = 0.0
        with suppress(StoreError, TimeoutError):
            async with asyncio.timeout(_STORE_PATIENCE_SECONDS):
                for some in _requests(symbols):
                    await self._run(_ADMIT, 0, 0, *some)

    async def withdraw(self, *symbols: str) -> None:
        """Frees their places. Other processes see the count of withdrawals change, and ask afresh."""
        await self._free(symbols, "")

    def forget_all(self) -> None:
        self._admitted = {}

    async def _new(self, batch: TickBatch, refused: Container[str] = ()) -> list[str]:
        """The symbols that need a place, and have not just been refused one. Only a trade needs one."""
        traded = np.flatnonzero(np.bincount(batch.records["symbol"][are_ticks(batch.records)]))
        new: list[str] = []
        async for numbers in _slices(traded.tolist()):
            names = map(batch.symbols.__getitem__, numbers)
            new += [name for name in names if name not in self._admitted and name not in refused]
        return new

    async def _free(self, symbols: Sequence[str], due_by_ms: int | str) -> None:
        self._just_refused = set()
        for some in _requests(symbols):
            for symbol in some:
                self._admitted.pop(symbol, None)
            await self._run(_WITHDRAW, due_by_ms, *some)

    async def _reconcile(self) -> None:
        """Frees overdue places that no instrument uses, and gives a place to any instrument without one.

        An instrument lacks one if its first tick was stored after its reservation had ended.
        """
        self._reconcile_at = time.monotonic() + _RECONCILE_SECONDS
        client = self._client
        with suppress(StoreError, TimeoutError):  # One silent shard must not stop writes to the others.
            async with asyncio.timeout(_STORE_PATIENCE_SECONDS):
                counts = await together(
                    [
                        client.run(keys.slot, _CENSUS, (keys.head, keys.log, keys.instruments))
                        for keys in self._partitions
                    ]
                )
                places = set(await client.call(ServiceKeys.slot, "SMEMBERS", ServiceKeys.symbols))
            instruments = {name for _, names in counts for name in names}
            for some in _requests([name.decode() for name in instruments - places]):
                await self._run(_ADMIT, _NO_LIMIT, 0, *some)
            unused = [name.decode() for name in places - instruments]
            await self._free(unused, min(processed_ms for processed_ms, _ in counts))

    async def _run(self, script: Script, *arguments: Any) -> Any:
        return await retry(
            lambda: self._client.run(ServiceKeys.slot, script, _KEYS, *arguments),
            self._settings.store_timeout_seconds,
        )


def _requests(symbols: Sequence[str]) -> list[Sequence[str]]:
    return [symbols[at : at + REQUEST_SYMBOLS] for at in range(0, len(symbols), REQUEST_SYMBOLS)]


async def _slices(items: list[Any]) -> AsyncIterator[list[Any]]:
    """Lets other tasks run between the slices."""
    for at in range(0, len(items), _SLICE_SYMBOLS):
        if at:
            await asyncio.sleep(0)
        yield items[at : at + _SLICE_SYMBOLS]
