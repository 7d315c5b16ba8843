"""The websockets under /v1/ingest and /v1/feed: direct where uvicorn allows, and otherwise plain ASGI."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

import uvicorn
from starlette.types import Receive, Scope, Send

from tickvol.api.sockets.base import DIRECT_EXTENSION, INTERNAL_ERROR, RESTARTING, TRY_AGAIN_LATER, Socket
from tickvol.api.sockets.plain import PlainSocket

__all__ = ["INTERNAL_ERROR", "RESTARTING", "TRY_AGAIN_LATER", "Socket", "open_socket", "websocket_protocol"]

log = logging.getLogger("tickvol.api")


def websocket_protocol() -> type[asyncio.Protocol] | Literal["auto"]:
    """Chooses uvicorn's `ws` option, and warns if it must fall back. Call it once, in the event loop."""
    try:
        from tickvol.api.sockets import direct

        if (difference := direct.mismatch()) is None:
            return direct.Protocol
    except Exception as error:  # Private parts may change in any way.
        difference = f"{type(error).__name__}: {error}"
    log.warning(
        "Websockets will use plain ASGI, which is slower for small frames, because of uvicorn %s: %s",
        uvicorn.__version__,
        difference,
    )
    return "auto"


@contextmanager
def open_socket(scope: Scope, receive: Receive, send: Send) -> Iterator[Socket]:
    """Gives the connection's direct socket if the server offers one, and otherwise a plain one."""
    offer = (scope.get("extensions") or {}).get(DIRECT_EXTENSION)
    socket: Socket = offer["open"](scope, send) if offer else PlainSocket(scope, receive, send)
    try:
        yield socket
    finally:
        socket.release()
