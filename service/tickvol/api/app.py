"""The ASGI application: checks access, serves the websockets itself, and leaves the rest to FastAPI."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from functools import cache, partial

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Receive, Scope, Send

from tickvol.api import ignored, metrics, reference, schemas
from tickvol.api.access import Access
from tickvol.api.context import Context
from tickvol.api.feed.sessions import serve_feed
from tickvol.api.ingest.compiled import load_parser_after
from tickvol.api.replies import Refusal
from tickvol.api.routers import API_ROLE, EVERY_ROLE
from tickvol.api.sockets import Socket, open_socket
from tickvol.errors import StateError
from tickvol.settings import Settings
from tickvol.store import Store, StoreError

log = logging.getLogger("tickvol.api")

_RESTART_SECONDS = 1.0  # Chosen: the wait before a failed background task is run again.
_DESCRIPTION = """Real-time volatility from trades. Ticks stream in on the websocket `/v1/ingest`,
and estimates out on `/v1/feed`. Clients must ignore fields, message types, kinds and statuses that they do
not know."""


async def _refused(request: Request, error: Exception) -> Response:
    return _refusal(error).response()


def _refusal(error: Exception) -> Refusal:
    """Turns an error that a request may meet into its answer."""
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
        await asyncio.sleep(_RESTART_SECONDS)


class Application:
    """Serves every route and websocket; or with `api` false, for other roles, only the health checks."""

    def __init__(
        self,
        settings: Settings,
        store: Store,
        *,
        compiled: asyncio.Event,
        api: bool = True,
        routers: Sequence[APIRouter] = (),
    ) -> None:
        self._api = api
        self._context = context = Context(settings, store, compiled)
        self._open_sockets = 0
        self._access = Access(settings)
        sockets: dict[str, Callable[[Socket], Awaitable[None]]] = {
            "/v1/ingest": context.ingest.serve,
            "/v1/feed": partial(serve_feed, context.hub, context.standings, settings),
        }
        self._sockets = sockets if api else {}
        self._routes = self._build_routes(routers)
        self._entry: ASGIApp = self._dispatch
        if self._access.origins:
            self._entry = CORSMiddleware(
                self._dispatch,
                self._access.origins,
                ["*"],
                ["Authorization"],
                expose_headers=[ignored.HEADER],
            )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._entry(scope, receive, send)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Runs the background tasks, each restarted if it fails, for the length of the block."""
        context = self._context
        jobs = (context.hub.follow, context.hub.watch_lag, context.monitor.watch) if self._api else ()
        tasks = [asyncio.create_task(_keep_running(job)) for job in (*jobs, context.readiness.watch)]
        if self._api:
            tasks.append(asyncio.create_task(load_parser_after(context.compiled)))
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def drain(self, seconds: float) -> None:
        """Refuses new websockets, and gives the frames already read this long to be acknowledged."""
        self._context.readiness.stopping = True
        await self._context.ingest.drain(seconds)

    async def _dispatch(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Checks a request's access, then hands it to a websocket handler or to the routers."""
        path = scope["path"]
        try:
            self._access.check(scope)
            if not path.isprintable():  # The router's patterns would overlook a final newline.
                raise Refusal(404, "the path is not printable text")
            if scope["type"] == "websocket":
                await self._serve_socket(scope, receive, send)
            elif path in self._sockets:
                raise Refusal(426, "this is a websocket: a proxy in between must pass the Upgrade header on")
            else:
                await self._routes(scope, receive, ignored.naming_ignored(scope, send))
        except (Refusal, StoreError, StateError) as error:
            refusal = _refusal(error)
            if refusal.status in (401, 403):
                self._context.store.counters.add(f"refused:{refusal.status}")
            await refusal.response()(scope, receive, send)

    async def _serve_socket(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Runs the path's websocket handler. Raises Refusal if there is none, or no room for it."""
        if (serve := self._sockets.get(scope["path"])) is None:
            raise Refusal(404, "there is no websocket at this path")
        if self._context.readiness.stopping:
            raise Refusal(503, "the service is stopping")
        if self._open_sockets >= (limit := self._context.settings.max_connections):
            raise Refusal(503, f"the service is at its limit of {limit} websockets (max_connections)")
        self._open_sockets += 1
        try:
            with open_socket(scope, receive, send) as socket:
                await serve(socket)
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
        for build in EVERY_ROLE + (API_ROLE if self._api else ()):
            app.include_router(build(self._context))
        for router in routers if self._api else ():
            app.include_router(router)
        generate = app.openapi
        app.openapi = cache(lambda: reference.describe(schemas.complete(generate())))  # type: ignore[method-assign]
        return app
