"""The route for lasting series, and the parameters and answers that every such route shares."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, NamedTuple

import msgspec
import numpy as np
from fastapi import APIRouter, Depends, Query, Response

from tickvol.api.context import Context
from tickvol.api.ingest.fields import BadTick, read_stamp
from tickvol.api.pacing import large_read, pause
from tickvol.api.replies import Refusal, answer
from tickvol.api.rest.readings import Readings
from tickvol.api.schemas import answers
from tickvol.core.spans import SECOND, format_span, parse_span
from tickvol.messages import Series
from tickvol.store.state import series_reader as stored

MAX_SERIES_ROWS = 50_000  # Chosen: the most in one answer, which is over a month of minutes.
_ROWS_A_SLICE = 500  # Tuned: they take a millisecond or two to encode.
_LATEST_NS = 2**63 - 1

# An instrument's values, in the order in which worker/series.py stores them.
_LEVELS = ("price", "vol", "vol_lo", "vol_hi", "vol_30d")
_SUMS = ("realised_variance", "gap_variance", "bars")
_encode = msgspec.json.Encoder().encode


class Range(NamedTuple):
    from_ns: int | None
    to_ns: int | None


def read_time(name: str, text: str | None) -> int | None:
    if text is None:
        return None
    try:
        # The `+` of an offset arrives as a space, unless the caller has escaped it.
        written = f"{text[:-6]}+{text[-5:]}" if text[-6:-5] == " " and text[-3:-2] == ":" else text
        return 0 if text == "0" else read_stamp(written, None, _LATEST_NS)
    except BadTick:
        remedy = "write an epoch, or RFC 3339 such as 2026-03-02T14:30:00Z, from 1970 to 2262"
        raise Refusal(422, f"{name}: {text[:40]!r} is not a time: {remedy}") from None


async def time_range(
    start: Annotated[str | None, Query(alias="from")] = None, to: str | None = None
) -> Range:
    """Reads `from` and `to`, which are written as a tick's `ts` is."""
    from_ns, to_ns = read_time("from", start), read_time("to", to)
    if from_ns is not None and to_ns is not None and from_ns > to_ns:
        raise Refusal(422, "from is after to")
    return Range(from_ns, to_ns)


class SeriesRequest(NamedTuple):
    times: Range
    every_ns: int
    limit: int
    format: str

    async def answer(
        self, reader: stored.SeriesReader, levels: Sequence[str], sums: Sequence[str]
    ) -> Response:
        """Reads a series whose values have these names, and encodes it a slice at a time."""
        async with large_read():
            series = await reader.read(
                stored.Query(self.every_ns, *self.times, self.limit, len(levels), len(sums))
            )
        names, parts = ("ts_ns", *levels, *sums, "seconds"), []
        for start in range(0, len(series.marks_ns), _ROWS_A_SLICE):
            await pause()
            rows = _rows(series, slice(start, start + _ROWS_A_SLICE), names)
            if self.format == "csv":  # The rows hold only numbers, so their JSON is nearly CSV already.
                parts.append(_encode(rows)[2:-2].replace(b"],[", b"\n").replace(b"null", b"") + b"\n")
            else:
                parts.append(_encode([dict(zip(names, row, strict=True)) for row in rows])[1:-1])
        await pause()
        notes = self._notes(series)
        if self.format == "csv":
            headers = {"Tickvol-Notes": "; ".join(notes)} if notes else {}
            if series.next_ns:
                headers["Tickvol-Next-From"] = str(series.next_ns)
            return Response(b"".join([",".join(names).encode(), b"\n", *parts]), 200, headers, "text/csv")
        encoded: Any = msgspec.Raw(b"[%b]" % b",".join(parts))
        coarse_every = format_span(series.coarse_every_ns) if series.coarse_every_ns else None
        bounds = (series.cut_before_ns, series.coarse_until_ns, coarse_every, series.next_ns)
        return answer(Series(encoded, format_span(series.every_ns), *bounds, notes))

    def _notes(self, series: stored.Series) -> list[str]:
        """Says in words how the answer differs from what was asked for."""
        notes = []
        if series.every_ns != self.every_ns:
            notes.append(
                f"coarsened: only whole minutes are kept, so every is {format_span(series.every_ns)}"
            )
        if series.cut_before_ns:
            notes.append(f"cut: rows before {_written(series.cut_before_ns)} are no longer kept")
        if series.coarse_until_ns and series.coarse_every_ns:
            until, every = _written(series.coarse_until_ns), format_span(series.coarse_every_ns)
            notes.append(
                f"coarsened: minutes up to {until} are no longer kept, so rows there are every {every}"
            )
        if series.next_ns:
            notes.append(f"cut: the limit on rows was reached, so ask again from {_written(series.next_ns)}")
        return notes


async def series_request(
    times: Annotated[Range, Depends(time_range)],
    every: str = "1m",
    limit: Annotated[int, Query(ge=1)] = MAX_SERIES_ROWS,
    format: Literal["json", "csv"] = "json",
) -> SeriesRequest:
    try:
        return SeriesRequest(times, parse_span(every), min(limit, MAX_SERIES_ROWS), format)
    except ValueError as error:
        raise Refusal(422, f"every: {error}") from None


def _written(ts_ns: int) -> str:
    return f"{np.datetime64(ts_ns // SECOND, 's')}Z"


def _rows(series: stored.Series, part: slice, names: Sequence[str]) -> list[tuple[Any, ...]]:
    columns = [series.marks_ns[part], *series.values[part].T, series.spans_ns[part] // SECOND]
    lists = {name: column.tolist() for name, column in zip(names, columns, strict=True)}
    if "bars" in lists:
        lists["bars"] = [None if math.isnan(count) else int(count) for count in lists["bars"]]
    return list(zip(*lists.values(), strict=True))


def routes(context: Context) -> APIRouter:
    readings = Readings(context)
    router = APIRouter(prefix="/v1", tags=["estimates"])

    @router.get("/series/{symbol:path}", responses=answers(Series))
    async def series(symbol: str, request: Annotated[SeriesRequest, Depends(series_request)]) -> Response:
        """A row at each multiple of `every`, oldest first. `notes` says where it was cut or coarsened."""
        await readings.report(symbol)  # This refuses an unknown symbol.
        return await request.answer(context.store.series(symbol), _LEVELS, _SUMS)

    return router
