import asyncio

import pytest

from tests.support.in_process import caught_up, inside, market, send, until, working_store
from tickvol.settings import Settings
from tickvol.store import Store, StoreError
from tickvol.store.keys import ServiceKeys
from tickvol.store.log import admission

pytestmark = pytest.mark.anyio


@pytest.fixture
def no_waiting(monkeypatch):
    monkeypatch.setattr(admission, "_RESERVED_MS", 0)
    monkeypatch.setattr(admission, "_RECONCILE_SECONDS", 0)


def places(store):
    with inside(store) as client:
        return {name.decode() for name in client.smembers(ServiceKeys.symbols)}


@pytest.mark.parametrize("partitions", [1, 4])
async def test_a_frame_refused_at_maxmemory_keeps_no_places(tmp_path, partitions):
    values = {"partitions": partitions, "max_instruments": 3, "store_timeout": "1s"}
    async with working_store(data_dir=tmp_path, **values) as store:
        await send(store, market("A", 5))
        await caught_up(store)
        with inside(store) as client:
            client.config_set("maxmemory", 1)
            with pytest.raises(StoreError):
                await send(store, market("ABC", 6))
            client.config_set("maxmemory", 0)
        assert list((await send(store, market("XYZ", 3))).refused) == [2]
        assert places(store) == set("AXY")


@pytest.mark.parametrize("reserved", [True, False], ids=["by this version", "by version 0.1.0"])
async def test_places_taken_by_a_process_that_then_died_are_freed(tmp_path, no_waiting, reserved):
    async with Store.open(Settings(data_dir=tmp_path, max_instruments=2)) as store:
        await store._appender.admission.admit(["A", "B"])
        if not reserved:
            with inside(store) as client:
                client.delete(ServiceKeys.reservations)
    async with working_store(data_dir=tmp_path, max_instruments=2) as store:

        async def is_accepted():
            return not (await send(store, market("XY", 2))).refused

        await until(is_accepted, 10)
        assert places(store) == set("XY")


async def test_a_place_is_kept_while_its_frame_may_still_be_on_its_way(tmp_path, monkeypatch):
    monkeypatch.setattr(admission, "_RESERVED_MS", 600_000)
    async with working_store(data_dir=tmp_path, max_instruments=1) as store:
        await store._appender.admission.admit(["A"])
        assert (await send(store, market("X", 1))).refused


async def test_a_place_is_kept_while_its_ticks_wait_for_a_worker(tmp_path, monkeypatch):
    monkeypatch.setattr(admission, "_RESERVED_MS", 1_000)
    async with Store.open(Settings(data_dir=tmp_path, fsync="no", max_instruments=1)) as store:
        await send(store, market("A", 1))
        await asyncio.sleep(1.1)
        assert (await send(store, market("X", 1))).refused


async def test_an_instrument_without_a_place_is_never_refused(tmp_path, no_waiting):
    async with working_store(data_dir=tmp_path, max_instruments=1) as store:
        await send(store, market("A", 1))
        await store._appender.admission.withdraw("A")
        await send(store, market("B", 1))
        await caught_up(store)
        assert list((await send(store, market("ABC", 3))).refused) == [2]


async def test_many_symbols_are_each_asked_about_once_in_small_requests(tmp_path, monkeypatch):
    symbols, asked = [f"S{i}" for i in range(6_000)], []
    async with Store.open(Settings(data_dir=tmp_path, fsync="no", max_instruments=2_500)) as store:
        run = store._appender.admission._run

        async def counting(script, *arguments):
            asked.append(len(arguments))
            return await run(script, *arguments)

        monkeypatch.setattr(store._appender.admission, "_run", counting)
        assert list((await send(store, market(symbols, 6_000))).refused) == list(range(2_500, 6_000))
        await store._appender.admission.withdraw(*symbols)
        assert not places(store)
    assert max(asked) <= 1_002
    assert len(asked) <= 6 + 6 + 6  # To admit, to look once for unused places, and to withdraw.
