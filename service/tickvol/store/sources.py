"""The symbols that each source was told to follow through the API."""

import hashlib
from collections.abc import Iterable

from msgspec import Struct

from tickvol.store.connections.client import Client
from tickvol.store.encoding import Format
from tickvol.store.keys import ServiceKeys


class Selection(Struct):
    symbols: list[str]
    replaces: str
    """The `digest` of the symbols that the source was started with. It holds only while they stay so."""


_SELECTION = Format("Q", "list of symbols", Selection)


def digest(symbols: Iterable[str]) -> str:
    """Stands for a set of symbols where the list would be too long, as in each heartbeat."""
    return hashlib.blake2b(",".join(sorted(symbols)).encode(), digest_size=8).hexdigest()


class Selections:
    def __init__(self, client: Client) -> None:
        self._client = client

    async def get(self, source: str) -> Selection | None:
        """Raises StateError if what is stored is damaged."""
        data = await self._client.call(ServiceKeys.slot, "HGET", ServiceKeys.sources, source)
        return None if data is None else _SELECTION.decode(data, source)

    async def put(self, source: str, selection: Selection) -> None:
        await self._client.call(
            ServiceKeys.slot, "HSET", ServiceKeys.sources, source, _SELECTION.encode(selection)
        )

    async def delete(self, source: str) -> None:
        await self._client.call(ServiceKeys.slot, "HDEL", ServiceKeys.sources, source)
