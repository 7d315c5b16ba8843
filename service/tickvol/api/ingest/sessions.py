"""Serves the websocket /v1/ingest, and makes the acknowledgements that POST /v1/ticks also gives."""

import asyncio
import bisect
from collections import Counter, deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tickvol.api.ingest.fields import Cause, Fault
from tickvol.api.ingest.frames import Parcel, read_frames
from tickvol.api.ingest.parsing import BadFrame
from tickvol.api.pacing import pause
from tickvol.api.replies import Refusal, json_text
from tickvol.api.schemas import Rejection
from tickvol.api.sockets import RESTARTING, TRY_AGAIN_LATER, Socket
from tickvol.settings import Settings
from tickvol.store import Producer, Store, Stored, StoreError

MAX_PRODUCER_LENGTH = 128  # Chosen.

# Chosen: replies, and the rejections in them, that may wait for one sender. Past this it is no longer read.
_MOST_WAITING = 16_384
_UNPAUSED_REPLIES = 128  # Tuned: a sender with more waiting than this shares the event loop.
_TICKS_A_REPLY = 64  # Chosen: this many waiting ticks count as one reply.
# Chosen: about 300,000 acks, so that a sender may write all its frames before it reads any.
_UNREAD_BYTES = 16 * 2**20


def checked_producer(name: str | None) -> str | None:
    """Returns the producer's name. Raises Refusal if it cannot be one."""
    if name is not None and not (0 < len(name) <= MAX_PRODUCER_LENGTH and name.isprintable()):
        raise Refusal(400, f"producer must be 1 to {MAX_PRODUCER_LENGTH} printable characters")
    return name


def _rejections(store: Store, parcel: Parcel, stored: Stored) -> dict[int, Fault]:
    """Counts the ticks that were not stored, and gives the faults by position."""
    rejected = parcel.rejected
    if rejected and not stored.duplicate:
        for fault, count in Counter(rejected.values()).items():
            store.counters.add(f"rejected:{fault.cause}", count)
    if stored.refused:
        store.counters.add(f"rejected:{Cause.INSTRUMENT_LIMIT}", len(stored.refused))
        positions = np.delete(np.arange(len(parcel.batch) + len(rejected)), list(rejected))
        fault = Fault(Cause.INSTRUMENT_LIMIT, str(stored.reason))
        rejected = rejected | dict.fromkeys(positions[list(stored.refused)].tolist(), fault)
    return rejected


def acknowledgements(
    store: Store, parcel: Parcel, stored: Stored, *, always: bool = False
) -> Iterator[dict[str, Any]]:
    """Yields an ack for each frame that asked for one or had a tick rejected, and counts the rejections."""
    faults = _rejections(store, parcel, stored)
    positions, start, first = sorted(faults), 0, 0
    for envelope in parcel.envelopes:
        rejected, end = [], start + envelope.size
        if positions:
            own = positions[first : (first := bisect.bisect_left(positions, end, first))]
            rejected = [Rejection(position - start, faults[position].reason) for position in own]
        if envelope.wants_ack or rejected or always:
            accepted = envelope.size - len(rejected)
            ack = {"type": "ack", "seq": envelope.seq, "accepted": accepted, "rejected": rejected}
            yield ack | {"duplicate": True} if stored.duplicate else ack
        start = end


def complaint(store: Store, error: BadFrame) -> dict[str, Any]:
    """Counts a frame that could not be read, and returns the error message for its sender."""
    store.counters.add("frames_unreadable")
    return {"type": "error", "reason": str(error)} | ({} if error.seq is None else {"seq": error.seq})


def _weight(parcel: Parcel) -> int:
    """Returns how much of _MOST_WAITING a parcel takes up."""
    return len(parcel.envelopes) + len(parcel.rejected) + len(parcel.batch) // _TICKS_A_REPLY


class _Submitted(NamedTuple):
    parcel: Parcel
    storing: asyncio.Future[Stored]


class _Connection:
    """Serves one sender. One task reads and submits frames; another answers them in order, once stored."""

    def __init__(self, store: Store, socket: Socket) -> None:
        self._store = store
        self._socket = socket
        self._waiting: deque[_Submitted | str] = deque()
        """What awaits a reply, in order. A string is the reply to a frame that could not be read."""
        self._weight = 0
        self._arrived = asyncio.Event()
        self._room = asyncio.Event()

    async def read(self, producer: Producer, settings: Settings, *, named: bool) -> None:
        """Submits frames until the peer goes, waiting while too many are unanswered. Raises StoreError."""
        # A named producer's frames are stored one by one, since each may be resent in other company.
        limits = settings.max_frame_bytes, settings.max_frame_ticks
        while frames := await self._socket.receive():
            for parcel in read_frames(frames, *limits, merge=not named):
                if parcel is None or len(self._waiting) > _UNPAUSED_REPLIES:
                    await pause()
                if parcel is None:
                    continue
                if isinstance(parcel, BadFrame):
                    self._waiting.append(json_text(complaint(self._store, parcel)))
                    self._weight += 1
                else:
                    storing = await producer.submit(parcel.batch, parcel.envelopes[0].seq if named else None)
                    self._waiting.append(_Submitted(parcel, storing))
                    self._weight += _weight(parcel)
                self._arrived.set()
                while self._weight > _MOST_WAITING:
                    self._room.clear()
                    await self._room.wait()

    async def answer(self, reading: asyncio.Task[None]) -> None:
        """Sends replies until reading has ended and all that was read is answered. Raises StoreError."""
        reading.add_done_callback(lambda _: self._arrived.set())
        while self._waiting or not reading.done():
            if not self._waiting:
                self._arrived.clear()
                await self._arrived.wait()
                continue
            if not isinstance(first := self._waiting[0], str):
                await first.storing
            if replies := list(self._due_replies()):
                await self._socket.send(*replies)
            self._room.set()

    def _due_replies(self) -> Iterator[str]:
        """Takes the entries that are settled, up to the first that is not, or that failed."""
        while self._waiting:
            if isinstance(entry := self._waiting[0], str):
                self._weight -= 1
                yield entry
            elif entry.storing.done() and not entry.storing.exception():
                self._weight -= _weight(entry.parcel)
                yield from map(json_text, acknowledgements(self._store, entry.parcel, entry.storing.result()))
            else:
                return
            self._waiting.popleft()

    def failure(self, error: StoreError) -> str:
        """Returns the error message, which names the first frame that may not be stored if it is known."""
        first = self._waiting[0] if self._waiting else ""
        seq = None if isinstance(first, str) else first.parcel.envelopes[0].seq
        return json_text({"type": "error", "reason": str(error), "seq": seq, "retry": True})

    def abandon(self) -> None:
        """Stops waiting for the frames that have no reply yet."""
        for entry in self._waiting:
            if not isinstance(entry, str) and not entry.storing.cancel() and not entry.storing.cancelled():
                entry.storing.exception()  # Marks it as seen.


class Ingest:
    """Keeps the open ingest connections, so that they can be drained when the service stops."""

    def __init__(self, store: Store, settings: Settings) -> None:
        self._store = store
        self._settings = settings
        self.sessions: dict[asyncio.Task[None], asyncio.Task[Any]] = {}
        """Each connection's reading task, and the task that will close the connection."""

    async def serve(self, socket: Socket) -> None:
        """Serves one connection to its end. Raises Refusal or StoreError if it cannot be accepted."""
        name = checked_producer(socket.query.get("producer", [None])[-1])
        producer = await self._store.producer(name)
        connection = _Connection(self._store, socket)
        socket.tolerate(_UNREAD_BYTES)
        await socket.accept()
        if name is not None:
            await socket.send(json_text({"type": "hello", "last_seq": producer.last_seq}))
        reading = asyncio.create_task(connection.read(producer, self._settings, named=name is not None))
        self.sessions[reading] = asyncio.current_task() or reading
        try:
            await connection.answer(reading)
            code = RESTARTING if reading.cancelled() else reading.result()
        except StoreError as error:
            await socket.send(connection.failure(error))
            code = TRY_AGAIN_LATER
        finally:
            del self.sessions[reading]
            reading.cancel()
            connection.abandon()
        if code:
            await socket.close(code)

    async def drain(self, seconds: float) -> None:
        """Stops reading, and gives the frames already read this long to be stored and acknowledged."""
        for reading in self.sessions:
            reading.cancel()
        if self.sessions:
            await asyncio.wait(self.sessions.values(), timeout=seconds)
