"""Runs the portfolios whose names hash to this worker's partitions, and keeps partitions told of them all."""

import asyncio
from collections.abc import Callable, Mapping
from contextlib import suppress

from tickvol.errors import StateError
from tickvol.settings import Settings
from tickvol.store import Store, StoreError
from tickvol.store.connections.client import cancel
from tickvol.store.keys import partition_of
from tickvol.store.portfolios.formats import Following, Version
from tickvol.worker.portfolios.runner import PortfolioRunner

# All chosen.
_CHECK_SECONDS = 0.1  # Between looks at the partitions, which ask nothing of the store.
_REPAIR_SECONDS = 5.0  # Between comparisons with the registry.
_RELEASE_SECONDS = 0.5

Tables = Mapping[int, Mapping[str, Following]]


class Keeper:
    """`tables` gives, for each partition that this worker is running, what it knows of each portfolio."""

    def __init__(self, store: Store, settings: Settings, tables: Callable[[], Tables]) -> None:
        self._store, self._settings, self._tables = store, settings, tables
        self._running: dict[tuple[str, int], tuple[PortfolioRunner, asyncio.Task[None]]] = {}
        self._differences: set[tuple[int, str, Version | None]] = set()

    async def run(self) -> None:
        """Works until it is cancelled, and then gives up the portfolios' leases."""
        repairs = asyncio.create_task(self._keep_repairing())
        try:
            while not repairs.done():
                await self._start_and_stop()
                await asyncio.sleep(_CHECK_SECONDS)
            repairs.result()
        finally:
            await cancel([repairs])
            await self._stop(list(self._running))

    async def _start_and_stop(self) -> None:
        partitions = self._store.membership.partitions
        wanted = {
            (name, following.version.born): following.version
            for index, table in self._tables().items()
            for name, following in table.items()
            if partition_of(name, partitions) == index
        }
        await self._stop([key for key in self._running if key not in wanted])
        for key, version in wanted.items():
            if key not in self._running:
                runner = PortfolioRunner(self._store, self._settings, key[0], version)
                self._running[key] = runner, asyncio.create_task(runner.run())
            runner, task = self._running[key]
            if task.done():
                task.result()
            runner.tell(version)

    async def _stop(self, keys: list[tuple[str, int]]) -> None:
        if stopping := [self._running.pop(key) for key in keys]:
            await cancel(task for _, task in stopping)
            with suppress(TimeoutError):
                async with asyncio.timeout(_RELEASE_SECONDS):
                    await asyncio.gather(*(runner.release() for runner, _ in stopping))

    async def _keep_repairing(self) -> None:
        while True:
            await asyncio.sleep(_REPAIR_SECONDS)
            with suppress(StoreError):
                await self._repair()

    async def _repair(self) -> None:
        """Tells a partition again of a portfolio on which it has differed from the registry twice running.

        That follows a crash in the middle of a change, two changes at once, or a loss of data.
        """
        portfolios = self._store.portfolios
        versions = await portfolios.versions()
        differences = {
            (index, name, versions.get(name))
            for index, table in self._tables().items()
            for name in versions.keys() | table.keys()
            if versions.get(name) != (table[name].version if name in table else None)
        }
        lasting, self._differences = differences & self._differences, differences
        for index, name, _ in lasting:
            with suppress(StateError):  # The routes report a damaged definition.
                await portfolios.tell(index, name, await portfolios.definition(name))
