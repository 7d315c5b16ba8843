"""The feed, resumed across lost connections."""

import asyncio
import itertools
from collections import OrderedDict
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal, Self

import msgspec
from websockets.asyncio.client import ClientConnection

from tickvol.client.channel import Channel
from tickvol.client.endpoint import Endpoint
from tickvol.client.types import Cursor, Disconnected, Heartbeat, Lost, Message, Refused, Reset, Status
from tickvol.errors import TickvolError
from tickvol.messages import Estimate, Event

Mode = Literal["latest", "all"]

_UNREAD = 10_000  # Chosen: the messages held before the service is left to wait.


class _Subscribed(msgspec.Struct, tag_field="type", tag="subscribed"):
    pass


class _Error(msgspec.Struct, tag_field="type", tag="error"):
    reason: str


_KNOWN = (Estimate, Event, Status, Heartbeat, Lost, Reset, _Subscribed, _Error)
_TAGS = {kind.__struct_config__.tag for kind in _KNOWN}
_decoder = msgspec.json.Decoder(Estimate | Event | Status | Heartbeat | Lost | Reset | _Subscribed | _Error)


class AsyncSubscription(Channel):
    """An endless stream of messages. Get one from `AsyncClient.subscribe`."""

    def __init__(
        self, endpoint: Endpoint, symbols: list[str], mode: Mode, after: Mapping[str, Cursor], patience: float
    ) -> None:
        super().__init__(endpoint, "/v1/feed", patience)
        self._symbols, self._mode = symbols, mode
        self._cursors = {symbol: Cursor(*cursor) for symbol, cursor in after.items()}
        self._unread: OrderedDict[Hashable, Message] = OrderedDict()
        self._arrivals = itertools.count()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Message:
        await self._until(lambda: self._unread or self._closed)
        if self._closed:
            raise StopAsyncIteration
        return self._pop()

    async def receive(self, timeout: float | None = None) -> Message:
        """The next message, or TimeoutError after `timeout` seconds."""
        async with asyncio.timeout(timeout):
            await self._until(lambda: self._unread)
        return self._pop()

    async def _receive_some(self, timeout: float | None) -> list[Message]:
        """All that can be handed over now without going out of date."""
        first = await self.receive(timeout)
        return [first, *(self._pop() for _ in range(len(self._unread) if self._mode == "all" else 0))]

    def _pop(self) -> Message:
        self._changed.set()
        return self._unread.popitem(last=False)[1]

    async def _converse(self, socket: ClientConnection) -> None:
        await socket.send(msgspec.json.encode(self._request()), text=True)
        while True:
            await self._until(lambda: len(self._unread) < _UNREAD)
            async with asyncio.timeout(self._endpoint.timeout):  # A heartbeat is due each second.
                message = self._decode(await socket.recv(decode=False))
            if isinstance(message, _Error):
                raise Refused(message.reason)
            if isinstance(message, _Subscribed):
                self._working()
            elif message is not None and self._advance(message):
                self._hold(message)

    def _request(self) -> dict[str, Any]:
        after = {symbol: cursor._asdict() for symbol, cursor in self._cursors.items()}
        if self._established and self._mode == "all":
            after.setdefault("*", {"seq": 0})  # A symbol not yet seen was born while we were away.
        return {"type": "subscribe", "symbols": self._symbols, "mode": self._mode, "after": after}

    def _advance(self, message: Message) -> bool:
        """Move the symbol's cursor, and say whether the message is new."""
        match message:
            case Estimate() | Event():
                return self._move(message.symbol, message.epoch, message.seq)
            case Lost(symbol, _, last):
                self._cursors[symbol] = self._cursors.get(symbol, Cursor(None, 0))._replace(seq=last)
            case Reset(symbol, epoch):
                self._cursors[symbol] = Cursor(epoch, 0)
        return True

    def _move(self, name: str, epoch: str | None, seq: int) -> bool:
        if (cursor := self._cursors.get(name)) and cursor.epoch == epoch and seq <= cursor.seq:
            return False
        self._cursors[name] = Cursor(epoch, seq)
        return True

    def _decode(self, frame: bytes) -> Message | _Subscribed | _Error | None:
        return decode(frame)

    def _replaces(self, message: Message) -> Hashable | None:
        """Messages with the same key replace each other, so a slow reader gets the newest and no queue."""
        if isinstance(message, Estimate) and self._mode == "latest":
            return message.symbol
        return Heartbeat if isinstance(message, Heartbeat) else None

    def _hold(self, message: Message) -> None:
        key = self._replaces(message) or next(self._arrivals)
        self._unread[key] = message
        self._unread.move_to_end(key)
        self._changed.set()

    async def _interrupted(self, reason: str) -> None:
        self._hold(Disconnected(reason))


def symbol_list(symbols: str | Iterable[str]) -> list[str]:
    return symbols.split(",") if isinstance(symbols, str) else list(symbols)


def decode(frame: bytes) -> Message | _Subscribed | _Error | None:
    """None for a type of message from a later version."""
    try:
        return _decoder.decode(frame)
    except msgspec.DecodeError as error:
        if isinstance(error, msgspec.ValidationError):
            loose = msgspec.json.decode(frame)
            if isinstance(loose, dict) and str(loose.get("type")) not in _TAGS:
                return None
        raise TickvolError(f"cannot read a message from the service: {error}") from None
