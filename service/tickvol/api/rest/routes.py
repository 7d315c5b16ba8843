"""The REST routes under /v1."""

import asyncio
from typing import Annotated, Any

import msgspec
from fastapi import APIRouter, Query, Request, Response

from tickvol.api.activity import Roster
from tickvol.api.ingest.frames import read_frames
from tickvol.api.ingest.parsing import MAX_SEQ, BadFrame, too_long
from tickvol.api.ingest.sessions import acknowledgements, checked_producer, complaint
from tickvol.api.pacing import pause
from tickvol.api.replies import Refusal, answer
from tickvol.api.rest import schemas
from tickvol.api.rest.readings import Readings, unknown
from tickvol.api.rest.schemas import answers
from tickvol.core.batch import symbol_fault
from tickvol.core.instruments import parse_horizon
from tickvol.errors import TickvolError
from tickvol.messages import Estimate, Forecast
from tickvol.settings import Settings
from tickvol.store import Store, StoreError

MAX_HISTORY_PAGE = 10_000
MAX_SETTINGS_BYTES = 2**18
_USUAL_HISTORY_PAGE = 1_000


async def _body(request: Request, max_bytes: int) -> bytes | None:
    """None if it is too long, which is found before much more than the limit has been read."""
    if int(request.headers.get("content-length", 0)) > max_bytes:
        return None
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > max_bytes:
            return None
    return bytes(body)


def tick_routes(store: Store, settings: Settings) -> APIRouter:
    router = APIRouter(prefix="/v1", tags=["ticks"])

    def unreadable(error: BadFrame) -> Response:
        return answer(complaint(store, error) | {"detail": str(error)}, 413 if error.too_large else 400)

    @router.post("/ticks", responses=answers(schemas.Ack), openapi_extra=schemas.TICKS_BODY)
    async def send_ticks(request: Request, producer: str | None = None) -> Response:
        """Answers once the ticks are stored. With a `producer` and a `seq`, resending is safe."""
        name, max_bytes = checked_producer(producer), settings.max_frame_bytes
        if (body := await _body(request, max_bytes)) is None:
            return unreadable(too_long(max_bytes))
        steps = read_frames([body], max_bytes, settings.max_frame_ticks)
        while (parcel := next(steps)) is None:
            await pause()
        if isinstance(parcel, BadFrame):
            return unreadable(parcel)
        storing = await (await store.producer(name)).submit(parcel.batch, parcel.envelopes[0].seq)
        (ack,) = acknowledgements(store, parcel, await storing, always=True)
        return answer(ack)

    return router


def estimate_routes(store: Store, readings: Readings, compiled: asyncio.Event) -> APIRouter:
    router = APIRouter(prefix="/v1", tags=["estimates"])

    @router.get("/vol", responses=answers(schemas.Estimates))
    async def current_estimates(symbols: str | None = None) -> Response:
        """`symbols` holds comma-separated symbols and globs; by default, all. Unknown ones are left out."""
        names = None if symbols is None else [name for name in symbols.split(",") if name]
        return answer({"estimates": await readings.estimates(names)})

    @router.get("/vol/{symbol:path}", responses=answers(Estimate))
    async def current_estimate(symbol: str) -> Response:
        """With `age_seconds`: the time since the symbol's ticks were last processed."""
        return Response(await readings.estimate(symbol), media_type="application/json")

    @router.get("/forecast/{symbol:path}", responses=answers(Forecast))
    async def forecast(symbol: str, horizon: str | None = None) -> Response:
        """`horizon` is a span such as `5m`, up to `1d`; by default, the next step."""
        try:
            horizon_ns = None if horizon is None else parse_horizon(horizon)
        except ValueError as error:
            raise Refusal(422, f"horizon: {error}") from None
        if not compiled.is_set():
            raise Refusal(503, "the kernels are still compiling")
        return answer(await readings.forecast(symbol, horizon_ns))

    @router.get("/history/{symbol:path}", responses=answers(schemas.History))
    async def history(
        symbol: str,
        after: Annotated[int, Query(ge=0, le=MAX_SEQ)] = 0,
        limit: Annotated[int | None, Query(ge=0)] = None,
        last: Annotated[int | None, Query(ge=0)] = None,
    ) -> Response:
        """Estimates and events after a `seq`, oldest first, at most 10,000. `last` keeps only the newest."""
        limit = min((each for each in (limit, last) if each is not None), default=_USUAL_HISTORY_PAGE)
        limit = min(limit, MAX_HISTORY_PAGE)
        if last is not None:
            after = max(after, (await store.history(symbol, after, 0)).last_seq - limit)
        page = await store.history(symbol, after, limit)
        if page.epoch is None:
            raise unknown(symbol)
        messages: list[Any] = [msgspec.Raw(message.text) for message in page.messages]
        return answer(schemas.History(page.epoch, page.first_seq, page.last_seq, messages))

    return router


async def _changes(request: Request) -> dict[str, Any]:
    if (body := await _body(request, MAX_SETTINGS_BYTES)) is None:
        raise Refusal(413, f"the settings are past the limit of {MAX_SETTINGS_BYTES} bytes")
    try:
        return msgspec.json.decode(body, type=dict[str, Any])
    except (ValueError, RecursionError) as error:
        raise Refusal(422, f"the settings must be a JSON object: {error}") from None


def instrument_routes(store: Store, readings: Readings, roster: Roster) -> APIRouter:
    router = APIRouter(prefix="/v1", tags=["instruments"])
    one = "/instruments/{symbol:path}"

    @router.get("/instruments", responses=answers(schemas.Instruments))
    async def instruments() -> Response:
        """Every instrument's status and counts."""
        return answer({"instruments": await readings.instruments()})

    @router.get(one, responses=answers(schemas.Instrument))
    async def instrument(symbol: str) -> Response:
        """Its settings, learnt parameters and scorecard."""
        return answer(await readings.described(await readings.report(symbol)))

    @router.put(one, responses=answers(schemas.Instrument), openapi_extra=schemas.SETTINGS_BODY)
    async def change_settings(symbol: str, request: Request) -> Response:
        """Changes the keys given, and creates the instrument if it is new. Answers once they apply."""
        if fault := symbol_fault(symbol):
            raise Refusal(422, fault)
        try:
            report = await store.commands.configure(symbol, await _changes(request))
        except StoreError:
            raise
        except TickvolError as error:
            raise Refusal(422, str(error)) from None
        roster.settings_changed(symbol)
        return answer(await readings.described(report))

    @router.delete(one, status_code=204, responses=answers(None) | answers(schemas.Deleted))
    async def forget(symbol: str) -> Response:
        """Drops its state and history. A later tick starts it afresh, in a new epoch.

        With `*` in the symbol, it deletes every instrument that matches, and answers how many.
        """
        if "*" in symbol:
            if fault := symbol_fault(symbol.replace("*", "x")):
                raise Refusal(422, fault)
            symbols = await readings.symbols([symbol])
            return answer(schemas.Deleted(await store.commands.forget_many(symbols) if symbols else 0))
        if not await store.commands.forget(symbol):
            raise unknown(symbol)
        return Response(status_code=204)

    return router
