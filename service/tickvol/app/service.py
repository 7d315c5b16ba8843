"""The service's process: the store, and whichever of the API, a worker and the sources its role includes."""

import asyncio
import atexit
import gc
import importlib
import logging
import os
import signal
import socket
import sys
import time
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from contextlib import suppress
from typing import Any

from fastapi import APIRouter

from tickvol import api
from tickvol.app import logs as _logs
from tickvol.core.threads import in_background, still_working
from tickvol.errors import TickvolError
from tickvol.settings import Settings
from tickvol.store import Store
from tickvol.store.connections.client import cancel

log = logging.getLogger("tickvol")

_PROGRESS_SECONDS = 5  # Chosen: the time between log lines while kernels compile.
_COLLECTION_THRESHOLD = 20_000  # Chosen: new objects between runs of the garbage collector.

Alongside = Callable[[int], Awaitable[None]]


def run(settings: Settings, *, routers: Sequence[APIRouter] = (), alongside: Alongside | None = None) -> None:
    """Serves until SIGINT or SIGTERM. `alongside(port)` starts once it is ready, and is stopped first."""
    _logs.configure(settings)
    service = _Service(settings, routers, alongside)
    with api.listen(settings) as sock, asyncio.Runner(loop_factory=_event_loop) as runner:
        runner.run(service.run(sock))
    if still_working():  # The interpreter cannot be shut down safely under a running compiler.
        atexit.register(os._exit, 0)


def _event_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return asyncio.new_event_loop()
    import uvloop

    return uvloop.new_event_loop()


class _Service:
    """Starts the parts that the role includes, and stops them in order."""

    def __init__(self, settings: Settings, routers: Sequence[APIRouter], alongside: Alongside | None) -> None:
        self._settings = settings
        self._routers = routers
        self._alongside = alongside
        self._began = time.monotonic()
        self._stop, self._stop_api, self._stop_worker = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._compiled = asyncio.Event()
        self._failure: BaseException | None = None
        self._sources = []
        if settings.sources and settings.role in ("all", "source"):
            from tickvol.sources.venues import parse_sources

            self._sources = parse_sources(settings.sources, quotes=settings.source_quotes)

    async def run(self, sock: socket.socket) -> None:
        """Runs until a signal comes or a part fails, and then raises that part's error."""
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            with suppress(NotImplementedError):
                loop.add_signal_handler(number, self._stop.set)
        opened = asyncio.Event()
        main = self._start(self._with_store(sock, opened))
        await self._stop.wait()
        if not opened.is_set():
            main.cancel()
        await asyncio.wait([main])
        if self._failure:
            raise self._failure
        log.info("Stopped")

    def _start(self, job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Starts a part. If it fails, the service stops in good order and then raises its error."""

        def ended(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and (error := task.exception()):
                self._failure = self._failure or error
                self._stop.set()

        task = asyncio.create_task(job)
        task.add_done_callback(ended)
        return task

    async def _with_store(self, sock: socket.socket, opened: asyncio.Event) -> None:
        """Opens the store, and runs every other part for as long as it is open."""
        settings = self._settings
        async with Store.open(settings) as store:
            await store.portfolios.declare(settings.portfolio_table)  # Before any tick can be taken.
            opened.set()
            serving = self._start(self._serve(sock, store))
            working = self._start(self._work(store))
            others = [self._start(self._when_ready(sock)), self._start(store.stay_usable())]
            if self._sources:
                from tickvol.app.sourcing import feed_store

                others.append(self._start(feed_store(self._sources, store, settings.warm_start_seconds)))
            await self._stop.wait()
            # From the front of the pipeline to its back, so that nothing taken in is left unsaved.
            await cancel(others)
            self._stop_api.set()
            await asyncio.wait([serving])
            self._stop_worker.set()
            if not self._compiled.is_set():
                working.cancel()
            await asyncio.wait([working])

    async def _serve(self, sock: socket.socket, store: Store) -> None:
        await api.serve(
            sock,
            self._settings,
            store,
            compiled=self._compiled,
            stop=self._stop_api,
            api=self._settings.role in ("all", "api"),
            routers=self._routers,
        )
        if not self._stop.is_set():
            raise TickvolError("the web server has stopped")

    async def _work(self, store: Store) -> None:
        """Loads the engine, and runs a worker if the role has one."""
        role = self._settings.role
        if role != "source":  # Loading numba takes a while, and health checks must be answered meanwhile.
            await in_background(lambda: importlib.import_module("tickvol.engine"))
        if role in ("api", "source"):
            self._compiled.set()
            return
        from tickvol.worker import Worker

        worker = Worker(store, self._settings)
        await worker.compile()
        self._compiled.set()
        await worker.run(self._stop_worker)

    async def _when_ready(self, sock: socket.socket) -> None:
        host, port = sock.getsockname()[:2]
        scheme = "https" if self._settings.tls_cert else "http"
        url = f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}"
        log.info("Listening on %s, in the role %s", url, self._settings.role)
        while not self._compiled.is_set():
            try:
                await asyncio.wait_for(self._compiled.wait(), _PROGRESS_SECONDS)
            except TimeoutError:
                seconds = time.monotonic() - self._began
                log.info("Compiling kernels: %.0f s so far. Later starts take them from a cache", seconds)
        # What exists now lasts for ever. Left in, it would make each full collection a long pause.
        gc.freeze()
        gc.set_threshold(_COLLECTION_THRESHOLD)
        log.info("Ready at %s after %.1f s", url, time.monotonic() - self._began)
        if self._alongside:
            await self._alongside(port)
