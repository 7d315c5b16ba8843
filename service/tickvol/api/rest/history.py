"""The route for past estimates and events."""

from typing import Annotated, Any

import msgspec
from fastapi import APIRouter, Query, Response

from tickvol.api import schemas
from tickvol.api.context import Context
from tickvol.api.ingest.parsing import MAX_SEQ
from tickvol.api.replies import answer
from tickvol.api.rest.readings import unknown
from tickvol.api.schemas import answers

MAX_HISTORY_PAGE = 10_000  # Chosen: the most messages in one answer.
_USUAL_HISTORY_PAGE = 1_000  # Chosen: for a request that gives no limit.


def routes(context: Context) -> APIRouter:
    store = context.store
    router = APIRouter(prefix="/v1", tags=["estimates"])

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
