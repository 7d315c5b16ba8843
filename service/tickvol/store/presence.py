"""Tells the store that this process is alive, and learns which others are."""

import secrets
import socket
import time
from collections.abc import Callable
from contextlib import suppress

from tickvol.errors import StateError, TickvolError
from tickvol.settings import Settings
from tickvol.store.connections.client import Client, Script
from tickvol.store.formats import LAYOUT, PRESENCE, Layout, Presence
from tickvol.store.keys import ServiceKeys
from tickvol.store.state.partition import LEASE_SECONDS

_PRESENCE = Script("presence", flags="allow-oom")
_KEYS = (ServiceKeys.layout, ServiceKeys.withdrawals, ServiceKeys.processes)
_SHARED_PARTITIONS = 16  # Chosen: the default on a store that processes can share.
_STEADY_SECONDS = 2.0  # Chosen: the time for others to be heard from after an outage.


class Membership:
    def __init__(self, client: Client, settings: Settings) -> None:
        self.name = f"{socket.gethostname()}-{secrets.token_hex(4)}"
        self.own = Presence(settings.role)
        self.live: dict[str, Presence] = {}
        self.alone = settings.redis is None
        self.partitions = settings.partitions or (1 if self.alone else _SHARED_PARTITIONS)
        self.on_withdrawal: Callable[[], None] = lambda: None
        self._client = client
        self._insists = settings.partitions is not None
        self._withdrawals = b""
        self._heard_at = self._steady_from = 0.0

    @property
    def steady(self) -> bool:
        """False for a moment after an outage, when the others may not have been heard from yet."""
        return self._steady_from <= time.monotonic() < self._heard_at + LEASE_SECONDS

    async def join(self) -> None:
        """Takes the number of partitions from the store, which keeps the one that it was first given."""
        if stored := await self._client.call(ServiceKeys.slot, "GET", ServiceKeys.layout):
            LAYOUT.decode(stored, "the store")  # Nothing may be written to a store that cannot be read.
        await self.announce()

    async def announce(self, seconds: float = LEASE_SECONDS) -> None:
        self.own.fault = self._client.health.summary(own=True)
        layout, withdrawals, known, live = await self._client.run(
            ServiceKeys.slot,
            _PRESENCE,
            _KEYS,
            LAYOUT.encode(Layout(self.partitions)),
            self.name,
            PRESENCE.encode(self.own),
            int(seconds * 1000),
            int(self.alone and not self._heard_at),
        )
        stored = LAYOUT.decode(layout, "the store").partitions
        if stored != self.partitions and (self._insists or self._heard_at):
            raise TickvolError(f"the store has {stored} partitions, which cannot change to {self.partitions}")
        self.partitions, self.live, now = stored, {}, time.monotonic()
        for name, presence in live:
            with suppress(StateError):
                self.live[name.decode()] = PRESENCE.decode(presence, "a process")
        if self._heard_at and not self.alone and not known:
            self._steady_from = now + _STEADY_SECONDS
        if withdrawals != self._withdrawals or not known:
            self.on_withdrawal()
        self._withdrawals, self._heard_at = withdrawals, now
