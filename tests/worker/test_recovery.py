import asyncio
import contextlib
import shutil

import pytest

from tests.support.in_process import (
    BARS,
    caught_up,
    inside,
    market,
    part,
    published,
    send,
    undisturbed,
    until,
    working_store,
)
from tests.support.service import running_worker
from tests.support.stores import RedisServer
from tickvol.errors import StateError
from tickvol.settings import Settings
from tickvol.store import Store, StoreError, formats
from tickvol.store.connections.client import cancel
from tickvol.store.keys import PartitionKeys, partition_of
from tickvol.store.state.commit import Commit
from tickvol.store.state.partition import Fenced
from tickvol.worker import Worker, upkeep

pytestmark = pytest.mark.anyio

KEYS = PartitionKeys(0, 1)


@contextlib.asynccontextmanager
async def crashing_worker(store, instruments=BARS):
    """It saves nothing on its way out."""
    running = asyncio.create_task(Worker(store, Settings(instruments=instruments)).run(asyncio.Event()))
    try:
        yield
        await caught_up(store)
    finally:
        await cancel([running])


async def epochs(store, symbols):
    return [(await store.history(symbol, 0, 0)).epoch for symbol in symbols]


async def test_replay_from_snapshots_of_different_ages_publishes_nothing_twice(tmp_path, monkeypatch):
    monkeypatch.setattr(upkeep, "_LEAST_WORK", 0)
    monkeypatch.setattr(upkeep, "_WORK_AN_INSTRUMENT", 60)
    ticks, ages = market([f"S{i}" for i in range(30)], 6_000), set()
    async with Store.open(Settings(data_dir=tmp_path, fsync="no")) as store:
        for start in range(0, 6_000, 1_500):
            async with crashing_worker(store):
                for at in range(start, start + 1_500, 20):
                    await send(store, part(ticks, at, at + 20))
                    await asyncio.sleep(0.002)
            with inside(store) as client:
                ages |= {formats.SNAPSHOT.decode(data, "").at for data in client.hvals(KEYS.snapshots)}
        assert len(ages) > 2
        assert {symbol: await published(store, symbol) for symbol in ticks.symbols} == undisturbed(ticks)


async def test_an_instrument_deleted_and_reborn_is_not_replayed_from_its_first_life(tmp_path):
    ticks = market("A", 200, seed=2)
    async with Store.open(Settings(data_dir=tmp_path)) as store:
        async with crashing_worker(store):
            await send(store, market("AB", 300))
            await store.commands.forget("A")
            await send(store, part(ticks, 0, 100))
        async with crashing_worker(store):
            await send(store, part(ticks, 100, 200))
        assert await published(store, "A") == undisturbed(ticks)["A"]


@pytest.mark.parametrize("fault", ["is damaged", "from a newer tickvol"])
async def test_an_unreadable_snapshot_is_named_and_never_overwritten(tmp_path, fault):
    ticks = market("AB", 400)
    async with working_store(data_dir=tmp_path) as store:
        await send(store, part(ticks, 0, 200))
        await caught_up(store)
    settings = Settings(data_dir=tmp_path, instruments=BARS)
    async with Store.open(settings) as store:
        with inside(store) as client:
            good = client.hget(KEYS.snapshots, "A")
            newer = formats.Format("S", "", formats.Snapshot, 2).encode(formats.SNAPSHOT.decode(good, "A"))
            client.hset(KEYS.snapshots, "A", bad := good[:-1] if fault == "is damaged" else newer)
            async with running_worker(store, settings):
                await send(store, part(ticks, 200, 400))
                await caught_up(store)
            assert client.hget(KEYS.snapshots, "A") == bad
        assert "snapshot of A" in await store.fault("A")
        assert fault in await store.fault("A")
        assert await published(store, "B") == undisturbed(ticks)["B"]


async def test_a_damaged_log_entry_stops_its_own_partition_only(tmp_path, caplog):
    settings, keys = Settings(data_dir=tmp_path, partitions=2), PartitionKeys(partition_of("A", 2), 2)
    other = next(symbol for symbol in "BCDEF" if partition_of(symbol, 2) != keys.index)
    async with Store.open(settings) as store:
        with inside(store) as client:
            entry = client.xadd(keys.log, {"after": "0-0", "appended": 1, "data": b"T\1rubbish"})
            async with running_worker(store, settings):
                await send(store, market([other], 10))
                await until(store.activity)
                await until(
                    lambda: (
                        f"log entry of partition {keys.index} at {entry.decode()} is damaged" in caplog.text
                    )
                )
            assert client.xlen(keys.log) == 1


async def test_a_damaged_log_entry_in_the_only_partition_stops_the_worker(tmp_path):
    async with Store.open(settings := Settings(data_dir=tmp_path)) as store:
        with inside(store) as client:
            client.xadd(KEYS.log, {"after": "0-0", "appended": 1, "data": b"T\1rubbish"})
        with pytest.raises(StateError, match="log entry of partition 0"):
            await Worker(store, settings).run(asyncio.Event())


async def test_a_hole_in_the_log_changes_the_epoch(tmp_path):
    ticks = market("A", 300)
    async with Store.open(Settings(data_dir=tmp_path)) as store:
        async with crashing_worker(store):
            await send(store, part(ticks, 0, 100))
        before = await epochs(store, "A")
        await send(store, part(ticks, 100, 200))
        with inside(store) as client:
            client.xdel(KEYS.log, client.hget(KEYS.head, "last"))
        async with crashing_worker(store):
            await send(store, part(ticks, 200, 300))
        assert await epochs(store, "A") != before
        assert (await store.activity())["A"].ticks == 200


async def test_a_worker_whose_lease_was_taken_can_commit_nothing(tmp_path):
    with RedisServer(tmp_path) as server, server.client() as client:
        settings = Settings(redis=server.url, partitions=1)
        async with Store.open(settings) as one, Store.open(settings) as other:
            (frozen,), (successor,) = one.partitions_to_work(), other.partitions_to_work()
            assert await frozen.acquire()
            assert not await successor.acquire()
            client.hset(KEYS.head, "expires", 1)
            assert await successor.acquire()
            (commit := Commit(KEYS)).fault("A", "written by the old owner")
            with pytest.raises(Fenced):
                await frozen.commit(commit)
            with pytest.raises(Fenced):
                await frozen.keep()
            await frozen.release()
            assert await one.fault("A") is None
            assert not await frozen.acquire()


@pytest.mark.parametrize("keeps", ["nothing", "an old copy"])
async def test_a_store_that_loses_data_while_idle_is_written_again_and_the_loss_reported(
    tmp_path, keeps, caplog
):
    ticks, data = market("AB", 900), tmp_path / "redis" / "appendonlydir"
    with RedisServer(data.parent) as server:
        async with working_store(redis=server.url, partitions=2) as store:
            await send(store, part(ticks, 0, 300))
            await caught_up(store)
            shutil.copytree(data, tmp_path / "copy")
            await send(store, part(ticks, 300, 600))
            await send(store, market("C", 100))
            await store.commands.configure("C", {"particles": 64})
            await caught_up(store)
            before = await epochs(store, "ABC")
            server.kill()
            shutil.rmtree(data)
            if keeps == "an old copy":
                shutil.copytree(tmp_path / "copy", data)
            server.start()

            async def renumbered():
                with contextlib.suppress(StoreError):
                    return not {None, *before} & set(await epochs(store, "ABC"))

            await until(renumbered)
            assert (await published(store, "C")) == [undisturbed(market("C", 100))["C"][-1] | {"seq": 1}]
            await send(store, part(ticks, 600, 900))
            await caught_up(store)
            reports = await store.reports("ABC")
            assert [reports[symbol].ticks for symbol in "AC"] == [450 if keeps == "nothing" else 300, 100]
            assert reports["C"].settings["particles"] == 64
            assert (await published(store, "A"))[0]["seq"] == 1
            assert (await store.counters.read()).values["store_losses"] >= 1
            with server.client() as client:
                calls = client.info("stats")["total_commands_processed"]
                await asyncio.sleep(1)
                assert client.info("stats")["total_commands_processed"] - calls < 1_000
    assert "lost confirmed writes" in caplog.text
