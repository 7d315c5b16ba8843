"""Follows a service's feed from a folder's cursors, and writes what comes to that folder."""

import asyncio
import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import msgspec
from websockets.asyncio.client import ClientConnection

from tickvol.client import Refused
from tickvol.client.channel import Channel
from tickvol.client.endpoint import Endpoint
from tickvol.core.threads import to_completion
from tickvol.errors import TickvolError
from tickvol.offline.record.folder import Folder, Place, Received, Stream
from tickvol.offline.record.rows import to_row

_MOST_UNWRITTEN = 50_000  # Chosen: past this many messages, the service is left to wait.
_WRITE_SECONDS = 1.0  # Chosen: the usual pause between writes.
_NOT_KEPT = ("heartbeat", "status")  # They describe the service now, and cannot be resumed.
_decode = msgspec.json.Decoder(dict[str, Any]).decode


class Recorder(Channel):
    """Reads messages as plain JSON, so that the fields and types of a later version are kept.

    `names` has the names or globs to follow of each kind of stream: `symbol` and `portfolio`.
    """

    def __init__(
        self, endpoint: Endpoint, folder: Folder, names: Mapping[str, list[str]], note: Callable[[str], None]
    ) -> None:
        super().__init__(endpoint, "/v1/feed", math.inf)
        self.written = 0
        self._folder, self._names, self._note = folder, names, note
        self._cursors = dict(folder.cursors)
        self._unwritten: list[Received] = []
        self._established = bool(self._cursors)  # One that resumes waits for its service to come back.

    async def record(self, stop: asyncio.Event) -> None:
        """Records until `stop`, through any outage. Raises TickvolError if it is refused or cannot write."""
        async with self:
            self._note(f"Recording {self._endpoint.name} to {self._folder.path}")
            while not (stop.is_set() or self._failure):
                with suppress(TimeoutError):
                    async with asyncio.timeout(_WRITE_SECONDS):
                        await self._until(lambda: self._failure or len(self._unwritten) >= _MOST_UNWRITTEN)
                await self._write()
        await self._write()
        if self._failure:
            raise self._failure

    async def _write(self) -> None:
        messages, self._unwritten = self._unwritten, []
        self._changed.set()
        if messages:
            await to_completion(partial(self._folder.add, messages))
            self.written += len(messages)

    async def _converse(self, socket: ClientConnection) -> None:
        for owner, names in self._names.items():  # They go apart, since a portfolio may have a symbol's name.
            if names:
                await socket.send(msgspec.json.encode(self._request(owner, names)), text=True)
        while True:
            if len(self._unwritten) >= _MOST_UNWRITTEN:
                self._changed.set()
                await self._until(lambda: not self._unwritten)
            async with asyncio.timeout(self._endpoint.timeout):  # A heartbeat is due each second.
                frame = await socket.recv(decode=False)
            try:
                message = _decode(frame)
            except msgspec.DecodeError as error:
                raise TickvolError(f"cannot read a message from the service: {error}") from None
            if (kind := message.get("type")) == "error":
                raise Refused(str(message.get("reason")))
            if kind == "subscribed":
                self._working()
            elif kind not in _NOT_KEPT:
                self._receive(message)

    def _request(self, kind: str, names: list[str]) -> dict[str, Any]:
        after: dict[str, Any] = {"*": {"seq": 0}}
        for stream, (epoch, seq) in self._cursors.items():
            if stream.kind == kind:
                after[stream.name] = {"epoch": epoch, "seq": seq}
        return {"type": "subscribe", "symbols": [], "mode": "all", "after": after} | {f"{kind}s": names}

    def _receive(self, message: dict[str, Any]) -> None:
        """Moves the message's cursor and queues it, unless it has been seen."""
        owner = "portfolio" if "portfolio" in message else "symbol"
        stream = Stream(owner, name) if type(name := message.get(owner)) is str else None
        place: Place | None = None
        if stream:
            epoch, seq = self._cursors.get(stream, (None, 0))
            match message:
                case {"type": "reset"}:
                    place = (message.get("epoch"), 0)
                    self._note(f"{name!r} was reset: what was not yet recorded of its old epoch is gone")
                case {"type": "lost", "from": int(first), "to": int(last)}:
                    place = (epoch, last)
                    self._note(f"Messages {first} to {last} of {name!r} were no longer in history")
                case {"epoch": str(own_epoch), "seq": int(own_seq)}:
                    if own_epoch == epoch and own_seq <= seq:
                        return
                    place = (own_epoch, own_seq)
            if place:
                self._cursors[stream] = place
        now_ns, ts_ns = time.time_ns(), message.get("ts_ns")
        ts_ns = ts_ns if type(ts_ns) is int and 0 <= ts_ns < 2**63 else now_ns
        self._unwritten.append(Received(to_row(message, now_ns), ts_ns, stream, place))

    async def _interrupted(self, reason: str) -> None:
        """Does nothing more: the channel logs it, and the cursors make up for it."""
