"""Stored state outlasts changes to the stages, and damaged state is refused."""

import dataclasses
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.engines import engine, estimates, feed, run
from tests.support.markets import market
from tickvol.engine import state
from tickvol.engine.snapshot import unpack
from tickvol.errors import StateError
from tickvol_kernels.live.filters import find_live_filter
from tickvol_kernels.live.records import layout
from tickvol_kernels.live.stages import STAGES

RECORDS = market(8, 400).records
CUT = 1_200


@pytest.fixture(scope="module")
def snapshot():
    running = engine()
    feed(running, market(8, 120).records)
    return running.snapshot("A")


@given(st.data())
def test_a_damaged_snapshot_is_refused_and_changes_nothing(snapshot, data):
    place = data.draw(st.integers(0, len(snapshot) - 1) | st.integers(0, 30))
    flipped = bytes([snapshot[place] ^ data.draw(st.integers(1, 255))])
    damaged = data.draw(
        st.sampled_from([snapshot[:place], snapshot[:place] + flipped + snapshot[place + 1 :]])
    )
    running = engine()
    running.restore(snapshot)
    with pytest.raises(StateError, match=r"damaged|newer"):
        running.restore(damaged)
    assert running.snapshot("A") == snapshot


def test_a_snapshot_in_a_newer_format_is_refused_by_name(snapshot):
    body, running = snapshot[:-4].replace(b"TVST\2\0", b"TVST\3\0", 1), engine()
    with pytest.raises(StateError, match="format 3, from a newer"):
        running.restore(body + struct.pack("<I", zlib.crc32(body)))
    assert running.symbols == []


def test_only_settings_that_differ_from_the_defaults_are_stored():
    data = saved(clock="ticks:5")
    assert b'"settings":{"clock":"ticks:5"}' in data
    assert unpack(data).settings.particles == 512


def saved(**settings):
    running = engine(**settings)
    feed(running, RECORDS[:CUT])
    return running.snapshot("A")


def change_stage(monkeypatch, name, **changes):
    monkeypatch.setitem(STAGES, name, dataclasses.replace(STAGES[name], **changes))


def change_filter(monkeypatch, name, **changes):
    changed = dataclasses.replace(find_live_filter(name), **changes)
    monkeypatch.setattr(
        state, "find_live_filter", lambda each: changed if each == name else find_live_filter(each)
    )


def carried_on(data):
    running = engine()
    warming = running.restore(data).warming
    return feed(running, RECORDS[CUT:]).messages(), warming


def with_field_in_front(dtype):
    return layout(("added", "<f8", (3,)), *((name, dtype[name]) for name in dtype.names))


def test_a_field_added_to_a_stage_starts_at_zero_and_old_snapshots_still_open(monkeypatch):
    data, expected = saved(), run(RECORDS)[0]
    with monkeypatch.context() as patch:
        change_stage(patch, "sequence", state=with_field_in_front(STAGES["sequence"].state))
        messages, warming = carried_on(data)
        assert (messages, warming) == (expected[-len(messages) :], [])
        assert messages[0].seq > 200
        newer = saved()
    assert carried_on(newer)[0] == messages  # So the upgrade can be rolled back.


@pytest.mark.parametrize("name", list(STAGES))
def test_any_stage_can_gain_a_field(monkeypatch, name):
    data = saved()
    with monkeypatch.context() as patch:
        change_stage(patch, name, state=with_field_in_front(STAGES[name].state))
        (running := engine()).restore(data)
        assert not running._state.arrays[name]["added"].any()
        newer = running.snapshot("A")
    (running := engine()).restore(newer)
    assert newer != data == running.snapshot("A")


def test_migrations_run_in_order_from_the_stored_version(monkeypatch):
    data, first = saved(), carried_on(saved())[0][0].seq
    steps = {
        1: lambda fields: fields.update(count=fields.pop("seq") + 5),
        2: lambda fields: fields.update(seq=fields.pop("count") * 2),
    }
    change_stage(monkeypatch, "sequence", version=3, migrations=steps)
    assert carried_on(data)[0][0].seq == (first - 1 + 5) * 2 + 1


def test_a_stage_that_cannot_be_migrated_or_is_newer_is_refused_by_name(monkeypatch):
    data = saved()
    with monkeypatch.context() as patch:
        change_stage(patch, "season", version=STAGES["season"].version + 1)
        with pytest.raises(StateError, match="'season' cannot be migrated"):
            engine().restore(data)
        newer = saved()
    with pytest.raises(StateError, match=r"'season' has version \d+, from a newer"):
        engine().restore(newer)
    change_stage(monkeypatch, "sequence", state=layout(("seq", "<i8", (2,))))
    with pytest.raises(StateError, match="'seq' in a shape"):
        engine().restore(data)


def test_an_optional_filter_that_cannot_be_migrated_warms_again_and_spares_the_rest(monkeypatch):
    data = saved(filters=["svl"])
    expected = estimates(carried_on(data)[0])
    change_filter(monkeypatch, "svl", version=99)
    messages, warming = carried_on(data)
    found = estimates(messages)
    assert warming == ["svl"]
    assert [(each.seq, each.vol) for each in found] == [(each.seq, each.vol) for each in expected]
    assert found[0].filters["svl"] != expected[0].filters["svl"]
    assert np.isclose(found[-1].filters["svl"]["vol"], expected[-1].filters["svl"]["vol"], rtol=0.25)


def test_an_instrument_with_default_settings_holds_at_most_48_kib():
    running = engine()
    feed(running, RECORDS[:10])
    parts = running._state.parts(running._instruments[0])
    assert sum(part.row.nbytes for part in parts.values()) <= 48 * 1024
