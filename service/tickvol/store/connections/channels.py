"""Subscriptions to sharded channels, all on one connection to each server."""

import asyncio
from collections.abc import Callable

from tickvol.store.connections.client import Client
from tickvol.store.connections.connection import Connections, StoreError

_CHECK_SECONDS = 0.25  # Tuned: how soon a refusal is tried again, or a channel's move is noticed.
_RESUBSCRIBE_SECONDS = 0.02  # Tuned: so that a server which ends every subscription causes no busy loop.


class Channels:
    def __init__(self, client: Client, activity: str) -> None:
        self._client = client
        self._activity = activity
        self._connections = Connections(client.address)

    async def listen(
        self, slot: int, channel: str, receive: Callable[[bytes], None], changed: Callable[[bool], None]
    ) -> None:
        """Passes the channel's messages to `receive` until cancelled, subscribing again after any break.

        `changed` is told whether there is a subscription, after each attempt and each break.
        """
        client = self._client
        while True:
            try:
                connection = await client.subscribe(self._connections, slot, channel, receive)
            except StoreError as error:
                client.health.refused(self._activity, slot, error)
                changed(False)
                await asyncio.sleep(_CHECK_SECONDS)
                continue
            try:
                client.health.served(self._activity, slot)
                changed(True)
                while not connection.fault and connection.node == client.node(slot):
                    await asyncio.wait([connection.closed], timeout=_CHECK_SECONDS)
            finally:
                # The other channels subscribe afresh. The reply to an SUNSUBSCRIBE could not be told from
                # the notice that a server sends when a slot moves.
                connection.close()
                changed(False)
            await asyncio.sleep(_RESUBSCRIBE_SECONDS)

    async def close(self) -> None:
        await self._connections.close()
