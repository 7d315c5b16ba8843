"""Serves the websocket /v1/feed."""

import asyncio
from contextlib import suppress

import msgspec

from tickvol.api.feed.hub import Hub
from tickvol.api.feed.interest import Mode, Subscribe, Unsubscribe, too_many_subscriptions
from tickvol.api.feed.risks import RiskSubscriber, Standings
from tickvol.api.feed.subscriber import Subscriber
from tickvol.api.pacing import pause
from tickvol.api.replies import Refusal, frame_too_long, json_text
from tickvol.api.sockets import INTERNAL_ERROR, Socket
from tickvol.errors import StateError, TickvolError
from tickvol.settings import Settings
from tickvol.store import StoreError

_HEARTBEAT_SECONDS = 1.0  # Chosen, and promised to clients.
_COMMAS_A_SYMBOL = 4  # Derived: one in `symbols` and two in `after`, with one to spare.
_SMALL_REQUEST_BYTES = 2**16  # Tuned: any request of this length is decoded within a few milliseconds.
_request = msgspec.json.Decoder(Subscribe | Unsubscribe)


class _Names(msgspec.Struct):
    symbols: list[str] | None = None


_names = msgspec.json.Decoder(_Names)


def _mode(socket: Socket) -> Mode:
    if (mode := socket.query.get("mode", ["latest"])[-1]) not in ("latest", "all"):
        raise Refusal(400, "mode must be latest or all")
    return "all" if mode == "all" else "latest"


async def _subscribe_by_address(socket: Socket, subscriber: Subscriber, risks: RiskSubscriber) -> None:
    symbols, portfolios = (
        [name for names in socket.query.get(key, ()) for name in names.split(",") if name]
        for key in ("symbols", "portfolios")
    )
    try:
        if portfolios:
            await risks.request(Subscribe(portfolios=portfolios))
        if symbols:
            await subscriber.subscribe(Subscribe(symbols))
    except TickvolError as error:
        raise Refusal(400, str(error)) from None


async def _beat(hub: Hub, socket: Socket) -> None:
    while True:
        await asyncio.sleep(_HEARTBEAT_SECONDS)
        await socket.writable()  # First, so that the lag is not one from before a stall.
        await socket.send(json_text({"type": "heartbeat", "lag_seconds": hub.lag_seconds}))


def _read_request(frame: str | bytes, settings: Settings) -> Subscribe | Unsubscribe:
    """Decodes a client's request. Raises TickvolError if it is too large or is not one."""
    if len(frame) > settings.max_frame_bytes:
        raise TickvolError(frame_too_long(settings.max_frame_bytes))
    # Counting commas spares the time and memory that decoding millions of tiny names would take.
    commas = frame.count(",") if isinstance(frame, str) else frame.count(b",")
    if len(frame) > _SMALL_REQUEST_BYTES and commas > _COMMAS_A_SYMBOL * settings.max_subscriptions:
        raise too_many_subscriptions(settings.max_subscriptions)
    try:
        request: Subscribe | Unsubscribe = _request.decode(frame)
        if not (request.symbols or request.portfolios) and _names.decode(frame).symbols is None:
            raise ValueError("it needs `symbols` or `portfolios`")
        return request
    except (ValueError, RecursionError) as error:
        raise TickvolError(f"expected a subscribe or unsubscribe message: {str(error)[:200]}") from None


async def _take_requests(
    socket: Socket, subscriber: Subscriber, risks: RiskSubscriber, settings: Settings
) -> None:
    while frames := await socket.receive():
        for frame in frames:
            await pause()
            try:
                request = _read_request(frame, settings)
                if request.portfolios:
                    await risks.request(request)
                if request.symbols or not request.portfolios:
                    await subscriber.request(request)
            except TickvolError as error:
                await socket.send(json_text({"type": "error", "reason": str(error)}))


async def _converse(
    hub: Hub, socket: Socket, subscriber: Subscriber, risks: RiskSubscriber, settings: Settings
) -> None:
    """Takes requests and sends messages and heartbeats, until the peer goes or stored data is damaged."""
    try:
        async with asyncio.TaskGroup() as group:
            senders = list(
                map(group.create_task, (subscriber.deliver(), risks.deliver(), _beat(hub, socket)))
            )
            await _take_requests(socket, subscriber, risks, settings)
            for task in senders:
                task.cancel()
    except* StateError as damage:
        await socket.send(json_text({"type": "error", "reason": str(damage.exceptions[0])}))
        await socket.close(INTERNAL_ERROR)


async def serve_feed(hub: Hub, standings: Standings, settings: Settings, socket: Socket) -> None:
    """Serves one connection to its end. Raises Refusal if its address asks for something invalid."""
    subscriber = Subscriber(hub, socket, _mode(socket), settings.max_subscriptions)
    risks = RiskSubscriber(standings, socket, _mode(socket))
    await hub.enrol(subscriber, ())
    try:
        await _subscribe_by_address(socket, subscriber, risks)
        # Before the handshake ends, so that ticks sent straight after it cannot get ahead of the start.
        with suppress(StoreError):
            await subscriber.fix_start()
        await socket.accept()
        await _converse(hub, socket, subscriber, risks, settings)
    finally:
        await hub.leave(subscriber)
