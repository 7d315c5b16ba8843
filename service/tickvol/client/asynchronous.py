"""The client proper. The blocking one only runs it on a thread."""

import math
import weakref
from collections.abc import Iterable, Mapping
from datetime import datetime
from numbers import Real
from typing import Any, Self
from urllib.parse import quote

import msgspec

from tickvol.client.channel import Channel
from tickvol.client.endpoint import DEFAULT_URL, Endpoint, Trust
from tickvol.client.publisher import AsyncPublisher
from tickvol.client.risks import AsyncRiskSubscription
from tickvol.client.subscription import AsyncSubscription, Mode, symbol_list
from tickvol.client.types import Cursor, Refused
from tickvol.errors import TickvolError
from tickvol.messages import Covariance, Estimate, Event, Forecast, InstrumentReport, Risk, Series

Time = datetime | str | int | float


class AsyncClient:
    """A tickvol service at a ws, wss, http or https address.

    `tls` is a file of certificates to trust, or an SSLContext; by default the system's are trusted.
    `timeout` is how many seconds a request, or the feed's next heartbeat, may take.
    """

    def __init__(
        self, url: str = DEFAULT_URL, *, token: str | None = None, tls: Trust = None, timeout: float = 10.0
    ) -> None:
        self._endpoint = Endpoint(url, token, tls, timeout)
        self._channels: weakref.WeakSet[Channel] = weakref.WeakSet()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Close every subscription and publisher too, without waiting for acknowledgements."""
        for channel in list(self._channels):
            await channel.close()
        await self._endpoint.close()

    def subscribe(
        self,
        symbols: str | Iterable[str] = "*",
        *,
        mode: Mode = "latest",
        after: Mapping[str, Cursor] | None = None,
        patience: float = math.inf,
    ) -> AsyncSubscription:
        """Follow symbols or globs, resuming after any outage shorter than `patience` seconds."""
        subscription = AsyncSubscription(self._endpoint, symbol_list(symbols), mode, after or {}, patience)
        self._channels.add(subscription)
        return subscription

    def publisher(self, *, patience: float = 60.0) -> AsyncPublisher:
        """Send ticks, resending them safely after any outage shorter than `patience` seconds."""
        publisher = AsyncPublisher(self._endpoint, patience)
        self._channels.add(publisher)
        return publisher

    async def estimate(self, symbol: str) -> Estimate | None:
        """The current estimate, or None if the symbol has ticks but no estimate yet."""
        return _estimate(await self._endpoint.request("GET", _path("vol", symbol)))

    async def estimates(self, symbols: str | Iterable[str] | None = None) -> list[Estimate]:
        """The current estimates of those symbols, or of all, that have one."""
        query = {"symbols": None if symbols is None else ",".join(symbol_list(symbols))}
        answer = await self._endpoint.request("GET", "/v1/vol", query)
        return [estimate for fields in answer["estimates"] if (estimate := _estimate(fields))]

    async def forecast(
        self, symbol: str, horizon: str, *, start: Time | None = None, levels: Iterable[float] = ()
    ) -> Forecast | None:
        """The log-return over a horizon such as `5m`, `1w` or `1td`, or None if there is no estimate yet.

        It runs from `start`, by default now on a live feed. `levels` adds to those of the risk figures.
        """
        query = {"horizon": horizon, "start": _time(start), "levels": ",".join(map(str, levels)) or None}
        answer = await self._endpoint.request("GET", _path("forecast", symbol), query)
        return None if answer["ts_ns"] is None else msgspec.convert(answer, Forecast)

    async def history(
        self,
        symbol: str,
        *,
        after: int | None = None,
        limit: int | None = None,
        last: int | None = None,
        start: Time | None = None,
        end: Time | None = None,
    ) -> list[Estimate | Event]:
        """One page of estimates and events, oldest first: those numbered above `after`, or the `last` few.

        `start` and `end` keep those stamped between them. With no `limit` or `last`, all such pages are read.
        """
        query = {"after": after, "limit": limit, "last": last, "from": _time(start), "to": _time(end)}
        answer = await self._endpoint.request("GET", _path("history", symbol), query)
        messages, epoch = answer["messages"], answer.get("epoch")
        while limit is None and (after := answer.get("next_after")):
            answer = await self._endpoint.request("GET", _path("history", symbol), query | {"after": after})
            if answer["epoch"] != epoch:
                raise TickvolError(f"{symbol!r} got a new epoch while its history was being read")
            messages += answer["messages"]
        known = [fields for fields in messages if fields["type"] in ("estimate", "event")]
        return msgspec.convert(known, list[Estimate | Event])

    async def series(
        self,
        symbol: str,
        *,
        start: Time | None = None,
        end: Time | None = None,
        every: str = "1m",
        limit: int = 1_000_000,
    ) -> Series:
        """A row at each multiple of `every`, from `start` to `end`. `notes` says what was cut or coarsened.

        A time is a datetime with a time zone, RFC 3339 text or an epoch.
        """
        return msgspec.convert(await self._series(_path("series", symbol), start, end, every, limit), Series)

    async def _series(self, path: str, start: Time | None, end: Time | None, every: str, limit: int) -> Any:
        """Reads pages of a series up to `limit` rows, and joins them."""
        query = {"from": _time(start), "to": _time(end), "every": every, "limit": limit}
        whole = await self._endpoint.request("GET", path, query)
        while whole["next_from_ns"] and len(whole["rows"]) < limit:
            query |= {"from": whole["next_from_ns"], "limit": limit - len(whole["rows"])}
            page = await self._endpoint.request("GET", path, query)
            whole["rows"] += page.pop("rows")
            whole["notes"] = list(
                dict.fromkeys(whole["notes"][:-1] + page.pop("notes"))
            )  # The limit's is last.
            whole |= {name: value for name, value in page.items() if value or name == "next_from_ns"}
        return whole

    async def instruments(self) -> list[InstrumentReport]:
        answer = await self._endpoint.request("GET", "/v1/instruments")
        return msgspec.convert(answer["instruments"], list[InstrumentReport])

    async def instrument(self, symbol: str) -> InstrumentReport:
        """One instrument's counts, settings, learnt parameters and scorecard."""
        answer = await self._endpoint.request("GET", _path("instruments", symbol))
        return msgspec.convert(answer, InstrumentReport)

    async def configure(self, symbol: str, **settings: Any) -> None:
        """Change an instrument's settings, such as `clock="time:5s"`."""
        await self._endpoint.request("PUT", _path("instruments", symbol), body=settings)

    async def forget(self, symbol: str) -> None:
        """Delete an instrument, with its history and all that was learnt of it."""
        if "*" in symbol:  # The service would take it for a glob.
            raise Refused(f"unknown symbol {symbol!r}: to delete by glob, use forget_matching", 404)
        await self._endpoint.request("DELETE", _path("instruments", symbol))

    async def forget_matching(self, glob: str) -> int:
        """Delete every instrument that matches a glob such as `junk*`, and return how many there were."""
        if "*" not in glob:
            raise TickvolError(f"{glob!r} is not a glob, since it has no '*': use forget")
        return int((await self._endpoint.request("DELETE", _path("instruments", glob)))["deleted"])

    def subscribe_risk(
        self,
        portfolios: str | Iterable[str] = "*",
        *,
        mode: Mode = "latest",
        after: Mapping[str, Cursor] | None = None,
        patience: float = math.inf,
    ) -> AsyncSubscription:
        """Follow portfolios or globs, as `subscribe` does symbols. A notice's `symbol` is the portfolio."""
        names = symbol_list(portfolios)
        subscription = AsyncRiskSubscription(self._endpoint, names, mode, after or {}, patience)
        self._channels.add(subscription)
        return subscription

    async def set_portfolio(self, name: str, positions: Mapping[str, float], **settings: Any) -> Risk:
        """Make a portfolio or replace its positions, with settings such as `horizon="1h"` or `limit=5e4`."""
        body = _positions(positions) | settings
        return msgspec.convert(
            await self._endpoint.request("PUT", _path("portfolios", name), body=body), Risk
        )

    async def delete_portfolio(self, name: str) -> None:
        await self._endpoint.request("DELETE", _path("portfolios", name))

    async def portfolios(self) -> dict[str, dict[str, float]]:
        """Each portfolio's positions, by name."""
        answer = await self._endpoint.request("GET", "/v1/portfolios")
        return {each["name"]: each["positions"] for each in answer["portfolios"]}

    async def risk(self, name: str, horizon: str | None = None, *, levels: Iterable[float] = ()) -> Risk:
        """A portfolio's risk, by default over its own horizon. `levels` adds to 0.95 and 0.99."""
        answer = await self._endpoint.request("GET", _path("portfolios", name), _asking(horizon, levels))
        return msgspec.convert(answer, Risk)

    async def what_if(
        self,
        name: str,
        positions: Mapping[str, float],
        horizon: str | None = None,
        *,
        levels: Iterable[float] = (),
    ) -> Risk:
        """The risk of holding these positions in a portfolio's members, in place of its own."""
        path, query = f"{_path('portfolios', name)}/what-if", _asking(horizon, levels)
        return msgspec.convert(await self._endpoint.request("POST", path, query, _positions(positions)), Risk)

    async def covariance(self, name: str, horizon: str | None = None) -> Covariance:
        path = f"{_path('portfolios', name)}/covariance"
        return msgspec.convert(await self._endpoint.request("GET", path, {"horizon": horizon}), Covariance)

    async def risk_history(
        self, name: str, *, after: int | None = None, limit: int | None = None, last: int | None = None
    ) -> list[Risk]:
        """One page of a portfolio's messages, oldest first: those above `after`, or the `last` few."""
        query = {"after": after, "limit": limit, "last": last}
        answer = await self._endpoint.request("GET", f"{_path('portfolios', name)}/history", query)
        return msgspec.convert(answer["messages"], list[Risk])

    async def risk_series(
        self,
        name: str,
        *,
        start: Time | None = None,
        end: Time | None = None,
        every: str = "1m",
        limit: int = 1_000_000,
    ) -> list[dict[str, Any]]:
        """The figures of a portfolio's messages at each multiple of `every`, with times as for `series`."""
        answer = await self._series(f"{_path('portfolios', name)}/series", start, end, every, limit)
        return list(answer["rows"])

    async def set_source(self, venue: str, symbols: Iterable[str]) -> list[str]:
        """Replace the symbols that a running source follows, and return them as the venue spells them.

        `venue` is such as `binance` or `ccxt:bitstamp`. The change lasts across restarts.
        """
        body = {"symbols": [symbols] if isinstance(symbols, str) else list(symbols)}
        return list((await self._endpoint.request("PUT", _path("sources", venue), body=body))["symbols"])

    async def _lag_seconds(self) -> float:
        """The age of the oldest tick that is stored but not yet filtered."""
        return float((await self._endpoint.request("GET", "/readyz")).get("lag_seconds") or 0)


def _path(route: str, symbol: str) -> str:
    return f"/v1/{route}/{quote(symbol, safe='').replace('.', '%2E')}"  # A bare `..` would be a step up.


def _time(time: Time | None) -> str | None:
    if not isinstance(time, datetime):
        return None if time is None else str(time)
    if time.utcoffset() is None:
        raise TickvolError(f"the time {time} has no time zone: give it one, such as tzinfo=UTC")
    return time.isoformat()


def _positions(positions: Mapping[str, float]) -> dict[str, Any]:
    """Takes NumPy's numbers too, and leaves anything else for the service to refuse by name."""
    values = {name: float(value) if isinstance(value, Real) else value for name, value in positions.items()}
    for symbol, value in values.items():
        if isinstance(value, float) and not math.isfinite(value):
            raise TickvolError(f"the position in {symbol!r} must be a market value, not {value}")
    return {"positions": values}


def _asking(horizon: str | None, levels: Iterable[float]) -> dict[str, str | None]:
    return {"horizon": horizon, "levels": ",".join(map(str, levels)) or None}


def _estimate(fields: dict[str, Any]) -> Estimate | None:
    return msgspec.convert(fields, Estimate) if fields.get("price") is not None else None
