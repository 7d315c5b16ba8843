"""Joins the simulated market to a service, through its ingest websocket as any producer would."""

import asyncio
import contextlib
import math
import secrets
import tempfile
import time
from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import SecretStr

from tickvol.api.access import has_tokens
from tickvol.api.replies import Refusal, answer
from tickvol.app.service import run
from tickvol.cli.support.progress import say
from tickvol.client import AsyncClient, AsyncPublisher, Refused, Unreachable
from tickvol.core.batch import TickBatch
from tickvol.core.spans import SECOND
from tickvol.settings import Settings
from tickvol.sources.simulated import REMEMBERED_SECONDS, SECONDS_PER_YEAR, SimulatedMarket, earlier_bars

_LONGEST_STRIDE_NS = 300 * SECOND  # Chosen: the most simulated time in one batch.
_FRAME_SECONDS = 0.1  # Chosen: the time between batches.
_BOOK_DELAY_NS = 600 * SECOND  # Chosen: more than a current portfolio's last row is behind its ticks.
_EARLIER_DAYS = 2  # Chosen: enough days of bars for `vol_30d` and `usual_vol` to be known.
_HORIZONS = ("5m", "1h", "1d")  # Chosen: they make the term structure in the metrics.

# Long shares, hedged with the index, and three small positions. The limit is a little above the usual risk.
_BOOK = "sim:hedged"
_POSITIONS = {
    "sim:STOCK": 1_000_000,
    "sim:INDEX": -1_500_000,
    "sim:THIN": 100_000,
    "sim:OIL": 200_000,
    "sim:COIN": 100_000,
    "sim:FX": 500_000,
}
_LIMIT = 60_000


def run_demo(*, host: str | None, port: int | None, seed: int, redis: str | None) -> None:
    # From a whole minute, so that a seed also fixes which trades share a bar.
    market = SimulatedMarket(seed, (int(time.time()) // 60 * 60 - REMEMBERED_SECONDS) * SECOND)
    bars = earlier_bars(seed, market.now_ns, _EARLIER_DAYS)
    with tempfile.TemporaryDirectory(prefix="tickvol-demo-") as folder:
        settings = Settings.load(host=host, port=port, role="all", data_dir=Path(folder), fsync="no")
        token = secrets.token_urlsafe() if has_tokens(settings) else None
        # What the environment says of a real service must not lead simulated trades into its store.
        settings = settings.model_copy(
            update={
                "redis": redis and SecretStr(redis),
                "sources": (),
                "portfolios": {},
                "tls_cert": None,
                "tls_key": None,
                "admin_tokens": (*settings.admin_tokens, SecretStr(token)) if token else (),
            }
        )
        origin = f"http://{_reachable(settings.host)}"
        routers = [_truth_route(market)]
        run(
            settings,
            routers=routers,
            alongside=lambda bound: _trade(market, bars, f"{origin}:{bound}", token),
        )


def _reachable(host: str) -> str:
    """How a client on this machine writes the host that the service listens on."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"[{host}]" if ":" in host else host


def _truth_route(market: SimulatedMarket) -> APIRouter:
    router = APIRouter(tags=["demo"])

    @router.get("/v1/demo/truth/{symbol:path}")
    async def true_volatility(
        symbol: str, seconds: Annotated[int, Query(ge=1, le=REMEMBERED_SECONDS)] = 900
    ) -> Response:
        """The simulator's own volatility at each of the last `seconds`, oldest first. Only in the demo."""
        if symbol not in market.symbols:
            raise Refusal(404, f"{symbol[:70]!r} is not simulated")
        ts_ns, vol = market.truth(symbol, seconds)
        about = {"symbol": symbol, "simulated": True, "seconds_per_year": SECONDS_PER_YEAR}
        return answer(about | {"ts_ns": ts_ns, "vol": vol})

    return router


async def _trade(market: SimulatedMarket, bars: TickBatch, url: str, token: str | None) -> None:
    async with AsyncClient(url, token=token, timeout=60) as client:
        await _forget_earlier_demo(client, market.symbols)
        await client.set_portfolio(_BOOK, _POSITIONS, limit=_LIMIT)
        publisher = client.publisher(patience=math.inf)
        await publisher._send_batch(bars)
        await _catch_up(market, publisher)
        await publisher.flush()
        announcing = asyncio.create_task(_announce(client, market, publisher.receipt.accepted, url))
        try:
            while True:
                await _catch_up(market, publisher)
                await asyncio.sleep(_FRAME_SECONDS)
        finally:
            announcing.cancel()


async def _forget_earlier_demo(client: AsyncClient, symbols: list[str]) -> None:
    """In a store that outlives the demo, this history would come too late to count."""
    if _BOOK in await client.portfolios():
        await client.delete_portfolio(_BOOK)
    for report in await client.instruments():
        if report.symbol in symbols:
            await client.forget(report.symbol)


async def _catch_up(market: SimulatedMarket, publisher: AsyncPublisher) -> None:
    now_ns = time.time_ns()
    while market.now_ns < now_ns:
        await publisher._send_batch(market.advance(min(now_ns, market.now_ns + _LONGEST_STRIDE_NS)))


async def _announce(client: AsyncClient, market: SimulatedMarket, history: int, url: str) -> None:
    """Waits for the history to be worked through, so that whoever follows the link sees current estimates."""
    recent_ns = market.now_ns - _BOOK_DELAY_NS
    with contextlib.suppress(Refused, Unreachable):
        while (
            sum(each.ticks for each in await client.instruments() if each.symbol in market.symbols) < history
        ):
            await asyncio.sleep(_FRAME_SECONDS)
        while ((await client.risk(_BOOK)).ts_ns or 0) < recent_ns:
            await asyncio.sleep(_FRAME_SECONDS)
        for symbol in market.symbols:  # Only now, since the history is worked through sooner without them.
            await client.configure(symbol, horizons=_HORIZONS)
    say(
        f"The demo is live at {url}/ on a simulated market: no price in it is real. "
        f"`tickvol watch --url {url}` shows it in a terminal, and Ctrl-C stops it."
    )
