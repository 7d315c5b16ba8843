"""A store that refuses something, or workers that do nothing: it works, or it says why and is not ready."""

import asyncio
import contextlib
import re
from pathlib import Path

import pytest

from tests.api.harness import Api, receive, walk
from tests.support.redis_setups import BINARY
from tests.support.service import wait_until
from tests.support.stores import RedisServer
from tickvol.api import readiness
from tickvol.store import health, rights, store
from tickvol.store.keys import PartitionKeys

KEYS = PartitionKeys(0, 1)


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(health, "_LASTING_SECONDS", 0.2)
    monkeypatch.setattr(store, "_RIGHTS_SECONDS", 0.2)


@pytest.fixture
def server(tmp_path):
    with RedisServer(tmp_path / "store", BINARY, appendfsync="no") as server, server.client() as server.admin:
        yield server


@contextlib.contextmanager
def serving(server, rules="~* &* +@all", **settings):
    server.admin.execute_command("ACL", "SETUSER", "desk", "on", ">hunter2", *rules.split())
    with Api(server.folder, redis=f"redis://desk:hunter2@127.0.0.1:{server.port}", **settings) as api:
        yield api


def stop_worker(api):
    asyncio.run_coroutine_threadsafe(api._stack.aclose(), api.loop).result(60)


def wait_for_refusal(api, cause):
    wait_until(lambda: cause in api.http.get("/readyz").text)
    reply = api.http.get("/readyz")
    assert (reply.status_code, api.metric("ready")) == (503, 0)
    assert not re.search(r"127\.0\.0\.1|hunter2|desk", reply.text)


def wait_for_ready(api):
    wait_until(lambda: api.http.get("/readyz").is_success and api.metric("ready") == 1)


def documented_acl():
    manual = (Path(__file__).parents[2] / "docs" / "security.md").read_text()
    return re.search(r"ACL SETUSER tickvol on >PASSWORD (.*?)```", manual, re.DOTALL)[1]


def test_the_documented_acl_and_the_check_of_rights_have_just_the_commands_in_the_source():
    files = Path(store.__file__).parent.rglob("*")
    source = "".join(file.read_text() for file in files if file.suffix in (".py", ".lua"))
    calls = r"""(?:redis\.p?call\(|\.call\(\s*[\w.]+,|\._add\(|\._read\()\s*["']([A-Z]+)["']"""
    used = {*re.findall(calls, source), "EVAL", "EVALSHA", "SSUBSCRIBE", "PING"} - {
        "DEL"
    }  # That is embedded only.
    assert set(re.findall(r"\+(\w+)", documented_acl().upper())) == used
    checked = {need.split()[0] for need in "; ".join(rights._NEEDS["all"]).split("; ")}
    assert checked == used - {
        "TIME",
        "INFO",
    }  # No script starts without the first, and the second is optional.


def test_the_documented_acl_and_three_connections_are_enough_for_32_partitions(server):
    server.admin.config_set("maxclients", 3 + 1)  # One is this test's.
    with (
        serving(server, documented_acl(), partitions=32) as api,
        api.connect("/v1/feed?symbols=A&mode=all") as link,
    ):
        wait_for_ready(api)
        api.http.post("/v1/ticks", json=[tick for i in range(200) for tick in walk(f"S{i}", 8)])
        with api.connect("/v1/ingest?producer=p") as sender:
            assert receive(sender)["type"] == "hello"
        assert api.trade("A", 400) > 0
        wait_until(lambda: receive(link)["type"] == "estimate")
        assert api.history("A") and api.get("/v1/vol/A") and api.get("/v1/forecast/A")
        assert api.http.put("/v1/instruments/A", json={"particles": 128}).is_success
        assert api.http.delete("/v1/instruments/A").is_success
        wait_until(lambda: api.metric("ticks_processed_total") == 2_000)
        assert api.metric("faults_total") == 0
    assert server.admin.acl_log() == []
    assert server.admin.info("stats")["rejected_connections"] == 0


def test_a_user_without_channels_is_told_once_and_recovers_when_given_them(server, caplog):
    with serving(server, "~* resetchannels +@all") as api:
        wait_for_refusal(api, "must let this user run SPUBLISH, SSUBSCRIBE")
        wait_until(lambda: api.metric('failing{activity="The subscription to the feed"}'))
        assert api.metric("faults_total") >= 2
        server.admin.execute_command("ACL", "SETUSER", "desk", "&tickvol:*:feed")
        wait_for_ready(api)
    assert caplog.text.count("The subscription to the feed is failing") == 1
    assert caplog.text.count("rights is failing") == 1


def test_too_few_connections_are_named(server):
    server.admin.config_set("maxclients", 2)
    with serving(server) as api:
        wait_for_refusal(api, "limit of connections (maxclients)")
        server.admin.config_set("maxclients", 30)
        wait_for_ready(api)


def test_a_full_store_is_not_ready_until_it_has_room(server):
    with serving(server) as api:
        wait_for_ready(api)
        server.admin.config_set("maxmemory", 1)
        wait_for_refusal(api, "maxmemory")
        server.admin.config_set("maxmemory", 0)
        wait_for_ready(api)


def test_a_commit_that_is_refused_in_part_shows_in_every_api(server, caplog):
    with serving(server, partitions=1) as worker, serving(server, role="api") as api:
        stop_worker(api)
        wait_for_ready(api)
        server.admin.set(KEYS.history("A"), "not a stream")
        for _ in range(3):
            worker.http.post("/v1/ticks", json=walk("A", 40, worker.ticks("A")))
        for each in (worker, api):
            wait_for_refusal(each, "refused part of a commit: X")
    assert sum(message.startswith("Committing is failing") for message in caplog.messages) == 1


def test_appends_that_keep_being_refused_fail_readiness_until_one_works(server):
    with serving(server, partitions=1) as api:
        server.admin.set(KEYS.counters, "not a hash")
        wait_until(
            lambda: (
                api.http.post("/v1/ticks", json=walk("A", 1)).status_code == 503
                and api.metric('failing{activity="The append script"}')
            )
        )
        wait_for_refusal(api, "WRONGTYPE")
        server.admin.delete(KEYS.counters)
        api.trade("B", 8)
        assert not api.metric('failing{activity="The append script"}')


def test_an_api_needs_workers_that_get_on_but_a_worker_needs_no_others(server, monkeypatch):
    monkeypatch.setattr(readiness, "_STALL_SECONDS", 0.2)
    monkeypatch.setattr(readiness, "_HANDOVER_SECONDS", 60)
    server.admin.hset(KEYS.head, mapping={"owner": "idle", "expires": 2**50})
    with serving(server, role="api", partitions=1) as api, serving(server, role="worker") as worker:
        wait_for_ready(api)
        api.http.post("/v1/ticks", json=walk("A", 8))
        wait_for_refusal(api, "no waiting tick has been processed in partition 0")
        assert worker.http.get("/readyz").is_success
        server.admin.hdel(KEYS.head, "owner", "expires")
        wait_for_ready(api)
        api.loop.call_soon_threadsafe(api.store.health.fail, "Compiling", "it broke")
        wait_for_refusal(api, "compiling is failing: it broke")


def test_a_partition_without_a_worker_is_allowed_only_for_a_hand_over(server, monkeypatch):
    monkeypatch.setattr(readiness, "_HANDOVER_SECONDS", 60)
    with serving(server, role="api", partitions=2) as api:
        stop_worker(api)
        wait_for_ready(api)
        monkeypatch.setattr(readiness, "_HANDOVER_SECONDS", 0.2)
        wait_for_refusal(api, "no worker holds partitions 0, 1")
        api.start_worker()
        wait_for_ready(api)


@pytest.mark.parametrize(
    ("reason", "shown"),
    [
        ("cannot reach the store at db.internal:6379: no answer", "cannot reach the store: no answer"),
        ("the store at /run/a.sock closed the connection", "the store closed the connection"),
        ("the sentinel at ::1:26379 needs a password", "the sentinel needs a password"),
        ("is not ready: MOVED 12 10.0.0.7:7001", "is not ready: MOVED 12"),
        ("NOPERM User desk has no permissions", "NOPERM User has no permissions"),
        ("ERR unknown command 'AUTH', with args beginning with: 'desk'", "ERR unknown command 'AUTH'"),
        ("not trusted: certificate is not valid for 'db.internal'.", "not trusted: certificate is not valid"),
    ],
)
def test_a_public_reason_keeps_the_cause_and_drops_the_rest(reason, shown):
    assert health.public(reason) == shown
