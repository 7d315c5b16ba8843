"""Real Redis servers and clusters on loopback, apart from any service."""

import contextlib
from pathlib import Path

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from tests.support.service import Process, free_port, wait_until


class RedisServer(Process):
    """Keyword options are the server's own, with underscores for dashes."""

    def __init__(self, folder, binary=None, **options):
        from tickvol.store.embedded.server import server_binary

        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self._binary = binary or server_binary()
        self._options = {"appendonly": "yes", "appendfsync": "always", "save": ""} | options
        self._log = self.folder / "server.log"

    def start(self):
        options = {"bind": "127.0.0.1", "port": self.port, "dir": self.folder} | self._options
        flags = [part for name, value in options.items() for part in (f"--{name.replace('_', '-')}", value)]
        self._spawn([self._binary, *flags])
        wait_until(self._answers)

    def announce(self, port):
        """Makes a cluster node send clients and replicas to another port. Call it before `start`."""
        self._options["cluster_announce_port"] = port

    def client(self):
        password = self._options.get("requirepass")
        return redis.Redis("127.0.0.1", self.port, password=password, retry=Retry(NoBackoff(), 0))

    def _answers(self):
        assert self.running, f"the server has ended:\n{self.log()}"
        with contextlib.suppress(redis.RedisError), self.client() as client:
            return client.ping()


class RedisCluster:
    """Three shards, each with a replica. Keyword options go to every server."""

    def __init__(self, folder, binary=None, **options):
        options = {"cluster_node_timeout": 2000, "repl_diskless_sync_delay": 0, "appendfsync": "no"} | options
        self._bus_ports = [free_port() for _ in range(6)]
        self.nodes = [
            RedisServer(
                Path(folder) / f"node-{index}", binary, cluster_enabled="yes", cluster_port=port, **options
            )
            for index, port in enumerate(self._bus_ports)
        ]
        self.url = self.nodes[0].url

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            for node in self.nodes:
                stack.callback(node.kill)
                node.start()
            self._join([stack.enter_context(node.client()) for node in self.nodes])
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _join(self, clients):
        for shard, (first, last) in enumerate([(0, 5460), (5461, 10922), (10923, 16383)]):
            clients[shard].execute_command("CLUSTER", "ADDSLOTSRANGE", first, last)
        for index, client in enumerate(clients):
            client.execute_command("CLUSTER", "SET-CONFIG-EPOCH", index + 1)
        for client in clients[1:]:
            client.execute_command("CLUSTER", "MEET", "127.0.0.1", self.nodes[0].port, self._bus_ports[0])

        def listings():
            return [client.execute_command("CLUSTER", "NODES") for client in clients]

        wait_until(lambda: all(text.count(b"master") == 6 for text in listings()))
        for primary, replica in zip(clients[:3], clients[3:], strict=True):
            replica.execute_command("CLUSTER", "REPLICATE", primary.execute_command("CLUSTER", "MYID"))
        wait_until(lambda: all(text.count(b"slave") == 3 for text in listings()))
        wait_until(
            lambda: all(each.info("replication")["master_link_status"] == "up" for each in clients[3:])
        )
        wait_until(lambda: all(b"state:ok" in each.execute_command("CLUSTER", "INFO") for each in clients))
