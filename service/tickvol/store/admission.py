"""Keeps the number of instruments within its limit, across all partitions and processes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tickvol._batch import Kind, TickBatch
from tickvol.settings import Settings
from tickvol.store.client import Client, Script, persist
from tickvol.store.keys import ServiceKeys, partition_of

REFUSED = -1
_REQUEST_SYMBOLS = 1_000  # Chosen to be well within the 3,999 arguments that some proxies allow a request.
_ADMIT = Script("admit", flags="allow-oom")
_WITHDRAW = Script("withdraw", flags="allow-oom")


class Admission:
    def __init__(self, client: Client, settings: Settings, partitions: int) -> None:
        self.reason = (
            f"the service is at its limit of {settings.max_instruments} instruments (max_instruments)"
        )
        self._client = client
        self._settings = settings
        self._partitions = partitions
        self._admitted: dict[str, int] = {}

    async def place(self, batch: TickBatch) -> NDArray[np.int16] | None:
        """Each of its symbols' partitions, or REFUSED. None if all go to the only partition."""
        admitted = self._admitted
        if self._partitions == 1 and all(map(admitted.__contains__, batch.symbols)):
            return None
        if None in (places := list(map(admitted.get, batch.symbols))):
            # Only a trade makes an instrument.
            traded = set(np.unique(batch.records["symbol"][batch.records["kind"] == Kind.TRADE]).tolist())
            new = [(i, symbol) for i, symbol in enumerate(batch.symbols) if places[i] is None]
            refused = await self.admit([symbol for i, symbol in new if i in traded])
            for i, symbol in new:
                places[i] = REFUSED if symbol in refused else partition_of(symbol, self._partitions)
        return np.array(places, np.int16)

    async def admit(self, symbols: list[str]) -> set[str]:
        """Gives each symbol a place, and returns those for which there is no room."""
        refused: set[str] = set()
        for some in _requests(symbols):
            names = await self._run(_ADMIT, [ServiceKeys.symbols], self._settings.max_instruments, *some)
            refused.update(name.decode() for name in names)
            self._admitted |= {
                name: partition_of(name, self._partitions) for name in some if name not in refused
            }
        return refused

    async def withdraw(self, *symbols: str) -> None:
        """Frees their places. Other processes see the count of withdrawals change, and ask afresh."""
        for some in _requests(symbols):
            for symbol in some:
                self._admitted.pop(symbol, None)
            await self._run(_WITHDRAW, [ServiceKeys.symbols, ServiceKeys.withdrawals], *some)

    def forget_all(self) -> None:
        self._admitted = {}

    async def _run(self, script: Script, keys: list[str], *arguments: Any) -> Any:
        return await persist(
            lambda: self._client.run(ServiceKeys.slot, script, keys, *arguments),
            self._settings.store_timeout_seconds,
        )


def _requests(symbols: Sequence[str]) -> list[Sequence[str]]:
    return [symbols[at : at + _REQUEST_SYMBOLS] for at in range(0, len(symbols), _REQUEST_SYMBOLS)]
