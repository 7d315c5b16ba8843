"""The route that changes what a running source follows."""

import asyncio
import importlib
import time
from collections.abc import Callable
from typing import Any

import msgspec
from fastapi import APIRouter, Request, Response

from tickvol.api import schemas
from tickvol.api.bodies import read_body
from tickvol.api.context import Context
from tickvol.api.replies import Refusal, answer
from tickvol.core.threads import in_background
from tickvol.errors import TickvolError
from tickvol.store import Store
from tickvol.store.sources import Selection, digest

_MAX_BODY_BYTES = 2**20  # Chosen: room for the default limit of instruments.
_FIND_SECONDS = 1.5  # Derived: a source that has just started is heard of within two heartbeats.
_APPLY_SECONDS = 5.0  # Chosen: several times what a healthy source takes to say that it has changed.
_POLL_SECONDS = 0.05  # Chosen.


async def _symbols(request: Request) -> list[str]:
    if (body := await read_body(request, _MAX_BODY_BYTES)) is None:
        raise Refusal(413, f"the body is past the limit of {_MAX_BODY_BYTES} bytes")
    try:
        return msgspec.json.decode(body, type=schemas.SourceSymbols).symbols
    except (ValueError, RecursionError) as error:
        raise Refusal(422, f'the body must be {{"symbols": [...]}} and nothing else: {error}') from None


async def _report(store: Store, venue: str, seconds: float, fits: Callable[[dict[str, Any]], bool]) -> Any:
    """Waits for a live process to report that source in a way that fits. Returns None if none does."""
    deadline = time.monotonic() + seconds
    while True:
        for process in await store.processes():
            if venue in process.sources and fits(process.sources[venue]):
                return process.sources[venue]
        if time.monotonic() >= deadline:
            return None
        await asyncio.sleep(_POLL_SECONDS)


def routes(context: Context) -> APIRouter:
    store = context.store
    router = APIRouter(prefix="/v1", tags=["sources"])

    @router.put(
        "/sources/{venue}", responses=schemas.answers(schemas.Source), openapi_extra=schemas.SOURCE_BODY
    )
    async def follow(venue: str, request: Request) -> Response:
        """Replaces the symbols that a running source follows. The change lasts across restarts."""
        venue, asked = venue.lower(), await _symbols(request)
        if not (running := await _report(store, venue, _FIND_SECONDS, bool)):
            raise Refusal(404, f"no source named {venue[:70]!r} is running: start one with --source")
        if "started_with" not in running:
            raise Refusal(409, f"the source {venue} runs an older tickvol, which cannot change its symbols")
        # The connectors are slow to load, and most API processes never need them.
        venues = await in_background(lambda: importlib.import_module("tickvol.sources.venues"))
        try:
            symbols = venues.spelt_symbols(venue, asked, quotes=running["quotes"])
        except TickvolError as error:
            raise Refusal(422, str(error)) from None
        if len(symbols) > (most := context.settings.max_instruments):
            raise Refusal(422, f"{len(symbols)} symbols are past the limit of {most} (max_instruments)")
        await store.selections.put(venue, Selection(symbols, running["started_with"]))
        wanted = digest(symbols)
        applied = await _report(
            store, venue, _APPLY_SECONDS, lambda report: report.get("following") == wanted
        )
        return answer(schemas.Source(venue, symbols, applied is not None))

    return router
