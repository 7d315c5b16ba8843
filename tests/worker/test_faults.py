"""What keeps a worker going, and what it does when it cannot."""

import asyncio
import threading
import time

import numpy as np
import pytest

from tests.support.in_process import (
    BARS,
    START_NS,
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
from tickvol.errors import StateError, TickvolError
from tickvol.settings import Settings
from tickvol.store import Store
from tickvol.store.state.commit import Commit
from tickvol.worker import Worker, compiler
from tickvol.worker.instruments import Instruments

pytestmark = pytest.mark.anyio


async def test_one_tick_that_releases_thousands_of_messages_does_not_stop_the_worker(tmp_path):
    table = {"*": {"clock": "trade", "reorder_window": "1m"}}
    ticks = market("A", 3_003)
    ticks.records["ts_ns"][3_000:] += np.array([70, 140, 210]) * 10**9
    async with working_store(data_dir=tmp_path, instruments=table) as store:
        for start, stop in [(0, 3_000), (3_000, 3_001), (3_001, 3_002), (3_002, 3_003)]:
            await send(store, part(ticks, start, stop))
            await caught_up(store)
        assert await published(store, "A") == undisturbed(ticks, table)["A"]
        assert not store.health.faults


async def test_a_worker_that_keeps_failing_gives_up_its_lease_and_its_health(tmp_path, monkeypatch):
    monkeypatch.setattr("tickvol.worker._STUCK_SECONDS", 1.0)
    ticks = market("A", 100)
    async with working_store(data_dir=tmp_path) as store:
        with monkeypatch.context() as patch:
            patch.setattr(Instruments, "process", lambda *_: 1 / 0)
            await send(store, ticks)
            await until(lambda: "ZeroDivisionError" in store.health.faults.get("Partition 0", ""))
            assert (await store.partition_status(0)).owner is None
        await caught_up(store)
        await until(lambda: not store.health.faults)
        assert await published(store, "A") == undisturbed(ticks)["A"]


@pytest.fixture
def compiling(monkeypatch):
    """Compiling `garch` lasts until this is set."""
    done, warm_up = threading.Event(), compiler.warm_up

    def slowly(settings, progress):
        assert not settings[0].filters or done.wait(60)
        warm_up(settings, progress)

    monkeypatch.setattr(compiler, "warm_up", slowly)
    yield done
    done.set()


async def start_slow_change(store, symbol, **changes):
    change = asyncio.create_task(store.commands.configure(symbol, {"filters": ["garch"]} | changes))
    await until(lambda: store.reports([symbol]))
    return change


async def test_a_delete_outranks_an_earlier_change_that_is_still_compiling(tmp_path, compiling):
    async with working_store(data_dir=tmp_path) as store:
        change = await start_slow_change(store, "A")
        await send(store, market("B", 100))
        await until(lambda: store.estimate("B"))  # The others go on meanwhile.
        assert await store.commands.forget("A")
        with pytest.raises(TickvolError, match="deleted meanwhile"):
            await change
        compiling.set()
        await store.commands.configure("B", {"filters": ["garch"]})
        assert list(await store.activity()) == ["B"]


async def test_a_later_change_outranks_an_earlier_one_that_is_still_compiling(tmp_path, compiling):
    async with working_store(data_dir=tmp_path) as store:
        earlier = await start_slow_change(store, "A", particles=64, gate=0.01)
        await store.commands.configure("A", {"filters": [], "particles": 128})
        await earlier
        compiling.set()
        await store.commands.configure("B", {"filters": ["garch"]})
        settings = (await store.reports(["A"]))["A"].settings
        assert (settings["filters"], settings["particles"], settings["gate"]) == ([], 128, 0.01)


async def test_a_change_that_is_still_compiling_outlasts_a_restart(tmp_path, compiling):
    async with working_store(data_dir=tmp_path) as store:
        (await start_slow_change(store, "A")).cancel()
    compiling.set()
    async with working_store(data_dir=tmp_path) as store:
        await send(store, market("A", 100))
        await caught_up(store)
        assert "garch" in (await published(store, "A"))[-1]["filters"]


async def test_a_record_of_an_unknown_kind_is_refused_by_name(tmp_path):
    ticks = market("A", 10)
    ticks.records["kind"][5] = 77
    async with Store.open(settings := Settings(data_dir=tmp_path, instruments=BARS)) as store:
        await send(store, ticks)
        with pytest.raises(StateError, match="kind 77, from a newer tickvol"):
            await Worker(store, settings).run(asyncio.Event())


async def test_late_ticks_do_not_keep_an_instrument_fresh_and_are_logged(tmp_path, caplog):
    ticks = market("A", 300)
    async with working_store(data_dir=tmp_path) as store:
        await send(store, part(ticks, 200, 300))
        await caught_up(store)
        before = (await store.activity())["A"].processed_at
        await send(store, part(ticks, 0, 200))
        await caught_up(store)
        after = (await store.activity())["A"]
    assert (after.late, after.processed_at) == (200, before)
    assert "dropped as late: send each symbol from one producer" in caplog.text


async def test_stamps_an_hour_ahead_do_not_make_a_live_feed_late(tmp_path):
    ticks = market("A", 200, start_ns=time.time_ns() - 2 * 10**9)
    ticks.records["ts_ns"][100:103] += 59 * 60 * 10**9
    async with working_store(data_dir=tmp_path) as store:
        await send(store, ticks)
        await caught_up(store)
        seen = (await store.activity())["A"]
    assert (seen.ticks, seen.late, seen.outliers) == (200, 0, 3)


async def test_commits_stay_within_what_a_proxy_allows_and_deleting_many_is_one_call(tmp_path, monkeypatch):
    sizes, finish = [], Commit.finish

    def measured(commit):
        keys, arguments = finish(commit)
        sizes.append(len(keys) + len(arguments))
        return keys, arguments

    monkeypatch.setattr(Commit, "finish", measured)
    ticks = market([f"S{i}" for i in range(4_200)], 8_400, start_ns=START_NS, step_ns=1_000)
    async with working_store(data_dir=tmp_path, fsync="no", instruments={"*": {"clock": "ticks:1"}}) as store:
        await send(store, ticks)
        await caught_up(store)
        assert len(await store.current(ticks.symbols)) == 4_200
        assert await store.commands.forget_many([*ticks.symbols[1:], "unknown"]) == 4_199
        assert list(await store.activity()) == ["S0"]
        with inside(store) as client:
            assert len(client.keys("*history*")) == 1
    assert 1_000 < max(sizes) < 3_900


async def test_heavy_filters_run_off_the_event_loop(tmp_path, monkeypatch):
    threads, process = set(), Engine.process

    def noted(engine, batch):
        if "HEAVY" in batch.symbols:
            threads.add(threading.current_thread())
        return process(engine, batch)

    monkeypatch.setattr(Engine, "process", noted)
    table, ticks = {"*": {"clock": "trade", "particles": 16_384}}, market(["HEAVY"], 300)
    async with working_store(data_dir=tmp_path, instruments=table) as store:
        for start in (0, 290):
            await send(store, part(ticks, start, start + 290))
            await caught_up(store)
        assert threading.main_thread() not in threads
        assert await published(store, "HEAVY") == undisturbed(ticks, table)["HEAVY"]


async def test_no_stream_entry_is_large_enough_to_get_pages_of_its_own(tmp_path):
    names = [
        f"{i:04}" + "".join(map(chr, np.random.default_rng(i).integers(0x4E00, 0x9000, 60)))
        for i in range(900)
    ]
    spans = ["1s", "5s", "1m", "5m", "15m", "1h", "4h", "1d"]
    table = {"WIDE": {"clock": "ticks:1", "horizons": spans}}
    async with working_store(data_dir=tmp_path, fsync="no", instruments=table) as store:
        await send(store, market(["WIDE"], 300))
        await send(store, market(names, 2_000, step_ns=1))
        with inside(store) as client:
            await caught_up(store)
            streams = [key for key in client.scan_iter() if client.type(key) == b"stream"]
            sizes = [
                len(value) for key in streams for _, fields in client.xrange(key) for value in fields.values()
            ]
        assert (await store.history("WIDE", 0, 0)).last_seq >= 300
    assert 50_000 < max(sizes) < 121_000
