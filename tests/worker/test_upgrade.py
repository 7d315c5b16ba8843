"""A kill, followed by a version or settings whose replay differs from what was published."""

import json
import tarfile
import tomllib

import pytest

from tests.store.make_fixture import FIXTURES, STORED, SYMBOLS
from tests.support.in_process import (
    caught_up,
    inside,
    market,
    part,
    published,
    send,
    undisturbed,
    working_store,
)
from tests.worker.test_recovery import KEYS, crashing_worker, epochs
from tickvol.core.batch import TickBatch
from tickvol.core.instruments import InstrumentTable
from tickvol.engine import Engine
from tickvol.messages import Event
from tickvol.settings import Settings
from tickvol.store import Store
from tickvol.worker.instruments import Instruments

pytestmark = pytest.mark.anyio


def clock(name, **more):
    return {"*": {"clock": name, **more}}


def change_method(monkeypatch, name):
    """Makes the engine sample by another clock than its snapshots and settings say."""
    restore, configure = Engine.restore, Engine.configure

    def configured(self, symbol, settings, epoch=None):
        configure(self, symbol, settings.model_copy(update={"clock": name}), epoch)

    def restored(self, data):
        result = restore(self, data)
        self.configure(result.symbol, self.settings(result.symbol))
        return result

    monkeypatch.setattr(Engine, "configure", configured)
    monkeypatch.setattr(Engine, "restore", restored)


def stamps(messages):
    return [message["ts_ns"] for message in messages if message["type"] == "estimate"]


def assert_carried_on(before, after):
    assert after[: len(before)] == before
    assert [message["seq"] for message in after] == list(range(1, len(after) + 1))
    assert len(after) > len(before)


@pytest.mark.parametrize("saves", [True, False], ids=["killed after saving", "killed before saving"])
@pytest.mark.parametrize("name", ["ticks:4", "ticks:25"], ids=["more messages", "fewer messages"])
async def test_a_changed_method_carries_on_through_a_second_kill(tmp_path, monkeypatch, caplog, name, saves):
    ticks = market("A", 900)
    async with working_store(data_dir=tmp_path) as store:
        await send(store, part(ticks, 0, 300))
        await caught_up(store)
        saved_progress = (await store.activity())["A"].progress
    async with Store.open(Settings(data_dir=tmp_path, fsync="no")) as store:
        async with crashing_worker(store):
            await send(store, part(ticks, 300, 600))
        before, epoch = await published(store, "A"), await epochs(store, "A")
        change_method(monkeypatch, name)
        with monkeypatch.context() as patch:
            if not saves:
                patch.setattr(Instruments, "settle", lambda *_, **__: None)
            async with crashing_worker(store):
                await send(store, TickBatch(["B"], ticks.records[:1]))
        assert await published(store, "A") == before
        assert (await store.activity())["A"].progress > saved_progress
        for start in (600, 750):
            async with crashing_worker(store):
                await send(store, part(ticks, start, start + 150))
        assert_carried_on(before, after := await published(store, "A"))
        assert stamps(after) == sorted(set(stamps(after)))
        assert len(stamps(after[len(before) :])) == 300 // int(name.partition(":")[2])
        assert await epochs(store, "A") == epoch
        assert (await store.activity())["A"].ticks == 900
    assert caplog.text.count("carry on from what was last published") == (1 if saves else 2)


async def killed_and_changed(folder, ticks, first, second):
    """The messages before the kill, and in the end."""
    half = len(ticks) // 2
    async with Store.open(Settings(data_dir=folder, fsync="no")) as store:
        async with crashing_worker(store, first):
            await send(store, part(ticks, 0, half))
        before, epoch = await published(store, "A"), await epochs(store, "A")
        async with crashing_worker(store, second):
            await send(store, part(ticks, half, len(ticks)))
        assert await epochs(store, "A") == epoch
        assert_carried_on(before, after := await published(store, "A"))
        return before, after


async def test_new_bars_that_share_the_last_published_stamp_are_published(tmp_path):
    ticks = market("A", 200)
    ticks.records["ts_ns"][90:150] = ticks.records["ts_ns"][90]
    before, after = await killed_and_changed(tmp_path, ticks, clock("ticks:10"), clock("ticks:4"))
    new = stamps(after[len(before) :])
    assert new[0] == stamps(before)[-1]
    assert new == stamps(undisturbed(ticks, clock("ticks:4"))["A"])[-25:]


@pytest.mark.parametrize("name", ["time:1s", "ticks:10"])
async def test_bars_that_a_replay_has_yet_to_close_are_not_published_again(tmp_path, name):
    ticks = market("A", 400, step_ns=10**8)
    _, after = await killed_and_changed(tmp_path, ticks, clock(name), clock(name, reorder_window="3s"))
    assert stamps(after) == stamps(undisturbed(ticks, clock(name, reorder_window="3s"))["A"])


def outliers(messages):
    return [message["price"] for message in messages if message.get("cause") == "price"]


async def test_events_that_a_replay_has_yet_to_reach_are_not_published_again(tmp_path):
    ticks = market("A", 400, step_ns=10**8)
    ticks.records["price"][[180, 190, 210]] = 150, 160, 150
    before, after = await killed_and_changed(
        tmp_path, ticks, clock("time:1s"), clock("time:1s", reorder_window="3s")
    )
    assert (outliers(before), outliers(after)) == ([150, 160], [150, 160, 150])


def test_a_verdict_that_a_replay_reaches_with_a_later_trade_is_not_published_again():
    ticks, engine = market("A", 400), Engine(InstrumentTable(clock("ticks:10")))
    ticks.records["price"][[200, 300]] = 150
    engine.process(part(ticks, 0, 201))
    published = engine.activity(["A"])[0]
    published["held"] = 0  # The earlier method set the print aside at once.
    event = Event("A", "", 0, int(ticks.records["ts_ns"][200]), "outlier", "price", 150.0)
    engine.carry_on("A", published, 0, [event])
    events = [each for each in engine.process(part(ticks, 201, 400)).events() if each.cause == "price"]
    assert [each.ts_ns for each in events] == [ticks.records["ts_ns"][301]]


async def test_ticks_missing_from_the_replay_change_the_epoch(tmp_path):
    ticks = market("A", 300)
    async with Store.open(Settings(data_dir=tmp_path, fsync="no")) as store:
        async with crashing_worker(store):
            await send(store, part(ticks, 0, 100))
            await send(store, part(ticks, 100, 200))
        before = await epochs(store, "A")
        with inside(store) as client:
            client.xdel(KEYS.log, client.xrange(KEYS.log)[0][0])
        async with crashing_worker(store):
            await send(store, part(ticks, 200, 300))
        assert await epochs(store, "A") != before


async def test_the_release_s_killed_folder_is_carried_on_by_another_method(tmp_path, monkeypatch, caplog):
    with tarfile.open(FIXTURES / "0.1.0-killed.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    facts = json.loads((tmp_path / "facts.json").read_text())
    change_method(monkeypatch, "ticks:3")
    async with Store.open(Settings(data_dir=tmp_path / "data")) as store:
        before = {symbol: await published(store, symbol) for symbol in SYMBOLS}
        async with crashing_worker(store, tomllib.loads(facts["config"])["instruments"]):
            await send(store, market(SYMBOLS, 240, start_ns=facts["further"][0]["ts"], step_ns=125 * 10**6))
        for symbol in SYMBOLS:
            known, counts = facts["served"]["before"][symbol], (await store.activity())[symbol]
            assert await epochs(store, [symbol]) == [known["epoch"]]
            assert_carried_on(before[symbol], after := await published(store, symbol))
            assert min(stamps(after[len(before[symbol]) :])) > stamps(before[symbol])[-1]
            assert (counts.ticks, counts.duplicates) == (STORED + 60, known["duplicates"])
    assert "carry on from what was last published" in caplog.text


async def test_a_filter_that_warms_again_is_logged(tmp_path, monkeypatch, caplog):
    async with working_store(data_dir=tmp_path) as store:
        await send(store, market("A", 50))
        await caught_up(store)
    restore = Engine.restore
    monkeypatch.setattr(Engine, "restore", lambda *given: restore(*given)._replace(warming=["garch"]))
    async with working_store(data_dir=tmp_path) as store:
        await send(store, market("B", 1))
        await caught_up(store)
    assert "The garch filter of 1 instruments in partition 0, such as 'A', is warming again" in caplog.text
