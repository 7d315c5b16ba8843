"""Later versions of the store's formats, beside today's."""

import msgspec
import numpy as np
import pytest

from tests.store.test_formats import EXAMPLES, each_format
from tests.support.in_process import market
from tickvol.core.batch import RECORD
from tickvol.errors import StateError
from tickvol.store import formats
from tickvol.store.encoding import Columns, Format, Migration


@each_format
def test_a_value_still_opens_two_versions_later(shape):
    value, letter = EXAMPLES[shape], shape._label[:1].decode()
    first = list[formats.Chunk] if shape is formats.CHUNKS else type(value)
    older = {1: Migration(first, lambda old: [old]), 2: Migration(list, lambda old: {"values": old})}
    later = Format(letter, "value", dict, 3, older=older)
    assert later.decode(shape.encode(value), "A") == {"values": [value]}
    assert later.decode(Format(letter, "value", list, 2).encode([7]), "A") == {"values": [7]}
    assert later.decode(later.encode({"values": []}), "A") == {"values": []}


def test_a_version_with_no_migration_is_called_older_and_not_damaged():
    with pytest.raises(StateError, match="layout of A has version 1, from an older tickvol"):
        Format("L", "layout", formats.Layout, 2).decode(formats.LAYOUT.encode(formats.Layout(4)), "A")


def test_a_layout_with_a_new_field_is_read_both_ways():
    class Later(formats.Layout):
        portfolios: int = 1

    later = Format("L", "layout", Later)
    assert later.decode(formats.LAYOUT.encode(formats.Layout(4)), "A") == Later(4, 1)
    assert formats.LAYOUT.decode(later.encode(Later(4, 2)), "A") == formats.Layout(4)


def test_log_records_are_migrated_to_a_wider_record(monkeypatch):
    wider, ticks = np.dtype([*RECORD.descr, ("venue", "<i8")]), market("AB", 5)

    def widen(old):
        records = np.zeros(len(old.records) // RECORD.itemsize, wider)
        records[list(RECORD.names)] = np.frombuffer(old.records, RECORD)
        return formats.Ticks(old.symbols, records.tobytes())

    stored = formats.encode_ticks(ticks)
    later = Format("T", "log entry", formats.Ticks, 2, older={1: Migration(formats.Ticks, widen)})
    monkeypatch.setattr(formats, "TICKS", later)
    monkeypatch.setattr(formats, "RECORD", wider)
    monkeypatch.setattr(formats, "_KIND_BYTES", slice(36, None, wider.itemsize))
    assert formats.decode_entry(stored, "A").records.tolist() == [(*row, 0) for row in ticks.records.tolist()]


def test_an_unknown_command_is_refused_by_name():
    with pytest.raises(StateError, match="the command 'split', from a newer tickvol"):
        formats.decode_entry(formats.COMMAND.encode(formats.Command("split")), "A")


def test_an_activity_table_with_a_new_column_is_read_both_ways(monkeypatch):
    rows = np.zeros(2, formats.ACTIVITY_ROW)
    rows["seq"], rows["failed"] = (3, 4), (0, 1)
    today = formats.encode_activity(["A", "B"], rows, ["C"])
    assert today[6:] == msgspec.msgpack.encode([["A", "B"], rows.tobytes(), ["C"]])
    with monkeypatch.context() as patch:
        patch.setattr(formats, "ACTIVITY_COLUMNS", Columns(formats.ACTIVITY_ROW, {"gaps": np.int64(-1)}))
        _, wider = formats.decode_activity(today, "A")
        assert wider.tolist() == [(*row, -1) for row in rows.tolist()]
        wider["gaps"] = 5, 6
        later = formats.encode_activity(["A", "B"], wider, [])
        assert formats.decode_activity(later, "A")[1].tolist() == wider.tolist()
    assert formats.decode_activity(later, "A")[1].tolist() == rows.tolist()
