"""How to ask a venue for candles, and page back through them. Each venue's file has its own `Candles`."""

import asyncio
import math
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from http import HTTPStatus
from typing import Any, ClassVar, NamedTuple
from urllib.parse import urlsplit

import httpx
import msgspec

from tickvol.sources.venues import network
from tickvol.sources.venues.protocol import MALFORMED

HOUR, DAY = 3_600, 86_400  # In seconds.

_TIMEOUT_SECONDS = 10.0  # Chosen: for one whole request.
_ATTEMPTS = 3  # Chosen: at a request that the venue was too busy for.
_LONGEST_PAUSE_SECONDS = 30.0  # Chosen: a venue that asks for a longer wait is given up on.
_REST_SECONDS = 60.0  # Chosen: how long a venue that cannot be asked is left alone.
_MOST_UNANSWERED = 4  # Chosen: requests in a row, after which the fault is not one symbol's.
_LONGEST_CLOSURE_SECONDS = 5 * DAY  # Chosen: after so long with no candle, older ones are not asked for.


class Candle(NamedTuple):
    start: int  # In seconds since 1970.
    seconds: int
    open: float
    high: float
    low: float
    close: float
    volume: float

    @property
    def end(self) -> int:
        return self.start + self.seconds

    @property
    def sound(self) -> bool:
        body = sorted((self.open, self.close))
        return 0 < self.low <= body[0] <= body[1] <= self.high < math.inf and not self.volume < 0


class NoCandles(Exception):
    """The candles cannot be had, for the reason given."""


class Candles(ABC):
    """A venue's past candles. The caller must `close` it."""

    # Each length of candle, finest first, with how far back it is used, both in seconds. Chosen: minutes
    # settle the level now, and five minutes show the week's pattern in a fifth of the requests.
    lengths: Sequence[tuple[int, float]] = ((60, 4 * HOUR), (300, math.inf))
    page: ClassVar[int]  # The most candles to ask for at once.
    short_pages: ClassVar[bool] = False  # Whether an answer may stop early, so that the rest is asked for.

    @abstractmethod
    async def rows(self, symbol: str, seconds: int, start: int, end: int) -> Iterable[Sequence[Any]]:
        """Returns those that start in [start, end), each as start, open, high, low, close and volume.

        Times are in seconds. Rows outside the range do no harm. Raises NoCandles.
        """

    @abstractmethod
    async def close(self) -> None: ...

    def wanted(self, candle: Candle) -> bool:
        """Whether the live stream would have passed on this candle's trades."""
        return True

    async def pages(self, symbol: str, span: int, now: float) -> AsyncIterator[list[Candle]]:
        """Yields the candles that closed in the `span` seconds before `now`, the newest page first.

        Each page is in time order, and none overlap. Raises NoCandles.
        """
        end = heard = int(now) // self.lengths[0][0] * self.lengths[0][0]
        coarser = [seconds for seconds, _ in self.lengths[1:]] + [self.lengths[-1][0]]
        for (seconds, reach), boundary in zip(self.lengths, coarser, strict=True):
            oldest = math.ceil((now - min(reach, span)) / boundary) * boundary
            while end > oldest and heard - end < _LONGEST_CLOSURE_SECONDS:
                start = max(oldest, end - self.page * seconds)
                if page := await self._page(symbol, seconds, start, end):
                    heard = start
                    yield [candle for candle in page if self.wanted(candle)]
                end = start

    async def _page(self, symbol: str, seconds: int, start: int, end: int) -> list[Candle]:
        found: dict[int, Candle] = {}
        while start < end:
            try:
                rows = await self.rows(symbol, seconds, start, end)
                candles = [Candle(int(row[0]), seconds, *map(_number, row[1:6])) for row in rows]
            except MALFORMED as error:
                raise NoCandles(f"the answer does not hold candles ({error!r:.100})") from None
            if any(candle.start % seconds for candle in candles):
                raise NoCandles(f"the answer's candles do not last {seconds} s")
            inside = {candle.start: candle for candle in candles if start <= candle.start < end}
            found |= inside
            start = max(inside) + seconds if inside and self.short_pages else end
        return sorted(found.values())


def _number(written: Any) -> float:
    return math.nan if written is None else float(written)


class RestCandles(Candles):
    """Candles from a REST address, asked for no faster than the venue allows, over all symbols."""

    url: ClassVar[str]
    spacing: ClassVar[float]  # The least seconds between requests. Chosen: well within the venue's limit.

    def __init__(self, url: str, stream: str, environ: Mapping[str, str]) -> None:
        self.feed = urlsplit(stream).path.rstrip("/").rpartition("/")[2]  # Such as `linear` or `sip`.
        self.headers: dict[str, str] = {}
        self._url, self._host = url, network.host_of(url)
        self._client: httpx.AsyncClient | None = None
        self._turn = asyncio.Lock()
        self._next_at = 0.0  # The earliest time of the next request, in monotonic seconds.
        self._unanswered = 0  # Requests in a row.
        self._fault, self._fault_until = "", 0.0  # Why no symbol is asked for, and until when.

    async def close(self) -> None:
        if self._client:
            await self._client.aclose()
        self._client = None

    async def get(self, path: str, **query: str | int) -> Any:
        """Returns the decoded answer. Raises NoCandles."""
        for attempt in range(1, _ATTEMPTS + 1):
            response = await self._request(path, query)
            status = response.status_code
            if status == HTTPStatus.OK:
                return msgspec.json.decode(response.content)
            reason = f"{self._host} answered HTTP {status}: "
            asked = response.headers.get("retry-after", "")
            pause = float(asked) if asked.isdecimal() else float(attempt)
            busy = status == HTTPStatus.TOO_MANY_REQUESTS or response.is_server_error
            if not busy or attempt == _ATTEMPTS or pause > _LONGEST_PAUSE_SECONDS:
                break
            self._next_at = max(self._next_at, time.monotonic() + pause)
        if status in network.TURNED_AWAY:
            raise self._rest(reason + network.TURNED_AWAY[status], pause)
        raise NoCandles(reason + response.text[:120])

    async def _request(self, path: str, query: Mapping[str, str | int]) -> httpx.Response:
        async with self._turn:
            while (wait := self._next_at - time.monotonic()) > 0:
                await asyncio.sleep(wait)
            if time.monotonic() < self._fault_until:
                raise NoCandles(self._fault)
            client = self._client = self._client or self._new_client()
            self._next_at = time.monotonic() + self.spacing
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                response = await client.get(self._url + path, params=query)
        except (httpx.HTTPError, TimeoutError) as error:
            reason = f"no answer from {self._host}: {str(error) or type(error).__name__}"
            self._unanswered += 1
            raise (
                self._rest(reason) if self._unanswered >= _MOST_UNANSWERED else NoCandles(reason)
            ) from None
        self._unanswered = 0
        return response

    def _new_client(self) -> httpx.AsyncClient:
        try:
            return httpx.AsyncClient(
                headers=self.headers, verify=network.trusted_certificates(), timeout=None
            )
        except ImportError:
            raise NoCandles(network.needs_socks("httpx[socks]")) from None
        except (ValueError, httpx.InvalidURL):
            raise NoCandles(network.BAD_PROXY) from None

    def _rest(self, reason: str, seconds: float = 0.0) -> NoCandles:
        """Fails every symbol's requests for a while, so that none waits in vain or prolongs a ban."""
        self._fault, self._fault_until = reason, time.monotonic() + max(seconds, _REST_SECONDS)
        return NoCandles(reason)


def rfc_3339(seconds: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


def from_milliseconds(rows: Iterable[Sequence[Any]]) -> list[Sequence[Any]]:
    """Converts rows that are in the usual order, but whose starts are in milliseconds."""
    return [(int(row[0]) // 1000, *row[1:6]) for row in rows]
