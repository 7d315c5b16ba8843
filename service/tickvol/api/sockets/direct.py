"""A websocket that moves many frames at a time, through uvicorn's private parts.

ASGI takes a coroutine and a system call for each frame, which is most of what a small frame costs. So the
handshake and the close go through ASGI, and the frames between them straight to uvicorn's protocol.
Importing this module may fail with another uvicorn: use `websocket_protocol` to find out.
"""

import asyncio
import inspect
import struct
import time
from collections.abc import Iterable
from functools import lru_cache, partial
from typing import Any

import uvicorn
from starlette.types import Receive, Scope, Send
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from uvicorn.server import ServerState
from websockets.protocol import State

from tickvol.api.sockets.base import DIRECT_EXTENSION, Socket

_TESTED_SERIES = "0.58."  # The versions of uvicorn that pyproject.toml allows.
_WHOLE_TEXT = 0x81  # From RFC 6455: the final-fragment bit, and the opcode for text.
_SHARED_FRAMES = 4_096  # Chosen: how many of the feed's latest messages are kept framed.
_PIECE_BYTES = 16_384  # Tuned: this much of the smallest frames takes about 15 ms to unpack.
_UNPACK_SECONDS = 0.03  # Tuned: with less, single ticks reach the store in smaller and costlier groups.


def framed(text: str) -> bytes:
    """Makes a server's text frame, as in section 5.2 of RFC 6455."""
    data = text.encode()
    if (size := len(data)) < 126:
        return struct.pack("!BB", _WHOLE_TEXT, size) + data
    if size < 2**16:
        return struct.pack("!BBH", _WHOLE_TEXT, 126, size) + data
    return struct.pack("!BBQ", _WHOLE_TEXT, 127, size) + data


_framed_once = lru_cache(maxsize=_SHARED_FRAMES)(framed)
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
        """Unpacks unread bytes for up to _UNPACK_SECONDS, and leaves the rest to the loop's next pass."""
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
        self.scope["extensions"][DIRECT_EXTENSION] = {"open": partial(DirectSocket, self)}
        await super().run_asgi()


class DirectSocket(Socket):
    """Reads the protocol's queue, and writes to its transport."""

    def __init__(self, protocol: Protocol, scope: Scope, send: Send) -> None:
        super().__init__(scope, send)
        self._protocol = protocol

    async def receive(self) -> list[str | bytes]:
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
        self._protocol.transport.set_write_buffer_limits(unread_bytes)

    async def writable(self) -> None:
        await self._protocol.writable.wait()

    def write(self, texts: Iterable[str], *, shared: bool = False) -> None:
        protocol = self._protocol
        if protocol.conn.state is State.OPEN and not protocol.transport.is_closing():
            protocol.transport.write(b"".join(map(_framed_once if shared else framed, texts)))


def mismatch() -> str | None:
    """Says how the installed uvicorn differs from the one that this module was written for, if it does.

    The caller must be in an event loop, and must take any exception for a difference too.
    """

    async def no_app(scope: Scope, receive: Receive, send: Send) -> None:
        pass

    if not uvicorn.__version__.startswith(_TESTED_SERIES):
        return f"only versions {_TESTED_SERIES}x were tested"
    config = uvicorn.Config(no_app, log_config=None)
    probe = WebSocketsSansIOProtocol(config=config, server_state=ServerState(), app_state={})
    as_expected = {
        "queue": isinstance(probe.queue, asyncio.Queue),
        "writable": isinstance(probe.writable, asyncio.Event),
        "conn": isinstance(probe.conn.state, State),
        "read_paused": probe.read_paused is False,
        "loop": probe.loop is asyncio.get_running_loop(),
        "transport": probe.transport is None,
        "receive": inspect.iscoroutinefunction(probe.receive),
        "run_asgi": inspect.iscoroutinefunction(probe.run_asgi),
    }
    return next((f"its protocol's {name} differs" for name, same in as_expected.items() if not same), None)
