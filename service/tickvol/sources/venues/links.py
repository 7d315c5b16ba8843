"""One connection to a venue, from opening to loss."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, Protocol

import msgspec
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidProxy, InvalidStatus, WebSocketException

from tickvol.sources.venues import network
from tickvol.sources.venues.candles import Candles
from tickvol.sources.venues.protocol import Interrupted, News, Pace, Refused, Send, Venue

Receiver = Callable[[list[News]], Awaitable[None]]

_PROBE_SECONDS = 3.0  # Chosen: the wait for a silent connection to answer a ping.


class Link(Protocol):
    quotes: bool
    """Whether the next connection asks for quotes too."""

    async def __call__(self, symbols: Sequence[str], pace: Pace, receive: Receiver) -> None:
        """Pass on the news of one connection. Ends only by raising Interrupted or Refused."""

    def follow(self, symbols: Sequence[str]) -> None:
        """Change the symbols of the connection under way, without disturbing those that stay."""

    async def answers(self) -> bool:
        """Whether the connection under way answers pings."""

    def candles(self) -> Candles:
        """A new reader of the venue's past candles."""


class SocketLink:
    def __init__(self, venue: type[Venue], url: str, environ: Mapping[str, str]) -> None:
        self.venue, self.url, self.environ = venue, url, environ
        self.quotes = False
        self.rest_url: str
        self.candles: Callable[[], Candles]
        # These belong to the latest connection.
        self._parser = venue((), environ)  # A parser checks its own settings.
        self._requests: asyncio.Queue[Any] = asyncio.Queue()
        self._socket: ClientConnection | None = None

    async def __call__(self, symbols: Sequence[str], pace: Pace, receive: Receiver) -> None:
        host = network.host_of(self.url)
        self._parser, self._requests, self._socket = self.venue(symbols, self.environ), asyncio.Queue(), None
        self._parser.quotes = self.quotes
        self._send(self._parser.opening())
        tls: dict[str, Any] = {"ssl": network.trusted_certificates()} if self.url.startswith("wss") else {}
        try:
            async with connect(
                self.url,
                ping_interval=pace.ping,
                ping_timeout=pace.pong,
                close_timeout=1,
                max_size=2**24,
                **tls,
            ) as self._socket:
                await self._converse(self._socket, pace, receive)
        except InvalidStatus as error:
            status = error.response.status_code
            if reason := network.TURNED_AWAY.get(status):
                raise Refused(f"{host} answered HTTP {status}: {reason}") from None
            raise Interrupted(f"{host} answered HTTP {status}") from None
        except ConnectionClosed as error:
            raise Interrupted(f"the connection closed ({error})") from None
        except ImportError:
            raise Refused(network.needs_socks("python-socks[asyncio]")) from None
        except InvalidProxy:
            raise Refused(network.BAD_PROXY) from None
        except (OSError, WebSocketException) as error:
            raise Interrupted(f"cannot connect to {host}: {error}") from None

    def follow(self, symbols: Sequence[str]) -> None:
        self._send(self._parser.change(symbols))

    async def answers(self) -> bool:
        if self._socket is None:
            return False
        try:
            async with asyncio.timeout(_PROBE_SECONDS):
                await (await self._socket.ping())
        except (TimeoutError, ConnectionClosed):
            return False
        return True

    def _send(self, requests: list[Any]) -> None:
        for request in requests:
            self._requests.put_nowait(request)

    async def _converse(self, socket: ClientConnection, pace: Pace, receive: Receiver) -> None:
        speaker = asyncio.create_task(_speak(socket, self._requests, self.venue.ping, pace))
        try:
            while True:
                news = self._parser.parse(await socket.recv())
                for item in news:
                    if isinstance(item, Send):
                        self._send(item.requests)
                await receive(news)
        finally:
            speaker.cancel()


async def _speak(socket: ClientConnection, requests: asyncio.Queue[Any], ping: Any, pace: Pace) -> None:
    """Send requests no faster than the venue allows, and its ping when there are none."""
    while True:
        try:
            async with asyncio.timeout(None if ping is None else pace.ping):
                request = await requests.get()
        except TimeoutError:
            request = ping
        try:
            await socket.send(request if isinstance(request, str) else msgspec.json.encode(request).decode())
        except ConnectionClosed:
            return  # The reader reports it, once it has read all that came before.
        await asyncio.sleep(pace.request)
