"""The ASGI application: checks access, takes the hot paths itself, and leaves the rest to FastAPI."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from functools import cache, partial
from typing import Any

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Receive, Scope, Send

from tickvol.api import metrics, page
from tickvol.api.access import Access
from tickvol.api.activity import Roster
from tickvol.api.feed.hub import Hub
from tickvol.api.feed.sessions import serve_feed
from tickvol.api.ingest.sessions import Ingest
from tickvol.api.readiness import Readiness
from tickvol.api.replies import Refusal, answer
from tickvol.api.rest import backup, schemas
from tickvol.api.rest import routes as rest
from tickvol.api.rest.readings import Readings
from tickvol.api.sockets import Socket
from tickvol.errors import StateError
from tickvol.settings import Settings
from tickvol.store import Store, StoreError

log = logging.getLogger("tickvol.api")

_VOL = "/v1/vol/"
_DESCRIPTION = """Real-time volatility from trades. Ticks stream in on the websocket `/v1/ingest`,
and estimates out on `/v1/feed`. Clients must ignore fields, message types, kinds and statuses that they do
not know."""


async def _refused(request: Request, error: Exception) -> Response:
    return _refusal(error).response()


def _refusal(error: Exception) -> Refusal:
    if isinstance(error, RequestValidationError):
        fault = error.errors()[0]
        return Refusal(422, f"{fault['loc'][-1]}: {fault['msg'].lower()}")
    if isinstance(error, ClientDisconnect):
        return Refusal(400, "the request ended early")
    return error if isinstance(error, Refusal) else Refusal(503, str(error))


async def _keep_running(job: Callable[[], Awaitable[None]]) -> None:
    while True:
        try:
            await job()
        except Exception:
            log.exception("A background task of the API failed, and will be restarted")
        await asyncio.sleep(1)


class Application:
    """With `api` false it serves only the health checks, for processes in other roles."""

    def __init__(
        self,
        settings: Settings,
        store: Store,
        *,
        compiled: asyncio.Event,
        api: bool = True,
        routers: Sequence[APIRouter] = (),
    ) -> None:
        self._settings = settings
        self._store = store
        self._compiled = compiled
        self._api = api
        self._readiness = Readiness(store, settings.role, compiled)
        self._open_sockets = 0
        self._access = Access(settings)
        self._roster = Roster(store, settings.stale_after)
        self._hub = Hub(store, self._roster)
        self._ingest = Ingest(store, settings)
        self._readings = Readings(store, self._roster, settings)
        sockets: dict[str, Callable[[Socket], Awaitable[None]]] = {
            "/v1/ingest": self._ingest.serve,
            "/v1/feed": partial(serve_feed, self._hub, settings),
        }
        self._sockets = sockets if api else {}
        self._routes = self._build_routes(routers)
        self._entry: ASGIApp = self._dispatch
        if self._access.origins:
            self._entry = CORSMiddleware(self._dispatch, self._access.origins, ["*"], ["Authorization"])

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._entry(scope, receive, send)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        jobs = (self._hub.follow, self._hub.watch_lag, self._roster.watch) if self._api else ()
        tasks = [asyncio.create_task(_keep_running(job)) for job in (*jobs, self._readiness.watch)]
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def drain(self, seconds: float) -> None:
        self._readiness.stopping = True
        await self._ingest.drain(seconds)

    async def _dispatch(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope["path"]
        try:
            self._access.check(scope)
            if not path.isprintable():  # The router's patterns would overlook a final newline.
                raise Refusal(404, "the path is not printable text")
            if scope["type"] == "websocket":
                await self._serve_socket(scope)
            elif path in self._sockets:
                raise Refusal(426, "this is a websocket: a proxy in between must pass the Upgrade header on")
            elif path.startswith(_VOL) and scope["method"] == "GET" and self._api:
                await self._serve_estimate(path[len(_VOL) :], send)
            else:
                await self._routes(scope, receive, send)
        except (Refusal, StoreError, StateError) as error:
            refusal = _refusal(error)
            if refusal.status in (401, 403):
                self._store.counters.add(f"refused:{refusal.status}")
            await refusal.response()(scope, receive, send)

    async def _serve_estimate(self, symbol: str, send: Send) -> None:
        """The router's own answer, without the router, which costs more than reading the store does."""
        body = (await self._readings.estimate(symbol)).encode()
        headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": body})

    async def _serve_socket(self, scope: Scope) -> None:
        if (serve := self._sockets.get(scope["path"])) is None:
            raise Refusal(404, "there is no websocket at this path")
        if self._readiness.stopping:
            raise Refusal(503, "the service is stopping")
        if self._open_sockets >= (limit := self._settings.max_connections):
            raise Refusal(503, f"the service is at its limit of {limit} websockets (max_connections)")
        self._open_sockets += 1
        try:
            await serve(Socket(scope))
        finally:
            self._open_sockets -= 1

    def _build_routes(self, routers: Sequence[APIRouter]) -> FastAPI:
        handled = (Refusal, StoreError, StateError, RequestValidationError, ClientDisconnect)
        app = FastAPI(
            title="tickvol",
            version=metrics.VERSION,
            description=_DESCRIPTION,
            openapi_url="/openapi.json" if self._api else None,
            docs_url=None,
            redoc_url=None,
            redirect_slashes=False,
            exception_handlers=dict.fromkeys(handled, _refused),
            generate_unique_id_function=lambda route: route.name,
        )
        app.include_router(self._operation_routes())
        if self._api:
            app.include_router(rest.tick_routes(self._store, self._settings))
            app.include_router(rest.estimate_routes(self._store, self._readings, self._compiled))
            app.include_router(rest.instrument_routes(self._store, self._readings, self._roster))
            app.include_router(backup.routes(self._settings))
            app.include_router(page.routes())
            for router in routers:
                app.include_router(router)
        generate = app.openapi
        app.openapi = cache(lambda: schemas.complete(generate()))  # type: ignore[method-assign]
        return app

    def _operation_routes(self) -> APIRouter:
        router = APIRouter(tags=["operations"])
        health: dict[str, Any] = {
            "responses": schemas.answers(schemas.Health),
            "openapi_extra": {"security": []},
        }
        for path, endpoint in (("/healthz", self.liveness), ("/readyz", self.readiness)):
            router.add_api_route(path, endpoint, **health)
            router.add_api_route(path, endpoint, methods=["HEAD"], include_in_schema=False)
        if self._api:
            router.add_api_route("/metrics", self.prometheus_metrics, response_class=_Exposition)
        return router

    async def liveness(self) -> Response:
        """The process is running."""
        return answer({"status": "ok"})

    async def readiness(self) -> Response:
        """A tick sent now would come out, as far as this role goes; otherwise 503, with the cause."""
        status, reason = await self._readiness.check()
        if reason or status is None:
            raise Refusal(503, reason or "the store is not answering")
        return answer({"status": "ready", "lag_seconds": status.lag_seconds})

    async def prometheus_metrics(self) -> Response:
        """In Prometheus' text format."""
        text = await metrics.render(
            self._hub,
            self._settings.metric_symbols,
            self._readiness,
            ingest_connections=len(self._ingest.sessions),
        )
        return _Exposition(text)


class _Exposition(Response):
    media_type = "text/plain; version=0.0.4"
