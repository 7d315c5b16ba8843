import asyncio
import hashlib
import json

import pytest

from tests.support.cli import tickvol
from tests.support.in_process import caught_up, market, part, published, send, undisturbed, working_store
from tests.support.service import Service, free_port

TICKS = market("A", 3_000)


def refusal(*arguments):
    finished = tickvol(*arguments)
    assert finished.status == 1
    assert finished.err.count("\n") == 1
    return finished.err


@pytest.fixture(scope="module")
def taken(tmp_path_factory):
    """A backup of a store in use, which then went on; and the epochs that the store gave out."""
    root = tmp_path_factory.mktemp("taken")

    async def run():
        async with working_store(data_dir=root / "data") as store:
            await send(store, part(TICKS, 0, 2_000), "desk", 1)
            await send(store, market("G", 1))
            await store.commands.forget("G")
            assert tickvol("backup", "--out", root / "backup", "--data-dir", root / "data").status == 0
            await send(store, part(TICKS, 2_000, 3_000), "desk", 2)
            await send(store, market("G", 100))
            await caught_up(store)
            return {(await store.history(symbol, 0, 0)).epoch for symbol in "AG"}

    return root / "backup", asyncio.run(run())


def test_a_restored_store_keeps_what_was_learnt_in_new_epochs(taken, tmp_path):
    async def carry_on():
        async with working_store(data_dir=tmp_path / "new") as store:
            assert (await store.producer("desk")).last_seq == 1
            await send(store, part(TICKS, 2_000, 3_000), "desk", 2)
            await send(store, market("G", 100, seed=1))
            await caught_up(store)
            assert (await store.counters.read()).values["store_losses"] == 1
            return {(await store.history(symbol, 0, 0)).epoch for symbol in "AG"}, await published(store, "A")

    assert tickvol("restore", taken[0], "--data-dir", tmp_path / "new").status == 0
    epochs, messages = asyncio.run(carry_on())
    assert len(epochs | taken[1]) == 4
    assert [message["seq"] for message in messages] == list(range(1, len(messages) + 1))
    assert len(messages) > 100
    expected = undisturbed(TICKS)["A"][1 - len(messages) :]
    assert [each | {"seq": 0} for each in messages[1:]] == [each | {"seq": 0} for each in expected]


def resealed(data):
    return data + hashlib.sha256(data).digest()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: b"", "is not a tickvol backup"),
        (lambda data: data[:20], "damaged or incomplete"),
        (lambda data: data[:-1], "damaged or incomplete"),
        (lambda data: data[:500] + bytes([data[500] ^ 1]) + data[501:], "damaged or incomplete"),
        (lambda data: data.replace(b"backup 1", b"backup 2", 1), "version 2"),
        (lambda data: resealed(data[:500]), "cannot be restored"),
    ],
)
def test_a_bad_backup_is_refused_by_name(taken, tmp_path, change, cause):
    (tmp_path / "bad").write_bytes(change(taken[0].read_bytes()))
    said = refusal("restore", tmp_path / "bad", "--data-dir", tmp_path / "new")
    assert cause in said
    assert str(tmp_path / "bad") in said
    assert not list(tmp_path.glob("new/*"))


def test_a_used_folder_is_not_restored_into(taken):
    assert "is not empty" in refusal("restore", taken[0], "--data-dir", taken[0].parent / "data")


def test_a_failed_backup_leaves_the_last_one(tmp_path, monkeypatch):
    (out := tmp_path / "backup").write_text("last")
    assert "no store in" in refusal("backup", "--out", out, "--data-dir", tmp_path)
    assert "nothing is listening" in refusal("backup", "--out", out, "--url", f"127.0.0.1:{free_port()}")
    monkeypatch.setenv("TICKVOL_REDIS", f"redis://127.0.0.1:{free_port()}")
    assert "uses --redis" in refusal("backup", "--out", out)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["last"]


def test_a_service_is_backed_up_by_its_address_or_from_its_folder(tmp_path, monkeypatch):
    ticks = [{"symbol": "A", "ts": 1_600_000_000 + second, "price": 100} for second in range(50)]
    with Service(tmp_path, admin_tokens="admin-token", read_tokens="read-token") as service:
        headers = {"Authorization": "Bearer admin-token"}
        service.http.post("/v1/ticks", content=json.dumps(ticks), headers=headers).raise_for_status()
        remote = ("backup", "--out", tmp_path / "remote", "--url", service.url, "--token")
        assert "lacks the admin scope" in refusal(*remote, "read-token")
        assert tickvol(*remote, "admin-token").status == 0
        monkeypatch.setenv("TICKVOL_DATA_DIR", str(service.data_dir))
        assert tickvol("backup", "--out", tmp_path / "local").status == 0

    async def applied(folder):
        async with working_store(data_dir=folder, instruments={}) as store:
            await caught_up(store)
            return (await store.activity())["A"].ticks

    for name in ("remote", "local"):
        assert tickvol("restore", tmp_path / name, "--data-dir", tmp_path / f"from-{name}").status == 0
        assert asyncio.run(applied(tmp_path / f"from-{name}")) == 50
