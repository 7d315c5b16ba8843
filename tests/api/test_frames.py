import json
import math
import time
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tickvol.api.ingest.frames import read_frames
from tickvol.api.ingest.parsing import BadFrame, Envelope
from tickvol.core import wire as _wire
from tickvol.core.batch import RECORD, Kind, TickBatch, id_key, symbol_fault

LIMIT = 1_000
STAMP = 1_700_000_000_123_456_789
GOOD = {"symbol": '"A"', "ts": "1700000000123", "price": "10.5", "size": "2", "id": '"7"'}


def tick(**written):
    """A tick as text, so that values can be what no JSON encoder would write."""
    return "{" + ",".join(f'"{key}":{text}' for key, text in (GOOD | written).items() if text) + "}"


def read_frame(data):
    (parcel,) = filter(None, read_frames([data], 2**24, LIMIT))
    if isinstance(parcel, BadFrame):
        raise parcel
    return parcel


def read(*ticks):
    return read_frame('{"seq":1,"ticks":[' + ",".join(ticks) + "]}")


def rows(frame):
    symbols = frame.batch.symbols
    return [
        (symbols[symbol], stamp, price, None if math.isnan(size) else size, key)
        for stamp, price, size, key, symbol, _ in frame.batch.records.tolist()
    ]


sizes = pytest.mark.parametrize("count", [3, 60], ids=["few", "many"])

BAD = [
    ("price", "null", "price is missing"),
    ("price", "", "price is missing"),
    *[("price", text, "price must be finite") for text in ('"NaN"', "NaN", "1e999", '"1e999"', "-Infinity")],
    ("price", "9" * 5000, "price must be finite"),
    *[("price", text, "price must be positive") for text in ("0", "-1.5", '"0"', "-0.0", "1e-999")],
    *[
        ("price", text, "price must be a number")
        for text in ("true", '"abc"', '""', '"1_0"', "[1]", "{}", '"٣"')
    ],
    ("symbol", "null", "symbol is missing"),
    *[("symbol", text, "symbol must be a string") for text in ("7", "true", '["A"]')],
    ("symbol", '""', "symbol must not be empty"),
    ("symbol", f'"{"x" * 65}"', "symbol must be at most 64 characters"),
    *[("symbol", text, "symbol must not contain ',' or '*'") for text in ('"A,B"', '"A*"')],
    *[
        ("symbol", text, "symbol must be printable text")
        for text in (r'"\ud800"', r'"A\n"', r'"\u0000"', '"\t"')
    ],
    ("ts", "", "ts is missing"),
    *[("ts", text, "ts must be after 1970") for text in ("0", "-5", '"-1.5"', '"1969-12-31T23:59:59Z"')],
    *[
        ("ts", text, "ts is more than an hour ahead of the service's clock")
        for text in ("99999999999", "9" * 19, "9" * 30, "1e30", '"2999-01-01T00:00:00Z"')
    ],
    *[
        ("ts", text, "ts must be an epoch, or RFC 3339 with an offset")
        for text in ("true", "NaN", "1e999", '"now"', '"2023-11-14T22:13:20"', '"2023-11-14"', "[1]", '"1,2"')
    ],
    ("ts", '"2023-02-30T00:00:00Z"', "ts is not a date and time that exists"),
    ("ts_ns", '"2023-11-14T22:13:20Z"', "ts_ns must be a number"),
    *[("size", text, "size must be finite and not negative") for text in ("-1", "NaN", '"inf"')],
    *[("size", text, "size must be a number") for text in ("false", '"null"')],
    *[("id", text, "id must be a string or an integer") for text in ("1.5", "true", "{}", "NaN")],
]


@sizes
@pytest.mark.parametrize(("field", "text", "reason"), BAD, ids=lambda value: value[:20])
def test_a_bad_tick_costs_only_itself(field, text, reason, count):
    expected = rows(read(*[tick()] * (count - 1)))
    for position in (0, count - 1):
        ticks = [tick()] * count
        ticks[position] = tick(**{"symbol": '"B"'} | {field: text})
        frame = read(*ticks)
        assert frame.rejected == {position: (label(reason), reason)}
        assert rows(frame) == expected
        assert frame.batch.symbols == ["A"]


@sizes
@pytest.mark.parametrize("item", ["null", "7", '"A"', "[]"])
def test_an_item_that_is_no_object_costs_only_itself(item, count):
    frame = read(item, *[tick()] * count)
    assert (frame.rejected, len(frame.batch)) == ({0: ("malformed", "tick must be an object")}, count)


def test_broken_utf8_costs_only_its_tick():
    frame = read_frame(f"[{tick()},{tick(symbol=json.dumps('?'))}]".encode().replace(b"?", b"\xff"))
    assert (list(frame.rejected), len(frame.batch)) == ([1], 1)


@sizes
@pytest.mark.parametrize("neighbour", [tick(), tick(price="NaN")], ids=["clean", "dirty"])
@pytest.mark.parametrize(
    ("written", "stamp"),
    [
        ({"ts": "1700000000"}, STAMP // 10**9 * 10**9),
        ({"ts": "1700000000123"}, STAMP // 10**6 * 10**6),
        ({"ts": "1700000000123456"}, STAMP // 10**3 * 10**3),
        ({"ts": str(STAMP)}, STAMP),
        ({"ts": f'"{STAMP}"'}, STAMP),
        ({"ts": "1700000000.123456789"}, STAMP),
        ({"ts": '"1700000000123.456789"'}, STAMP),
        ({"ts": "1.700000000123456789e9"}, STAMP),
        ({"ts": "1.7E+18"}, 17 * 10**17),
        ({"ts": '"2023-11-14T22:13:20.123456789Z"'}, STAMP),
        ({"ts": '"2023-11-15 03:43:20.123456789999+05:30"'}, STAMP),
        ({"ts": '"2023-11-14T22:13:20.123+00:00"'}, STAMP // 10**6 * 10**6),
        ({"ts": "1700000000.0012"}, 1_700_000_000_001_200_000),
        ({"ts": '"2023-11-14t22:13:20z"'}, STAMP // 10**9 * 10**9),
        ({"ts": '"2016-12-31T23:59:60Z"'}, 1_483_228_800 * 10**9),
        ({"ts": "", "ts_ns": str(STAMP)}, STAMP),
        ({"ts": "", "ts_ns": "5"}, 5),
        ({"ts_ns": f'"{STAMP}"'}, STAMP),
    ],
    ids=str,
)
def test_every_way_of_writing_a_time_keeps_its_nanoseconds(written, stamp, neighbour, count):
    assert {row[1] for row in rows(read(*[tick(**written)] * count))} == {stamp}
    assert rows(read(*[tick(**written)] * count, neighbour))[0][1] == stamp


@given(st.integers(1, STAMP), st.integers(-23 * 60, 23 * 60))
def test_rfc_3339_agrees_with_datetime(stamp, minutes):
    text = datetime.fromtimestamp(stamp // 10**9, timezone(timedelta(minutes=minutes))).isoformat()
    assert rows(read(tick(ts=f'"{text[:19]}.{stamp % 10**9:09}{text[19:]}"')))[0][1] == stamp


decimal_stamps = st.from_regex(r"[0-9]{1,19}\.[0-9]{0,10}(,1\.1)?", fullmatch=True)
written_stamps = st.from_regex(
    r"(19[67]0|202[34]|2999)-(0[0-2]|13)-(00|01|29)T(00|23|24):(00|60):(00|59|60)(\.[0-9]{0,10})?(Z|\+00:00|)",
    fullmatch=True,
)


@settings(max_examples=200)
@given(decimal_stamps | written_stamps)
def test_a_column_of_stamps_is_read_as_each_would_be_alone(text):
    alone, together = (read(*[tick(ts=f'"{text}"')] * count) for count in (1, 40))
    assert rows(together) == rows(alone) * 40


@sizes
def test_a_stamp_may_lead_the_clock_by_an_hour_and_no_more(count):
    now = int(time.time())
    frame = read(*[tick(ts=str(now + 3_500))] * count, tick(ts=str(now + 3_700)))
    assert list(frame.rejected) == [count]


@sizes
@pytest.mark.parametrize(
    "trade_id", [0, 7001, "7001", "007", -3, 10**18, 2**70, "9" * 19, "a-1", "1,2", "", None]
)
def test_ids_get_the_same_keys_as_in_files(trade_id, count):
    assert {row[4] for row in rows(read(*[tick(id=json.dumps(trade_id))] * count))} == {id_key(trade_id)}


def test_only_the_envelope_asks_for_an_ack():
    forms = [
        tick(),
        tick(seq="3"),
        f"[{tick()}]",
        f'{{"ticks":[{tick()}]}}',
        f'{{"seq":0,"ticks":[{tick()}]}}',
    ]
    frames = [read_frame(form) for form in forms]
    assert [(each.seq, each.wants_ack) for frame in frames for each in frame.envelopes] == [
        (None, False)
    ] * 3 + [
        (None, True),
        (0, True),
    ]
    assert all(rows(frame) == [("A", 1_700_000_000_123_000_000, 10.5, 2.0, 8)] for frame in frames)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("", "not JSON"),
        ('{"seq":1,"ticks":[', "not JSON"),
        ("42", "must be a tick"),
        ('{"seq":1}', "must have ticks"),
        ('{"seq":1,"ticks":{}}', "ticks must be an array"),
        *[(f'{{"seq":{seq},"ticks":[]}}', "seq must be") for seq in ("-1", "1.5", '"1"', "true", 2**53)],
        ("[" * 100_000, "limit of 32 levels"),
        (tick(extra="[" * 40 + "]" * 40), "limit of 32 levels"),
        ('["' + "]" * 5_000 + '",' + "[" * 5_000, "limit of 32 levels"),
        ("[" + ",".join([tick()] * (LIMIT + 1)) + "]", "limit of 1000 ticks"),
        ("[" + "1," * 2_000_000 + "1]", "limit of 1000 ticks"),
    ],
    ids=lambda value: value[:24],
)
def test_a_frame_that_cannot_be_read_is_refused_with_the_cause(text, reason):
    with pytest.raises(BadFrame, match=reason):
        read_frame(text)


def test_unknown_fields_and_brackets_in_symbols_are_no_fault():
    frame = read(tick(symbol=json.dumps("[" * 60), venue='{"conditions":[1,[2]]}'))
    assert rows(frame)[0][0] == "[" * 60


anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=3,
)
numbers = st.floats(0, 1e9) | st.integers(0, 10**9)
epochs = st.integers(0, 2 * 10**18) | st.integers(0, 2 * 10**12)
ticks = st.fixed_dictionaries(
    {
        "symbol": st.sampled_from(["A", "B/C", "é"]),
        "ts": epochs | epochs.map(str) | numbers,
        "price": numbers | numbers.map(str),
    },
    optional={"size": numbers | numbers.map(str), "id": epochs | epochs.map(str) | st.text(max_size=3)},
)
damage = st.dictionaries(st.sampled_from([*GOOD, "ts_ns", "other"]), anything, max_size=1)


@settings(max_examples=150)
@given(st.lists(st.builds(dict.__or__, ticks, damage), min_size=1, max_size=3))
def test_a_tick_fares_the_same_alone_as_in_any_company(values):
    texts = [json.dumps(value) for value in values]
    alone, together = [read(text) for text in texts] * 40, read(*texts * 40)
    assert rows(together) == [row for frame in alone for row in rows(frame)]
    assert together.rejected == {
        index: frame.rejected[0] for index, frame in enumerate(alone) if frame.rejected
    }
    assert rows(read(*texts * 40, "NaN")) == rows(together)


@given(
    st.lists(st.builds(dict.__or__, ticks, damage).map(json.dumps) | st.sampled_from(["[]", "{", "[1,2]"]))
)
def test_merging_frames_changes_neither_their_ticks_nor_their_order(texts):
    def outcome(merge):
        found = []
        for parcel in read_frames([*texts, *[tick()] * 40], 2**24, LIMIT, merge=merge):
            if isinstance(parcel, BadFrame):
                found.append(str(parcel))
                continue
            accepted, size = iter(rows(parcel)), sum(envelope.size for envelope in parcel.envelopes)
            found += [parcel.rejected.get(position) or next(accepted) for position in range(size)]
        return found

    assert outcome(merge=True) == outcome(merge=False)


def sound(frame):
    records, symbols = frame.batch.records, frame.batch.symbols
    prices = records["price"][records["kind"] == Kind.TRADE]
    return (
        np.all(np.isfinite(prices) & (prices > 0))
        and np.all((records["ts_ns"] > 0) & (records["ts_ns"] < time.time_ns() + 3_601 * 10**9))
        and set(records["kind"]) <= {Kind.TRADE, Kind.GAP}
        and set(records["symbol"]) == set(range(len(set(symbols))))
        and not any(map(symbol_fault, symbols))
    )


def record(price, size):
    return np.array([(STAMP, price, size, 0, 0, Kind.TRADE)], RECORD).tobytes()


def batch():
    records = [(STAMP, 10.5, math.nan, 0, 1, Kind.TRADE), (STAMP + 1, 0, 3, 0, 0, Kind.GAP)] * 3
    return TickBatch(["A", "Bé"], np.array(records, RECORD))


@settings(max_examples=300)
@given(
    st.booleans(),
    st.lists(st.tuples(st.integers(0, 400), st.integers(0, 2), st.binary(max_size=2)), max_size=3),
)
def test_a_damaged_frame_is_refused_or_gives_only_sound_ticks(binary, edits):
    data = bytearray(_wire.encode_frame(batch(), 1) if binary else f"[{tick()},{tick()},{tick()}]".encode())
    for position, length, patch in edits:
        start = position % len(data)
        data[start : start + (len(patch) if binary else length)] = patch
    try:
        frame = read_frame(bytes(data))
    except BadFrame as error:
        assert str(error)
    else:
        assert sound(frame)


@pytest.mark.parametrize("seq", [None, 0, 17])
def test_a_binary_frame_carries_its_batch_and_seq(seq):
    frame = read_frame(_wire.encode_frame(batch(), seq))
    assert (frame.envelopes, frame.rejected) == ([Envelope(seq, seq is not None, 6)], {})
    assert (frame.batch.symbols, frame.batch.records.tobytes()) == (
        batch().symbols,
        batch().records.tobytes(),
    )


@pytest.mark.parametrize(
    ("field", "value", "reason"),
    [
        ("price", math.nan, "price must be finite"),
        ("price", 0, "price must be positive"),
        ("ts_ns", 2**63 - 1, "ts is more than an hour ahead of the service's clock"),
        ("size", -1, "size must be finite and not negative"),
        ("symbol", 2, "symbol must not contain ',' or '*'"),
        ("symbol", 3, "symbol is not in the frame's table"),
        ("kind", Kind.CLOCK, "kind must be 0 (a trade), 2 (a gap), 3 (a quote) or 4 (a bar)"),
    ],
)
def test_a_bad_binary_record_costs_only_itself(field, value, reason):
    records = batch().records
    records[field][2] = value
    frame = read_frame(_wire.encode_frame(TickBatch(["A", "B", "*"], records), 1))
    assert (frame.rejected, len(frame.batch), frame.batch.symbols) == (
        {2: (label(reason), reason)},
        5,
        ["A", "B"],
    )


@given(
    st.lists(st.binary(min_size=40, max_size=40) | st.builds(record, st.floats(), st.floats()), max_size=3)
)
def test_a_binary_record_fares_the_same_in_a_small_frame_as_in_a_large(records):
    small, large = (
        read_frame(_wire.encode_frame(TickBatch(["A"], np.frombuffer(b"".join(records * copies), RECORD))))
        for copies in (1, 40)
    )
    assert sound(small)
    assert small.batch.records.tobytes() * 40 == large.batch.records.tobytes()


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda frame: frame[:4] + b"\2" + frame[5:], "version 2 is unknown"),
        (lambda frame: frame[:6] + b"\3" + frame[7:], "unknown flags"),
        (lambda frame: frame[:-1], "its header describes"),
        (lambda frame: frame[:10], "24-byte header"),
        (lambda frame: frame.replace('"Bé"'.encode(), b'"A"  '), "names a symbol twice"),
    ],
)
def test_a_binary_frame_of_the_wrong_shape_is_refused_with_the_cause(change, reason):
    with pytest.raises(BadFrame, match=reason):
        read_frame(change(_wire.encode_frame(batch(), 1)))


def label(reason):
    """The metric's label for a rejection: the field that its reason names, if it names one."""
    field = reason.split()[0].removesuffix("_ns")
    return field if field in ("symbol", "price", "ts", "size", "id") else "malformed"
