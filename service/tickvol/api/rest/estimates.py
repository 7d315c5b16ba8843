"""The routes for current estimates and forecasts."""

from fastapi import APIRouter, Response

from tickvol.api import schemas
from tickvol.api.context import Context
from tickvol.api.replies import Refusal, answer
from tickvol.api.rest.readings import Readings
from tickvol.api.rest.series import read_time
from tickvol.api.schemas import answers
from tickvol.core.spans import SECOND, Horizon
from tickvol.messages import Estimate, Forecast

_MOST_LEVELS = 16  # Chosen.
_LEVEL_RANGE = (0.5, 0.999_99)  # Chosen.
_LATEST_START_NS = 7_258_118_400 * SECOND  # Chosen: the year 2200, so that any horizon's end can be written.


def _levels(text: str | None) -> list[float]:
    try:
        levels = [float(part) for part in text.split(",")] if text else []
        if len(levels) <= _MOST_LEVELS and all(_LEVEL_RANGE[0] < each <= _LEVEL_RANGE[1] for each in levels):
            return levels
    except ValueError:
        pass
    low, high = _LEVEL_RANGE
    raise Refusal(422, f"levels: write up to {_MOST_LEVELS} numbers above {low} and up to {high}, like 0.975")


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
    async def forecast(
        symbol: str, horizon: str | None = None, start: str | None = None, levels: str | None = None
    ) -> Response:
        """`horizon` is a span up to `30d`, or `1td` to `20td` in trading days; by default, the next step.

        `start` is a time; by default, now on a live feed, or else the last estimate's. `levels`, such as
        `0.975,0.999`, adds keys to the risk figures.
        """
        from_ns, more_levels = read_time("start", start), _levels(levels)
        if from_ns is not None and from_ns > _LATEST_START_NS:
            raise Refusal(422, "start: it must be before 2200")
        try:
            reach = None if horizon is None else Horizon.parse(horizon)
        except ValueError as error:
            raise Refusal(422, f"horizon: {error}") from None
        if not context.compiled.is_set():
            raise Refusal(503, "the kernels are still compiling")
        return answer(await readings.forecast(symbol, reach, from_ns, more_levels))

    return router
