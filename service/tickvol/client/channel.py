"""A websocket that comes back: what subscriptions and publishers share."""

import asyncio
import logging
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode

from tickvol.client.endpoint import Endpoint
from tickvol.client.types import Refused, Unreachable
from tickvol.errors import TickvolError

log = logging.getLogger("tickvol.client")

_FIRST_DELAY, _LONGEST_DELAY = 0.05, 2.0  # Chosen: seconds between attempts to reconnect, doubling.


class Channel(ABC):
    """Keeps a websocket connected.

    The first connection must succeed at once, so that a wrong address shows. Later ones get `patience`
    seconds.
    """

    def __init__(self, endpoint: Endpoint, path: str, patience: float) -> None:
        self._endpoint, self._path, self._patience = endpoint, path, patience
        self._task: asyncio.Task[None] | None = None
        self._changed = asyncio.Event()
        self._established = False
        self._closed = False
        self._down_since: float | None = None
        self._failure: Exception | None = None

    @abstractmethod
    async def _converse(self, socket: ClientConnection) -> None:
        """Use one connection until it fails. Sets `_established`, and calls `_working` on progress."""

    @abstractmethod
    async def _interrupted(self, reason: str) -> None:
        """Called once for each outage, before the first attempt to end it."""

    async def __aenter__(self) -> Self:
        await self._until(lambda: self._established)
        return self

    async def __aexit__(self, kind: object, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        self._closed = True
        self._changed.set()
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def _until(self, ready: Callable[[], object]) -> None:
        """Wait for a condition, or raise what keeps it from ever holding."""
        if self._task is None and not self._closed:
            self._task = asyncio.create_task(self._run())
        while not ready():
            self._check()
            self._changed.clear()
            await self._changed.wait()

    def _check(self) -> None:
        if self._failure:
            raise self._failure
        if self._closed:
            raise TickvolError("this connection has been closed")

    def _working(self) -> None:
        if self._down_since is not None:
            log.info("reconnected to %s", self._endpoint.name)
        self._established, self._down_since = True, None
        self._changed.set()

    async def _run(self) -> None:
        try:
            await self._stay_connected()
        except Exception as error:
            self._failure = error
            self._changed.set()

    async def _stay_connected(self) -> None:
        """Reconnect after each loss, with a growing delay. Raises Unreachable once patience runs out."""
        delay = _FIRST_DELAY
        while True:
            reason = await self._connect()
            if not self._established:
                raise Unreachable(reason)
            if self._down_since is None:
                await self._interrupted(reason)
                log.warning("%s; reconnecting", reason)
                self._down_since, delay = time.monotonic(), _FIRST_DELAY
            elif time.monotonic() - self._down_since >= self._patience:
                raise Unreachable(f"gave up after {self._patience:g} s: {reason}")
            await asyncio.sleep(delay * random.uniform(0.5, 1))
            delay = min(2 * delay, _LONGEST_DELAY)

    async def _connect(self) -> str:
        """Run one connection, and say why it ended."""
        try:
            async with await self._endpoint.open(self._path) as socket:
                await self._converse(socket)
        except Unreachable as error:
            return str(error)
        except TimeoutError:
            return f"{self._endpoint.name} went silent"
        except ConnectionClosed as error:
            if error.rcvd and error.rcvd.code == CloseCode.MESSAGE_TOO_BIG:
                raise Refused(f"a frame was larger than {self._endpoint.name} allows") from None
        return f"the connection to {self._endpoint.name} was lost"
