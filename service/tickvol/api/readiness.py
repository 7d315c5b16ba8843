"""Decides whether a tick sent now would come out. /readyz and the metric `tickvol_ready` both ask here."""

import asyncio
import time

from tickvol.store import Status, Store, StoreError
from tickvol.store.connections.connection import Unavailable
from tickvol.store.health import PROCESSING, public

STORE_PATIENCE_SECONDS = 2.0  # Chosen: after this the heartbeat, readiness and metrics call the store down.

# All tuned.
_HANDOVER_SECONDS = 5.0  # How long a partition may have no worker, or the feed no subscription.
_STALL_SECONDS = 10.0  # How long a partition's worker may commit nothing while ticks wait for it.
_CHECK_SECONDS = 1.0
_PARTITIONS_NAMED = 8

_STORING, _STATUS = "Storing ticks", "Reading the store's status"


class Readiness:
    """Each role answers for what it needs. A worker is ready without the other workers, so that they can be
    replaced one by one, and with a full store, which it helps to empty. A source needs only to store ticks.
    """

    def __init__(self, store: Store, role: str, compiled: asyncio.Event) -> None:
        self.stopping = False
        self._store = store
        self._role = role
        self._compiled = compiled
        self._serves = role in ("all", "api")
        self._unowned_since: dict[int, float] = {}
        self._waiting_since: dict[int, tuple[str, float]] = {}
        """For each partition with unprocessed entries: its offset, and when that was first seen."""
        self._subscribed_at: float | None = None
        self._awaits_own_worker = role == "all"

    async def check(self) -> tuple[Status | None, str | None]:
        """The store's status if it answers, and why the process is not ready if it is not.

        The reason holds no address or secret.
        """
        health, status, reason = self._store.health, None, None
        try:
            status = await asyncio.wait_for(self._store.status(), STORE_PATIENCE_SECONDS)
        except TimeoutError:
            reason = "the store is not answering"
            health.refused(_STATUS, 0, Unavailable(reason))
        except StoreError as error:
            reason = f"the store is not answering: {error}"
        else:
            health.served(_STATUS, 0)
            self._report(_STORING, status.refusal if self._role != "worker" else None)
            if self._serves and self._compiled.is_set():
                reason = self._check_workers(status)
        if self.stopping:
            return status, "the service is stopping"
        if not self._compiled.is_set():
            return status, "the kernels are still compiling"
        reason = (reason if status is None else None) or health.summary() or reason or self._check_feed()
        return status, reason and public(reason)

    async def watch(self) -> None:
        """Keeps checking, so that a fault is timed and logged even if nobody asks."""
        while True:
            await self.check()
            await asyncio.sleep(_CHECK_SECONDS)

    def _report(self, activity: str, reason: str | None) -> None:
        if reason:
            self._store.health.fail(activity, reason)
        else:
            self._store.health.recover(activity)

    def _check_workers(self, status: Status) -> str | None:
        """Reports any lasting fault of the workers. Returns a reason if its own has yet to start."""
        now, membership = time.monotonic(), self._store.membership
        self._unowned_since = {
            each.index: self._unowned_since.get(each.index, now)
            for each in status.partitions
            # The embedded store's leases outlive a killed service, and mean nothing.
            if each.owner is None or (membership.alone and each.owner != membership.name)
        }
        waiting = {each.index: each.offset for each in status.partitions if each.lag_seconds}
        self._waiting_since = {
            index: known
            if (known := self._waiting_since.get(index)) and known[0] == offset
            else (offset, now)
            for index, offset in waiting.items()
        }
        unowned = [index for index, since in self._unowned_since.items() if now - since > _HANDOVER_SECONDS]
        stalled = [index for index, (_, since) in self._waiting_since.items() if now - since > _STALL_SECONDS]
        others = sorted({each.owner for each in status.partitions if each.owner} - {membership.name})
        faults = [membership.live[name].fault for name in others if name in membership.live]
        reasons = [
            *(f"in a worker, {fault}" for fault in faults if fault),
            unowned and f"no worker holds {_named(unowned)}",
            stalled and f"no waiting tick has been processed in {_named(stalled)} for {_STALL_SECONDS:.0f} s",
        ]
        self._report(PROCESSING, next((reason for reason in reasons if reason), None))
        self._awaits_own_worker &= bool(self._unowned_since)
        return "the worker is still taking its partitions" if self._awaits_own_worker else None

    def _check_feed(self) -> str | None:
        if not self._serves:
            return None
        if self._store.feed_subscribed:
            self._subscribed_at = time.monotonic()
        if self._subscribed_at is None or time.monotonic() - self._subscribed_at > _HANDOVER_SECONDS:
            return "the feed has no subscription to the store"
        return None


def _named(indexes: list[int]) -> str:
    if len(indexes) > _PARTITIONS_NAMED:
        return f"{len(indexes)} partitions"
    return f"partition{'s' * (len(indexes) > 1)} {', '.join(map(str, indexes))}"
