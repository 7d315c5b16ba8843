"""Runs the application on uvicorn, inside the caller's event loop."""

import asyncio
import contextlib
import errno
import logging
import os
import socket
import ssl
from collections.abc import Iterator, Sequence

import uvicorn
from fastapi import APIRouter

from tickvol.api.access import has_tokens, is_loopback
from tickvol.api.app import Application
from tickvol.api.sockets import websocket_protocol
from tickvol.errors import TickvolError
from tickvol.settings import Settings
from tickvol.store import Store

log = logging.getLogger("tickvol.api")

# All chosen.
_GRACE_SECONDS = 1  # For frames in flight to be answered, and again for connections to close.
_UNSENT_BYTES = 2**16  # What the kernel may hold unsent for one connection.
_LISTEN_BACKLOG = 2_048
_SPARE_FILES = 2_048  # Open files allowed beyond max_connections, for HTTP requests and the store.
_KEEP_ALIVE_SECONDS = 75  # Longer than the 60 s after which proxies commonly drop an idle connection.


def _check_tls(settings: Settings) -> None:
    if settings.tls_cert is None:
        return
    try:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password=lambda: "")
    except OSError as error:
        cause = "not a PEM certificate with its unencrypted key" if isinstance(error, ssl.SSLError) else None
        files = f"tls_cert {settings.tls_cert}" + (
            f" and tls_key {settings.tls_key}" if settings.tls_key else ""
        )
        raise TickvolError(f"cannot use {files}: {cause or error.strerror}") from None


def _tuned(sock: socket.socket) -> socket.socket:
    """Sets the options that its connections inherit."""
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # Or the kernel would queue megabytes for a slow subscriber, where newer estimates cannot replace them.
    with contextlib.suppress(AttributeError, OSError):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)
    return sock


def listen(settings: Settings) -> socket.socket:
    """Opens the service's socket.

    Call it before all else starts, so that a wrong address fails at once. Raises TickvolError.
    """
    host, port = settings.host, settings.port
    if not (is_loopback(host) or has_tokens(settings) or settings.no_auth):
        raise TickvolError(
            f"listening on {host} would let anyone in: set TICKVOL_READ_TOKENS, TICKVOL_INGEST_TOKENS "
            "or TICKVOL_ADMIN_TOKENS, or pass --no-auth"
        )
    _check_tls(settings)
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        address = socket.getaddrinfo(host, port, family, socket.SOCK_STREAM)[0][4]
        return _tuned(socket.create_server(address, family=family, backlog=_LISTEN_BACKLOG))
    except (socket.gaierror, UnicodeError):
        raise TickvolError(f"cannot listen on {host!r}: no such host") from None
    except OSError as error:
        advice = ": choose another with --port" if error.errno == errno.EADDRINUSE else ""
        cause = os.strerror(error.errno or 0).lower()
        raise TickvolError(f"cannot listen on {host} port {port}: {cause}{advice}") from None


def _allow_open_files(wanted: int) -> None:
    """The usual soft limit of 1,024 would come long before max_connections."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < wanted:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard))


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # The caller owns the signals: it has a worker and a store to stop as well.


def _transports(server: uvicorn.Server) -> list[asyncio.Transport]:
    """Lists the open connections, from uvicorn's private state."""
    return [connection.transport for connection in server.server_state.connections]


def _drop_connections(server: uvicorn.Server) -> None:
    """Aborts the open connections. Failing that, uvicorn cancels their handlers at its own timeout."""
    try:
        for transport in _transports(server):
            transport.abort()
    except (AttributeError, TypeError) as error:
        log.warning("Open connections are left to uvicorn's timeout, since its state differs: %s", error)


async def serve(
    sock: socket.socket,
    settings: Settings,
    store: Store,
    *,
    compiled: asyncio.Event,
    stop: asyncio.Event,
    api: bool = True,
    routers: Sequence[APIRouter] = (),
) -> None:
    """Serves until `stop` is set, then answers the frames in flight and returns within about two seconds."""
    app = Application(settings, store, compiled=compiled, api=api, routers=routers)
    _allow_open_files(settings.max_connections + _SPARE_FILES)
    config = uvicorn.Config(
        app,
        ws=websocket_protocol(),
        # A frame somewhat past the limit is read, so that it can be refused without ending the connection.
        ws_max_size=2 * settings.max_frame_bytes,
        ws_per_message_deflate=False,
        # A slowed sender is not read, so neither are its pongs. Pings still let TCP find dead peers.
        ws_ping_timeout=None,
        lifespan="off",
        log_config=None,
        log_level="warning",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=_GRACE_SECONDS,
        ssl_certfile=settings.tls_cert,
        ssl_keyfile=settings.tls_key,
    )
    server = _Server(config)
    async with app.running():
        serving = asyncio.create_task(server.serve([sock]))
        serving.add_done_callback(lambda _: stop.set())
        try:
            await stop.wait()
            await app.drain(_GRACE_SECONDS)
        finally:
            server.should_exit = True
            # A peer that has stopped reading would keep its connection open for ever.
            await asyncio.wait([serving], timeout=_GRACE_SECONDS / 2)
            _drop_connections(server)
            await serving
