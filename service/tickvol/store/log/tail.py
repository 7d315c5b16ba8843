"""Follows a partition's log without a blocking read, which would take a connection for each partition.

Each append is announced on a channel, with its data if that is small. The log is read whenever the
announcements do not join up, and now and then in any case.
"""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator
from typing import Any

from tickvol.store.connections.channels import Channels
from tickvol.store.connections.client import Client, cancel, retry
from tickvol.store.connections.connection import StoreError
from tickvol.store.formats import Position, entry_id, position
from tickvol.store.keys import PartitionKeys

ENTRIES_A_READ = 32  # Tuned.
_POLL_SECONDS = 0.5  # Tuned: the longest that an unannounced entry waits.
_MOST_ANNOUNCEMENTS = 128  # Tuned: older ones are dropped, and their entries are read from the log.


def log_channel(keys: PartitionKeys) -> str:
    """Where lua/writer.lua announces entries. A user who may use every `tickvol:*:feed` may use it."""
    return f"{keys.log}:feed"


async def tail(
    client: Client, channels: Channels, keys: PartitionKeys, after: Position
) -> AsyncGenerator[list[Any], None]:
    """Gives the entries after this one as they come, in the form that XRANGE gives them."""
    announcements: deque[bytes] = deque(maxlen=_MOST_ANNOUNCEMENTS)
    wake, last, must_read = asyncio.Event(), entry_id(after).encode(), True

    def receive(announcement: bytes) -> None:
        announcements.append(announcement)
        wake.set()

    def read_soon(_subscribed: bool = True) -> None:
        nonlocal must_read
        must_read = True
        wake.set()

    async def poll() -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            read_soon()

    async def read() -> list[Any]:
        reply = await client.call(keys.slot, "XREAD", "COUNT", ENTRIES_A_READ, "STREAMS", keys.log, last)
        return list(reply[0][1]) if reply else []

    listening = channels.listen(keys.slot, log_channel(keys), receive, read_soon)
    tasks = [asyncio.create_task(job) for job in (listening, poll())]
    try:
        while True:
            items: list[Any] = []
            while announcements:
                at, before, appended, data = announcements.popleft().split(b" ", 3)
                if data and before == last:
                    items.append((last := at, (b"after", before, b"appended", appended, b"data", data)))
                elif position(at) > position(last):
                    must_read = True
            if must_read and not items:
                must_read = False
                if items := await retry(read, faults=StoreError):
                    last = items[-1][0]
                    must_read |= len(items) == ENTRIES_A_READ
            if items:
                yield items
            elif not (announcements or must_read):
                wake.clear()
                await wake.wait()
    finally:
        await cancel(tasks)
