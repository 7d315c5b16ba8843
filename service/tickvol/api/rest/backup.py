"""The route that `tickvol backup` reads."""

import asyncio
from itertools import chain

from fastapi import APIRouter, Response
from fastapi.responses import StreamingResponse

from tickvol.api.context import Context
from tickvol.api.replies import Refusal
from tickvol.api.schemas import answers
from tickvol.errors import TickvolError
from tickvol.store.embedded import backup

_BYTES = "application/octet-stream"


def routes(context: Context) -> APIRouter:
    settings = context.settings
    router = APIRouter(prefix="/v1", tags=["operations"])
    responses = answers(None)
    responses[200] = {"content": {_BYTES: {}}}

    # It is a POST so that it needs the admin scope.
    @router.post("/backup", response_class=Response, responses=responses)
    async def take_backup() -> Response:
        """A backup of the embedded store, for `tickvol restore`."""
        if settings.redis is not None:
            raise Refusal(409, backup.EXTERNAL_STORE)
        parts = backup.stream(settings.data_dir)
        try:
            first = await asyncio.to_thread(next, parts, b"")
        except (TickvolError, OSError) as error:
            raise Refusal(409, str(error)) from None
        return StreamingResponse(chain([first], parts), media_type=_BYTES)

    return router
