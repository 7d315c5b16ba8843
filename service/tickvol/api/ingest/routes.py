"""The route POST /v1/ticks."""

from fastapi import APIRouter, Request, Response

from tickvol.api import schemas
from tickvol.api.bodies import read_body
from tickvol.api.ingest.frames import read_frames
from tickvol.api.ingest.parsing import BadFrame, too_long
from tickvol.api.ingest.sessions import acknowledgements, checked_producer, complaint
from tickvol.api.pacing import pause
from tickvol.api.replies import answer
from tickvol.api.schemas import answers
from tickvol.settings import Settings
from tickvol.store import Store


def routes(store: Store, settings: Settings) -> APIRouter:
    router = APIRouter(prefix="/v1", tags=["ticks"])

    def unreadable(error: BadFrame) -> Response:
        return answer(complaint(store, error) | {"detail": str(error)}, 413 if error.too_large else 400)

    @router.post("/ticks", responses=answers(schemas.Ack), openapi_extra=schemas.TICKS_BODY)
    async def send_ticks(request: Request, producer: str | None = None) -> Response:
        """Answers once the ticks are stored. With a `producer` and a `seq`, resending is safe."""
        name, max_bytes = checked_producer(producer), settings.max_frame_bytes
        if (body := await read_body(request, max_bytes)) is None:
            return unreadable(too_long(max_bytes))
        steps = read_frames([body], max_bytes, settings.max_frame_ticks)
        while (parcel := next(steps)) is None:
            await pause()
        if isinstance(parcel, BadFrame):
            return unreadable(parcel)
        storing = await (await store.producer(name)).submit(parcel.batch, parcel.envelopes[0].seq)
        (ack,) = acknowledgements(store, parcel, await storing, always=True)
        return answer(ack)

    return router
