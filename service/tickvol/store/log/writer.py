"""Numbered writes to one partition, which makes them safe to repeat and makes their loss plain.

The store keeps each writer's last number. A higher one than it was sent means that the write is a repeat.
A lower one than it had confirmed means that it has lost data, in a failover or a restart: the script then
logs a command to give the partition's instruments new epochs.
"""

import asyncio
import logging
import secrets
import time
from collections.abc import Sequence
from typing import Any

from tickvol.store.connections.client import Client, Script, retry
from tickvol.store.connections.connection import StoreError, Unavailable
from tickvol.store.counters import Counters
from tickvol.store.formats import COMMAND, Command
from tickvol.store.keys import PartitionKeys

log = logging.getLogger("tickvol.store")

RENUMBER = COMMAND.encode(Command("renumber"))
_VERIFY = Script("writer", "verify", flags="allow-oom")
_FOUND = 2  # As in lua/writer.lua: this write was the first to find the loss.
_QUICK_SECONDS = 0.1  # Chosen: a slower round trip says too little of the store's clock.


class Writer:
    """Sends one write at a time to a partition, each with the next number."""

    def __init__(self, client: Client, keys: PartitionKeys, counters: Counters) -> None:
        self.keys = keys
        self.saw_loss = False
        self.clock_offset = 0.0
        """The store's clock less this machine's, in seconds."""
        self._client = client
        self._counters = counters
        self._own_keys = (keys.head, keys.log, keys.writer(secrets.token_hex(8)))
        self._number = self._confirmed = self._confirmed_at = 0
        self._turn = asyncio.Lock()

    async def write(
        self,
        script: Script,
        keys: Sequence[str],
        arguments: Sequence[Any],
        seconds: float,
        faults: type[StoreError] = Unavailable,
    ) -> Any:
        """Runs a script as the next numbered write, and returns its result: a list or 0 if it wrote nothing.

        After one of `faults` it is sent again, until `seconds` have passed. Then that error is raised.
        """
        async with self._turn:
            self._number += 1
            now, result = await retry(lambda: self._run(script, keys, arguments), seconds, faults)
            if result != 0 and type(result) is not list:
                self._confirmed, self._confirmed_at = self._number, now
            return result

    async def ask(self, script: Script, *arguments: Any) -> Any:
        """Runs a script that is harmless to repeat or lose, once."""
        began = time.time()
        now, result = await self._run(script, (), arguments)
        if (ended := time.time()) - began < _QUICK_SECONDS:
            self.clock_offset = now / 1000 - (began + ended) / 2
        return result

    async def verify(self) -> None:
        """Finds a loss even if there is nothing to write."""
        if self._confirmed:
            await self.ask(_VERIFY)

    def start_afresh(self) -> None:
        self._confirmed, self.saw_loss = 0, False

    async def _run(self, script: Script, keys: Sequence[str], arguments: Sequence[Any]) -> tuple[int, Any]:
        numbers = (self._confirmed, self._confirmed_at, self._number, RENUMBER)
        now, loss, result = await self._client.run(
            self.keys.slot, script, (*self._own_keys, *keys), *numbers, *arguments
        )
        if loss:
            self.saw_loss = True
        if loss == _FOUND:
            self._counters.add("store_losses")
            log.error(
                "The store has lost confirmed writes in partition %d, whose instruments get new epochs",
                self.keys.index,
            )
        return now, result
