"""Which server holds each slot: the only one, a cluster's shard, or the primary that sentinels name."""

import asyncio
import random
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

from tickvol.store.connections.address import Address, Node, node_name
from tickvol.store.connections.connection import (
    Connection,
    Connections,
    ErrorReply,
    NeedsPassword,
    NotReady,
    StoreError,
    Unavailable,
    refusal,
)

_ANSWER_SECONDS = 1.0  # Tuned: how long a survey waits for the other servers, once one has answered.


class Topology:
    """A single server or a cluster, whichever the URL's hosts turn out to be."""

    needs_watching = False
    """Whether to survey even while nothing fails. A cluster does not need it, since it redirects."""

    def __init__(self, address: Address, connections: Connections) -> None:
        self.known = False
        self.movable = False
        """Whether a failure may mean that another server has taken over."""
        self._address = address
        self._connections = connections
        self._default = address.node
        self._holders: dict[int, Node] = {}
        self._nodes = set(address.nodes)

    def node(self, slot: int) -> Node:
        return self._holders.get(slot) or self._default

    def moved(self, slot: int, node: Node) -> None:
        self._holders[slot] = node

    def check(self, connection: Connection) -> None:
        """Raises Unavailable if the server must not be used."""

    async def survey(self) -> None:
        """Asks the servers who holds what. Raises StoreError if none can say."""
        # Any answer may be out of date. Taking each in turn keeps one from misleading for long.
        self._default, ranges = random.choice(await _ask_all(self._nodes, self._slots))
        self._nodes = {*self._address.nodes, self._default}
        for first, last, *servers in ranges:
            nodes = [(host.decode() if host else self._default[0], port) for host, port, *_ in servers]
            self._nodes.update(nodes)
            self._holders.update(dict.fromkeys(range(first, last + 1), nodes[0]))
        self.known = True

    async def close(self) -> None:
        """Closes the connections that are its own."""

    async def _slots(self, node: Node) -> tuple[Node, list[Any]]:
        connection = await self._connections.to(node)
        if connection.mode == "sentinel":
            raise StoreError(f"{node_name(node)} is a sentinel: write redis+sentinel://HOST:PORT/NAME")
        if connection.mode != "cluster":
            if self._address.other_nodes:
                raise StoreError(f"the Redis URL has several hosts, but {node_name(node)} is in no cluster")
            return node, []
        self.movable = True
        ranges = await connection.send(("CLUSTER", "SLOTS"))
        return node, [] if type(ranges) is ErrorReply else ranges  # Redirections can teach them too.


class SentinelTopology(Topology):
    needs_watching = True  # After a failover the old primary takes writes for some seconds, and loses them.

    def __init__(self, address: Address, sentinels: Address, connections: Connections) -> None:
        super().__init__(address, connections)
        self.movable = True
        self._sentinels = Connections(sentinels)

    def check(self, connection: Connection) -> None:
        if connection.role != "master":
            connection.close("is not ready: it is a replica")
            raise NotReady(connection.fault)

    async def survey(self) -> None:
        """Takes the word of the sentinel with the newest configuration, since another may be cut off."""
        answers = await _ask_all(self._address.nodes, self._primary)
        _, primary = max(answers, key=lambda answer: (answer[0], answer[1] == self._default))
        if primary != self._default and (old := self._connections.current.get(self._default)):
            old.close("is no longer the primary")
        self._default, self.known = primary, True

    async def close(self) -> None:
        await self._sentinels.close()

    async def _primary(self, node: Node) -> tuple[int, Node]:
        name = self._address.primary_name
        try:
            connection = await self._sentinels.to(node)
            if connection.mode != "sentinel":
                raise StoreError(f"the Redis URL is for sentinels, but {node_name(node)} is not one")
            # During a failover, only the second gives the new address.
            replies = [
                connection.send(("SENTINEL", ask, name)) for ask in ("MASTER", "GET-MASTER-ADDR-BY-NAME")
            ]
            state, place = [await reply for reply in replies]
            if place is None:
                raise StoreError(f"the store at {node_name(node)} knows no primary by the name in the URL")
            for reply in (state, place):
                if type(reply) is ErrorReply:
                    raise refusal(node, reply)
        except NeedsPassword:
            raise NeedsPassword(
                f"the sentinel at {node_name(node)} needs a password: add sentinel_password to the URL"
            ) from None
        except StoreError as error:
            raise type(error)(str(error).replace("the store at", "the sentinel at")) from None
        return int(state[state.index(b"config-epoch") + 1]), (place[0].decode(), int(place[1]))


async def _ask_all(nodes: Iterable[Node], ask: Callable[[Node], Awaitable[Any]]) -> list[Any]:
    """Asks all at once, since any may be dead or frozen. Raises the most telling error if none answers."""

    async def attempt(node: Node) -> Any:
        try:
            return await ask(node)
        except StoreError as error:
            return error

    tasks = [asyncio.create_task(attempt(node)) for node in nodes]
    try:
        pending = set(tasks)
        while pending:
            done, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
            if pending and not all(isinstance(task.result(), StoreError) for task in done):
                await asyncio.wait(pending, timeout=_ANSWER_SECONDS)
                break
        outcomes = [task.result() for task in tasks if task.done()]
    finally:
        for task in tasks:
            task.cancel()
    if answers := [outcome for outcome in outcomes if not isinstance(outcome, StoreError)]:
        return answers
    raise min(outcomes, key=lambda error: isinstance(error, Unavailable))
