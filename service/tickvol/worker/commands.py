"""Applies the log's commands to one partition's instruments: changes of settings, and deletions.

Every command is recorded at its place in the log. If new settings need kernels that must first be compiled,
the engine runs on with the old ones meanwhile, so that one instrument cannot stall the rest. It then takes
whatever the record says by that time, and only then is the request answered.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from tickvol.core.instruments import InstrumentSettings
from tickvol.core.threads import in_background
from tickvol.errors import TickvolError
from tickvol.store.formats import Command, Reply
from tickvol.worker.compiler import Compiler
from tickvol.worker.instruments import Instruments


@dataclass
class _Pending:
    compiling: asyncio.Task[None]
    requests: list[str]


class Commands:
    """Applies commands, and adds their replies to the commit.

    `wake` is called when a compilation ends, after which the caller must call `apply_compiled`.
    """

    def __init__(self, instruments: Instruments, compiler: Compiler, wake: Callable[[], None]) -> None:
        self._instruments = instruments
        self._compiler = compiler
        self._wake = wake
        self._pending: dict[str, _Pending] = {}

    def forget(self, command: Command) -> None:
        count = 0
        for symbol in (command.symbol, *command.others):
            self._reply(self._take_requests(symbol), Reply(False, "the instrument was deleted meanwhile"))
            count += self._instruments.forget(symbol)
        self._reply([command.request], Reply(count > 0, count=count))

    async def configure(self, command: Command) -> None:
        instruments, symbol = self._instruments, command.symbol
        try:
            overrides = instruments.overrides_after(symbol, command.changes)
            # Checking a calendar's name loads it, which takes seconds.
            settings = await in_background(lambda: instruments.settings_for(symbol, overrides))
        except TickvolError as error:
            self._reply([command.request], Reply(False, str(error)))
            return
        requests = [*self._take_requests(symbol), command.request]
        if not self._compiler.is_slow(settings):
            self._reply(requests, self._apply(symbol, overrides, settings))
        elif (reply := self._apply(symbol, overrides, instruments.running_settings(symbol))).done:
            self._pending[symbol] = _Pending(compiling := self._compiler.start(settings), requests)
            compiling.add_done_callback(lambda _: self._wake())
        else:
            self._reply(requests, reply)

    @property
    def compiled(self) -> list[str]:
        """The symbols whose recorded settings can now be given to the engine."""
        return [symbol for symbol, pending in self._pending.items() if pending.compiling.done()]

    def apply_compiled(self, symbol: str) -> None:
        instruments = self._instruments
        reply = self._apply(symbol, instruments.records[symbol].overrides, instruments.settings_for(symbol))
        self._reply(self._take_requests(symbol), reply)

    def _apply(self, symbol: str, overrides: bytes, settings: InstrumentSettings) -> Reply:
        instruments = self._instruments
        try:
            if symbol not in instruments.faults:
                instruments.configure(symbol, overrides, settings)
        except Exception as error:
            instruments.fail(symbol, error)
        return Reply(symbol not in instruments.faults, instruments.faults.get(symbol))

    def _take_requests(self, symbol: str) -> list[str]:
        return pending.requests if (pending := self._pending.pop(symbol, None)) else []

    def _reply(self, requests: list[str], reply: Reply) -> None:
        for request in requests:
            self._instruments.commit.reply(request, reply)
