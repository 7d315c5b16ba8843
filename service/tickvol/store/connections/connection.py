"""One connection to one server, shared by any number of callers.

The `redis` package dials, packs and parses. Its pools are not used, since they open a connection for each
call in flight: here commands are pipelined on one, and replies are matched to them by their order.
"""

import asyncio
import ipaddress
import os
import ssl
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import redis.asyncio as redis
from redis.asyncio.connection import AbstractConnection
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import InvalidResponse, RedisError, ResponseError

from tickvol.errors import TickvolError
from tickvol.store.connections.address import Address, Node, node_name

RedisCommand = Any  # A tuple of text, bytes and numbers.

PAUSE_SECONDS = 0.1  # Tuned: after a failure to connect, so that no caller can spin.
_SILENT_SECONDS = 5  # Chosen: a server that takes longer to answer counts as gone.
_OLDEST_VERSION = 7  # Scripts with flags, and sharded channels.
_NAME_MISMATCHES = (62, 64)  # OpenSSL's codes for a certificate that is for another host, or another address.


class StoreError(TickvolError):
    """The store did not do what was asked. A write may have happened all the same."""


class Unavailable(StoreError):
    """A fault that is likely to pass: the store is restarting, loading, failing over or out of reach."""


class NotReady(Unavailable):
    """The store answers, but cannot serve yet: it is loading its data, or its topology is changing."""


class NeedsPassword(StoreError):
    """The server asks for a password, and was given none."""


class Full(StoreError):
    """The store has no memory or disk left."""


class ErrorReply(str):
    """A server's error, beginning with its code."""

    __slots__ = ()


class Connection:
    def __init__(self, node: Node) -> None:
        self.node = node
        self.fault: str | None = None
        """Why it has closed, if it has."""
        self.mode = self.role = ""
        """As the server said on connecting: standalone, cluster or sentinel; master or replica."""
        self.listeners: dict[bytes, Callable[[bytes], None]] = {}
        """What to call with each message of a sharded channel."""
        self._loop = asyncio.get_running_loop()
        self.closed: asyncio.Future[None] = self._loop.create_future()
        self._waiting: deque[asyncio.Future[Any]] = deque()
        self._unsent: list[bytes] = []
        self._queued = asyncio.Event()
        self._password = ""
        self._silent_seconds = 0
        self._tasks: list[asyncio.Task[None]] = []

    @classmethod
    async def open(cls, address: Address, node: Node) -> "Connection":
        """Dials and logs in. Raises Unavailable if that may work later, and otherwise StoreError."""
        connection = cls(node)
        try:
            await connection._dial(address)
            await connection._greet(address)
        except BaseException:
            connection.close()
            raise
        return connection

    def send(self, command: RedisCommand) -> asyncio.Future[Any]:
        """Queues a command. The result is its reply, which is an ErrorReply if the server refuses."""
        if self.fault:
            raise Unavailable(self.fault)
        self._write(command)
        self._waiting.append(reply := self._loop.create_future())
        return reply

    def close(self, why: str = "closed the connection") -> None:
        """Fails every call in flight. `why` completes a sentence that begins with the server's name."""
        if self.fault:
            return
        self.fault = f"the store at {node_name(self.node)} {why}"
        self.closed.set_result(None)
        for task in self._tasks:
            task.cancel()
        while self._waiting:
            if not (reply := self._waiting.popleft()).done():
                reply.set_exception(Unavailable(self.fault))
                reply.exception()  # Not every reply is awaited.

    async def wait_closed(self) -> None:
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _write(self, command: RedisCommand) -> None:
        self._unsent += self._link.pack_command(*command)
        self._queued.set()

    async def _dial(self, address: Address) -> None:
        self._link = await _connect(address, self.node)
        self._tasks = [asyncio.create_task(job) for job in (self._read(), self._flush(), self._watch())]
        await asyncio.sleep(0)  # The reader must have begun, since it is the one that disconnects.

    async def _flush(self) -> None:
        """Writes apart from the callers, because the package disconnects if a write is cancelled."""
        with suppress(RedisError):
            while await self._queued.wait() and self._link.is_connected:
                self._queued.clear()
                unsent, self._unsent = self._unsent, []
                await self._link.send_packed_command(unsent, check_health=False)
        self.close()

    async def _read(self) -> None:
        try:
            while True:
                try:
                    self._deliver(await self._link.read_response(disconnect_on_error=False))
                except RedisError as error:
                    code, text = error.status_code or "", str(error)
                    if not code and not isinstance(error, ResponseError):
                        raise
                    self._deliver(self._error(text if text.startswith(code) else f"{code} {text}"))
        except InvalidResponse:
            self.close("does not speak Redis' protocol")
        except RedisError:
            pass
        finally:
            self.close()
            await self._link.disconnect(nowait=True)

    def _error(self, text: str) -> ErrorReply:
        code, space, words = text.partition(" ")
        if self._password and code not in ("MOVED", "ASK"):  # Some errors quote the command.
            words = words.replace(self._password, "***")
        return ErrorReply(code + space + words)

    def _deliver(self, reply: Any) -> None:
        self._silent_seconds = 0
        kind = reply[0] if self.listeners and type(reply) is list else None
        if kind == b"smessage":
            self.listeners[reply[1]](reply[2])
        elif kind == b"sunsubscribe":
            self.close("ended the subscription")
        elif not self._waiting:
            self.close(f"said, unasked: {reply}" if type(reply) is ErrorReply else "answered out of turn")
        elif not (waiter := self._waiting.popleft()).done():
            waiter.set_result(reply)

    async def _watch(self) -> None:
        # Counted in turns, not by the clock, so that a pause of this process is not blamed on the server.
        while self._silent_seconds <= _SILENT_SECONDS:
            await asyncio.sleep(1)
            self._silent_seconds = self._silent_seconds + 1 if self._waiting else 0
            if self.listeners and not self._waiting:
                self.send(("PING",))  # Otherwise a dead server would look like a quiet channel.
        self.close(f"has not answered for {_SILENT_SECONDS} s")

    async def _greet(self, address: Address) -> None:
        async def ask(*command: str | int) -> Any:
            if type(reply := await self.send(command)) is ErrorReply:
                raise refusal(self.node, reply)
            return reply

        try:
            self._password = address.current_password()
        except (OSError, UnicodeError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8"
            raise Unavailable(f"cannot read the password file that the Redis URL names: {cause}") from None
        if self._password or address.username:
            await ask("AUTH", address.username or "default", self._password)
        hello = await ask("HELLO", 2)
        facts = dict(zip(hello[::2], hello[1::2], strict=True))
        self.mode, self.role = facts[b"mode"].decode(), facts.get(b"role", b"").decode()
        version = facts[b"version"].decode()
        if self.mode != "sentinel" and int(version.partition(".")[0]) < _OLDEST_VERSION:
            raise StoreError(f"the store is Redis {version}, but {_OLDEST_VERSION}.0 or newer is needed")
        if address.database:
            await ask("SELECT", address.database)


class Connections:
    """At most one connection to each server, opened when it is first wanted."""

    def __init__(self, address: Address) -> None:
        self.current: dict[Node, Connection] = {}
        self._address = address
        self._dialling: dict[Node, asyncio.Task[Connection | StoreError]] = {}

    async def to(self, node: Node) -> Connection:
        if (connection := self.current.get(node)) and not connection.fault:
            return connection
        if node not in self._dialling:
            self._dialling[node] = asyncio.create_task(self._dial(node))
        if isinstance(outcome := await asyncio.shield(self._dialling[node]), StoreError):
            raise type(outcome)(str(outcome))
        return outcome

    async def close(self) -> None:
        for task in (dialling := list(self._dialling.values())):
            task.cancel()
        await asyncio.gather(*dialling, return_exceptions=True)
        for connection in (connections := list(self.current.values())):
            connection.close()
        await asyncio.gather(*(connection.wait_closed() for connection in connections))

    async def _dial(self, node: Node) -> Connection | StoreError:
        try:
            self.current[node] = await Connection.open(self._address, node)
            return self.current[node]
        except StoreError as error:
            await asyncio.sleep(PAUSE_SECONDS)
            return error
        finally:
            del self._dialling[node]


async def _connect(address: Address, node: Node) -> AbstractConnection:
    untrusted = ""
    for name in _certificate_names(address, node):
        try:
            await (link := _link(address, node, name)).connect()
            return link
        except (RedisError, OSError) as error:
            cause = error if isinstance(error, OSError) else error.__cause__ or error.__context__ or error
            if not isinstance(cause, ssl.SSLCertVerificationError):
                raise Unavailable(f"cannot reach the store at {node_name(node)}: {_cause(cause)}") from None
            untrusted = cause.verify_message
            if cause.verify_code not in _NAME_MISMATCHES:
                break
    raise StoreError(f"the certificate of the store at {node_name(node)} is not trusted: {untrusted}")


def _certificate_names(address: Address, node: Node) -> list[str]:
    """A server that was announced by its IP address may have a certificate for a host in the URL instead."""
    if isinstance(node, str) or not _is_ip(node[0]):
        return [node[0]]
    return [*dict.fromkeys(seed[0] for seed in address.nodes if not _is_ip(seed[0])), node[0]]


def _is_ip(host: str) -> bool:
    with suppress(ValueError):
        ipaddress.ip_address(host)
        return True
    return False


def _link(address: Address, node: Node, certificate_name: str) -> AbstractConnection:
    options: dict[str, Any] = {
        "protocol": 2,
        "retry": Retry(NoBackoff(), 0),  # Only the caller knows whether a command is safe to repeat.
        "socket_timeout": None,
        "socket_connect_timeout": _SILENT_SECONDS,
        "driver_info": None,  # Sending it would take one more right.
    }
    if isinstance(node, str):
        return redis.UnixDomainSocketConnection(path=node, **options)
    if address.tls is None:
        return redis.Connection(host=node[0], port=node[1], **options)
    link = redis.SSLConnection(host=node[0], port=node[1], **options)
    link.ssl_context.context = address.tls.context(certificate_name)
    return link


def _cause(error: BaseException) -> str:
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason})"
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, OSError) and (error.errno or 0) > 0:
        return os.strerror(error.errno or 0).lower()
    return "the connection ended" if isinstance(error, ConnectionError) else "no such host"


def refusal(node: Node, text: str) -> StoreError:
    """A server's error reply, in words that say what to do."""
    store = f"the store at {node_name(node)}"
    if text.startswith("ERR max number of clients"):
        return Unavailable(f"{store} has reached its limit of connections (maxclients)")
    match text.partition(" ")[0]:
        case "OOM":
            return Full("the store is full: it has reached its maxmemory")
        case "MISCONF":
            return Full("the store cannot write to its disk, which may be full")
        case "NOAUTH":
            return NeedsPassword(f"{store} needs a password: write the URL like redis://:PASSWORD@HOST:6379")
        case "WRONGPASS":
            return StoreError(f"{store} refused the user name or password")
        case "LOADING" | "BUSY" | "CLUSTERDOWN" | "MASTERDOWN" | "TRYAGAIN" | "ASK" | "MOVED" | "UNBLOCKED":
            return NotReady(f"{store} is not ready: {text}")
        case "READONLY" | "NOREPLICAS":
            return Unavailable(f"{store} takes no writes: {text}")
    return StoreError(f"{store} refused a command: {text}")
