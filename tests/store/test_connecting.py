import asyncio
import contextlib
import shutil

import numpy as np
import pytest
from redis.crc import key_slot

from tests.support.in_process import caught_up, market, send, until, working_store
from tests.support.redis_setups import Sentinel, certificate, limiting_proxy, sentinel_set
from tests.support.service import free_port, wait_until
from tests.support.stores import RedisServer
from tickvol.errors import StateError, TickvolError
from tickvol.settings import Settings
from tickvol.store import Store, formats
from tickvol.store.connections.address import Address
from tickvol.store.connections.client import Client, Script
from tickvol.store.keys import PartitionKeys, ServiceKeys, partition_of
from tickvol.store.state.commit import Commit

pytestmark = pytest.mark.anyio
needs_tls = pytest.mark.skipif(
    not (shutil.which("redis-server") and shutil.which("openssl")), reason="needs both"
)


async def use(url, **values):
    async with Store.open(Settings(redis=url, store_timeout="200ms", **values)) as store:
        await send(store, market("AB", 10))
        return await store.status()


@pytest.mark.parametrize(
    "url",
    [
        "127.0.0.1:6379,hunter2",
        "http://:hunter2@127.0.0.1",
        "redis://:hunter2@127.0.0.1:port",
        "redis://:hunter2/x@127.0.0.1",
        "redis://user:1/hunter2@127.0.0.1",
        "redis://user:1?hunter2@127.0.0.1",
        "redis://user:1#hunter2@127.0.0.1",
        "redis://:hunter2@[::1",
        "redis://127.0.0.1?hunter2=1",
        "redis://:hunter2@127.0.0.1?ssl_ca_certs=ca.pem",
        "rediss://:hunter2@127.0.0.1?ssl_ca_certs=missing.pem",
        "redis://:hunter2@127.0.0.1,",
        "redis://:hunter2@127.0.0.1?password_file=file",
        "redis://127.0.0.1?sentinel_password=hunter2",
        "redis+sentinel://:hunter2@127.0.0.1",
        "redis+sentinel://user:1/hunter2@127.0.0.1",
    ],
)
def test_a_bad_url_is_refused_without_repeating_its_password(url):
    with pytest.raises(TickvolError, match="Redis URL") as refusal:
        Address.parse(url)
    assert "hunter2" not in str(refusal.value)


def test_a_url_gives_the_server_the_user_and_the_database():
    assert Address.parse("redis://me:a%2Fb@[::1]:7000/3") == Address(("::1", 7000), 3, "me", "a/b")
    assert Address.parse("unix:///run/r.sock?db=2") == Address("/run/r.sock", 2)
    assert "a/b" not in repr(Address.parse("redis://me:a%2Fb@127.0.0.1"))


async def test_a_store_that_is_not_there_is_named():
    port = free_port()
    with pytest.raises(
        TickvolError, match=f"^cannot reach the store at 127.0.0.1:{port}: connection refused$"
    ):
        await use(f"redis://:hunter2@127.0.0.1:{port}")


async def test_a_server_that_is_not_redis_is_named():
    async def answer(_, writer):
        writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        with pytest.raises(TickvolError, match="does not speak Redis' protocol"):
            await use(f"redis://127.0.0.1:{server.sockets[0].getsockname()[1]}")


async def test_a_password_is_used_and_never_shown(tmp_path):
    with RedisServer(tmp_path, requirepass="right/one") as server:
        with pytest.raises(TickvolError, match="needs a password"):
            await use(server.url)
        with pytest.raises(TickvolError, match="refused the user name or password") as refusal:
            await use(f"redis://:hunter2@127.0.0.1:{server.port}")
        assert "hunter2" not in str(refusal.value)
        assert (await use(f"redis://:right%2Fone@127.0.0.1:{server.port}/2")).backlog == 10
        assert list(server.client().info("keyspace")) == ["db2"]


@needs_tls
async def test_tls_verifies_the_server_and_presents_a_certificate(tmp_path):
    files, port = certificate(tmp_path, "IP:127.0.0.1"), free_port()
    key, cert = files["tls_key_file"], files["tls_cert_file"]
    with RedisServer(tmp_path, "redis-server", tls_port=port, **files):
        url = f"rediss://127.0.0.1:{port}?ssl_certfile={cert}&ssl_keyfile={key}"
        with pytest.raises(TickvolError, match=r"certificate .* is not trusted"):
            await use(url)
        assert (await use(f"{url}&ssl_ca_certs={cert}")).backlog == 10


@pytest.fixture(scope="module")
def tls_cluster(tmp_path_factory):
    """Two nodes that announce IP addresses, with a certificate for localhost. The first has every slot."""
    folder = tmp_path_factory.mktemp("tls-cluster")
    files, ports, buses = certificate(folder, "DNS:localhost"), *([free_port(), free_port()] for _ in "ab")
    options = {"cluster_enabled": "yes", "tls_cluster": "yes", "tls_auth_clients": "no", **files}
    with (
        RedisServer(folder / "a", "redis-server", tls_port=ports[0], cluster_port=buses[0], **options) as a,
        RedisServer(folder / "b", "redis-server", tls_port=ports[1], cluster_port=buses[1], **options) as b,
        a.client() as source,
        b.client() as target,
    ):
        cluster(source, "ADDSLOTSRANGE", 0, 16_383)
        cluster(source, "MEET", "127.0.0.1", ports[1], buses[1])
        wait_until(lambda: all(b"state:ok" in cluster(each, "INFO") for each in (source, target)))
        wait_until(lambda: all(cluster(each, "NODES").count(b"master") == 2 for each in (source, target)))
        seeds = f"localhost:{free_port()},localhost:{ports[1]}"
        yield f"rediss://{seeds}?ssl_ca_certs={files['tls_cert_file']}", source, target


def cluster(client, *command):
    return client.execute_command("CLUSTER", *command)


@contextlib.contextmanager
def half_moved(slot, source, target):
    cluster(target, "SETSLOT", slot, "IMPORTING", cluster(source, "MYID"))
    cluster(source, "SETSLOT", slot, "MIGRATING", cluster(target, "MYID"))
    yield
    for each in (source, target):
        cluster(each, "SETSLOT", slot, "STABLE")


@needs_tls
async def test_a_tls_cluster_that_announces_addresses_is_found_by_any_seed(tls_cluster):
    url, _, _ = tls_cluster
    assert (await use(url)).backlog == 10
    with pytest.raises(TickvolError, match=r"certificate .* is not trusted: IP address mismatch"):
        await use(url.replace("localhost", "127.0.0.1"))


@needs_tls
async def test_requests_follow_a_slot_that_is_half_moved(tls_cluster):
    url, source, target = tls_cluster
    slot, one, other = key_slot(b"moving"), "{moving}one", "{moving}other"
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback((client := Client(Address.parse(url))).close)
        stack.enter_context(half_moved(slot, source, target))
        await client.run(slot, Script(), (one,))  # The target has yet to load it.
        await client.call(slot, "SET", one, "asked")
        assert cluster(target, "COUNTKEYSINSLOT", slot) == 1
        both = asyncio.create_task(client.call(slot, "MGET", one, other))
        await until(lambda: "errorstat_TRYAGAIN" in target.info("errorstats"))
        await client.call(slot, "SET", other, "too")
        assert await both == [b"asked", b"too"]


@needs_tls
async def test_a_commit_that_replaces_a_key_stays_whole_while_its_slot_moves(tls_cluster):
    url, source, target = tls_cluster

    async def replace_table():
        (commit := Commit(partition.keys)).activity(["A"], np.zeros(1, formats.ACTIVITY_ROW), [], whole=True)
        await partition.commit(commit)

    async with Store.open(Settings(redis=url)) as store:
        partition = store.partitions_to_work()[partition_of("A", 16)]
        await send(store, market("A", 1))
        assert await partition.acquire()
        await replace_table()
        with half_moved(partition.keys.slot, source, target):
            committing = asyncio.create_task(replace_table())
            await asyncio.wait([committing], timeout=0.3)
        await committing
        assert list(await store.activity()) == ["A"]


async def test_several_hosts_must_be_a_cluster(tmp_path):
    with (
        RedisServer(tmp_path) as server,
        pytest.raises(TickvolError, match=r"several hosts, but .* no cluster"),
    ):
        await use(f"{server.url},127.0.0.1:{free_port()}")


async def test_a_password_file_is_read_again_for_each_connection(tmp_path):
    (file := tmp_path / "password").write_text("first\n")
    with RedisServer(tmp_path) as server, server.client() as admin:
        admin.execute_command("ACL", "SETUSER", "desk", "on", ">first", "~*", "&*", "+@all")
        url = f"redis://desk@127.0.0.1:{server.port}?password_file={file}"
        async with Store.open(Settings(redis=url)) as store:
            admin.execute_command("ACL", "SETUSER", "desk", "<first", ">second")
            file.write_text("second\n")
            assert admin.client_kill_filter(user="desk") == 1
            await send(store, market("AB", 10))
            assert (await store.status()).backlog == 10
        with pytest.raises(TickvolError, match="cannot read the password file"):
            await use(url + "-missing")


@needs_tls
async def test_sentinels_are_reached_over_tls_and_their_refusals_are_named(tmp_path):
    files, port, sentinel_port = certificate(tmp_path, "DNS:localhost"), free_port(), free_port()
    lines = [f"{name.replace('_', '-')} {file}" for name, file in files.items()]
    lines += [f"tls-port {sentinel_port}", "tls-replication yes", f"sentinel monitor vol 127.0.0.1 {port} 1"]
    cert, key = files["tls_cert_file"], files["tls_key_file"]
    url = f"rediss+sentinel://localhost:{sentinel_port}/vol/2?ssl_ca_certs={cert}&ssl_certfile={cert}&ssl_keyfile={key}"
    with (
        RedisServer(tmp_path, "redis-server", tls_port=port, **files) as server,
        Sentinel(tmp_path / "s", *lines),
    ):
        with pytest.raises(TickvolError, match=r"the sentinel at .* add sentinel_password"):
            await use(url)
        url += f"&sentinel_password={Sentinel.PASSWORD}"
        with pytest.raises(TickvolError, match="knows no primary by the name"):
            await use(url.replace("/vol/", "/other/"))
        assert (await use(url)).backlog == 10
        assert list(server.client().info("keyspace")) == ["db2"]


async def test_a_planned_failover_is_followed_while_the_old_primary_still_takes_writes(tmp_path):
    with sentinel_set(tmp_path) as (primary, replica, sentinels, url), sentinels[1].client() as sentinel:
        async with Store.open(Settings(redis=url)) as store:
            await until(
                lambda: any(
                    each.get("master-link-status") == "ok" for each in sentinel.sentinel_slaves("vol")
                )
            )
            sentinel.execute_command("SENTINEL", "FAILOVER", "vol")
            await until(lambda: store._client.node(0) == ("127.0.0.1", replica.port))
            await send(store, market("AB", 10))
        with primary.client() as old, replica.client() as new:
            assert new.keys("*:log")
            assert old.info("replication")["role"] == "slave" or not old.keys("*:log")


async def test_thousands_of_symbols_pass_a_proxy_that_limits_a_requests_arguments(tmp_path):
    symbols, settings = [f"S{i}" for i in range(6_000)], {"*": {"clock": "ticks:2", "particles": 64}}
    with RedisServer(tmp_path, appendfsync="no") as server:
        async with (
            limiting_proxy(server.port, 3_999) as url,
            working_store(redis=url, partitions=1, instruments=settings) as store,
        ):
            await send(store, market(symbols, 4 * len(symbols)))
            await caught_up(store)
            assert len(await store.current(symbols)) == len(await store.reports(symbols)) == len(symbols)
            assert not store.health.faults


async def test_a_store_that_may_evict_or_forget_is_warned_about(tmp_path, caplog):
    with RedisServer(tmp_path) as server:
        await use(server.url)
        assert not caplog.text
        server.client().config_set("maxmemory-policy", "allkeys-lru", "appendonly", "no")
        await use(server.url)
    assert "noeviction" in caplog.text
    assert "appendonly off" in caplog.text


async def test_a_store_keeps_its_number_of_partitions(tmp_path):
    with RedisServer(tmp_path) as server:
        await use(server.url, partitions=3)
        assert len((await use(server.url)).partitions) == 3
        with pytest.raises(TickvolError, match="has 3 partitions, which cannot change to 4"):
            await use(server.url, partitions=4)


async def test_a_newer_store_is_refused_before_anything_is_written(tmp_path):
    newer = formats.Format("L", "layout", formats.Layout, version=2).encode(formats.Layout(4))
    with RedisServer(tmp_path) as server, server.client() as client:
        client.set(ServiceKeys.layout, newer)
        with pytest.raises(StateError, match="layout of the store has version 2, from a newer tickvol"):
            await use(server.url)
        assert client.keys() == [ServiceKeys.layout.encode()]
        assert client.get(ServiceKeys.layout) == newer


def test_partitions_are_spread_evenly_over_a_clusters_slots():
    for index in range(16):
        keys = PartitionKeys(index, 16)
        assert key_slot(keys.head.encode()) == key_slot(keys.history("{a}b").encode()) == keys.slot
        assert keys.slot // 1024 == index
