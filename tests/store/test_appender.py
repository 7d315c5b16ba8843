import asyncio
import shutil

import numpy as np
import pytest

from tests.support.in_process import inside, market, part, send, until
from tickvol.core.batch import RECORD, Kind, TickBatch
from tickvol.settings import Settings
from tickvol.store import Store, StoreError
from tickvol.store.formats import decode_entry
from tickvol.store.keys import PartitionKeys, partition_of

pytestmark = pytest.mark.anyio

SYMBOLS = [f"S{i}" for i in range(12)]
EMPTY = TickBatch([], np.zeros(0, RECORD))


def opened(folder, **values):
    return Store.open(Settings(data_dir=folder, fsync="no", **values))


def by_symbol(*batches):
    prices = {}
    for batch in batches:
        for index, price in batch.records[["symbol", "price"]].tolist():
            prices.setdefault(batch.symbols[index], []).append(price)
    return prices


def logged(store):
    count = store.membership.partitions
    with inside(store) as client:
        entries = [entry for i in range(count) for entry in client.xrange(PartitionKeys(i, count).log)]
    return [decode_entry(fields[b"data"], "the test") for _, fields in entries]


@pytest.mark.parametrize("partitions", [1, 4])
async def test_frames_of_any_size_reach_the_log_once_and_in_order(tmp_path, partitions):
    ticks, cuts = market(SYMBOLS, 30_000), [0, 1, 2, 2, 3, 50, 20_000, 20_001, 30_000]
    async with opened(tmp_path, partitions=partitions) as store:
        producer = await store.producer("p")
        waiting = [await producer.submit(part(ticks, *cuts[i : i + 2]), i) for i in range(len(cuts) - 1)]
        assert not any(stored.duplicate or stored.refused for stored in await asyncio.gather(*waiting))
        assert by_symbol(*logged(store)) == by_symbol(ticks)
        assert (await store.counters.read()).values["ticks_stored"] == 30_000
        assert (await store.producer("p")).last_seq == len(cuts) - 2


async def test_frames_that_wait_together_share_one_entry(tmp_path):
    ticks = market(SYMBOLS, 500)
    async with opened(tmp_path) as store:
        producer = await store.producer("p")
        await asyncio.gather(*[await producer.submit(part(ticks, i, i + 1), i) for i in range(500)])
        assert len(logged(store)) == 1


@pytest.mark.parametrize("partitions", [1, 4])
async def test_two_connections_of_one_producer_store_each_frame_once(tmp_path, partitions):
    ticks = market(SYMBOLS, 400)
    frames = [part(ticks, at, at + 100) for at in range(0, 400, 100)]
    async with opened(tmp_path, partitions=partitions) as store:
        old, new = await store.producer("p"), await store.producer("p")
        await asyncio.gather(*[await old.submit(frames[i], i + 1) for i in range(2)])
        answers = await asyncio.gather(*[await new.submit(frames[i], i + 1) for i in range(4)])
        assert [stored.duplicate for stored in answers] == [True, True, False, False]
        assert (await (await old.submit(frames[2], 3))).duplicate
        assert (await send(store, frames[0], "p", 1)).duplicate
        assert by_symbol(*logged(store)) == by_symbol(ticks)


async def test_a_frame_stored_in_part_is_not_claimed_and_is_completed_when_resent(tmp_path):
    ticks = market(SYMBOLS, 120)
    async with opened(tmp_path, partitions=4) as store:
        with inside(store) as client:
            client.set(broken := PartitionKeys(partition_of("S0", 4), 4).log, "not a stream")
            producer = await store.producer("p")
            with pytest.raises(StoreError):
                await (await producer.submit(ticks, 7))
            with pytest.raises(StoreError):
                await (await producer.submit(EMPTY, 8))
            client.delete(broken, PartitionKeys(partition_of("S0", 4), 4).producers)
        assert 0 < sum(map(len, logged(store))) < 120
        assert (await store.producer("p")).last_seq == 0
        assert not (await send(store, ticks, "p", 7)).duplicate
        assert by_symbol(*logged(store)) == by_symbol(ticks)
        assert (await store.producer("p")).last_seq == 7


async def test_a_seq_may_be_zero_or_too_large_for_a_double(tmp_path):
    async with opened(tmp_path) as store:
        for seq in (0, 2**62, 2**62 + 1):
            assert not (await send(store, EMPTY, "p", seq)).duplicate
            assert (await send(store, EMPTY, "p", seq)).duplicate
        assert (await store.producer("p")).last_seq == 2**62 + 1


async def test_a_write_whose_reply_is_lost_is_applied_once(tmp_path):
    ticks = market(["A"], 20)
    async with opened(tmp_path) as store:
        await send(store, part(ticks, 0, 10))
        (connection,) = store._client._connections.current.values()
        connection._deliver = lambda _: None
        storing = await (await store.producer(None)).submit(part(ticks, 10, 20))
        await until(lambda: len(logged(store)) == 2)
        connection.close()
        await storing
        assert by_symbol(*logged(store)) == by_symbol(ticks)


@pytest.mark.parametrize("partitions", [1, 4])
async def test_symbols_past_the_limit_are_refused_and_cost_the_others_nothing(tmp_path, partitions):
    async with opened(tmp_path, partitions=partitions, max_instruments=2) as store:
        gap = TickBatch(["NEVER", "UNUSED"], np.array([(1, np.nan, np.nan, 0, 0, Kind.GAP)], RECORD))
        assert not (await send(store, gap)).refused
        stored = await send(store, market("ABC", 6))
        assert list(stored.refused) == [2, 5]
        assert "max_instruments" in stored.reason
        assert by_symbol(*logged(store)).keys() == {"NEVER", "A", "B"}


async def test_new_producers_are_refused_at_the_limit_until_old_ones_expire(tmp_path):
    async with opened(tmp_path, max_producers=2) as store:
        for name in "ab":
            await send(store, EMPTY, name, 1)
        with pytest.raises(StoreError, match="max_producers"):
            await store.producer("c")
        assert (await store.producer("a")).last_seq == 1
        with inside(store) as client:
            keys = PartitionKeys(0, 1)
            client.zincrby(keys.producer_times, -26 * 3_600_000, "a")
            await send(store, EMPTY, "c", 1)
            assert set(client.hkeys(keys.producers)) == {b"b", b"c"}


async def test_a_lagging_partition_slows_only_those_who_write_to_it(tmp_path):
    other = next(symbol for symbol in SYMBOLS if partition_of(symbol, 2) != partition_of("S0", 2))
    async with opened(tmp_path, partitions=2, max_backlog=200) as store:
        await send(store, market(["S0"], 150))
        slowed = asyncio.create_task(send(store, market(["S0"], 1)))
        await send(store, market([other], 10))
        await asyncio.sleep(0.2)
        assert not slowed.done()
        assert (await store.status()).backlog == 160
        with inside(store) as client:
            client.hset(PartitionKeys(partition_of("S0", 2), 2).head, "consumed", 150)
        await slowed
        assert (await store.counters.read()).values["backpressure_seconds"] >= 0.2


async def test_a_full_disk_refuses_ticks_clearly_and_recovers(tmp_path, monkeypatch):
    async with opened(tmp_path) as store:
        with monkeypatch.context() as patch:
            patch.setattr(shutil, "disk_usage", lambda _: (10**12, 10**12, 10**6))
            with pytest.raises(StoreError, match="disk is full"):
                await send(store, market("A", 5))
            assert "disk is full" in (await store.status()).refusal
        await send(store, market("A", 5))
        assert (await store.status()).refusal is None
        assert sum(map(len, logged(store))) == 5
