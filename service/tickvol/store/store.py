"""The store as the rest of the service sees it."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Self

from tickvol.errors import TickvolError
from tickvol.settings import Settings
from tickvol.store.connections.address import Address
from tickvol.store.connections.channels import Channels
from tickvol.store.connections.client import Client, Script, cancel, retry, together
from tickvol.store.connections.connection import NotReady, StoreError
from tickvol.store.counters import Counters
from tickvol.store.embedded.server import EmbeddedServer
from tickvol.store.formats import Presence
from tickvol.store.health import STORE
from tickvol.store.keys import PartitionKeys
from tickvol.store.log.appender import Appender
from tickvol.store.log.rounds import append_command
from tickvol.store.log.writer import RENUMBER, Writer
from tickvol.store.portfolios.registry import Portfolios
from tickvol.store.presence import Membership
from tickvol.store.rights import check_rights
from tickvol.store.sources import Selections
from tickvol.store.state.commands import Commands
from tickvol.store.state.partition import Partition
from tickvol.store.state.reader import Reader

log = logging.getLogger("tickvol.store")

_STATUS = Script("status", flags="no-writes")
_WRITABLE = Script()  # It writes nothing, but a store that takes no writes refuses it.
_HEARTBEAT_SECONDS = 0.5  # Chosen.
_FIRST_CONTACT_SECONDS = 3.0  # Chosen: how soon a wrong address fails.
_RIGHTS_SECONDS = 2.0  # Tuned: how often the user's rights are checked again.


@dataclass(frozen=True, slots=True)
class PartitionStatus:
    index: int
    owner: str | None
    backlog: int
    lag_seconds: float
    refusal: str | None
    offset: str = ""
    """The last log entry that was processed."""


@dataclass(frozen=True, slots=True)
class Status:
    partitions: list[PartitionStatus]
    lag_seconds: float
    backlog: int
    refusal: str | None
    """Why ticks cannot be stored, if they cannot."""


class Store(Reader):
    def __init__(
        self, settings: Settings, client: Client, membership: Membership, check_disk: Callable[[], None]
    ) -> None:
        partitions = [PartitionKeys(index, membership.partitions) for index in range(membership.partitions)]
        super().__init__(client, partitions)
        self.membership = membership
        self.counters = Counters(client, partitions, membership.name)
        self._failure: asyncio.Future[TickvolError] = asyncio.get_running_loop().create_future()
        self._patience = settings.store_timeout_seconds
        self._check_disk = check_disk
        self._appender = Appender(client, settings, partitions, self.counters, check_disk)
        self.producer = self._appender.producer
        self.health = client.health
        self.health.on_fault = lambda: self.counters.add("faults")
        self._role = settings.role
        self._channels = Channels(client, "The subscription to the tick log")
        self.commands = Commands(client, self, self._appender, self._patience)
        self.portfolios = Portfolios(
            client, self._appender.writers, self._to_work, settings.max_portfolios, self._patience
        )
        self.selections = Selections(client)
        membership.on_withdrawal = self._appender.admission.forget_all

    @classmethod
    @asynccontextmanager
    async def open(cls, settings: Settings) -> AsyncIterator[Self]:
        """Without `settings.redis`, this runs the embedded server."""
        async with AsyncExitStack() as stack:
            if settings.redis is None:
                server = await stack.enter_async_context(EmbeddedServer(settings.data_dir, settings.fsync))
                address = server.address
            else:
                server, address = None, Address.parse(settings.redis.get_secret_value())
            stack.push_async_callback((client := Client(address)).close)
            await _first_contact(membership := Membership(client, settings), settings.store_timeout_seconds)
            store = cls(settings, client, membership, server.check_disk if server else lambda: None)
            if server is None:
                await store._warn_of_risks()
                await store._check_rights()
            elif server.may_have_lost_data:
                await store._declare_loss()
            jobs = [store._appender.write_rounds(), store._appender.watch_backlogs(), store._heartbeat()]
            jobs.append(server.supervise() if server else store._watch_rights())
            tasks = [asyncio.create_task(job) for job in jobs]
            stack.push_async_callback(store._leave, tasks)
            yield store

    async def stay_usable(self) -> None:
        """Raises if the store is replaced by one that this process must not use."""
        raise await asyncio.shield(self._failure)

    def partitions_to_work(self) -> list[Partition]:
        return [self._to_work(keys) for keys in self._partitions]

    def _to_work(self, keys: PartitionKeys) -> Partition:
        writer, membership = Writer(self._client, keys, self.counters), self.membership
        return Partition(self._client, self._channels, writer, membership.name, alone=membership.alone)

    async def status(self) -> Status:
        partitions = await together([self.partition_status(keys.index) for keys in self._partitions])
        return Status(
            partitions,
            max(each.lag_seconds for each in partitions),
            sum(each.backlog for each in partitions),
            next((each.refusal for each in partitions if each.refusal), None),
        )

    async def partition_status(self, index: int) -> PartitionStatus:
        keys, refusal = self._partitions[index], None
        owner, backlog, lag_ms, offset = await self._client.run(keys.slot, _STATUS, (keys.head, keys.log))
        try:
            self._check_disk()
            await self._client.run(keys.slot, _WRITABLE, (keys.head,))
        except StoreError as error:
            refusal = str(error)
        return PartitionStatus(
            index, owner.decode() or None, max(0, backlog), lag_ms / 1000, refusal, offset.decode()
        )

    async def processes(self) -> list[Presence]:
        """As of the last heartbeat."""
        return list(self.membership.live.values())

    async def _declare_loss(self) -> None:
        log.error(
            "The store did not stop in good order and fsync was not 'always': instruments get new epochs"
        )
        self.counters.add("store_losses")
        await together(
            [append_command(writer, RENUMBER, self._patience) for writer in self._appender.writers]
        )

    def _one_partition_a_server(self) -> list[PartitionKeys]:
        return list({self._client.node(keys.slot): keys for keys in self._partitions}.values())

    async def _check_rights(self) -> None:
        with suppress(StoreError):  # The client has reported it.
            await check_rights(self._client, self._one_partition_a_server(), self._role)

    async def _watch_rights(self) -> None:
        while True:
            await asyncio.sleep(_RIGHTS_SECONDS)
            await self._check_rights()

    async def _warn_of_risks(self) -> None:
        slots = [keys.slot for keys in self._one_partition_a_server()]
        facts = b""
        with suppress(StoreError):  # A managed service may keep these to itself.
            facts = b"".join(await together([self._client.call(slot, "INFO") for slot in slots]))
        if b"maxmemory_policy:allkeys" in facts or b"maxmemory_policy:volatile" in facts:
            log.warning(
                "The store may evict keys, which would lose ticks: set its maxmemory-policy to noeviction"
            )
        if b"aof_enabled:0" in facts:
            log.warning("The store has appendonly off, so a crash of it would lose acknowledged ticks")

    async def _heartbeat(self) -> None:
        while True:
            await asyncio.sleep(_HEARTBEAT_SECONDS)
            self.counters.add("store_errors", self._client.failures)
            self._client.failures = 0
            self.health.expire()
            try:
                await self.membership.announce()
                await self.counters.flush()
                await self._verify_writes()
            except StoreError as error:
                self.health.fail(STORE, str(error))
            except TickvolError as error:
                self._failure.set_result(error)
                return
            else:
                self.health.recover(STORE)

    async def _verify_writes(self) -> None:
        """Not waited for long: one shard's silence must not make this process seem dead."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_HEARTBEAT_SECONDS):
                await together([writer.verify() for writer in self._appender.writers])

    async def _leave(self, tasks: list[asyncio.Task[None]]) -> None:
        await cancel(tasks)
        await self._channels.close()
        with suppress(TickvolError, TimeoutError):
            async with asyncio.timeout(0.4):
                await self.counters.flush()
                await self.membership.announce(0)


async def _first_contact(membership: Membership, patience: float) -> None:
    """A wrong address fails within moments, but a store that is loading its data gets longer."""
    try:
        await retry(membership.join, min(patience, _FIRST_CONTACT_SECONDS))
    except NotReady as error:
        log.info("Waiting, since %s", error)
        await retry(membership.join, patience)
