"""A websocket that uses only ASGI, a frame at a time.

ASGI shows a slow peer only by making `send` wait. So a task of the socket's own does the sending, and
`writable` waits on the length of that task's queue, as it would on a transport's buffer.
"""

import asyncio
from collections import deque
from collections.abc import Iterable

from starlette.types import Receive, Scope, Send

from tickvol.api.pacing import pause
from tickvol.api.sockets.base import Socket


class PlainSocket(Socket):
    """Receives one frame a call, and sends from a queue."""

    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        super().__init__(scope, send)
        self._receive = receive
        self._unsent: deque[str] = deque()
        self._unsent_length = 0  # In characters, which stand in for bytes.
        self._tolerated = 0  # The server has a buffer of its own, so by default nothing more may wait.
        self._room = asyncio.Event()
        self._room.set()
        self._sending: asyncio.Task[None] | None = None

    async def receive(self) -> list[str | bytes]:
        await pause()  # The server does not yield to other tasks while it has frames queued.
        while not self._ended:
            event = await self._receive()
            if event["type"] == "websocket.receive":
                return [event.get("text") or event.get("bytes") or ""]
            self._ended = event["type"] == "websocket.disconnect"
        return []

    def tolerate(self, unread_bytes: int) -> None:
        self._tolerated = unread_bytes

    async def writable(self) -> None:
        await self._room.wait()

    def write(self, texts: Iterable[str], *, shared: bool = False) -> None:
        for text in texts:
            self._unsent.append(text)
            self._unsent_length += len(text)
        if self._unsent_length > self._tolerated:
            self._room.clear()
        if self._unsent and (self._sending is None or self._sending.done()):
            self._sending = asyncio.create_task(self._send_unsent())

    async def close(self, code: int) -> None:
        if self._sending:
            await self._sending
        await super().close(code)

    def release(self) -> None:
        if self._sending:
            self._sending.cancel()

    async def _send_unsent(self) -> None:
        try:
            while self._unsent:
                await pause()
                await self._send({"type": "websocket.send", "text": self._unsent[0]})
                self._unsent_length -= len(self._unsent.popleft())
                if self._unsent_length <= self._tolerated:
                    self._room.set()
        except (OSError, RuntimeError):
            pass  # The connection has closed, which `receive` reports.
        finally:
            self._unsent.clear()
            self._unsent_length = 0
            self._room.set()
