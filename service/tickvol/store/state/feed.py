"""Published messages, live from the partitions' channels."""

import asyncio
import logging
from collections import deque
from typing import Self

from msgspec import Struct

from tickvol.errors import StateError
from tickvol.store.connections.channels import Channels
from tickvol.store.connections.client import Client, cancel
from tickvol.store.formats import CHUNKS, Chunk
from tickvol.store.keys import PartitionKeys

log = logging.getLogger("tickvol.store")

_MOST_BYTES = 32 * 2**20  # Chosen: past this, unread messages are dropped and left to history.


class Message(Struct, gc=False):
    symbol: str
    kind: str
    """`estimate`, `event` or `reset`."""
    epoch: str
    seq: int
    text: str


class Missed:
    """Some messages may not have come. History has them."""


def unpack(chunk: Chunk) -> list[Message]:
    """Splits a chunk into its messages, without decoding their JSON."""
    symbol, epoch, texts = chunk.symbol, chunk.epoch, chunk.lines.decode().split("\n")[:-1]
    if chunk.seq == 0:
        return [Message(symbol, "reset", epoch, 0, texts[0])]
    return [
        Message(symbol, "event" if text.startswith('{"type":"event"') else "estimate", epoch, seq, text)
        for seq, text in enumerate(texts, chunk.seq)
    ]


class Feed:
    """Gives what is committed after it is entered, as lists of messages, and Missed after any break."""

    def __init__(self, client: Client, partitions: list[PartitionKeys]) -> None:
        self._channels = Channels(client, "The subscription to the feed")
        self._partitions = partitions
        self._blocks: deque[bytes] = deque()
        self._bytes = 0
        self._missed = False
        self._arrived = asyncio.Event()
        self._subscribed: set[int] = set()

    @property
    def subscribed(self) -> bool:
        """Whether every partition's messages are coming."""
        return len(self._subscribed) == len(self._partitions)

    async def __aenter__(self) -> Self:
        tried = [asyncio.Event() for _ in self._partitions]
        self._tasks = [asyncio.create_task(follow) for follow in map(self._follow, self._partitions, tried)]
        try:
            for attempt in tried:
                await attempt.wait()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await cancel(self._tasks)
        await self._channels.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> list[Message] | Missed:
        if self._blocks:
            await asyncio.sleep(0)  # The last messages get their turn to leave.
        while not (self._blocks or self._missed):
            self._arrived.clear()
            await self._arrived.wait()
        if self._missed:
            self._missed = False
            return Missed()
        self._bytes -= len(block := self._blocks.popleft())
        try:
            return [message for chunk in CHUNKS.decode(block, "a partition") for message in unpack(chunk)]
        except StateError as error:
            log.error("Messages were skipped: %s", error)
            return Missed()

    def _receive(self, block: bytes) -> None:
        if self._bytes > _MOST_BYTES:
            self._blocks.clear()
            self._bytes, self._missed = 0, True
        self._blocks.append(block)
        self._bytes += len(block)
        self._arrived.set()

    async def _follow(self, keys: PartitionKeys, tried: asyncio.Event) -> None:
        def changed(subscribed: bool) -> None:
            (self._subscribed.add if subscribed else self._subscribed.discard)(keys.index)
            if subscribed and tried.is_set():
                self._missed = True
                self._arrived.set()
            tried.set()

        await self._channels.listen(keys.slot, keys.feed, self._receive, changed)
