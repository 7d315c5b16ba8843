"""The routes for health checks and metrics."""

from fastapi import APIRouter, Response

from tickvol.api import metrics, schemas
from tickvol.api.context import Context
from tickvol.api.replies import Refusal, answer


class _Exposition(Response):
    media_type = "text/plain; version=0.0.4"


def health_routes(context: Context) -> APIRouter:
    router = APIRouter(tags=["operations"])

    async def liveness() -> Response:
        """The process is running."""
        return answer({"status": "ok"})

    async def readiness() -> Response:
        """A tick sent now would come out, as far as this role goes; otherwise 503, with the cause."""
        status, reason = await context.readiness.check()
        if reason or status is None:
            raise Refusal(503, reason or "the store is not answering")
        return answer({"status": "ready", "lag_seconds": status.lag_seconds})

    responses = schemas.answers(schemas.Health)
    for path, endpoint in (("/healthz", liveness), ("/readyz", readiness)):
        router.add_api_route(path, endpoint, responses=responses, openapi_extra={"security": []})
        router.add_api_route(path, endpoint, methods=["HEAD"], include_in_schema=False)
    return router


def metric_routes(context: Context) -> APIRouter:
    router = APIRouter(tags=["operations"])

    @router.get("/metrics", response_class=_Exposition)
    async def prometheus_metrics() -> Response:
        """In Prometheus' text format."""
        text = await metrics.render(
            context.hub,
            context.settings.metric_symbols,
            context.readiness,
            portfolios=context.portfolios,
            ingest_connections=len(context.ingest.sessions),
        )
        return _Exposition(text)

    return router
