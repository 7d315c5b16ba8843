"""Takes JSON frames of sound trades and quotes to records, in one pass.

It names no fault: at the first thing that is wrong or unusual it declines all the frames, and the caller
gives them to the general decoder. Whatever it accepts, it must read exactly as that decoder does.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.decoding.values import (
    COLON,
    COMMA,
    DECLINED,
    QUOTE,
    Text,
    expect,
    peek,
    read_date_and_time,
    read_epoch,
    read_number,
    read_string,
    read_whole,
    skip_spaces,
)
from tickvol_kernels.numerics.jit import lean_kernel

Words = NDArray[np.int64]

SHORTEST_TICK = len('{"symbol":"A","ts":1,"bid":1}')
RECORD_WORDS = 5  # Derived: a record's 40 bytes.
NO_SEQ, NO_ENVELOPE = -1, -2

_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_ARRAY, _CLOSE_ARRAY, _STAR, _MINUS = b"{}[]*-"
_SYMBOL, _TS, _TS_NS, _PRICE, _SIZE, _ID, _BID, _ASK, _BID_SIZE, _ASK_SIZE, _SECONDS, _SEQ, _TICKS = (
    int.from_bytes(key.encode())
    for key in (
        "symbol",
        "ts",
        "ts_ns",
        "price",
        "size",
        "id",
        "bid",
        "ask",
        "bid_size",
        "ask_size",
        "seconds",
        "seq",
        "ticks",
    )
)
_NULL, _TRUE, _FALSE = (int.from_bytes(word) for word in (b"null", b"true", b"false"))
_LOWER_A, _LOWER_Z = b"az"

# These four are derived: they are the service's own, as its tests check.
_QUOTE_KIND, _LONGEST_SYMBOL, _ID_LIMIT, _SEQ_LIMIT = 3, 64, 10**18, 2**53
_LONGEST_PART = 4_096  # Chosen: bytes in a tick, or around an array. The general decoder limits longer ones.
_MOST_PROBES = 64  # Chosen: it bounds the time taken by symbols whose hashes collide.
_MIXER = 0x2545F4914F6CDD1D  # Chosen: an odd number with well-mixed bits.


@lean_kernel
def _read_key(text: Text, at: int) -> tuple[int, int]:
    """Reads up to a key's value. The key is given as a number, which is 0 if it has over eight bytes."""
    end, key = read_string(text, at)
    return skip_spaces(text, expect(text, skip_spaces(text, end), COLON)), key if end - at <= 10 else 0


@lean_kernel
def _read_word(text: Text, at: int) -> tuple[int, int]:
    """Reads up to five small letters, such as `null`, as a number. With none, it gives 0."""
    start, word = at, 0
    while at < start + 5 and _LOWER_A <= peek(text, at) <= _LOWER_Z:
        at, word = at + 1, word << 8 | peek(text, at)
    return at, word


@lean_kernel
def _skip_value(text: Text, at: int) -> int:
    """Steps over a string, a number or a boolean."""
    if peek(text, at) == QUOTE:
        return read_string(text, at)[0]
    end, word = _read_word(text, at)
    if (word == _TRUE) | (word == _FALSE):
        return end
    return read_number(text, at + (peek(text, at) == _MINUS))[0]


@lean_kernel
def _number_symbol(text: Text, start: int, end: int, slots: Words, names: Text, totals: Words) -> int:
    """Returns a symbol's index, in order of first use, or DECLINED. A new one is added to `names`.

    A slot in use holds the symbol's index plus one in its high half, and its offset in `names` in the low.
    """
    length, mixed = end - start, 0
    if not 0 < length <= _LONGEST_SYMBOL:
        return DECLINED
    for at in range(start, end):
        byte = peek(text, at)
        if (byte == COMMA) | (byte == _STAR):
            return DECLINED
        mixed = (mixed + byte) * _MIXER
    mixed = (mixed ^ mixed >> 32) * _MIXER >> 32
    for probe in range(_MOST_PROBES):
        slot = (mixed + probe) & (len(slots) - 1)
        if not slots[slot]:
            offset = totals[2]
            if offset + length >= len(names):
                return DECLINED
            for i in range(length):
                names[offset + i] = peek(text, start + i)
            names[offset + length] = COMMA
            totals[1] += 1
            totals[2] += length + 1
            slots[slot] = totals[1] << 32 | offset
            return totals[1] - 1
        offset, same = slots[slot] & 0xFFFFFFFF, 0
        while same < length and peek(names, offset + same) == peek(text, start + same):
            same += 1
        if same == length and peek(names, offset + same) == COMMA:
            return (slots[slot] >> 32) - 1
    return DECLINED


@lean_kernel
def _bits32(value: float) -> Any:
    return np.int64(np.float32(value).view(np.uint32))


@lean_kernel
def _read_tick(
    text: Text, at: int, latest_ns: int, records: Words, slots: Words, names: Text, totals: Words
) -> int:
    """Reads an object into the next record. A field given twice is declined, unless it was null at first."""
    price = size = bid = ask = bid_size = ask_size = np.nan
    symbol, stamp, id_key, more = -1, -1, 0, True
    at = expect(text, at, _OPEN_OBJECT)
    while more:
        at, key = _read_key(text, skip_spaces(text, at))
        end, word = _read_word(text, at)
        quoted = peek(text, at) == QUOTE
        start, is_null, value = at + quoted, word == _NULL, np.nan
        if key == _SYMBOL:
            at = read_string(text, at)[0] if symbol < 0 else DECLINED
            symbol = _number_symbol(text, start, at - 1, slots, names, totals)
            at, quoted = at if symbol >= 0 else DECLINED, False
        elif (key == _TS) | (key == _TS_NS):
            if stamp >= 0:
                return DECLINED
            if is_null:
                at = end
            elif quoted and key == _TS and peek(text, start + 4) == _MINUS:
                at, stamp = read_date_and_time(text, start)
            else:
                at, stamp = read_epoch(text, start, key == _TS_NS)
            if not (is_null or 0 < stamp <= latest_ns):
                return DECLINED
        elif key == _ID:
            at, number = (end, -1) if is_null else read_whole(text, start)
            if id_key or number >= _ID_LIMIT:
                return DECLINED
            id_key = number + 1
        elif (
            (key == _PRICE)
            | (key == _SIZE)
            | (key == _BID)
            | (key == _ASK)
            | (key == _BID_SIZE)
            | (key == _ASK_SIZE)
        ):
            at, value = (end, value) if is_null else read_number(text, start)
            if key == _PRICE:
                price, value = value, price
            elif key == _SIZE:
                size, value = value, size
            elif key == _BID:
                bid, value = value, bid
            elif key == _ASK:
                ask, value = value, ask
            elif key == _BID_SIZE:
                bid_size, value = value, bid_size
            else:
                ask_size, value = value, ask_size
            if value >= 0:
                return DECLINED
        elif (key == _SECONDS) | (key == _SEQ) | (key == _TICKS):
            return DECLINED
        else:
            at, quoted = end if is_null else _skip_value(text, at), False
        at = skip_spaces(text, expect(text, at, QUOTE) if quoted else at)
        more = peek(text, at) == COMMA
        at += more
    if symbol < 0 or stamp < 0 or totals[0] >= len(records):
        return DECLINED
    if not price > 0:
        if price == 0 or not (bid >= 0 or ask >= 0):
            return DECLINED
        price, size, id_key = bid, ask, _bits32(bid_size) | _bits32(ask_size) << 32
        symbol |= _QUOTE_KIND << 32
    row = totals[0]
    records[row, 0], records[row, 3], records[row, 4] = stamp, id_key, symbol
    records[row, 1], records[row, 2] = np.float64(price).view(np.int64), np.float64(size).view(np.int64)
    totals[0] += 1
    return expect(text, at, _CLOSE_OBJECT)


@lean_kernel
def _read_seq(text: Text, at: int) -> tuple[int, int]:
    end, word = _read_word(text, at)
    if word == _NULL:
        return end, NO_SEQ
    at, seq = read_whole(text, at)
    return at if seq < _SEQ_LIMIT else DECLINED, seq


@lean_kernel
def _read_opening(text: Text, at: int) -> tuple[int, int]:
    """Steps to the value of an envelope's `ticks`, and gives any `seq` before it. Other frames stay put."""
    inside, key = _read_key(text, skip_spaces(text, expect(text, at, _OPEN_OBJECT)))
    if (key != _SEQ) & (key != _TICKS):
        return at, NO_ENVELOPE
    seq = NO_SEQ
    if key == _SEQ:
        inside, seq = _read_seq(text, inside)
        inside, key = _read_key(text, skip_spaces(text, expect(text, skip_spaces(text, inside), COMMA)))
    return inside if key == _TICKS and peek(text, inside) == _OPEN_ARRAY else DECLINED, seq


@lean_kernel
def _read_closing(text: Text, at: int, seq: int) -> tuple[int, int]:
    """Steps from the end of an envelope's `ticks` to its own end, and gives its `seq`."""
    at = skip_spaces(text, at)
    if peek(text, at) == COMMA and seq == NO_SEQ:
        at, key = _read_key(text, skip_spaces(text, at + 1))
        at, seq = _read_seq(text, at if key == _SEQ else DECLINED)
    return expect(text, skip_spaces(text, at), _CLOSE_OBJECT), seq


@lean_kernel
def read_ticks(
    text: Text,
    latest_ns: int,
    max_ticks: int,
    frames: Words,
    records: Words,
    slots: Words,
    names: Text,
    totals: Words,
) -> bool:
    """Reads frames with a zero byte between each and the next, and returns whether it took them all.

    It fills a row of `frames` for each, with its seq (or NO_SEQ or NO_ENVELOPE) and its number of ticks, and
    a row of `records` for each tick. `names` gets each symbol and a comma. `totals` gets the numbers of
    records, of symbols and of bytes in `names`. `totals` and `slots` must start as zeros, and the length of
    `slots` must be a power of two.
    """
    at = -1
    for frame in range(len(frames)):
        first, mark = totals[0], at
        at, seq = _read_opening(text, skip_spaces(text, at + 1))
        is_array = peek(text, at) == _OPEN_ARRAY
        at = skip_spaces(text, at + is_array)
        more = not (is_array and peek(text, at) == _CLOSE_ARRAY)
        while more:
            at = skip_spaces(text, _read_tick(text, at, latest_ns, records, slots, names, totals))
            if at - mark > _LONGEST_PART:
                return False
            more, mark = is_array and peek(text, at) == COMMA, at
            at = skip_spaces(text, at + more)
        if is_array:
            at = expect(text, at, _CLOSE_ARRAY)
        if seq != NO_ENVELOPE:
            at, seq = _read_closing(text, at, seq)
        at = skip_spaces(text, at)
        if at < 0 or peek(text, at) or at - mark > _LONGEST_PART or totals[0] - first > max_ticks:
            return False
        frames[frame, 0], frames[frame, 1] = seq, totals[0] - first
    return at == len(text)
