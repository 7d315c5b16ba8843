"""The three deployments, and the faults that each can suffer."""

import os
import shutil
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import httpx
import redis

from tests.support.proxy import Proxy
from tests.support.service import COMPILE_SECONDS, Service, wait_until
from tests.support.stores import RedisCluster, RedisServer

_OUTLASTS_LEASE = 6.0  # Seconds; a lease lasts 5.
_NODE_TIMEOUT_MS = 3_000  # Well over a brief freeze, so that none causes a failover.
_TRAP_SECONDS = 1.0  # How long a cut waits for its request.
_MOMENTS = ("mid-request", "before the reply", "mid-reply")
# What a cut waits for: any request or a large one, a command, and a script that writes or not.
_API_REQUESTS, _COMMANDS = (rb"^.", rb"^.{1000}"), rb"^(PUT|DELETE) "
_STORE_REQUESTS = (rb"EVAL", rb"EVAL.{600}")


@dataclass
class Fault:
    name: str
    weight: int
    """How many times it is in the deck; tuned so that slow faults leave the run about ten minutes long."""
    strike: Callable[[], bool | None]
    """Returns False if it found nothing to strike, and then it does not count."""


class Site:
    """A running deployment. Clients reach it by `gates`, a proxy for each API process."""

    partitions = 1

    def __init__(self, stack, folder, chance, config, binary):
        self._stack, self._folder, self._chance, self._config = stack, folder, chance, config
        self._binary = binary or chance.choice([None, shutil.which("redis-server")])
        self._store_timeout = chance.choice(["3s", "30s"])
        self.apis, self.workers, self.stores, self.store_gates = [], [], [], []
        self._deploy()
        for service in self.apis + self.workers:
            wait_until(service.ready, COMPILE_SECONDS)
        self.gates = [stack.enter_context(Proxy(api.port)) for api in self.apis]

    def check_alive(self):
        for process in self.apis + self.workers + self.stores:
            assert process.running, f"a {type(process).__name__} died unasked:\n{process.log()[-3000:]}"

    def faults(self, command_now):
        """`command_now` makes a producer send a PUT or a DELETE."""

        def cut_command(moment):
            command_now()
            return self._cut_at(self.gates, moment, [_COMMANDS])

        return [
            *self._network_faults("client", self.gates, _API_REQUESTS),
            *(Fault(f"cut command {moment}", 3, partial(cut_command, moment)) for moment in _MOMENTS[:2]),
        ]

    def _serve(self, *flags, **settings):
        settings["store_timeout"] = self._store_timeout
        service = Service(self._folder, *flags, config=self._config, **settings)
        self._stack.callback(service.http.close)
        self._stack.callback(service.kill)
        return service

    def _network_faults(self, name, gates, patterns):
        choose, uniform = self._chance.choice, self._chance.uniform
        return [
            Fault(f"cut {name} connections", 5, lambda: choose(gates).cut()),
            *(Fault(f"cut {name} {at}", 5, partial(self._cut_at, gates, at, patterns)) for at in _MOMENTS),
            Fault(f"delay {name} connections", 5, lambda: choose(gates).delay(uniform(0.01, 0.2), 0.3)),
            Fault(f"stall {name} connections", 2, lambda: choose(gates).stall(uniform(0.1, 1))),
        ]

    def _cut_at(self, gates, moment, patterns):
        return self._chance.choice(gates).cut_at(moment, self._chance.choice(patterns), _TRAP_SECONDS)

    def _process_faults(self, name, victims, kill, kills=2):
        choose = self._chance.choice
        return [
            Fault(f"kill {name}", kills, lambda: kill(choose(victims))),
            Fault(f"freeze {name}", 2, lambda: self._freeze(choose(victims))),
            Fault(f"freeze {name} past a lease", 1, lambda: self._freeze(choose(victims), _OUTLASTS_LEASE)),
        ]

    def _freeze(self, victim, seconds=None):
        victim.freeze()
        try:
            time.sleep(seconds or self._chance.uniform(0.1, 0.8))
        finally:
            victim.thaw()

    def _kill_service(self, service):
        """Returns once it listens again, so that the next fault can strike while it recovers."""

        def listens():
            assert service.running, f"a service did not start again:\n{service.log()[-3000:]}"
            with suppress(httpx.TransportError):
                return service.http.get("/healthz").is_success

        service.kill()
        service.start(ready=False)
        wait_until(listens, COMPILE_SECONDS)

    def _kill_store(self, store):
        store.kill()
        time.sleep(self._chance.uniform(0, 0.5))
        store.start()


class _EmbeddedStore:
    """The service starts it again by itself, so only a change of process id shows that it died."""

    def __init__(self, service):
        self._service, self._pid = service, None

    @property
    def running(self):
        with suppress(ProcessLookupError):
            os.kill(self._pid, 0)
            return self.named_pid() == self._pid
        return False

    def log(self):
        return self._service.log()

    def adopt_successor(self):
        self._pid = wait_until(lambda: (pid := self.named_pid()) != self._pid and pid, COMPILE_SECONDS)

    def signal(self, number):
        os.kill(self._pid, number)

    def freeze(self):
        self.signal(signal.SIGSTOP)

    def thaw(self):
        self.signal(signal.SIGCONT)

    def named_pid(self):
        with suppress(OSError, ValueError):
            return self._service.store_pid()


class Embedded(Site):
    def _deploy(self):
        self.apis = [service := self._serve()]
        self.stores = [_EmbeddedStore(service)]
        service.start()
        self._stack.callback(service.stop)  # Its store must have ended before the folder is removed.
        self.stores[0].adopt_successor()

    def faults(self, command_now):
        return [
            *super().faults(command_now),
            *self._process_faults("service", self.apis, self._kill_service),
            *self._process_faults("embedded store", self.stores, self._kill_store, kills=4),
        ]

    def _kill_service(self, service):
        super()._kill_service(service)
        self.stores[0].adopt_successor()

    def _kill_store(self, store):
        wait_until(self.apis[0].ready)  # A service whose store dies as it starts is right to give up.
        store.signal(signal.SIGKILL)
        store.adopt_successor()


class Split(Site):
    """Two API processes and two workers, on one server."""

    partitions = 4

    def _deploy(self):
        self._deploy_store()
        flags = ("--redis", f"redis://127.0.0.1:{self.store_gates[0].port}", "--role")
        self.apis = [self._serve(*flags, "api", partitions=self.partitions) for _ in range(2)]
        self.workers = [self._serve(*flags, "worker", partitions=self.partitions) for _ in range(2)]
        for service in self.apis + self.workers:
            service.start(ready=False)

    def _deploy_store(self):
        self.stores = [store := RedisServer(self._folder / "store", self._binary)]
        self._stack.callback(store.kill)
        store.start()
        self.store_gates = [self._stack.enter_context(Proxy(store.port))]

    def faults(self, command_now):
        return [
            *super().faults(command_now),
            *self._process_faults("API", self.apis, self._kill_service),
            *self._process_faults("worker", self.workers, self._kill_service),
            *self._network_faults("store", self.store_gates, _STORE_REQUESTS),
            *self._store_faults(),
        ]

    def _store_faults(self):
        return [
            *self._process_faults("store", self.stores, self._kill_store, kills=4),
            Fault(
                "stall store connections past a lease", 1, lambda: self.store_gates[0].stall(_OUTLASTS_LEASE)
            ),
        ]


class Cluster(Split):
    """The same on three shards with replicas. Each node announces its proxy, so all traffic crosses one."""

    partitions = 6
    LOSSY_FAULTS = ("fail over to a lagging replica", "kill primary", "freeze primary until it is replaced")

    def _deploy_store(self):
        cluster = RedisCluster(
            self._folder,
            self._binary,
            cluster_node_timeout=_NODE_TIMEOUT_MS,
            cluster_replica_validity_factor=0,
            repl_ping_replica_period=1,
        )
        self.stores = cluster.nodes
        self._gates = {node: self._stack.enter_context(Proxy(node.port)) for node in self.stores}
        for node, gate in self._gates.items():
            node.announce(gate.port)
        self._stack.enter_context(cluster)
        self._shards = [[self.stores[shard], self.stores[shard + 3]] for shard in range(3)]
        self._heal()

    @staticmethod
    def shard_of(slot):
        return (slot > 5460) + (slot > 10922)

    def _store_faults(self):
        """None of these may lose anything."""

        def on_a_shard(strike):
            def fault():
                self._heal()
                strike(*self._chance.choice(self._shards))
                self._heal()

            return fault

        return [
            Fault("freeze primary", 3, on_a_shard(lambda primary, _: self._freeze(primary))),
            Fault("freeze replica", 1, on_a_shard(lambda _, replica: self._freeze(replica))),
            Fault("kill replica", 1, on_a_shard(lambda _, replica: self._kill_store(replica))),
            Fault("fail over by command", 3, on_a_shard(self._hand_over)),
            Fault("kill primary once replicated", 2, on_a_shard(self._kill_replicated)),
        ]

    def strike_lossy(self, name, shard, wait_for_writes):
        """One of `LOSSY_FAULTS`. It may lose what the shard confirms from now until this returns."""
        self._heal()
        primary, replica = self._shards[shard]
        self._wait_for_replica(primary, replica)
        if name == "freeze primary until it is replaced":
            primary.freeze()
            self._wait_for_promotion(replica)
            primary.thaw()
        elif name == "kill primary":
            self._replace(primary, replica)
        else:
            with self._gates[primary].hold_replication():
                wait_for_writes()
                primary.kill()
            self._replace(primary, replica)
        self._heal()

    def _hand_over(self, _, replica):
        def promoted():
            if _replication(replica)["role"] == "master":
                return True
            with replica.client() as client, suppress(redis.ResponseError):
                client.execute_command("CLUSTER", "FAILOVER")
            deadline = time.monotonic() + 6  # The server gives up after 5 s.
            wait_until(lambda: _replication(replica)["role"] == "master" or time.monotonic() > deadline)
            return False

        wait_until(promoted)

    def _kill_replicated(self, primary, replica):
        with primary.client() as client:
            client.client_pause(60_000, all=False)
        self._wait_for_replica(primary, replica)
        self._replace(primary, replica)

    def _replace(self, primary, replica):
        primary.kill()
        self._wait_for_promotion(replica)
        primary.start()

    def _wait_for_promotion(self, replica):
        wait_until(lambda: _replication(replica)["role"] == "master")

    def _wait_for_replica(self, primary, replica):
        offset = _replication(primary)["master_repl_offset"]
        wait_until(lambda: _replication(replica)["master_repl_offset"] >= offset)

    def _heal(self):
        """Waits until each shard has a primary and a replica in step, and lists the primary first."""

        def healed(pair):
            pair.sort(key=lambda node: _replication(node)["role"])
            return _replication(pair[1]).get("master_link_status") == "up"

        def agrees(node):
            with node.client() as client:
                nodes = client.execute_command("CLUSTER", "NODES")
                state = client.execute_command("CLUSTER", "INFO")
            return b"state:ok" in state and b"fail" not in nodes and nodes.count(b"slave") == 3

        def whole():
            self.check_alive()
            with suppress(redis.BusyLoadingError):
                return all(map(healed, self._shards)) and all(map(agrees, self.stores))

        wait_until(whole)
        self.store_gates[:] = [self._gates[primary] for primary, _ in self._shards]


def _replication(node):
    with node.client() as client:
        return client.info("replication")


SITES = {"embedded": Embedded, "split": Split, "cluster": Cluster}
