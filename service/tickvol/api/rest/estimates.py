"""The routes for current estimates and forecasts."""

from fastapi import APIRouter, Response

from tickvol.api import schemas
from tickvol.api.context import Context
from tickvol.api.replies import Refusal, answer
from tickvol.api.rest.readings import Readings
from tickvol.api.schemas import answers
from tickvol.core.instruments import parse_horizon
from tickvol.messages import Estimate, Forecast


def routes(context: Context) -> APIRouter:
    readings = Readings(context)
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
        if not context.compiled.is_set():
            raise Refusal(503, "the kernels are still compiling")
        return answer(await readings.forecast(symbol, horizon_ns))

    return router
