"""Compares the embedded store with its witness when it starts, and keeps the witness current."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import cast

from redis.asyncio import Redis
from redis.exceptions import RedisError

from tickvol.errors import TickvolError
from tickvol.store.connections.client import Script
from tickvol.store.embedded import aof, witness
from tickvol.store.formats import LAYOUT
from tickvol.store.keys import PartitionKeys, ServiceKeys
from tickvol.store.log.writer import RENUMBER

log = logging.getLogger("tickvol.store")

_PROGRESS = Script("progress", flags="no-writes")
_LOST = Script("writer", "lost", flags="allow-oom")
# Both are tuned: they bound how much of the files' end goes unwitnessed if the service is killed.
_PROGRESS_SECONDS = 0.05
_CHECKSUM_SECONDS = 0.5


class Audit:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._witness = witness.read(folder)
        self._partitions: list[PartitionKeys] = []

    async def check_files(self) -> None:
        """Raises if the files must not be loaded. No server may be running."""
        known = self._witness.files
        names = await asyncio.to_thread(aof.check_before_loading, self._folder, known)
        # The server may cut a torn write from the last file, whose checksum must then be taken afresh.
        self._witness.files = {name: known[name] for name in names[:-1] if name in known}
        self._save()
        aof.sync(self._folder / witness.NAME)

    async def check_contents(self, client: Redis) -> bool:
        """Declares a loss if the server has loaded less than it held, and returns whether it did.

        Nobody else may have written to the server yet.
        """
        progress, loss = await self._progress(client), self._witness.loss
        if progress < self._witness.progress:
            loss = f"the files in {self._folder / aof.FOLDER} hold less than the store had confirmed"
        if loss:
            async with client.pipeline() as transaction:
                for keys in self._partitions:
                    own = (keys.head, keys.log, keys.writer("audit"), keys.successors)
                    transaction.eval(_LOST.text, len(own), *own, 0, 0, 1, RENUMBER)
                transaction.hincrbyfloat(ServiceKeys.counters, "store_losses", 1)
                await transaction.execute()
            log.error("Instruments get new epochs, since %s", loss)
        self._witness.loss = None
        await self.note_progress(client)
        return bool(loss)

    async def follow(self, client: Redis) -> None:
        """Runs until it is cancelled, which must be before the server is started again."""
        await asyncio.gather(
            self._repeat(lambda: self.note_progress(client), _PROGRESS_SECONDS),
            self._repeat(self.note_checksums, _CHECKSUM_SECONDS),
        )

    async def note_progress(self, client: Redis) -> None:
        if (progress := await self._progress(client)) != self._witness.progress:
            self._witness.progress = progress
            self._save()

    async def note_checksums(self) -> None:
        self._witness.files = await asyncio.to_thread(aof.checksums, self._folder, self._witness.files)
        self._save()

    async def _repeat(self, job: Callable[[], Awaitable[None]], seconds: float) -> None:
        failing = False
        while True:
            try:
                with suppress(RedisError):  # The server's faults are reported by those who use it.
                    await job()
                failing = False
            except (TickvolError, OSError) as error:
                if not failing:
                    log.error("The embedded store's files cannot be checked: %s", error)
                failing = True
            await asyncio.sleep(seconds)

    async def _progress(self, client: Redis) -> tuple[int, int]:
        if not self._partitions and (layout := await client.get(ServiceKeys.layout)):
            count = LAYOUT.decode(cast(bytes, layout), "the store").partitions
            self._partitions = [PartitionKeys(index, count) for index in range(count)]
        heads = [keys.head for keys in self._partitions]
        milliseconds, counts = await client.eval(_PROGRESS.text, len(heads), *heads)
        return milliseconds, counts

    def _save(self) -> None:
        witness.write(self._folder, self._witness)
