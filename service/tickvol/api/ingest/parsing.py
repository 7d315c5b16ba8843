"""Parses a JSON ingest frame as far as its ticks, whose values are judged later, each on its own."""

import bisect
import json
import re
from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np
from msgspec import UNSET, Struct, UnsetType

from tickvol.api.ingest.scanning import outline
from tickvol.api.replies import frame_too_long
from tickvol.errors import TickvolError

MAX_NESTING = 32  # Chosen: far deeper than any tick, and far short of the recursion limit.
MAX_TICK_BYTES = 2**17  # Tuned: any JSON of this length is parsed within about 30 ms and 10 MB.
MAX_SEQ = 2**53 - 1  # Derived: the largest integer that JavaScript and the store's Lua count exactly.

_PLAIN_BYTES = 2**20  # Tuned: a flat frame of this length is parsed whole within about 30 ms.
_STRINGS = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_WHOLE = re.compile(r"(-?[0-9]+)(?:\.0+)?")  # Data frames turn the id 7001 into 7001.0.
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_TOO_DEEP = f"the frame is nested past the limit of {MAX_NESTING} levels"


class Envelope(Struct, gc=False):
    """What a frame says of itself."""

    seq: int | None
    wants_ack: bool
    size: int


class BadFrame(TickvolError):
    """Refuses a whole frame. `seq` is the frame's own, if that much could be read."""

    def __init__(self, reason: str, seq: int | None = None, *, too_large: bool = False) -> None:
        super().__init__(reason)
        self.seq = seq
        self.too_large = too_large


class _Digits(str):
    """A JSON number as it was written, since a float would round a stamp's nanoseconds."""


class RawTick(Struct, gc=False):
    """A tick as parsed, with no value checked yet."""

    symbol: str | None = None
    ts: Any = None
    ts_ns: Any = None
    price: float | str | None = None
    size: float | str | None = None
    id: int | str | None = None


class AnyTick(RawTick, gc=False):
    """The same with a quote's and a bar's fields. Frames of plain trades are spared making them."""

    bid: float | str | None = None
    ask: float | str | None = None
    bid_size: float | str | None = None
    ask_size: float | str | None = None
    seconds: float | str | None = None
    open: float | str | None = None
    high: float | str | None = None
    low: float | str | None = None
    close: float | str | None = None
    volume: float | str | None = None


class _Object(AnyTick):
    """One tick, or an envelope of them."""

    seq: Any = None
    ticks: list[AnyTick] | UnsetType = UNSET


class _PlainTick(RawTick, forbid_unknown_fields=True):
    pass


class _PlainObject(RawTick, forbid_unknown_fields=True):
    seq: Any = None
    ticks: list[_PlainTick] | UnsetType = UNSET


NOT_AN_OBJECT, TOO_LARGE = AnyTick(), AnyTick()
_LONE_TICK = Envelope(None, False, 1)
_plain = msgspec.json.Decoder(_PlainObject | list[_PlainTick], float_hook=str)
_with_extras = msgspec.json.Decoder(_Object | list[AnyTick], float_hook=str)
_forgiving = json.JSONDecoder(parse_float=_Digits, parse_int=_Digits, parse_constant=_Digits, strict=False)


def _depth(text: bytes) -> int:
    brackets = np.frombuffer(text.translate(None, _NOT_BRACKETS), np.uint8)
    opening = (brackets == ord("[")) | (brackets == ord("{"))
    return int((opening.astype(np.int8) * 2 - 1).cumsum(dtype=np.int32).max(initial=0))


def _loose_tick(item: Any) -> AnyTick:
    """Makes a tick from whatever the forgiving parser found in a tick's place."""
    if type(item) is not dict:
        return NOT_AN_OBJECT
    tick: Any = AnyTick(*map(item.get, AnyTick.__struct_fields__))
    # Columns take _Digits for the string that it is, which would be wrong for these two.
    if type(tick.symbol) is _Digits:
        tick.symbol = float(tick.symbol)
    if type(tick.id) is _Digits:
        whole = _WHOLE.fullmatch(tick.id)
        tick.id = whole[1] if whole else float(tick.id)
    return tick


def _not_json(cause: str, position: int) -> BadFrame:
    return BadFrame(f"the frame is not JSON: {cause} (character {position})")


def _parse_forgivingly(text: bytes, offset: int) -> _Object | list[AnyTick]:
    """Reads what msgspec will not: values of any type, NaN, 1e999, lone surrogates and broken UTF-8."""
    try:
        value = _forgiving.decode(text.decode("utf-8-sig", "surrogateescape"))
    except json.JSONDecodeError as error:
        raise _not_json(error.msg.lower(), offset + error.pos) from None
    if type(value) is list:
        return [_loose_tick(item) for item in value]
    if type(value) is not dict:
        raise BadFrame("a frame must be a tick, an array of ticks, or an object with seq and ticks")
    seq, ticks = value.get("seq"), value.get("ticks", UNSET)
    if type(seq) is _Digits and seq.isdigit() and len(seq) < 20:
        seq = int(seq)
    if type(ticks) is list:
        return _Object(seq=seq, ticks=[_loose_tick(item) for item in ticks])
    if ticks is not UNSET:
        raise BadFrame("ticks must be an array", checked_seq(seq))
    return _Object(**msgspec.structs.asdict(_loose_tick(value)), seq=seq)


def _parse(data: str | bytes, offset: int = 0) -> Any:
    """Parses JSON that begins at this offset in its frame."""
    try:
        return _plain.decode(data)
    except (ValueError, RecursionError):
        text = data.encode() if isinstance(data, str) else data
    if text.count(b"[") + text.count(b"{") > MAX_NESTING and _depth(text) > MAX_NESTING:  # noqa: SIM102
        if _depth(_STRINGS.sub(b"", text)) > MAX_NESTING:  # The brackets may have been inside strings.
            raise BadFrame(_TOO_DEEP, too_large=True)
    try:
        with suppress(ValueError):
            return _with_extras.decode(text)
        return _parse_forgivingly(text, offset)
    except RecursionError:
        raise BadFrame(_TOO_DEEP, too_large=True) from None


def checked_seq(seq: Any) -> int | None:
    if seq is None or (type(seq) is int and 0 <= seq <= MAX_SEQ):
        return seq
    raise BadFrame("seq must be an integer from 0 to 2^53 - 1")


def too_many(limit: int, seq: int | None) -> BadFrame:
    return BadFrame(f"the frame is past the limit of {limit} ticks (max_frame_ticks)", seq, too_large=True)


def too_long(max_bytes: int) -> BadFrame:
    return BadFrame(frame_too_long(max_bytes), too_large=True)


def parse_frame(data: str | bytes, max_ticks: int) -> tuple[Envelope, list[RawTick]]:
    """Parses a frame of up to MAX_TICK_BYTES in one go. Raises BadFrame."""
    return _opened(_parse(data), max_ticks)


def _opened(parsed: Any, max_ticks: int) -> tuple[Envelope, list[RawTick]]:
    """Splits a parsed frame of any form into its envelope and its ticks. Raises BadFrame."""
    if type(parsed) is list:
        seq, wants_ack, ticks = None, False, parsed
    elif parsed.ticks is not UNSET:
        seq, wants_ack, ticks = checked_seq(parsed.seq), True, parsed.ticks
    elif parsed.seq is not None and parsed.symbol is None:
        raise BadFrame("a frame with a seq must have ticks", checked_seq(parsed.seq))
    else:
        return _LONE_TICK, [parsed]
    if len(ticks) > max_ticks:
        raise too_many(max_ticks, seq)
    return Envelope(seq, wants_ack, len(ticks)), ticks


def _is_flat(text: bytes) -> bool:
    """Whether it has at most one array, and no long stretch in which no object starts."""
    stretch = MAX_TICK_BYTES // 2
    return text.find(b"[", text.find(b"[") + 1) < 0 and all(
        text.find(b"{", start, start + stretch) >= 0 for start in range(0, len(text) - stretch, stretch)
    )


def split_frame(
    text: bytes, max_ticks: int
) -> Generator[None, None, tuple[Envelope, Iterator[list[RawTick]]]]:
    """Reads the envelope of a frame of any length, yielding between slices of the work.

    The ticks are parsed a run at a time as the returned iterator is used, so it too may raise BadFrame.
    """
    if len(text) <= _PLAIN_BYTES and _is_flat(text):
        with suppress(ValueError, RecursionError):
            envelope, ticks = _opened(_plain.decode(text), max_ticks)
            return envelope, iter([ticks])
    found = yield from outline(text, max_ticks, MAX_NESTING)
    if found.depth > MAX_NESTING:
        raise BadFrame(_TOO_DEEP, too_large=True)
    start, end, head, tail = found.start, found.end, text, b""
    if start is not None:
        if end is None:
            raise _not_json("the array of ticks is not closed", len(text))
        head, tail = text[: start + 1], text[end:]
    if len(rest := (head + tail).rstrip()) > MAX_TICK_BYTES:
        raise BadFrame(
            f"a tick, or the rest of a frame, is past the limit of {MAX_TICK_BYTES} bytes", too_large=True
        )
    envelope, ticks = parse_frame(rest, max_ticks)
    if ticks or start is None or end is None or not (found.commas or text[start + 1 : end].strip()):
        return envelope, iter([ticks])
    if len(found.commas) >= max_ticks:
        raise too_many(max_ticks, envelope.seq)
    envelope.size = len(found.commas) + 1
    return envelope, _runs(text, [start, *found.commas, end])


def _runs(text: bytes, bounds: list[int]) -> Iterator[list[RawTick]]:
    """Parses the ticks that lie between these offsets, as many at a time as fit in MAX_TICK_BYTES."""
    first = 0
    while first < len(bounds) - 1:
        start = bounds[first]
        last = bisect.bisect_right(bounds, start + 1 + MAX_TICK_BYTES, first) - 1
        ticks = _parse(b"[%b]" % text[start + 1 : bounds[last]], start) if last > first else [TOO_LARGE]
        if not ticks:
            raise _not_json("expecting value", bounds[last])
        first += len(ticks)
        yield ticks
