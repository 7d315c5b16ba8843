"""Changes to instruments. Each goes through the log, and is answered by the worker that applies it."""

import asyncio
import secrets
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import msgspec

from tickvol.errors import TickvolError
from tickvol.messages import InstrumentReport
from tickvol.store.connections.client import Client
from tickvol.store.connections.connection import StoreError, Unavailable
from tickvol.store.formats import COMMAND, REPLY, Command, Reply
from tickvol.store.keys import partition_of
from tickvol.store.log.appender import Appender
from tickvol.store.log.rounds import append_command
from tickvol.store.log.writer import Writer
from tickvol.store.state.reader import Reader

_SYMBOLS_A_COMMAND = 256  # Tuned: deleting this many holds a worker for a few tens of milliseconds.


class Commands:
    def __init__(self, client: Client, reader: Reader, appender: Appender, patience: float) -> None:
        self._client = client
        self._reader = reader
        self._appender = appender
        self._patience = patience

    async def configure(self, symbol: str, changes: Mapping[str, Any]) -> InstrumentReport:
        """Changes an instrument's settings, through the log, and returns once a worker has applied them."""
        admission = self._appender.admission
        if await admission.admit([symbol]):
            raise TickvolError(admission.reason)
        reply = await self._request(Command("configure", symbol, changes=msgspec.json.encode(changes)))
        if (report := (await self._reader.reports([symbol])).get(symbol)) is None:
            await admission.withdraw(symbol)
        if reply.refusal or report is None:
            raise TickvolError(reply.refusal or "the instrument was deleted meanwhile")
        return report

    async def forget(self, symbol: str) -> bool:
        """Deletes an instrument, and returns whether there was one."""
        return bool(await self.forget_many([symbol]))

    async def forget_many(self, symbols: Iterable[str]) -> int:
        """Deletes instruments in groups, between which ticks go on. Returns how many there were."""
        by_partition, count = defaultdict(list), 0
        for symbol in symbols:
            by_partition[self._writer(symbol)].append(symbol)
        for names in by_partition.values():
            for start in range(0, len(names), _SYMBOLS_A_COMMAND):
                first, *others = names[start : start + _SYMBOLS_A_COMMAND]
                reply = await self._request(Command("forget", first, others=others))
                await self._appender.admission.withdraw(first, *others)
                count += reply.count or reply.done
        return count

    async def _request(self, command: Command) -> Reply:
        command.request, keys = secrets.token_hex(8), self._writer(command.symbol).keys
        await append_command(self._writer(command.symbol), COMMAND.encode(command), self._patience)
        deadline, pause = time.monotonic() + self._patience, 0.001
        while time.monotonic() < deadline:
            await asyncio.sleep(pause := min(1.5 * pause, 0.1))
            with suppress(Unavailable):
                if data := await self._client.call(keys.slot, "GET", keys.reply(command.request)):
                    return REPLY.decode(data, command.symbol)
        raise StoreError("the change is in the log, but no worker has applied it yet")

    def _writer(self, symbol: str) -> Writer:
        return self._appender.writers[partition_of(symbol, len(self._appender.writers))]
