import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.in_process import market, part
from tickvol.errors import StateError
from tickvol.messages import InstrumentReport
from tickvol.store import formats
from tickvol.store.log.batches import merge

EXAMPLES = {
    formats.LAYOUT: formats.Layout(16),
    formats.TICKS: formats.Ticks(["A", "Ü/€"], market("AB", 3).records.tobytes()),
    formats.COMMAND: formats.Command("configure", "A", "r", b'{"clock":"trade"}'),
    formats.REPLY: formats.Reply(False, "no"),
    formats.INSTRUMENT: formats.Instrument("e", (1_790_000_000_000, 2)),
    formats.SNAPSHOT: formats.Snapshot((1, 2), b"state"),
    formats.CHUNK: formats.Chunk("A", "e", 1, b"{}\n"),
    formats.CHUNKS: [formats.Chunk("A", "e", 1, b"{}\n")],
    formats.ACTIVITY: formats.ActivityRows(["A"], np.zeros(1, formats.ACTIVITY_ROW).tobytes(), ["B"]),
    formats.FORECAST_STATE: b"outlook",
    formats.REPORT: InstrumentReport("A", "live", 3, settings={"horizons": ["1m"]}),
    formats.TEXT: "text",
    formats.PRESENCE: formats.Presence("all", True, {"okx": {"up": True}}),
}
each_format = pytest.mark.parametrize("shape", EXAMPLES, ids=lambda shape: shape._label[:1].decode())


def with_checksum(label, body):
    return label + zlib.crc32(label + body).to_bytes(4, "little") + body


def test_every_format_has_an_example_and_a_letter_of_its_own():
    shapes = [value for value in vars(formats).values() if isinstance(value, formats.Format)]
    shapes.remove(formats.MIXED_TICKS)  # It is a later version of TICKS.
    assert set(shapes) == EXAMPLES.keys()
    assert len({shape._label[:1] for shape in shapes}) == len(shapes)


@each_format
def test_a_value_comes_back_and_no_flipped_bit_or_cut_goes_unnoticed(shape):
    encoded = shape.encode(EXAMPLES[shape])
    assert shape.decode(encoded, "A") == EXAMPLES[shape]
    for at in range(len(encoded)):
        flipped = [encoded[:at] + bytes([encoded[at] ^ 1 << bit]) + encoded[at + 1 :] for bit in range(8)]
        for damaged in (encoded[:at], *flipped):
            with pytest.raises(StateError, match="of A is damaged"):
                shape.decode(damaged, "A")


@each_format
def test_a_newer_version_is_refused_by_name(shape):
    encoded = shape.encode(EXAMPLES[shape])
    with pytest.raises(StateError, match="of A has version 2, from a newer tickvol"):
        shape.decode(with_checksum(encoded[:1] + b"\2", encoded[6:]), "A")


@given(st.sampled_from(list(EXAMPLES)), st.integers(0, 200), st.integers(0, 8), st.binary(max_size=8))
def test_any_bytes_under_a_right_checksum_decode_or_are_refused(shape, at, cut, inserted):
    encoded = shape.encode(EXAMPLES[shape])
    at %= len(body := encoded[6:])
    data = with_checksum(encoded[:2], body[:at] + inserted + body[at + cut :])
    readers = {formats.TICKS: formats.decode_entry, formats.ACTIVITY: formats.decode_activity}
    try:
        readers.get(shape, shape.decode)(data, "A")
    except StateError as error:
        assert "of A is damaged" in str(error)
    else:
        assert shape.decode(shape.encode(shape.decode(data, "A")), "A") is not None


@given(st.integers(0, 10**6), st.binary(min_size=1, max_size=4))
def test_a_large_value_is_compressed_and_damage_inside_it_is_refused(at, rubbish):
    ticks = market("AB", 1_000)
    encoded = formats.encode_ticks(ticks)
    assert len(encoded) < ticks.records.nbytes / 2
    assert (formats.decode_entry(encoded, "A").records == ticks.records).all()
    at %= len(body := encoded[6:])
    with pytest.raises(StateError, match="of A is damaged"):
        formats.decode_entry(with_checksum(encoded[:2], body[:at] + rubbish[: len(body) - at - 1]), "A")


def test_rows_that_do_not_fit_their_layout_are_refused():
    with pytest.raises(StateError, match="ends within a tick"):
        formats.decode_entry(formats.TICKS.encode(formats.Ticks(["A"], bytes(41))), "A")
    with pytest.raises(StateError, match="rows do not match"):
        formats.decode_activity(formats.ACTIVITY.encode(formats.ActivityRows(["A"], b"", [])), "A")


@given(st.lists(st.text(min_size=1), min_size=1, max_size=9, unique=True), st.lists(st.integers(0, 40)))
def test_ticks_survive_being_cut_stored_and_joined(symbols, cuts):
    ticks, cuts = market(symbols, 40), [0, *sorted(cuts), 40]
    pieces = [formats.encode_ticks(part(ticks, *cuts[i : i + 2])) for i in range(len(cuts) - 1)]
    joined = merge([formats.decode_entry(piece, "A") for piece in pieces])
    assert len(set(joined.symbols)) == len(joined.symbols)
    assert [joined.symbols[i] for i in joined.records["symbol"]] == [
        symbols[i] for i in ticks.records["symbol"]
    ]
    assert (joined.records[["ts_ns", "price"]] == ticks.records[["ts_ns", "price"]]).all()
