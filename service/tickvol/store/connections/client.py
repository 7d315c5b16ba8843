"""Sends each command to the server that holds its slot. A command that may have run is never sent again."""

import asyncio
import hashlib
import math
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Sequence
from contextlib import suppress
from importlib.resources import files
from typing import Any, TypeVar

from tickvol.store.connections.address import Address, Node
from tickvol.store.connections.connection import (
    PAUSE_SECONDS,
    Connection,
    Connections,
    ErrorReply,
    RedisCommand,
    StoreError,
    Unavailable,
    refusal,
)
from tickvol.store.connections.topology import SentinelTopology, Topology
from tickvol.store.health import Health

_T = TypeVar("_T")
_MOST_REDIRECTIONS = 4
_TRYAGAIN_SECONDS = 1.0  # Tuned: how long a call waits for a slot that is half moved.
_SURVEY_PAUSE_SECONDS = 0.25  # Tuned: the least time between surveys.


class Script:
    """Files from `lua/`, joined. Without the flag `allow-oom` or `no-writes`, a full store refuses it."""

    def __init__(self, *names: str, flags: str = "") -> None:
        folder = files("tickvol.store") / "lua"
        parts = [(folder / f"{name}.lua").read_text(encoding="utf-8") for name in ("clock", *names)]
        self.text = "\n".join([f"#!lua flags={flags}" if flags else "#!lua", *parts])
        self.digest = hashlib.sha1(self.text.encode(), usedforsecurity=False).hexdigest()
        self.activity = f"The {names[-1] if names else 'write test'} script"


class Client:
    """Has one connection to each server. Every failure is reported to `health`, whoever catches it."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.health = Health()
        self.failures = 0
        self._connections = connections = Connections(address)
        self._topology = (
            SentinelTopology(address, address.sentinels, connections)
            if address.sentinels
            else Topology(address, connections)
        )
        self.node = self._topology.node
        self._survey_wanted = asyncio.Event()
        self._surveying: asyncio.Task[None] | None = None

    async def call(self, slot: int, *command: Any) -> Any:
        """The command's reply. Raises StoreError if it is refused, or if no reply comes."""
        return await self._request(f"The {command[0]} command", slot, command)

    async def run(self, slot: int, script: Script, keys: Sequence[str], *arguments: Any) -> Any:
        """As `call`, for a script, which is loaded if the server lacks it."""
        command = ("EVALSHA", script.digest, len(keys), *keys, *arguments)
        return await self._request(script.activity, slot, command, script)

    async def subscribe(
        self, connections: Connections, slot: int, channel: str, receive: Callable[[bytes], None]
    ) -> Connection:
        """Subscribes to a sharded channel on one of the caller's connections, and returns that one."""
        try:
            for _ in range(_MOST_REDIRECTIONS):
                connection = await self._connect(connections, self.node(slot))
                connection.listeners[channel.encode()] = receive
                if type(reply := await connection.send(("SSUBSCRIBE", channel))) is not ErrorReply:
                    return connection
                if not reply.startswith("MOVED"):
                    break
                self._topology.moved(slot, _destination(reply, connection.node))
            raise refusal(connection.node, reply)
        except StoreError as error:
            self._note(error)
            raise

    async def close(self) -> None:
        await cancel([self._surveying] if self._surveying else [])
        await self._topology.close()
        await self._connections.close()

    async def _request(
        self, activity: str, slot: int, command: RedisCommand, script: Script | None = None
    ) -> Any:
        try:
            if not self._topology.known:
                await self._topology.survey()
                self._surveying = self._surveying or asyncio.create_task(self._keep_surveying())
            connection = await self._connect(self._connections, self.node(slot))
            if type(reply := await connection.send(command)) is ErrorReply:
                reply = await self._follow(connection, slot, command, script, reply)
        except StoreError as error:
            self._note(error)
            self.health.refused(activity, slot, error)
            raise
        self.health.served(activity, slot)
        return reply

    async def _follow(
        self, connection: Connection, slot: int, command: RedisCommand, script: Script | None, reply: Any
    ) -> Any:
        """Sends a command again for as long as its refusals show that it has not run, and say how it can."""
        redirections, asking, deadline = 0, False, time.monotonic() + _TRYAGAIN_SECONDS
        while type(reply) is ErrorReply:
            code, node = reply.partition(" ")[0], connection.node
            if code == "NOSCRIPT" and script:
                command, script = ("EVAL", script.text, *command[2:]), None
            elif code in ("MOVED", "ASK") and (redirections := redirections + 1) <= _MOST_REDIRECTIONS:
                node, asking = _destination(reply, node), code == "ASK"
                if not asking:
                    self._topology.moved(slot, node)
            elif code == "TRYAGAIN" and time.monotonic() < deadline:
                await asyncio.sleep(PAUSE_SECONDS / 4)
                node, asking, redirections = self.node(slot), False, 0
            else:
                if code == "READONLY":
                    connection.close("has become a replica")  # Its name may now lead to the primary.
                raise refusal(node, reply)
            connection = await self._connect(self._connections, node)
            if asking:
                connection.send(("ASKING",))
            reply = await connection.send(command)
        return reply

    async def _connect(self, connections: Connections, node: Node) -> Connection:
        self._topology.check(connection := await connections.to(node))
        return connection

    def _note(self, error: StoreError) -> None:
        self.failures += 1
        if isinstance(error, Unavailable) and self._topology.movable:
            self._survey_wanted.set()

    async def _keep_surveying(self) -> None:
        while True:
            if not self._topology.needs_watching:
                await self._survey_wanted.wait()
                self._survey_wanted.clear()
            # The last known servers are used meanwhile, and their own failures are reported.
            with suppress(StoreError):
                await self._topology.survey()
            await asyncio.sleep(_SURVEY_PAUSE_SECONDS)


def _destination(redirection: str, source: Node) -> Node:
    host, _, port = redirection.split()[2].rpartition(":")
    return (host or source[0], int(port))


async def retry(
    attempt: Callable[[], Awaitable[_T]], seconds: float = math.inf, faults: type[StoreError] = Unavailable
) -> _T:
    """Tries until it works or the time is up. The attempt must be safe to run twice."""
    deadline, pause = time.monotonic() + seconds, PAUSE_SECONDS / 4
    while True:
        try:
            return await attempt()
        except faults:
            if time.monotonic() >= deadline:
                raise
        await asyncio.sleep(pause := min(2 * pause, 0.5))


async def together(calls: Sequence[Awaitable[_T]]) -> list[_T]:
    """Like `gather`, but nothing is left running when an error comes out."""
    if len(calls) == 1:
        return [await calls[0]]
    outcomes: list[Any] = await asyncio.gather(*calls, return_exceptions=True)
    for outcome in outcomes:
        if isinstance(outcome, BaseException):
            raise outcome
    return outcomes


async def cancel(tasks: Iterable[asyncio.Task[Any]]) -> None:
    """Cancels the tasks and waits for them to end. Their errors are dropped."""
    tasks = list(tasks)
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


async def first_of(*jobs: Coroutine[Any, Any, None]) -> None:
    """Runs them until one ends, as that one did."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await cancel(tasks)
    errors = [error for task in done if (error := task.exception())]
    if errors:
        raise errors[0]
