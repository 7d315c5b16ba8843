"""A loopback TCP proxy that cuts, delays and stalls the connections through it."""

import asyncio
import contextlib
import re
import threading
import time
from dataclasses import dataclass, field

_CHUNK_BYTES = 2**18


@dataclass(eq=False)
class _Link:
    writers: list = field(default_factory=list)
    replication: bool = False  # A Redis replica follows its primary on it.
    doomed: "_Trap | None" = None  # The trap that its next reply springs.

    def cut(self):
        for writer in self.writers:
            writer.transport.abort()


@dataclass
class _Trap:
    moment: str
    pattern: re.Pattern
    sprung: threading.Event = field(default_factory=threading.Event)


class Proxy:
    """Forwards its own `port` to `target_port`. Only `hold_replication` disturbs a replica's connection."""

    def __init__(self, target_port):
        self._target_port = target_port
        self._links = set()
        self._trap = None
        self._delay_seconds = 0.0
        self._stalled_until = 0.0  # On the monotonic clock.
        self._replication_held = False

    def __enter__(self):
        listening = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve(listening)), daemon=True)
        self._thread.start()
        assert listening.wait(30), "the proxy did not start"
        self.url, self.ws_url = f"http://127.0.0.1:{self.port}", f"ws://127.0.0.1:{self.port}"
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join(10)

    def cut(self):
        """Cuts every connection now, and returns whether there was any."""
        return self._cut([link for link in list(self._links) if not link.replication])

    def cut_at(self, moment, pattern, seconds):
        """Cuts the next connection whose request matches, and returns whether one did in time.

        The `moment` is "mid-request", "before the reply" or "mid-reply".
        """
        self._trap = trap = _Trap(moment, re.compile(pattern, re.DOTALL))
        trap.sprung.wait(seconds)
        self._trap = None
        return trap.sprung.is_set()

    def delay(self, delay_seconds, seconds):
        """For `seconds`, holds each chunk in either direction for `delay_seconds`."""
        self._delay_seconds = delay_seconds
        time.sleep(seconds)
        self._delay_seconds = 0.0
        return bool(self._links)

    def stall(self, seconds):
        """Passes nothing for `seconds`, and then delivers it all, even if its sender has given up."""
        self._stalled_until = time.monotonic() + seconds
        time.sleep(seconds)
        return bool(self._links)

    @contextlib.contextmanager
    def hold_replication(self):
        """What the server sends to its replicas meanwhile never arrives."""
        self._replication_held = True
        try:
            yield
        finally:
            self._cut([link for link in list(self._links) if link.replication])
            self._loop.call_soon_threadsafe(setattr, self, "_replication_held", False)

    def _cut(self, links):
        for link in links:
            self._loop.call_soon_threadsafe(link.cut)
        return bool(links)

    async def _serve(self, listening):
        self._loop, self._closing = asyncio.get_running_loop(), asyncio.Event()
        server = await asyncio.start_server(self._join, "127.0.0.1", 0, limit=_CHUNK_BYTES)
        self.port = server.sockets[0].getsockname()[1]
        listening.set()
        await self._closing.wait()
        server.close()

    async def _join(self, from_client, to_client):
        self._links.add(link := _Link([to_client]))
        try:
            with contextlib.suppress(OSError, asyncio.CancelledError):
                from_server, to_server = await asyncio.open_connection(
                    "127.0.0.1", self._target_port, limit=_CHUNK_BYTES
                )
                link.writers.append(to_server)
                await asyncio.gather(
                    self._pump(link, from_client, to_server, self._request),
                    self._pump(link, from_server, to_client, self._reply),
                )
        finally:
            self._links.discard(link)
            link.cut()

    async def _pump(self, link, reader, writer, inspect):
        """`inspect` gives the bytes to pass on, and the trap that they spring, if any."""
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(_CHUNK_BYTES):
                pause = max(self._delay_seconds, self._stalled_until - time.monotonic())
                if pause > 0 and not link.replication:
                    await asyncio.sleep(pause)
                if writer.is_closing():
                    return
                data, trap = inspect(link, data)
                writer.write(data)
                if trap:
                    link.cut()
                    trap.sprung.set()
                    return
                await writer.drain()

    def _request(self, link, data):
        link.replication |= b"REPLCONF" in data[:32]
        if (trap := self._trap) and not link.replication and trap.pattern.search(data):
            self._trap = None
            if trap.moment == "mid-request":
                return data[: len(data) // 2], trap
            link.doomed = trap
        return data, None

    def _reply(self, link, data):
        if link.replication and self._replication_held:
            return b"", None
        if trap := link.doomed:
            return data[: len(data) // 2 if trap.moment == "mid-reply" else 0], trap
        return data, None
