import asyncio

import numpy as np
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
from tickvol.engine import Engine
from tickvol.errors import TickvolError
from tickvol.store import Missed
from tickvol.store.keys import PartitionKeys
from tickvol.worker.activity import fair_length

pytestmark = pytest.mark.anyio

KEYS = PartitionKeys(0, 1)


@pytest.mark.parametrize("partitions", [1, 3])
async def test_the_feed_history_and_readings_all_agree_with_the_engine_alone(tmp_path, partitions):
    ticks = market(["A", "B/{1}", "Ç", "D"], 12_000)
    expected, live = undisturbed(ticks), {symbol: [] for symbol in ticks.symbols}
    async with working_store(data_dir=tmp_path, partitions=partitions) as store, store.feed() as feed:
        for start, stop in [(0, 1), (1, 70), (70, 11_000), (11_000, 12_000)]:
            await send(store, part(ticks, start, stop))
        async for messages in feed:
            assert not isinstance(messages, Missed)
            for message in messages:
                live[message.symbol].append(message)
            if sum(map(len, live.values())) >= sum(map(len, expected.values())):
                break
        await caught_up(store)
        for symbol, messages in live.items():
            assert await published(store, symbol) == expected[symbol]
            assert (await store.history(symbol, 0, 10**6)).messages == messages
            assert (await store.history(symbol, 100, 70)).messages == messages[100:170]
            assert [(each.kind, each.seq) for each in messages] == [
                (m["type"], m["seq"]) for m in expected[symbol]
            ]
            assert await store.estimate(symbol) == [each for each in messages if each.kind == "estimate"][-1]
            assert (
                (await store.reports([symbol]))[symbol].ticks
                == (await store.activity())[symbol].ticks
                == 3_000
            )
        assert await store.activity() is await store.activity()
        totals = (await store.counters.read()).values
    assert totals["ticks_processed"] == totals["ticks_stored"] == 12_000
    assert totals["estimates"] == sum(
        each.kind == "estimate" for messages in live.values() for each in messages
    )


async def test_settings_change_at_their_place_in_the_log_and_outlast_a_restart(tmp_path):
    ticks = market(["A"], 300)
    async with working_store(data_dir=tmp_path) as store:
        await send(store, part(ticks, 0, 100))
        assert (await store.commands.configure("A", {"clock": "ticks:50"})).ticks == 100
        assert (await store.commands.configure("A", {"horizons": ["1m"]})).settings["clock"] == "ticks:50"
        with pytest.raises(TickvolError, match="unknown setting 'colour'"):
            await store.commands.configure("A", {"colour": 1})
        await send(store, part(ticks, 100, 200))
    async with working_store(
        data_dir=tmp_path, instruments={"*": {"clock": "ticks:5", "particles": 64}}
    ) as store:
        await send(store, part(ticks, 200, 300))
        await caught_up(store)
        settings = (await store.reports(["A"]))["A"].settings
        assert (settings["clock"], settings["particles"]) == ("ticks:50", 64)
        messages = await published(store, "A")
    assert [message["seq"] for message in messages] == list(range(1, len(messages) + 1))
    assert sum(message["type"] == "estimate" for message in messages) == 10 + 4


async def test_a_deleted_instrument_leaves_nothing_and_comes_back_in_the_announced_epoch(tmp_path):
    ticks = market("AB", 400)
    async with working_store(data_dir=tmp_path, max_instruments=2) as store:
        await send(store, ticks)
        await caught_up(store)
        old = (await store.history("A", 0, 0)).epoch
        async with store.feed() as feed:
            assert await store.commands.forget("A")
            (reset,) = await anext(feed)
        assert (reset.kind, reset.symbol) == ("reset", "A")
        assert (await store.history("A", 0, 1)).successor == reset.epoch != old
        assert not await store.commands.forget("A")
        assert list(await store.activity()) == list(await store.current("AB")) == ["B"]
        with inside(store) as client:
            assert not any(
                client.hexists(key, "A") for key in (KEYS.snapshots, KEYS.reports, KEYS.forecast_states)
            )
            assert not client.exists(KEYS.history("A"))
        with pytest.raises(TickvolError, match="clock"):
            await store.commands.configure("C", {"clock": "sundial"})
    async with working_store(data_dir=tmp_path, max_instruments=2) as store:
        assert not (await send(store, again := market("A", 100))).refused
        await caught_up(store)
        assert (await store.history("A", 0, 0)).epoch == reset.epoch
        assert await published(store, "A") == undisturbed(again)["A"]


async def test_an_instrument_that_makes_the_engine_raise_is_set_aside_and_the_rest_go_on(
    tmp_path, monkeypatch
):
    process = Engine.process

    def fail_on_a_marked_tick(engine, batch):
        output = process(engine, batch)
        if (batch.records["size"] == 666).any():
            raise ZeroDivisionError("marked")
        return output

    ticks = market("ABC", 900)
    expected = undisturbed(ticks)
    ticks.records["size"][451] = 666
    monkeypatch.setattr(Engine, "process", fail_on_a_marked_tick)
    async with working_store(data_dir=tmp_path) as store:
        for start in (0, 300, 600):
            await send(store, part(ticks, start, start + 300))
            await caught_up(store)
        assert {symbol: bool(seen.failed) for symbol, seen in (await store.activity()).items()} == {
            "A": False,
            "B": True,
            "C": False,
        }
        assert "ZeroDivisionError" in await store.fault("B")
        assert [await published(store, symbol) for symbol in "AC"] == [expected["A"], expected["C"]]
        totals = (await store.counters.read()).values
        assert (totals["instrument_failures"], totals["ticks_dropped"]) == (1, 200)
        assert await store.commands.forget("B")
        await send(store, market("B", 50))
        await until(lambda: store.estimate("B"))


async def test_the_log_the_history_and_the_activity_table_stay_bounded(tmp_path):
    ticks, bars = market("AB", 2_000_000), {"*": {"clock": "ticks:500"}}
    async with working_store(data_dir=tmp_path, fsync="no", instruments=bars, max_history=400) as store:
        for start in range(0, len(ticks), 8_000):
            await send(store, part(ticks, start, start + 8_000))
            await asyncio.sleep(0.005)
        await caught_up(store)

        async def trimmed():
            page = await store.history("A", 0, 10**6)
            return len(page.messages) < 300 and page

        page = await until(trimmed)
        assert [message.seq for message in page.messages] == list(range(page.first_seq, page.last_seq + 1))
        assert len(page.messages) >= 200
        with inside(store) as client:
            assert client.xlen(KEYS.log) < 250
            assert client.llen(KEYS.activity) < 130


def test_short_histories_leave_their_room_to_long_ones():
    assert fair_length(np.array([10, 10, 5_000, 9_000]), 1_020, 100_000) == 500
    assert fair_length(np.array([10, 5_000]), 1_000_000, 300) == 300
    assert fair_length(np.array([], int), 100, 300) == 300


async def test_a_full_store_refuses_ticks_clearly_and_recovers(tmp_path):
    ticks = market("A", 300)
    async with working_store(data_dir=tmp_path, instruments=BARS) as store:
        with inside(store) as client:
            await send(store, part(ticks, 0, 100))
            client.config_set("maxmemory", 1)
            with pytest.raises(TickvolError, match="the store is full"):
                await send(store, part(ticks, 100, 300))
            await caught_up(store)
            assert "full" in (await store.status()).refusal
            assert not await store.commands.forget("B")
            client.config_set("maxmemory", 0)
        await send(store, part(ticks, 100, 300))
        await caught_up(store)
        assert await published(store, "A") == undisturbed(ticks)["A"]
