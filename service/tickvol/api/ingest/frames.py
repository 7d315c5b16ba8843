"""Turns ingest frames, JSON or binary, into the ticks that they hold and the reasons for those refused."""

import itertools
import math
import operator
import struct
import time
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from tickvol.api.ingest import compiled, fields, quotes_and_bars
from tickvol.api.ingest.fields import BadTick, Cause, Fault
from tickvol.api.ingest.parsing import (
    MAX_TICK_BYTES,
    NOT_AN_OBJECT,
    TOO_LARGE,
    BadFrame,
    Envelope,
    RawTick,
    checked_seq,
    parse_frame,
    split_frame,
    too_long,
    too_many,
)
from tickvol.core import wire as _wire
from tickvol.core.batch import RECORD, Kind, TickBatch, kinds, symbol_fault
from tickvol.core.spans import SECOND
from tickvol.errors import TickvolError

MAX_LEAD_NS = 3_600 * SECOND  # Chosen: how far a stamp may be ahead of the service's clock.

_FEW = 40  # Tuned: below this many ticks, NumPy's fixed costs outweigh Python's per tick.
_SLICE = 2_048  # Ticks or symbols checked between pauses. Tuned: about 10 ms if all are bad.
_TABLE_LENGTH = struct.Struct("<16xI")  # In the header of a binary frame.
_ROW = struct.Struct("<qddQII")  # One RECORD.
_BAD_KIND = Fault(Cause.MALFORMED, "kind must be 0 (a trade), 2 (a gap), 3 (a quote) or 4 (a bar)")


class Parcel(Struct, gc=False):
    """The ticks of one frame, or of several in a row, to be stored together."""

    envelopes: list[Envelope]
    batch: TickBatch
    """Only the accepted ticks, and only symbols that are valid."""
    rejected: dict[int, Fault]
    """By position among all the frames' ticks."""


def _by_row(ticks: list[RawTick], latest_ns: int, rejected: dict[int, Fault]) -> TickBatch:
    """Checks and packs trades one at a time, adding the bad ones to `rejected`. Other kinds go by column."""
    index: dict[str, int] = {}
    rows = []
    for position, tick in enumerate(ticks):
        if tick.price is None and quotes_and_bars.kind_of(tick) != Kind.TRADE:
            rejected.clear()
            return _by_column(ticks, latest_ns, rejected)
        try:
            symbol = fields.read_symbol(tick.symbol)
            price = fields.read_price(tick.price)
            stamp = fields.read_stamp(tick.ts, tick.ts_ns, latest_ns)
            size, key = fields.read_size(tick.size), fields.read_id(tick.id)
        except BadTick as error:
            rejected[position] = error.fault
        else:
            rows.append(_ROW.pack(stamp, price, size, key, index.setdefault(symbol, len(index)), 0))
    return TickBatch(list(index), np.frombuffer(b"".join(rows), RECORD))


def _symbols(names: list[Any], rejected: dict[int, Fault]) -> tuple[list[str], NDArray[Any]]:
    """Returns the distinct names, and each tick's index among them."""
    try:
        valid = fields.all_symbols(distinct := list(dict.fromkeys(names)))
    except TypeError:  # One is an array or an object.
        valid = False
    if not valid:
        names = fields.each(fields.read_symbol, rejected, names)
        distinct = list(dict.fromkeys(names))
    index = dict(zip(distinct, itertools.count()))
    return distinct, fields.packed(operator.itemgetter(*names)(index) if len(names) > 1 else [0], "I")


def _read_trades(ticks: list[RawTick], rejected: dict[int, Fault], prices: Any = None) -> NDArray[Any]:
    """Packs trades without their symbols and stamps. `prices` is their column, if it is known to be sound."""
    records = np.zeros(len(ticks), RECORD)
    if prices is None:
        prices = fields.column(
            fields.price_column, fields.read_price, rejected, [tick.price for tick in ticks]
        )
    records["price"] = prices
    records["size"] = fields.column(
        fields.size_column, fields.read_size, rejected, [tick.size for tick in ticks]
    )
    records["id"] = fields.column(fields.id_column, fields.read_id, rejected, [tick.id for tick in ticks])
    return records


def _read_values(ticks: list[RawTick], rejected: dict[int, Fault]) -> NDArray[Any]:
    """Packs ticks of any kinds without their symbols and stamps, a kind at a time."""
    with suppress(ValueError, TypeError, struct.error):
        if (prices := fields.price_column([tick.price for tick in ticks])) is not None:
            return _read_trades(ticks, rejected, prices)
    places: dict[Kind, list[int]] = {}
    for position, kind in enumerate(map(quotes_and_bars.kind_of, ticks)):
        places.setdefault(kind, []).append(position)
    records = np.zeros(len(ticks), RECORD)
    for kind, own in places.items():
        faults: dict[int, Fault] = {}
        records[own] = quotes_and_bars.READERS.get(kind, _read_trades)([ticks[at] for at in own], faults)
        rejected |= {own[index]: fault for index, fault in faults.items()}
    return records


def _by_column(ticks: list[RawTick], latest_ns: int, rejected: dict[int, Fault]) -> TickBatch:
    """Gives the same result as `_by_row`, converting at once each column that has no fault."""
    symbols, numbers = _symbols([tick.symbol for tick in ticks], rejected)
    faults: dict[int, Fault] = {}
    records = _read_values(ticks, faults)
    for position, fault in faults.items():  # A fault in a price is named before one in a stamp.
        if fault.cause == Cause.PRICE:
            rejected.setdefault(position, fault)
    records["symbol"] = numbers
    records["ts_ns"] = fields.column(
        lambda ts, ts_ns: fields.stamp_column(ts, ts_ns, latest_ns),
        lambda ts, ts_ns: fields.read_stamp(ts, ts_ns, latest_ns),
        rejected,
        [tick.ts for tick in ticks],
        [tick.ts_ns for tick in ticks],
    )
    rejected |= faults | rejected
    return _without(rejected, symbols, records) if rejected else TickBatch(symbols, records)


def _without(rejected: dict[int, Fault], symbols: list[str], records: NDArray[Any]) -> TickBatch:
    """Drops the rejected records, and the symbols that no other record uses."""
    records = np.delete(records, list(rejected))
    used, renumbered = np.unique(records["symbol"], return_inverse=True)
    records["symbol"] = renumbered
    return TickBatch([symbols[index] for index in used.tolist()], records)


def _json_parcel(envelopes: list[Envelope], ticks: list[RawTick], latest_ns: int) -> Parcel:
    """Checks parsed ticks, by row or by column as their number suits."""
    rejected: dict[int, Fault] = {}
    batch = (_by_row if len(ticks) < _FEW else _by_column)(ticks, latest_ns, rejected)
    for position in rejected:
        if ticks[position] is NOT_AN_OBJECT:
            rejected[position] = Fault(Cause.MALFORMED, "tick must be an object")
        elif ticks[position] is TOO_LARGE:
            rejected[position] = Fault(Cause.MALFORMED, f"tick is past the limit of {MAX_TICK_BYTES} bytes")
    return Parcel(envelopes, batch, rejected)


def _sliced_parcel(
    envelopes: list[Envelope], runs: Iterable[list[RawTick]], latest_ns: int
) -> Generator[None, None, Parcel]:
    """Gives the same result as `_json_parcel` for all the runs together, yielding between slices."""
    index: dict[str, int] = {}
    rejected: dict[int, Fault] = {}
    rows, count = bytearray(), 0
    for run in runs:
        for start in range(0, len(run), _SLICE):
            yield
            part = _json_parcel([], ticks := run[start : start + _SLICE], latest_ns)
            numbers = [index.setdefault(symbol, len(index)) for symbol in part.batch.symbols]
            records = np.frombuffer(data := bytearray(part.batch.records.tobytes()), RECORD)
            records["symbol"] = np.array(numbers, np.uint32).take(records["symbol"])
            rows += data
            rejected |= {count + position: fault for position, fault in part.rejected.items()}
            count += len(ticks)
    return Parcel(envelopes, TickBatch(list(index), np.frombuffer(rows, RECORD)), rejected)


def _json_steps(envelopes: list[Envelope], ticks: list[RawTick], latest_ns: int) -> Iterator[Parcel | None]:
    """Yields the ticks' parcel, after a None for each slice if there are many."""
    if len(ticks) <= _SLICE:
        yield _json_parcel(envelopes, ticks, latest_ns)
    else:
        yield (yield from _sliced_parcel(envelopes, [ticks], latest_ns))


def _few_sound_trades(batch: TickBatch, latest_ns: int) -> bool:
    """Whether a small frame needs no closer look."""
    if len(batch) >= _FEW or not fields.all_symbols(batch.symbols):
        return False
    used = set()
    for stamp, price, size, _, symbol, kind in batch.records.tolist():
        if kind or not (0 < stamp <= latest_ns and 0 < price < math.inf) or size < 0 or size == math.inf:
            return False
        used.add(symbol)
    return used == set(range(len(batch.symbols)))


def _record_faults(batch: TickBatch, latest_ns: int) -> Generator[None, None, dict[int, Fault]]:
    """Finds the first fault of each bad record in a binary frame, yielding between slices."""
    records = batch.records
    stamps, prices, sizes, kind = records["ts_ns"], records["price"], records["size"], records["kind"]
    trades = sized = kind == Kind.TRADE
    faults = [
        (records["symbol"] >= len(batch.symbols), Fault(Cause.SYMBOL, "symbol is not in the frame's table"))
    ]
    reasons: dict[str, list[int]] = {}
    for start in range(0, len(batch.symbols), _SLICE):
        if start:
            yield
        if not fields.all_symbols(names := batch.symbols[start : start + _SLICE]):
            for number, name in enumerate(names, start):
                if reason := symbol_fault(name):
                    reasons.setdefault(reason, []).append(number)
    faults += [
        (np.isin(records["symbol"], numbers), Fault(Cause.SYMBOL, reason))
        for reason, numbers in reasons.items()
    ]
    if not trades.all():
        sized = trades | (kind == Kind.GAP)
        faults.append((~sized & (kind != Kind.QUOTE) & (kinds(records) != Kind.BAR), _BAD_KIND))
        faults += quotes_and_bars.record_faults(records)
    faults += [
        (trades & ~np.isfinite(prices), fields.PRICE_NOT_FINITE),
        (trades & (prices <= 0), fields.PRICE_NOT_POSITIVE),
        (stamps <= 0, fields.TOO_EARLY),
        (stamps > latest_ns, fields.TOO_LATE),
        (sized & ((sizes < 0) | (sizes == np.inf)), fields.BAD_SIZE),
    ]
    rejected: dict[int, Fault] = {}
    for found, fault in reversed(faults):
        if positions := found.nonzero()[0].tolist():
            rejected |= dict.fromkeys(positions, fault)
            yield
    return rejected


def _binary_parcel(data: bytes, latest_ns: int, max_ticks: int) -> Generator[None, None, Parcel]:
    """Decodes and checks a binary frame, yielding between slices. Raises BadFrame."""
    # Counting commas spares the time and memory that decoding millions of tiny names would take.
    if len(data) > MAX_TICK_BYTES:
        table_end = _TABLE_LENGTH.size + _TABLE_LENGTH.unpack_from(data)[0]
        if data.count(b",", _TABLE_LENGTH.size, table_end) > max(2 * max_ticks, MAX_TICK_BYTES):
            raise too_many(max_ticks, None)
        yield
    try:
        seq, batch = _wire.decode_frame(data)
    except TickvolError as error:
        raise BadFrame(str(error)) from None
    envelope = Envelope(checked_seq(seq), seq is not None, len(batch))
    if max(len(batch), len(batch.symbols)) > max_ticks:
        raise too_many(max_ticks, seq)
    if len(set(batch.symbols)) < len(batch.symbols):
        raise BadFrame("the binary frame's symbol table names a symbol twice", seq)
    return Parcel([envelope], *(yield from _checked_in_slices(batch, latest_ns)))


def _checked_in_slices(
    batch: TickBatch, latest_ns: int
) -> Generator[None, None, tuple[TickBatch, dict[int, Fault]]]:
    if _few_sound_trades(batch, latest_ns):
        return batch, {}
    rejected = yield from _record_faults(batch, latest_ns)
    if rejected or np.count_nonzero(np.bincount(batch.records["symbol"])) < len(batch.symbols):
        batch = _without(rejected, batch.symbols, batch.records)
    return batch, rejected


def checked_batch(batch: TickBatch, latest_ns: int) -> tuple[TickBatch, dict[int, Fault]]:
    """Checks records as a binary frame's. Returns the good ones, and the others' faults by position."""
    steps = _checked_in_slices(batch, latest_ns)
    try:
        while True:
            next(steps)
    except StopIteration as finished:
        return finished.value


def decode_frames(
    frames: Iterable[str | bytes], max_bytes: int, max_ticks: int, merge: bool, latest_ns: int
) -> Iterator[Parcel | BadFrame | None]:
    """The general decoder: it does `read_frames` for any input, and defines what a frame means."""
    envelopes: list[Envelope] = []
    ticks: list[RawTick] = []
    unpaused = 0  # The bytes read since the last None.
    for data in frames:
        if (unpaused := unpaused + len(data)) > MAX_TICK_BYTES:
            unpaused = len(data)
            yield None
        apart: Parcel | BadFrame | None = None
        try:
            if len(data) > max_bytes:
                raise too_long(max_bytes)
            if type(data) is bytes and data.startswith(_wire.MAGIC):
                apart = yield from _binary_parcel(data, latest_ns, max_ticks)
            elif len(data) > MAX_TICK_BYTES:
                text = data.encode() if isinstance(data, str) else data
                envelope, runs = yield from split_frame(text, max_ticks)
                apart = yield from _sliced_parcel([envelope], runs, latest_ns)
            else:
                envelope, more = parse_frame(data, max_ticks)
                envelopes.append(envelope)
                ticks += more
        except BadFrame as error:
            apart = error
        if envelopes and (apart or not merge or len(ticks) > _SLICE):
            yield from _json_steps(envelopes, ticks, latest_ns)
            envelopes, ticks = [], []
        if apart:
            yield apart
    if envelopes:
        yield _json_parcel(envelopes, ticks, latest_ns)


def _groups(frames: Sequence[str | bytes], most_bytes: int) -> Iterator[tuple[Sequence[str | bytes], int]]:
    """Yields runs of frames with their lengths. Only a run of one frame is longer than `most_bytes`."""
    start = length = 0
    for end, size in enumerate(map(len, frames)):
        if end > start and length + size > most_bytes:
            yield frames[start:end], length
            start, length = end, 0
        length += size
    yield frames[start:], length


def _compiled_first(
    frames: Sequence[str | bytes], max_bytes: int, max_ticks: int, merge: bool, latest_ns: int
) -> Iterator[Parcel | BadFrame | None]:
    """Offers each run of frames to the compiled parser, and gives the general decoder those declined."""
    unpaused = 0  # The bytes read since the last None.
    for group, length in _groups(frames, min(MAX_TICK_BYTES, max_bytes) if merge else -1):
        if (unpaused := unpaused + length) > MAX_TICK_BYTES:
            unpaused = length
            yield None
        suits = compiled.LEAST_BYTES <= length <= min(compiled.MOST_BYTES, max_bytes)
        if suits and not _is_binary(group[0]) and (found := compiled.read(group, latest_ns, max_ticks)):
            yield Parcel(*found, {})
        else:
            yield from decode_frames(group, max_bytes, max_ticks, merge, latest_ns)


def _is_binary(frame: str | bytes) -> bool:
    return type(frame) is bytes and frame.startswith(_wire.MAGIC)


def read_frames(
    frames: Sequence[str | bytes], max_bytes: int, max_ticks: int, *, merge: bool = False
) -> Iterator[Parcel | BadFrame | None]:
    """Yields parcels, in order, or a BadFrame for an unreadable one. A bad tick costs only itself.

    With `merge`, JSON frames in a row make one parcel, so that small frames cost little more than large ones.
    None comes between the slices of long work, where the caller should let other tasks run.
    """
    is_short = len(frames) == 1 and len(frames[0]) < compiled.LEAST_BYTES
    read = decode_frames if is_short or not compiled.is_loaded() else _compiled_first
    return read(frames, max_bytes, max_ticks, merge, time.time_ns() + MAX_LEAD_NS)
