"""The routes that list, describe, configure and delete instruments."""

from typing import Any

import msgspec
from fastapi import APIRouter, Request, Response

from tickvol.api import schemas
from tickvol.api.bodies import read_body
from tickvol.api.context import Context
from tickvol.api.replies import Refusal, answer
from tickvol.api.rest.readings import Readings, unknown
from tickvol.api.schemas import answers
from tickvol.core.batch import symbol_fault
from tickvol.errors import TickvolError
from tickvol.store import StoreError

MAX_SETTINGS_BYTES = 2**18  # Chosen: far more than any instrument's settings take.


async def _changes(request: Request) -> dict[str, Any]:
    if (body := await read_body(request, MAX_SETTINGS_BYTES)) is None:
        raise Refusal(413, f"the settings are past the limit of {MAX_SETTINGS_BYTES} bytes")
    try:
        return msgspec.json.decode(body, type=dict[str, Any])
    except (ValueError, RecursionError) as error:
        raise Refusal(422, f"the settings must be a JSON object: {error}") from None


def routes(context: Context) -> APIRouter:
    store, readings = context.store, Readings(context)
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
        context.monitor.settings_changed(symbol)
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
