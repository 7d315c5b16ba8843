"""Ticks in, each stored once: frames are numbered, kept until acknowledged, and resent after a loss."""

import asyncio
import uuid
from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import ArrayLike
from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed

from tickvol.client.channel import Channel, log
from tickvol.client.endpoint import Endpoint
from tickvol.client.packing import Sendable, batch_of_arrays, batch_of_bars, batch_of_quotes, batch_of_ticks
from tickvol.client.types import Receipt, Refused, Rejection, Unreachable
from tickvol.core.batch import TickBatch
from tickvol.core.wire import decode_frame, encode_frame
from tickvol.errors import TickvolError

_FRAME_TICKS = 5_000  # Chosen: the most ticks in one frame.
_WINDOW_FRAMES, _WINDOW_TICKS = 256, 80_000  # Chosen: the most that may be unacknowledged.
_STALL_SECONDS = 60.0  # Chosen: an overloaded service is slow to answer, but one this slow may be gone.


class _Frame(NamedTuple):
    seq: int
    position: int
    ticks: int
    data: bytes


class AsyncPublisher(Channel):
    """Sends ticks so that each is stored once.

    Get one from `AsyncClient.publisher`. Leaving its `async with` block waits until all is stored.
    """

    def __init__(self, endpoint: Endpoint, patience: float) -> None:
        super().__init__(endpoint, f"/v1/ingest?producer=client-{uuid.uuid4().hex}", patience)
        self.receipt = Receipt()
        self._unanswered: deque[_Frame] = deque()
        self._last_seq = 0
        self._answered_seq = 0
        self._turn = asyncio.Lock()

    async def __aexit__(self, kind: object, *_: object) -> None:
        try:
            if kind is None:
                await self.flush()
        finally:
            await self.close()

    async def send(self, ticks: Sendable | Iterable[Sendable]) -> None:
        """Queue trades, quotes or bars, waiting only while too many are unacknowledged."""
        await self._send_batch(batch_of_ticks(ticks))

    async def send_arrays(
        self, symbol: str, ts_ns: ArrayLike, price: ArrayLike, size: ArrayLike | None = None
    ) -> None:
        """Like `send`, for one symbol's columns, with no Python per tick."""
        await self._send_batch(batch_of_arrays(symbol, ts_ns, price, size))

    async def send_quotes(
        self,
        symbol: str,
        ts_ns: ArrayLike,
        bid: ArrayLike,
        ask: ArrayLike,
        bid_size: ArrayLike | None = None,
        ask_size: ArrayLike | None = None,
    ) -> None:
        """Like `send_arrays`, for quotes. NaN stands for a side that is absent."""
        await self._send_batch(batch_of_quotes(symbol, ts_ns, bid, ask, bid_size, ask_size))

    async def send_bars(
        self,
        symbol: str,
        ts_ns: ArrayLike,
        seconds: ArrayLike,
        open: ArrayLike | None,
        high: ArrayLike | None,
        low: ArrayLike | None,
        close: ArrayLike,
        volume: ArrayLike | None = None,
    ) -> None:
        """Like `send_arrays`, for finished bars. `ts_ns` has their ends. `seconds` may be one number."""
        await self._send_batch(batch_of_bars(symbol, ts_ns, seconds, open, high, low, close, volume))

    async def flush(self) -> Receipt:
        """Wait until every tick sent so far is stored or rejected."""
        last = self._last_seq
        await self._until(lambda: self._answered_seq >= last)
        return self.receipt

    async def _send_batch(self, batch: TickBatch) -> None:
        """Cut a batch into numbered frames and queue them, waiting for room in the window."""
        async with self._turn:
            for start in range(0, len(batch), _FRAME_TICKS):
                await self._until(self._has_room)
                self._check()
                part = _slice(batch, start)
                self._last_seq += 1
                data = encode_frame(part, self._last_seq)
                self._unanswered.append(_Frame(self._last_seq, self.receipt.sent, len(part), data))
                self.receipt.sent += len(part)
                self._changed.set()
                await asyncio.sleep(0)  # lets the frame leave, even if the caller never waits

    def _has_room(self) -> bool:
        frames = self._unanswered
        if not frames:
            return self._established
        return len(frames) < _WINDOW_FRAMES and self.receipt.sent - frames[0].position < _WINDOW_TICKS

    async def _converse(self, socket: ClientConnection) -> None:
        async with asyncio.timeout(self._endpoint.timeout):
            hello = await _reply(socket, "hello")
        if hello["last_seq"] < self._answered_seq:
            log.warning(
                "the service has lost ticks that it had acknowledged, or has forgotten this publisher"
            )
        if not self._unanswered:
            self._working()
        writer = asyncio.create_task(self._write(socket))
        try:
            while True:
                await self._read_ack(socket)
        finally:
            writer.cancel()

    async def _read_ack(self, socket: ClientConnection) -> None:
        expected = bool(self._unanswered)
        try:
            async with asyncio.timeout(_STALL_SECONDS):
                ack = await _reply(socket, "ack")
        except TimeoutError:
            if expected:
                raise
        else:
            self._settle(ack)

    async def _write(self, socket: ClientConnection) -> None:
        """Write each unacknowledged frame to this connection once, in order."""
        written = self._answered_seq
        try:
            while True:
                await self._until(lambda: self._last_seq > written)  # noqa: B023
                frame = self._unanswered[written - self._answered_seq]
                written += 1
                await socket.send(frame.data)
        except (ConnectionClosed, TickvolError):
            return  # The reader reports it, after the acks that came first.

    def _settle(self, ack: dict[str, Any]) -> None:
        """Add the oldest frame's ack to the receipt. Raises Refused if it is for another frame."""
        if not self._unanswered or ack["seq"] != self._unanswered[0].seq:
            raise Refused(f"the service acknowledged frame {ack['seq']} out of turn")
        frame = self._unanswered.popleft()
        self._answered_seq = frame.seq
        self.receipt.accepted += frame.ticks - len(ack["rejected"])
        if ack["rejected"]:
            batch = decode_frame(frame.data)[1]
            for fault in ack["rejected"]:
                index, reason = fault["index"], fault["reason"]
                symbol, ts_ns = batch.records[index][["symbol", "ts_ns"]].item()
                self.receipt.rejected[reason] += 1
                self.receipt.rejections.append(
                    Rejection(frame.position + index, batch.symbols[symbol], ts_ns, reason)
                )
        self._working()

    async def _interrupted(self, reason: str) -> None:
        await self._until(lambda: self._unanswered)  # An idle publisher has no need of a connection.
        self.receipt.reconnects += 1


def _slice(batch: TickBatch, start: int) -> TickBatch:
    """One frame's worth, naming only the symbols that it uses."""
    records = batch.records[start : start + _FRAME_TICKS]
    if len(batch.symbols) == 1:
        return TickBatch(batch.symbols, records)
    records = records.copy()
    used, records["symbol"] = np.unique(records["symbol"], return_inverse=True)
    return TickBatch([batch.symbols[index] for index in used], records)


async def _reply(socket: ClientConnection, wanted: str) -> dict[str, Any]:
    """Wait for a reply of this type. An error raises Unreachable if a retry may help, or else Refused."""
    while True:
        reply = msgspec.json.decode(await socket.recv(decode=False))
        if reply["type"] == wanted:
            return reply
        if reply["type"] == "error":
            raise (Unreachable if reply.get("retry") else Refused)(reply["reason"])
