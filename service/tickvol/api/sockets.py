"""The websocket under /v1/ingest and /v1/feed, which moves many frames at a time.

ASGI takes a coroutine and a system call for each frame, which is most of what a small frame costs. So the
handshake and the close go through ASGI, and the frames between them straight to uvicorn's protocol.
"""

import struct
import time
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any
from urllib.parse import parse_qs

from starlette.types import Scope
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.protocol import State

from tickvol.api.access import SUBPROTOCOL

INTERNAL_ERROR = 1011
RESTARTING = 1012
TRY_AGAIN_LATER = 1013

_EXTENSION = "tickvol.protocol"
_WHOLE_TEXT = 0x81
_PIECE_BYTES = 16_384  # Tuned: this much of the smallest frames takes about 15 ms to unpack.
_UNPACK_SECONDS = 0.03  # Tuned: with less, single ticks reach the store in smaller and costlier groups.


def framed(text: str) -> bytes:
    """A server's text frame, as in section 5.2 of RFC 6455."""
    data = text.encode()
    if (size := len(data)) < 126:
        return struct.pack("!BB", _WHOLE_TEXT, size) + data
    if size < 2**16:
        return struct.pack("!BBH", _WHOLE_TEXT, 126, size) + data
    return struct.pack("!BBQ", _WHOLE_TEXT, 127, size) + data


framed_once = lru_cache(maxsize=4_096)(framed)
"""For the feed's messages, which many subscribers are about to be sent."""


class Protocol(WebSocketsSansIOProtocol):
    """Unpacks what it reads a piece at a time, since one read may hold tens of thousands of frames."""

    _unread = b""  # What was read from the socket but not yet unpacked. Reading is paused while there is any.

    def data_received(self, data: bytes) -> None:
        if self._unread:
            self._unread += data
        elif len(data) <= _PIECE_BYTES:
            super().data_received(data)
        else:
            self._unread = data
            self._unpack()

    def eof_received(self) -> None:
        data, self._unread = self._unread, b""
        if data:
            super().data_received(data)

    async def receive(self) -> Any:
        event = await super().receive()
        if self._unread and not self.transport.is_closing():
            self.transport.pause_reading()  # The base class resumes reading when its queue is empty.
        return event

    def _unpack(self, *, resume: bool = False) -> None:
        data, done, deadline = self._unread, 0, time.thread_time() + _UNPACK_SECONDS
        while (
            done < len(data)
            and not self.transport.is_closing()
            and (not done or time.thread_time() < deadline)
        ):
            super().data_received(data[done : (done := done + _PIECE_BYTES)])
        self._unread = b"" if self.transport.is_closing() else data[done:]
        if self._unread:
            self.transport.pause_reading()
            self.loop.call_soon(partial(self._unpack, resume=True))
        elif resume and not (self.read_paused or self.transport.is_closing()):
            self.transport.resume_reading()

    async def run_asgi(self) -> None:
        self.scope["extensions"][_EXTENSION] = {"protocol": self}
        await super().run_asgi()


class Socket:
    def __init__(self, scope: Scope) -> None:
        self.query = parse_qs(scope["query_string"].decode("latin-1"), keep_blank_values=True)
        self._offered = scope["subprotocols"]
        self._protocol: Protocol = scope["extensions"][_EXTENSION]["protocol"]
        self._ended = False

    async def accept(self) -> None:
        chosen = SUBPROTOCOL if SUBPROTOCOL in self._offered else None
        await self._protocol.send({"type": "websocket.accept", "subprotocol": chosen})

    async def receive(self) -> list[str | bytes]:
        """The frames that have arrived; none once the peer has gone. Little is read between calls."""
        frames: list[str | bytes] = []
        protocol = self._protocol
        while not (self._ended or (frames and protocol.queue.empty())):
            event: Any = await protocol.receive()
            if event["type"] == "websocket.receive":
                frames.append(event.get("text") or event.get("bytes") or "")
            else:
                self._ended = event["type"] == "websocket.disconnect"
        return frames

    def tolerate(self, unread_bytes: int) -> None:
        """Lets that much wait for the peer before `writable` does."""
        self._protocol.transport.set_write_buffer_limits(unread_bytes)

    async def writable(self) -> None:
        """Waits while the peer is not taking what was written."""
        await self._protocol.writable.wait()

    def write(self, frames: Iterable[bytes]) -> None:
        """Does nothing once the connection is closing: `receive` is what reports that."""
        protocol = self._protocol
        if protocol.conn.state is State.OPEN and not protocol.transport.is_closing():
            protocol.transport.write(b"".join(frames))

    async def send(self, *texts: str) -> None:
        await self.writable()
        self.write(map(framed, texts))

    async def close(self, code: int) -> None:
        with suppress(OSError, RuntimeError):  # It has closed already.
            await self._protocol.send({"type": "websocket.close", "code": code})
