"""The routes that define portfolios, and give their risk, covariance and past."""

import asyncio
import time
from contextlib import suppress
from typing import Annotated, Any

import msgspec
from fastapi import APIRouter, Depends, Query, Request, Response

from tickvol.api import schemas
from tickvol.api.bodies import read_body
from tickvol.api.context import Context
from tickvol.api.ingest.parsing import MAX_SEQ
from tickvol.api.pacing import large_read, pause
from tickvol.api.portfolios import Portfolio, PortfolioReadings, unknown_portfolio
from tickvol.api.replies import Refusal, answer
from tickvol.api.rest.series import SeriesRequest, series_request
from tickvol.api.schemas import answers
from tickvol.core.portfolios import (
    LARGEST_VALUE,
    PortfolioSettings,
    check_name,
    parse_horizon,
    parse_levels,
)
from tickvol.core.spans import Horizon
from tickvol.errors import StateError, TickvolError
from tickvol.messages import Covariance, Risk, Series
from tickvol.store import StoreError
from tickvol.store.portfolios.formats import Definition

# All chosen.
_MAX_BODY_BYTES = 2**20
_HISTORY_POSITIONS = 100_000  # The most in one answer, over all its messages.
_USUAL_HISTORY_PAGE = 1_000
_APPLY_SECONDS, _APPLY_POLL_SECONDS = 2.0, 0.02  # A PUT waits this long for the owner to take it up.
_NAMED = 5  # Of the symbols in a refusal.

# In the order in which worker/portfolios/ledger.py stores them.
_SERIES = (
    "variance",
    "value_at_risk_95",
    "value_at_risk_99",
    "expected_shortfall_95",
    "expected_shortfall_99",
)
_encode = msgspec.json.Encoder().encode


class _WhatIf(msgspec.Struct, forbid_unknown_fields=True):
    positions: dict[str, Annotated[float, msgspec.Meta(ge=-LARGEST_VALUE, le=LARGEST_VALUE)]]


_what_if = msgspec.json.Decoder(_WhatIf).decode


class _Checking:
    """Turns a user's mistake into a refusal, and lets the store's faults through."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, TickvolError) and not isinstance(error, StoreError | StateError):
            raise Refusal(422, str(error)) from None


async def _body(request: Request) -> bytes:
    if (body := await read_body(request, _MAX_BODY_BYTES)) is None:
        raise Refusal(413, f"the body is past the limit of {_MAX_BODY_BYTES} bytes")
    return body


def _json(body: bytes) -> Any:
    try:
        return msgspec.json.decode(body)
    except (ValueError, RecursionError) as error:
        raise TickvolError(f"the body is not JSON: {error}") from None


def _horizon(text: str | None) -> Horizon | None:
    return None if text is None else parse_horizon(text)


def _trial_positions(body: bytes, portfolio: Portfolio) -> dict[str, float]:
    """Reads a what-if. Members' names were checked when they joined, so the usual body needs little more."""
    members = portfolio.settings.positions
    with suppress(ValueError, RecursionError):
        positions = _what_if(body).positions
        if positions and positions.keys() <= members.keys():
            return positions
    positions = PortfolioSettings.checked(table := _json(body)).positions
    if extra := table.keys() - {"positions"}:
        raise TickvolError(f"a what-if takes only positions in its body, not {min(extra)}")
    if strangers := sorted(positions.keys() - members.keys()):
        raise TickvolError(
            f"{', '.join(map(repr, strangers[:_NAMED]))}{', ...' * (len(strangers) > _NAMED)}: not in the "
            "portfolio, so no correlation has been learnt. Add a position of 0 to make a symbol a member"
        )
    return positions


async def _wait_until_applied(readings: PortfolioReadings, portfolio: Portfolio) -> None:
    deadline = time.monotonic() + _APPLY_SECONDS
    while time.monotonic() < deadline:
        if (
            stamp := await readings.store.stamp(portfolio.keys)
        ) and stamp.changed >= portfolio.version.changed:
            return
        await asyncio.sleep(_APPLY_POLL_SECONDS)


async def _covariance(readings: PortfolioReadings, portfolio: Portfolio, horizon: Horizon) -> Covariance:
    """Encodes the matrices a row at a time, since they can take ten megabytes."""
    _, view = await readings.figures(portfolio, horizon)
    symbols = list(portfolio.settings.positions)
    risk = view.risk(
        dict.fromkeys(symbols, 0.0), horizon, (), await readings.overruled(view, portfolio.settings)
    )
    matrices: list[list[Any]] = [[], []]
    async with large_read():
        for rows, matrix in zip(matrices, view.covariance(horizon, symbols), strict=True):
            for row in matrix:
                rows.append(msgspec.Raw(_encode(row.tolist())))
                await pause()
    covariance, correlation = matrices
    name = portfolio.keys.name
    return Covariance(
        name, risk.ts_ns, risk.status, risk.horizon, symbols, covariance, correlation, risk.not_live
    )


def routes(context: Context) -> APIRouter:
    readings, store = context.portfolios, context.store.portfolios
    router = APIRouter(prefix="/v1/portfolios", tags=["portfolios"])

    async def find(name: str, *, lately: bool = False) -> Portfolio:
        if not context.compiled.is_set():
            raise Refusal(503, "the kernels are still compiling")
        return (lately and readings.found_lately(name)) or await readings.find(name)

    @router.post("/{name}/what-if", responses=answers(Risk), openapi_extra=schemas.PORTFOLIO_BODY)
    async def what_if(
        name: str, request: Request, horizon: str | None = None, levels: str | None = None
    ) -> Response:
        """The risk of the positions in the body, in place of the portfolio's own. It stores nothing."""
        portfolio, body = await find(name, lately=True), await _body(request)
        with _Checking():
            asked = _horizon(horizon), parse_levels(levels), _trial_positions(body, portfolio)
        return answer(await readings.risk(portfolio, *asked))

    @router.get("", responses=answers(schemas.Portfolios))
    async def portfolios() -> Response:
        """Every portfolio's settings and status."""
        summaries = []
        await context.monitor.refresh()
        for name, version in (await readings.versions()).items():
            if portfolio := await readings.at_version(name, version):
                stamp = await store.stamp(portfolio.keys)
                status = readings.silence(portfolio) or (stamp.status if stamp else "warming")
                summaries.append(
                    {"name": name, "status": status} | msgspec.structs.asdict(portfolio.settings)
                )
        return answer({"portfolios": summaries})

    @router.get("/{name}", responses=answers(Risk))
    async def portfolio_risk(name: str, horizon: str | None = None, levels: str | None = None) -> Response:
        """`horizon` is by default the portfolio's own. `levels`, such as `0.975,0.999`, adds to the keys."""
        with _Checking():
            asked = _horizon(horizon), parse_levels(levels)
        return answer(await readings.risk(await find(name), *asked))

    @router.get("/{name}/covariance", responses=answers(Covariance))
    async def covariance(name: str, horizon: str | None = None) -> Response:
        """Of the members' log-returns. A member with no forecast yet has nulls."""
        with _Checking():
            asked = _horizon(horizon)
        portfolio = await find(name)
        return answer(await _covariance(readings, portfolio, asked or portfolio.horizon))

    @router.get("/{name}/history", responses=answers(schemas.RiskHistory))
    async def risk_history(
        name: str,
        after: Annotated[int, Query(ge=0, le=MAX_SEQ)] = 0,
        limit: Annotated[int | None, Query(ge=0)] = None,
        last: Annotated[int | None, Query(ge=0)] = None,
    ) -> Response:
        """`risk` messages after a `seq`, oldest first, a page at a time. `last` keeps only the newest."""
        portfolio = await readings.find(name)
        if (stamp := await store.stamp(portfolio.keys)) is None:
            return answer(schemas.RiskHistory(None, 0, 0, []))
        limit = min((each for each in (limit, last) if each is not None), default=_USUAL_HISTORY_PAGE)
        limit = min(limit, 10 * _USUAL_HISTORY_PAGE, _HISTORY_POSITIONS // len(portfolio.settings.positions))
        first = max(after + 1, stamp.first_seq, 0 if last is None else stamp.seq + 1 - limit)
        async with large_read():
            found = await store.messages(portfolio.keys, stamp.epoch, range(first, stamp.seq + 1)[:limit])
        messages: list[Any] = list(map(msgspec.Raw, found.values()))
        return answer(schemas.RiskHistory(stamp.epoch, min(stamp.first_seq, stamp.seq), stamp.seq, messages))

    @router.get("/{name}/series", responses=answers(Series))
    async def risk_series(name: str, request: Annotated[SeriesRequest, Depends(series_request)]) -> Response:
        """The figures of its messages at each multiple of `every`, as for an instrument's series."""
        return await request.answer(store.series((await readings.find(name)).keys), _SERIES, ())

    @router.put("/{name:path}", responses=answers(Risk), openapi_extra=schemas.PORTFOLIO_BODY)
    async def define_portfolio(name: str, request: Request) -> Response:
        """Makes a portfolio, or replaces the keys given. What was learnt of members that stay is kept."""
        with _Checking():
            old, table = await store.definition(check_name(name)), _json(await _body(request))
            if old and isinstance(table, dict):
                table = msgspec.structs.asdict(old[1].settings) | table
            await store.define(
                name, Definition(PortfolioSettings.checked(table), old[1].in_file if old else None)
            )
        portfolio = await readings.find(name)
        await _wait_until_applied(readings, portfolio)
        return answer(await readings.risk(portfolio))

    @router.delete("/{name}", status_code=204, responses=answers(None))
    async def delete_portfolio(name: str) -> Response:
        """Drops what it has learnt, and its history. Its members stay."""
        if not await store.delete(name):
            raise unknown_portfolio(name)
        await readings.at_version(name, None)
        return Response(status_code=204)

    return router
