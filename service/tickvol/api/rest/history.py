"""The route for past estimates and events."""

import re
from typing import Annotated, Any

import msgspec
from fastapi import APIRouter, Depends, Query, Response

from tickvol.api import schemas
from tickvol.api.context import Context
from tickvol.api.ingest.parsing import MAX_SEQ
from tickvol.api.pacing import large_read, pause
from tickvol.api.replies import Refusal, answer
from tickvol.api.rest.readings import unknown
from tickvol.api.rest.series import Range, time_range
from tickvol.api.schemas import answers
from tickvol.store import Message, Store

MAX_HISTORY_PAGE = 10_000  # Chosen: the most messages in one answer.
_USUAL_HISTORY_PAGE = 1_000  # Chosen: for a request that gives no limit.
_SEARCH_PAGE = 1_000  # Tuned: reading so many messages takes a few milliseconds.
_STAMP = re.compile(r',"ts_ns":(\d+)')  # Inside a string, these quotes would be escaped.


def _stamp(message: Message) -> int:
    return int(match[1]) if (match := _STAMP.search(message.text)) else 0


async def _in_range(
    store: Store, symbol: str, times: Range, after: int, limit: int, *, newest: bool
) -> schemas.History:
    """Finds the oldest messages in a range of time, or the newest.

    It reads through history, since `seq` is not quite in order of time: an event can be decided after later
    bars have closed, and a refuted leap takes time back.
    """
    held = await store.history(symbol, 0, 1)
    if held.epoch is None:
        raise unknown(symbol)
    from_ns, to_ns = times.from_ns or 0, 2**63 if times.to_ns is None else times.to_ns
    starts, found = range(max(after, held.first_seq - 1), held.last_seq, _SEARCH_PAGE), list[Message]()
    for start in reversed(starts) if newest else starts:
        await pause()
        async with large_read():
            page = await store.history(symbol, start, _SEARCH_PAGE)
        if page.epoch != held.epoch:
            raise Refusal(503, "the instrument got a new epoch while its history was being read")
        stop = min(start + _SEARCH_PAGE, held.last_seq)
        some = [each for each in page.messages if each.seq <= stop and from_ns <= _stamp(each) <= to_ns]
        found = some + found if newest else found + some
        if len(found) > limit:
            break
    next_after = found[limit].seq - 1 if len(found) > limit and not newest else None
    found = found[max(len(found) - limit, 0) :] if newest else found[:limit]
    messages: list[Any] = [msgspec.Raw(message.text) for message in found]
    first_ts_ns = _stamp(held.messages[0]) if held.messages else None
    return schemas.History(held.epoch, held.first_seq, held.last_seq, messages, first_ts_ns, next_after)


def routes(context: Context) -> APIRouter:
    store = context.store
    router = APIRouter(prefix="/v1", tags=["estimates"])

    @router.get("/history/{symbol:path}", responses=answers(schemas.History))
    async def history(
        symbol: str,
        times: Annotated[Range, Depends(time_range)],
        after: Annotated[int, Query(ge=0, le=MAX_SEQ)] = 0,
        limit: Annotated[int | None, Query(ge=0)] = None,
        last: Annotated[int | None, Query(ge=0)] = None,
    ) -> Response:
        """Estimates and events after a `seq`, oldest first, at most 10,000. `last` keeps only the newest.

        `from` and `to` keep only those stamped between them, both included.
        """
        by_time = times != (None, None)
        usual = MAX_HISTORY_PAGE if by_time else _USUAL_HISTORY_PAGE
        limit = min((each for each in (limit, last) if each is not None), default=usual)
        limit = min(limit, MAX_HISTORY_PAGE)
        if by_time:
            return answer(await _in_range(store, symbol, times, after, limit, newest=last is not None))
        if last is not None:
            after = max(after, (await store.history(symbol, after, 0)).last_seq - limit)
        page = await store.history(symbol, after, limit)
        if page.epoch is None:
            raise unknown(symbol)
        messages: list[Any] = [msgspec.Raw(message.text) for message in page.messages]
        return answer(schemas.History(page.epoch, page.first_seq, page.last_seq, messages))

    return router
