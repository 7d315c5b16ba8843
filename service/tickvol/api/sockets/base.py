"""What ingest and the feed need of a websocket."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from urllib.parse import parse_qs

from starlette.types import Scope, Send

from tickvol.api.access import SUBPROTOCOL

# Close codes, from IANA's registry.
INTERNAL_ERROR = 1011
RESTARTING = 1012
TRY_AGAIN_LATER = 1013

DIRECT_EXTENSION = "tickvol.protocol"  # The ASGI extension by which a connection offers a direct socket.


class Socket(ABC):
    """One websocket connection. The handshake and the close always go through ASGI."""

    def __init__(self, scope: Scope, send: Send) -> None:
        self.query = parse_qs(scope["query_string"].decode("latin-1"), keep_blank_values=True)
        self._offered = scope.get("subprotocols", ())
        self._send = send
        self._ended = False

    async def accept(self) -> None:
        chosen = SUBPROTOCOL if SUBPROTOCOL in self._offered else None
        await self._send({"type": "websocket.accept", "subprotocol": chosen})

    @abstractmethod
    async def receive(self) -> list[str | bytes]:
        """Waits for frames, and returns none once the peer has gone. Little is read between calls."""

    @abstractmethod
    def tolerate(self, unread_bytes: int) -> None:
        """Lets that much wait for the peer before `writable` does."""

    @abstractmethod
    async def writable(self) -> None:
        """Waits while the peer is not taking what was written."""

    @abstractmethod
    def write(self, texts: Iterable[str], *, shared: bool = False) -> None:
        """Queues a frame for each text. `shared` says that other sockets are about to be sent the same.

        The caller must await `writable` first. Does nothing on a closing connection, which `receive` reports.
        """

    async def send(self, *texts: str) -> None:
        await self.writable()
        self.write(texts)

    async def close(self, code: int) -> None:
        """Closes the connection, after all that was written."""
        with suppress(OSError, RuntimeError):  # It has closed already.
            await self._send({"type": "websocket.close", "code": code})

    def release(self) -> None:  # noqa: B027
        """Stops any work of the socket's own, once its handler has returned."""
