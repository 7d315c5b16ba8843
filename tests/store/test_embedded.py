import asyncio
import os
import random
import shutil
import signal
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import pytest

from tests.store.stress_streams import PAGE, first_writes, stress
from tests.support.in_process import caught_up, inside, market, part, send, until, working_store
from tests.support.stores import RedisServer
from tickvol.errors import TickvolError
from tickvol.settings import Settings
from tickvol.store import Store

pytestmark = pytest.mark.anyio

HOLD_OPEN = """
import asyncio, pathlib, sys
from tickvol.store.embedded.server import EmbeddedServer
async def main():
    async with EmbeddedServer(pathlib.Path(sys.argv[1]), sys.argv[2]) as server:
        print(server._server.pid, server._watchdog.pid, flush=True)
        await asyncio.sleep(120)
asyncio.run(main())
"""


def opened(folder, **values):
    return Store.open(Settings(data_dir=folder, **values))


def alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout
    return state.strip()[:1] not in ("", "Z")


def hold_open(folder, fsync="always"):
    owner = subprocess.Popen([sys.executable, "-c", HOLD_OPEN, folder, fsync], stdout=subprocess.PIPE)
    with owner.stdout:
        return owner, *map(int, owner.stdout.readline().split())


async def test_data_persists_and_the_server_ends_with_its_owner(tmp_path):
    folder = tmp_path / ("a long name, with spaces " * 5)
    async with opened(folder) as store:
        await send(store, market("A", 7), "p", 3)
        pid = int((folder / "store.pid").read_text())
    assert not alive(pid)
    assert folder.stat().st_mode & 0o077 == 0
    async with opened(folder) as store:
        assert (await store.status()).backlog == 7
        assert (await store.producer("p")).last_seq == 3


async def test_two_services_cannot_share_a_folder(tmp_path):
    async with opened(tmp_path) as store:
        with pytest.raises(TickvolError, match="another tickvol is using the data folder"):
            async with opened(tmp_path):
                pass
        await send(store, market("A", 1))


async def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(TickvolError, match=r"cannot use the data folder .*file/data: Not a directory"):
        async with opened(tmp_path / "file" / "data"):
            pass


async def test_a_killed_server_is_started_again_with_all_that_it_acknowledged(tmp_path):
    async with opened(tmp_path) as store:
        await send(store, market("A", 7))
        os.kill(int((tmp_path / "store.pid").read_text()), signal.SIGKILL)
        await send(store, market("A", 5))
        assert (await store.status()).backlog == 12
        assert "store_losses" not in (await store.counters.read()).values


async def test_the_server_stops_when_its_owner_is_killed_even_if_frozen(tmp_path):
    owner, server, _ = hold_open(tmp_path)
    os.kill(server, signal.SIGSTOP)
    owner.kill()
    owner.wait()
    await until(lambda: not alive(server))


async def test_a_server_that_outlived_its_watchdog_is_stopped_by_the_next_start(tmp_path):
    owner, server, watchdog = hold_open(tmp_path)
    os.kill(watchdog, signal.SIGKILL)
    owner.kill()
    owner.wait()
    await asyncio.sleep(0.2)
    assert alive(server)
    async with opened(tmp_path) as store:
        await until(lambda: not alive(server))
        await send(store, market("A", 1))


@pytest.mark.parametrize(("fsync", "losses"), [("always", 0), ("everysec", 1)])
async def test_a_crash_of_everything_counts_as_a_loss_unless_each_write_was_synced(tmp_path, fsync, losses):
    owner, server, _ = hold_open(tmp_path, fsync)
    owner.send_signal(signal.SIGSTOP)
    os.kill(server, signal.SIGKILL)
    owner.kill()
    owner.wait()
    for _ in range(2):
        async with opened(tmp_path, fsync=fsync) as store:
            assert (await store.counters.read()).values.get("store_losses", 0) == losses


@pytest.mark.parametrize(
    ("number", "cause"), [(signal.SIGSEGV, "crashed by signal: 11"), (signal.SIGKILL, "signal 9")]
)
async def test_the_cause_of_a_server_s_death_is_quoted_and_its_log_kept(tmp_path, caplog, number, cause):
    for older in range(1, 6):
        (tmp_path / f"store.log.{older}").write_text(str(older))
    async with opened(tmp_path) as store:
        with inside(store) as client:
            client.config_set("crash-memcheck-enabled", "no")
        os.kill(int((tmp_path / "store.pid").read_text()), number)
        await until(lambda: cause in caplog.text)
        await send(store, market("A", 1))
    assert "store.log.1" in caplog.text
    assert ("STACK TRACE" in (tmp_path / "store.log.1").read_text(errors="replace")) == (
        number == signal.SIGSEGV
    )
    assert [path.read_text() for path in sorted(tmp_path.glob("store.log.*"))[1:]] == list("1234")


async def test_large_frames_are_all_applied_by_one_server(tmp_path, monkeypatch):
    monkeypatch.setenv("GLIBC_TUNABLES", "glibc.malloc.mmap_threshold=12288")
    cuts, instruments = (0, 7_800, 10_800, 28_800), {"*": {"clock": "ticks:20", "particles": 64}}
    walks = [market(["S" + "XX" * k], cuts[-1], step_ns=10**9) for k in range(5)]
    async with working_store(data_dir=tmp_path, instruments=instruments) as store:
        pid = int((tmp_path / "store.pid").read_text())
        for start, stop in pairwise(cuts):
            for walk in walks:
                await send(store, part(walk, start, stop))
        await caught_up(store)
        assert [each.ticks for each in (await store.activity()).values()] == [cuts[-1]] * 5
        assert int((tmp_path / "store.pid").read_text()) == pid
        with inside(store) as client:
            assert client.config_get("stream-node-max-bytes") == {"stream-node-max-bytes": "4096"}
        if sys.platform == "linux":
            assert b"GLIBC_TUNABLES" not in Path(f"/proc/{pid}/environ").read_bytes()


@pytest.mark.parametrize("size", [163_780, 163_781])
async def test_entries_that_crash_a_server_with_default_options_are_loaded(tmp_path, size):
    data = random.Random(size).randbytes(size)
    with RedisServer(tmp_path, stream_node_max_bytes=0) as server, server.client() as client:
        transaction = client.pipeline()
        for index in range(1, 7):
            transaction.xadd("log", {"data": data}, f"{index}-0")
        transaction.execute()
    async with opened(tmp_path) as store:
        with inside(store) as client:
            assert [fields[b"data"] for _, fields in client.xrange("log")] == [data] * 6


@pytest.mark.parametrize("binary", [None, "redis-server"])
def test_streams_keep_entries_of_every_size_below_the_allocator_s_threshold(tmp_path, binary):
    if binary and not (binary := shutil.which(binary)):
        pytest.skip("redis-server is not installed")
    with RedisServer(tmp_path, binary, appendfsync="no") as server:
        first_writes(server, 29 * PAGE - 60)
        stress(server, seed=1, writes=600, largest=120_000)
