"""Lasting series through crashes, new epochs, damage, and time that stands still or goes back."""

import time

import numpy as np
import pytest

from tests.support.in_process import BARS, caught_up, inside, market, part, send, until, working_store
from tests.worker.test_recovery import KEYS, crashing_worker, epochs
from tickvol.errors import StateError
from tickvol.settings import Settings
from tickvol.store import Store
from tickvol.store.state.series import MINUTE_NS
from tickvol.store.state.series_reader import Query
from tickvol.worker import activity

pytestmark = pytest.mark.anyio

SECONDS = {"*": {"clock": "time:1s", "particles": 64}}
TICKS = market("AB", 4_000, step_ns=3 * 10**9)


async def table(store, symbol="A", minutes=1):
    """Each row's mark, five levels, two variances and bars."""
    series = await store.series(symbol).read(Query(minutes * MINUTE_NS, None, None, 10_000, 5, 3))
    return np.column_stack([series.marks_ns, series.values])


async def tables(store):
    return np.vstack([await table(store, symbol, minutes) for symbol in "AB" for minutes in (1, 60)])


@pytest.mark.parametrize("instruments", [BARS, SECONDS])
async def test_crashes_and_restarts_change_no_row(tmp_path, instruments):
    async with working_store(data_dir=tmp_path / "calm", fsync="no", instruments=instruments) as store:
        await send(store, TICKS)
        await caught_up(store)
        expected = await tables(store)
    async with working_store(data_dir=tmp_path / "rough", fsync="no", instruments=instruments) as store:
        await send(store, part(TICKS, 0, 1_013))
        await caught_up(store)
    async with Store.open(Settings(data_dir=tmp_path / "rough", fsync="no")) as store:
        for start in range(1_013, len(TICKS), 777):
            async with crashing_worker(store, instruments):
                await send(store, part(TICKS, start, start + 777))
        assert len(expected) == 2 * (200 + 3)
        np.testing.assert_array_equal(await tables(store), expected)


async def test_a_replay_that_is_behind_takes_back_no_row_and_a_new_epoch_keeps_them(tmp_path):
    async with Store.open(Settings(data_dir=tmp_path, fsync="no")) as store:
        async with crashing_worker(store, SECONDS):
            await send(store, part(TICKS, 0, 1_000))
        before, epoch = await table(store), await epochs(store, "A")
        async with crashing_worker(store, {"*": {"clock": "ticks:300"}}):
            await send(store, part(TICKS, 1_000, 2_000))
            await caught_up(store)
            await store._declare_loss()
            await send(store, part(TICKS, 2_000, 3_000))
        after = await table(store)
        assert await epochs(store, "A") != epoch
    assert len(after) == 150
    np.testing.assert_array_equal(after[: len(before)], before)


async def test_the_rows_of_a_refuted_leap_are_replaced(tmp_path):
    now_ns = time.time_ns() // MINUTE_NS * MINUTE_NS
    ticks = market("A", 900, start_ns=now_ns - 20 * MINUTE_NS + 30 * 10**9, step_ns=10**9)
    ticks.records["ts_ns"][300:500] += 50 * MINUTE_NS
    ticks.records["ts_ns"][500:] -= 200 * 10**9
    async with working_store(data_dir=tmp_path, fsync="no", instruments=SECONDS) as store:
        await send(store, part(ticks, 0, 500))
        await caught_up(store)
        assert (await table(store))[-1, 0] > now_ns
        await send(store, part(ticks, 500, 900))
        await caught_up(store)
        rows = await table(store)
    assert list(rows[:, 0]) == [now_ns + minute * MINUTE_NS for minute in range(-19, -7)]
    assert list(rows[:, -1]) == [30] + [60] * 11  # The minute in which it leapt has both its halves.


async def test_a_live_feed_s_last_minute_needs_no_further_trade(tmp_path, monkeypatch):
    async with working_store(data_dir=tmp_path, fsync="no", instruments=SECONDS) as store:
        await send(store, ticks := market("A", 5, start_ns=time.time_ns(), step_ns=1))
        await send(store, market("B", 5))
        await until(lambda: store.estimate("A"))
        monkeypatch.setattr(activity, "_QUIET_SECONDS", -62.0)

        async def prices():
            return list((await table(store))[:, 1])

        assert await until(prices) == [ticks.records["price"][-1]]
        assert len(await table(store, "B")) == 0


async def test_a_damaged_series_is_refused_and_kept_and_costs_nothing_else(tmp_path, caplog):
    async with Store.open(Settings(data_dir=tmp_path, fsync="no")) as store:
        async with crashing_worker(store):
            await send(store, part(TICKS, 0, 1_000))
        with inside(store) as client:
            client.hset(KEYS.series.heads, "0A", b"damaged")
            async with crashing_worker(store):
                await send(store, part(TICKS, 1_000, 2_000))
            assert client.hget(KEYS.series.heads, "0A") == b"damaged"
        with pytest.raises(StateError, match="the stored series of A is damaged"):
            await table(store)
        assert len(await table(store, "B")) == 100
        assert (await store.activity())["A"].ticks == 1_000
    assert "A series is no longer written" in caplog.text
