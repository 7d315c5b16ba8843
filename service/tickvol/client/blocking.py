"""The blocking client: the asyncio one, run on a thread of its own, so that it reconnects while you work."""

import asyncio
import functools
import math
import threading
from collections import deque
from collections.abc import Callable, Coroutine, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

from tickvol.client.asynchronous import AsyncClient
from tickvol.client.channel import Channel
from tickvol.client.endpoint import DEFAULT_URL, Trust
from tickvol.client.packing import Sendable, batch_of_ticks
from tickvol.client.publisher import AsyncPublisher
from tickvol.client.subscription import AsyncSubscription, Mode
from tickvol.client.types import Cursor, Message, Receipt
from tickvol.errors import TickvolError

Inner = TypeVar("Inner", bound=AsyncClient | Channel)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Blocking(Generic[Inner]):
    def __init__(self, inner: Inner, loop: asyncio.AbstractEventLoop) -> None:
        self._inner, self._loop = inner, loop

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if not self._loop.is_closed():
            self._wait(self._inner.__aexit__(kind))

    def close(self) -> None:
        """Close at once."""
        if not self._loop.is_closed():
            self._wait(self._inner.close())

    def _wait(self, work: Coroutine[Any, Any, Result]) -> Result:
        if self._loop.is_closed():
            work.close()
            raise TickvolError("this client has been closed")
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        except CancelledError:
            raise TickvolError("this client has been closed") from None
        finally:
            future.cancel()  # in case of Ctrl-C


def _blocking(
    method: Callable[Concatenate[Any, Arguments], Coroutine[Any, Any, Result]],
) -> Callable[Concatenate[_Blocking[Any], Arguments], Result]:
    @functools.wraps(method)
    def call(self: _Blocking[Any], /, *arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        return self._wait(method(self._inner, *arguments, **options))

    return call


async def _cancel_other_calls() -> None:
    """Their threads would otherwise wait for ever on a loop that has stopped."""
    others = asyncio.all_tasks() - {asyncio.current_task()}
    for task in others:
        task.cancel()
    await asyncio.gather(*others, return_exceptions=True)


class Subscription(_Blocking[AsyncSubscription]):
    """An endless stream of messages. Get one from `Client.subscribe`."""

    def __init__(self, inner: AsyncSubscription, loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(inner, loop)
        self._fetched: deque[Message] = deque()

    def __iter__(self) -> Iterator[Message]:
        while not self._inner._closed:
            try:
                yield self.receive()
            except TickvolError:
                if not self._inner._closed:
                    raise

    def receive(self, timeout: float | None = None) -> Message:
        """The next message, or TimeoutError after `timeout` seconds."""
        if not self._fetched:
            self._fetched.extend(self._wait(self._inner._receive_some(timeout)))
        return self._fetched.popleft()


class Publisher(_Blocking[AsyncPublisher]):
    """Get one from `Client.publisher`. Leaving its `with` block waits until all is stored."""

    send_arrays = _blocking(AsyncPublisher.send_arrays)
    send_quotes = _blocking(AsyncPublisher.send_quotes)
    send_bars = _blocking(AsyncPublisher.send_bars)
    flush = _blocking(AsyncPublisher.flush)
    _send_batch = _blocking(AsyncPublisher._send_batch)

    def send(self, ticks: Sendable | Iterable[Sendable]) -> None:
        """Queue trades, quotes or bars, waiting only while too many are unacknowledged."""
        self._send_batch(batch_of_ticks(ticks))  # A generator must run on the caller's thread.

    @property
    def receipt(self) -> Receipt:
        return self._inner.receipt


class Client(_Blocking[AsyncClient]):
    """`AsyncClient`, with the same arguments and methods, for programs without an event loop."""

    estimate = _blocking(AsyncClient.estimate)
    estimates = _blocking(AsyncClient.estimates)
    forecast = _blocking(AsyncClient.forecast)
    history = _blocking(AsyncClient.history)
    series = _blocking(AsyncClient.series)
    instruments = _blocking(AsyncClient.instruments)
    instrument = _blocking(AsyncClient.instrument)
    configure = _blocking(AsyncClient.configure)
    forget = _blocking(AsyncClient.forget)
    forget_matching = _blocking(AsyncClient.forget_matching)
    set_portfolio = _blocking(AsyncClient.set_portfolio)
    delete_portfolio = _blocking(AsyncClient.delete_portfolio)
    portfolios = _blocking(AsyncClient.portfolios)
    risk = _blocking(AsyncClient.risk)
    what_if = _blocking(AsyncClient.what_if)
    covariance = _blocking(AsyncClient.covariance)
    risk_history = _blocking(AsyncClient.risk_history)
    risk_series = _blocking(AsyncClient.risk_series)
    set_source = _blocking(AsyncClient.set_source)
    _lag_seconds = _blocking(AsyncClient._lag_seconds)

    def __init__(
        self, url: str = DEFAULT_URL, *, token: str | None = None, tls: Trust = None, timeout: float = 10.0
    ) -> None:
        super().__init__(AsyncClient(url, token=token, tls=tls, timeout=timeout), asyncio.new_event_loop())
        self._thread = threading.Thread(target=self._loop.run_forever, name="tickvol-client", daemon=True)
        self._thread.start()

    def __exit__(self, kind: object, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close every subscription and publisher too, without waiting for acknowledgements."""
        if not self._loop.is_closed():
            super().close()
            self._wait(_cancel_other_calls())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    def subscribe(
        self,
        symbols: str | Iterable[str] = "*",
        *,
        mode: Mode = "latest",
        after: Mapping[str, Cursor] | None = None,
        patience: float = math.inf,
    ) -> Subscription:
        """See `AsyncClient.subscribe`. It returns once the service has confirmed."""
        inner = self._inner.subscribe(symbols, mode=mode, after=after, patience=patience)
        return Subscription(self._wait(inner.__aenter__()), self._loop)

    def subscribe_risk(
        self,
        portfolios: str | Iterable[str] = "*",
        *,
        mode: Mode = "latest",
        after: Mapping[str, Cursor] | None = None,
        patience: float = math.inf,
    ) -> Subscription:
        """See `AsyncClient.subscribe_risk`. It returns once the service has confirmed."""
        inner = self._inner.subscribe_risk(portfolios, mode=mode, after=after, patience=patience)
        return Subscription(self._wait(inner.__aenter__()), self._loop)

    def publisher(self, *, patience: float = 60.0) -> Publisher:
        """See `AsyncClient.publisher`."""
        return Publisher(self._wait(self._inner.publisher(patience=patience).__aenter__()), self._loop)
