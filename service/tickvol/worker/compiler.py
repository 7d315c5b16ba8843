"""Compiles the kernels that settings need, off the event loop, where it would drop websockets."""

import asyncio
import logging
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from tickvol.core.instruments import InstrumentSettings
from tickvol.core.threads import in_background
from tickvol.engine import warm_up
from tickvol.store.connections.client import cancel

log = logging.getLogger("tickvol.worker")


def _needs(settings: InstrumentSettings) -> set[str]:
    return {"engine", *settings.filters, *([f"calendar {settings.calendar}"] if settings.calendar else [])}


class Compiler:
    def __init__(self) -> None:
        self._ready: set[str] = set()
        self._turn = asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()

    def is_slow(self, settings: InstrumentSettings) -> bool:
        return not _needs(settings) <= self._ready

    async def prepare(self, settings: InstrumentSettings) -> None:
        if self.is_slow(settings):
            async with self._turn:
                if self.is_slow(settings):
                    await in_background(partial(warm_up, [settings], partial(log.info, "Preparing %s")))
                    self._ready |= _needs(settings)

    async def try_to_prepare(self, all_settings: Iterable[InstrumentSettings]) -> None:
        """A fault is met again when the settings are used, where it costs only their own instrument."""
        for settings in {(each.filters, each.calendar): each for each in all_settings}.values():
            with suppress(Exception):
                await self.prepare(settings)

    def start(self, settings: InstrumentSettings) -> asyncio.Task[None]:
        """Prepares these settings in the background. The task ends without an error even if that fails."""
        self._tasks.add(task := asyncio.create_task(self.try_to_prepare([settings])))
        task.add_done_callback(self._tasks.discard)
        return task

    async def close(self) -> None:
        await cancel(list(self._tasks))
