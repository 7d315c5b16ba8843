"""Damage to the embedded store's files ends in a refusal, or in new epochs and a counted loss."""

import asyncio
import os
import shutil
import signal

import pytest

from tests.support.in_process import caught_up, inside, market, part, published, send, until, working_store
from tickvol.errors import TickvolError
from tickvol.settings import Settings
from tickvol.store import Store
from tickvol.store.embedded import witness

pytestmark = pytest.mark.anyio

TICKS = market("A", 1_200)
BASE, INCREMENT = "appendonly.aof.2.base.rdb", "appendonly.aof.2.incr.aof"
MANIFEST = "appendonly.aof.manifest"


async def epoch(store):
    return (await store.history("A", 0, 0)).epoch


async def losses(store):
    return (await store.counters.read()).values.get("store_losses", 0)


async def fill(store, folder, copies):
    """Leaves a base and an increment that both hold ticks, and copies of the files at two earlier times."""
    await send(store, part(TICKS, 0, 300))
    await caught_up(store)
    shutil.copytree(folder / "appendonlydir", copies / "oldest")
    with inside(store) as client:
        client.bgrewriteaof()
        await until(lambda: not client.info("persistence")["aof_rewrite_in_progress"])
    for start in range(300, 1_200, 100):
        await send(store, part(TICKS, start, start + 100))
        await caught_up(store)
        if start == 300:
            shutil.copytree(folder / "appendonlydir", copies / "older")

    def witnessed():
        return witness.read(folder).files.get(INCREMENT, [0])[0] >= size

    size = (folder / "appendonlydir" / INCREMENT).stat().st_size
    await until(witnessed)
    await asyncio.sleep(0.1)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """Holds a folder that was stopped, and one as a kill of every process would have left it."""
    root = tmp_path_factory.mktemp("written")

    async def write():
        async with working_store(data_dir=root / "stopped") as store:
            await fill(store, root / "stopped", root)
            shutil.copytree(root / "stopped", root / "killed", ignore=shutil.ignore_patterns("*.sock"))
            return root, await epoch(store), await published(store, "A")

    return asyncio.run(write())


def edit(name, change):
    return lambda files, _: (files / name).write_bytes(change((files / name).read_bytes()))


def delete(name):
    return lambda files, _: (files / name).unlink()


def swap(name, older):
    return lambda files, copies: shutil.copy(copies / older, files / name)


def swap_all(files, copies):
    shutil.rmtree(files)
    shutil.copytree(copies / "oldest", files)


def garble(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


def cut_at_a_command(data):
    return data[: data.index(b"*1\r\n$5\r\nMULTI\r\n", len(data) // 3)]


REFUSED = {
    "no manifest": (delete(MANIFEST), "manifest is missing"),
    "empty manifest": (edit(MANIFEST, lambda _: b""), "manifest cannot be read"),
    "manifest cut": (edit(MANIFEST, lambda data: data.splitlines(True)[0]), f"does not list {INCREMENT}"),
    "older manifest": (swap(MANIFEST, f"oldest/{MANIFEST}"), "1.base.rdb is missing"),
    "no base": (delete(BASE), f"{BASE} is missing"),
    "empty base": (edit(BASE, lambda _: b""), f"{BASE} is empty"),
    "older base": (swap(BASE, "oldest/appendonly.aof.1.base.rdb"), f"{BASE} has"),
    "garbled base": (edit(BASE, garble), f"{BASE} is not what"),
    "no increment": (delete(INCREMENT), f"{INCREMENT} is missing"),
    "garbled increment": (edit(INCREMENT, garble), f"{INCREMENT} is not what"),
}
LOST = {
    "cut in half": edit(INCREMENT, lambda data: data[: len(data) // 2]),
    "cut at a command": edit(INCREMENT, cut_at_a_command),
    "empty increment": edit(INCREMENT, lambda _: b""),
    "older increment": swap(INCREMENT, f"older/{INCREMENT}"),
    "all older": swap_all,
    "all deleted": lambda files, _: shutil.rmtree(files),
    "garbled witness": edit("../store.witness", lambda data: data[:8] + data[9:]),
}
either_end = pytest.mark.parametrize("end", ["stopped", "killed"])


def damaged(written, end, damage, folder):
    shutil.copytree(written[0] / end, folder, dirs_exist_ok=True)
    damage(folder / "appendonlydir", written[0])
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in (folder / "appendonlydir").iterdir()}


@either_end
@pytest.mark.parametrize("kind", REFUSED)
async def test_a_refusal_names_the_cause_and_the_remedy_and_overwrites_nothing(written, tmp_path, end, kind):
    damage, cause = REFUSED[kind]
    before = contents(damaged(written, end, damage, tmp_path))
    for _ in range(2):
        with pytest.raises(TickvolError, match=f"is damaged: .*{cause}.*tickvol restore"):
            async with Store.open(Settings(data_dir=tmp_path)):
                pass
    assert contents(tmp_path) == before


@either_end
@pytest.mark.parametrize("kind", LOST)
async def test_a_loss_is_counted_once_and_changes_the_epoch(written, tmp_path, end, kind):
    async with Store.open(Settings(data_dir=damaged(written, end, LOST[kind], tmp_path))) as store:
        assert await losses(store) == 1
    async with working_store(data_dir=tmp_path) as store:
        await send(store, market("A", 100, start_ns=1_700_000_000 * 10**9))
        await caught_up(store)
        assert await losses(store) == 1
        assert await epoch(store) not in (written[1], None, "")


@either_end
@pytest.mark.parametrize("torn", [b"", b"*1\r\n$5\r\nMULTI\r\n*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$9\r\nab"])
async def test_a_torn_last_write_loses_nothing(written, tmp_path, end, torn):
    damaged(written, end, edit(INCREMENT, lambda data: data + torn), tmp_path)
    for _ in range(2):
        async with working_store(data_dir=tmp_path) as store:
            await caught_up(store)
            assert (await losses(store), await epoch(store)) == (0, written[1])
            assert await published(store, "A") == written[2]


async def test_garbage_in_a_folder_with_no_witness_is_refused_by_the_server(written, tmp_path):
    before = contents(damaged(written, "stopped", edit(INCREMENT, lambda data: b"?" + data[1:]), tmp_path))
    (tmp_path / "store.witness").unlink()
    with pytest.raises(TickvolError, match=f"is damaged: .*{INCREMENT}.*tickvol restore"):
        async with Store.open(Settings(data_dir=tmp_path)):
            pass
    assert contents(tmp_path) == before


async def test_damage_under_a_running_service_is_refused_or_counted(tmp_path, caplog):
    folder = tmp_path / "data"
    files = folder / "appendonlydir"
    async with working_store(data_dir=folder) as store:
        await fill(store, folder, tmp_path)
        first = await epoch(store)
        os.kill(int((folder / "store.pid").read_text()), signal.SIGKILL)
        (files / MANIFEST).rename(tmp_path / MANIFEST)
        await until(lambda: "manifest is missing" in caplog.text)
        LOST["cut at a command"](files, tmp_path)
        (tmp_path / MANIFEST).rename(files / MANIFEST)
        await send(store, market("A", 100, start_ns=1_700_000_000 * 10**9))
        await caught_up(store)
        assert await losses(store) == 1
        assert await epoch(store) != first
