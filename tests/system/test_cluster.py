"""Three shards with replicas, two workers and two API processes. The tests run in order, on one cluster."""

import contextlib
import time
from types import SimpleNamespace

import pytest

from tests.sources.venues.test_serve import MockFedService, metric
from tests.support.in_process import market
from tests.support.service import wait_until
from tests.support.stores import RedisCluster
from tests.support.traffic import Listener, Sender
from tests.support.venues import MockVenue
from tests.system.faults import check_counts, start_roles
from tickvol.store.keys import PartitionKeys, ServiceKeys, partition_of

PARTITIONS = [PartitionKeys(index, 16) for index in range(16)]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(RedisCluster(folder))
        services = start_roles(stack, folder, cluster.url, ["api", "api", "worker", "worker"])
        yield SimpleNamespace(nodes=cluster.nodes, apis=services[:2], workers=services[2:])


def shard_of(keys):
    return (keys.slot > 5460) + (keys.slot > 10922)


def heads(site):
    found = []
    for keys in PARTITIONS:
        with site.nodes[shard_of(keys)].client() as client:
            found.append(client.hgetall(keys.head))
    return found


def shares(site):
    owners = [head[b"owner"] for head in heads(site) if int(head.get(b"expires", 0)) > time.time() * 1000]
    return sorted(owners.count(owner) for owner in set(owners))


@contextlib.contextmanager
def traffic(site, name):
    symbols = [f"{name}-{i}" for i in range(24)]
    assert {shard_of(PARTITIONS[partition_of(symbol, 16)]) for symbol in symbols} == {0, 1, 2}
    with (
        Listener(site.apis[::-1], symbols) as listener,
        Sender(site.apis, name, market(symbols, 200_000), 120, 1_200) as sender,
    ):
        listener.wait_for(lambda: len(listener.messages) == len(symbols))
        yield sender, listener


def test_workers_share_and_rebalance_and_the_output_is_that_of_one_engine(site):
    wait_until(lambda: shares(site) == [8, 8])
    with traffic(site, "moved") as (sender, listener):
        site.workers[0].kill()
        wait_until(lambda: shares(site) == [16])
        site.workers[0].start()
        wait_until(lambda: shares(site) == [8, 8])
        assert site.workers[1].stop() == 0
        wait_until(lambda: shares(site) == [16])
        check_counts(site.apis[0], ticks := sender.finish())
        listener.expect(ticks)


def test_a_source_process_feeds_the_cluster_and_its_health_shows_in_the_api(site, tmp_path):
    with MockVenue("okx") as venue:
        flags = ("--redis", site.nodes[0].url, "--role", "source", "--source", venue.spec())
        with MockFedService(tmp_path, *flags, env=venue.environ) as source:
            venue.wait_for_subscriber()
            venue.trade(*range(1, 41))
            site.apis[0].wait_for_ticks(f"okx:{venue.symbols[0]}", 40)
            wait_until(lambda: metric(site.apis[1], "source_up", "okx") == 1)
            assert source.http.get("/v1/vol").status_code == 404


def move_slot(slot, source, target):
    """As `redis-cli --cluster reshard` does, but slowly, so that requests meet the slot half moved."""
    with source.client() as old, target.client() as new:
        owner = new.execute_command("CLUSTER", "MYID")
        new.execute_command("CLUSTER", "SETSLOT", slot, "IMPORTING", old.execute_command("CLUSTER", "MYID"))
        old.execute_command("CLUSTER", "SETSLOT", slot, "MIGRATING", owner)
        while names := old.execute_command("CLUSTER", "GETKEYSINSLOT", slot, 4):
            time.sleep(0.03)
            old.migrate("127.0.0.1", target.port, names, 0, 10_000)
        for client in (new, old):
            client.execute_command("CLUSTER", "SETSLOT", slot, "NODE", owner)


def test_a_resharding_under_load_changes_nothing(site):
    slots = [keys.slot for keys in PARTITIONS if shard_of(keys) == shard_of(ServiceKeys)] + [ServiceKeys.slot]
    home, away = site.nodes[shard_of(ServiceKeys)], site.nodes[(shard_of(ServiceKeys) + 1) % 3]
    with traffic(site, "slot") as (sender, listener):
        for source, target in ((home, away), (away, home)):
            for slot in slots:
                move_slot(slot, source, target)
            seen = sender.acknowledged
            sender.wait_for(lambda: sender.acknowledged > seen + 5)  # noqa: B023
        check_counts(site.apis[0], ticks := sender.finish())
        listener.expect(ticks)
    assert not any("part of a commit" in worker.log() for worker in site.workers)
    wait_until(lambda: all(api.ready() for api in site.apis))


def test_a_failover_that_loses_nothing_changes_nothing(site):
    primary, replica = site.nodes[0], site.nodes[3]
    with traffic(site, "failover") as (sender, listener), primary.client() as old, replica.client() as new:
        old.client_pause(60_000, all=False)
        wait_until(
            lambda: (
                old.info("replication")["master_repl_offset"] == new.info("replication")["master_repl_offset"]
            )
        )
        primary.kill()
        seen = sender.acknowledged
        sender.wait_for(lambda: sender.acknowledged > seen + 20)
        assert new.info("replication")["role"] == "master"
        check_counts(site.apis[0], ticks := sender.finish())
        listener.expect(ticks)


def test_a_failover_that_loses_writes_changes_that_shards_epochs_and_says_so(site):
    primary, replica, api = site.nodes[1], site.nodes[4], site.apis[0]
    symbols = [f"lossy-{i}" for i in range(12)]
    hit = {symbol for symbol in symbols if shard_of(PARTITIONS[partition_of(symbol, 16)]) == 1}

    def post(start):
        rows = market(symbols, start + 600).records[start:].tolist()
        ticks = [{"symbol": symbols[row[4]], "ts_ns": row[0], "price": row[1]} for row in rows]
        assert api.http.post("/v1/ticks", json=ticks).json()["accepted"] == 600

    with Listener(site.apis, symbols) as listener, primary.client() as old:
        post(0)
        listener.wait_for(lambda: len(listener.messages) == len(symbols))
        old.execute_command("WAIT", 1, 10_000)
        with replica.client() as new:
            new.config_set("masterauth", "cut off")
        old.client_kill_filter(_type="replica")
        post(600)
        for symbol in symbols:
            api.wait_for_ticks(symbol, 100)
        primary.kill()
        listener.wait_for(lambda: {notice["symbol"] for notice in listener.notices} == hit)
        post(1_200)
        for symbol in symbols:
            api.wait_for_ticks(symbol, 100 if symbol in hit else 150)
    assert {notice["type"] for notice in listener.notices} == {"reset"}
    wait_until(lambda: "tickvol_store_losses_total 0" not in api.http.get("/metrics").text)
    assert any("lost confirmed writes" in service.log() for service in (*site.apis, *site.workers))
