"""Stores that are harder to use than a plain server: behind sentinels, TLS or a proxy with limits."""

import asyncio
import contextlib
import shutil
import subprocess
from pathlib import Path

import hiredis
import redis

from tests.support.service import Process, free_port, wait_until
from tests.support.stores import RedisServer
from tickvol.store.embedded.server import server_binary

BINARY = shutil.which("redis-server")  # Without it, the embedded server's is used.


def certificate(folder, name):
    """A server's options for a self-signed certificate with one name, such as `DNS:localhost`."""
    key, cert = folder / "key.pem", folder / "cert.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -days 2"
    names = ["-addext", f"subjectAltName={name}", "-keyout", key, "-out", cert]
    subprocess.run(["openssl", *request.split(), *names], check=True, capture_output=True)
    return {"tls_cert_file": cert, "tls_key_file": key, "tls_ca_cert_file": cert}


class Sentinel(Process):
    PASSWORD = "watchword"

    def __init__(self, folder, *lines):
        self.folder, self.port, self.lines = Path(folder), free_port(), list(lines)
        self.folder.mkdir(parents=True)
        self.id = f"{self.port:040}"
        self._log = self.folder / "sentinel.log"

    def start(self):
        own = [
            f"port {self.port}",
            "bind 127.0.0.1",
            f"requirepass {self.PASSWORD}",
            f"sentinel myid {self.id}",
        ]
        (config := self.folder / "sentinel.conf").write_text("\n".join([*own, *self.lines, ""]))
        self._spawn([BINARY or server_binary(), config, "--sentinel"], cwd=self.folder)
        wait_until(self._answers)

    def client(self):
        return redis.Redis("127.0.0.1", self.port, password=self.PASSWORD, retry=None, protocol=2)

    def _answers(self):
        assert self.running, f"the sentinel has ended:\n{self.log()}"
        with contextlib.suppress(redis.RedisError), self.client() as client:
            return client.ping()


@contextlib.contextmanager
def sentinel_set(folder):
    """A primary, its replica, three sentinels, and their URL. The sentinels have a password of their own."""
    options = {"requirepass": "secret", "masterauth": "secret", "repl_diskless_sync_delay": 0}
    with contextlib.ExitStack() as stack:
        primary, replica = (RedisServer(folder / name, BINARY, appendfsync="no", **options) for name in "ab")
        for server in (primary, replica):
            stack.callback(server.kill)
            server.start()
        with replica.client() as client:
            client.replicaof("127.0.0.1", primary.port)
            wait_until(lambda: client.info("replication")["master_link_status"] == "up")
        lines = (
            f"sentinel monitor vol 127.0.0.1 {primary.port} 2",
            "sentinel auth-pass vol secret",
            "sentinel down-after-milliseconds vol 1000",
            "sentinel failover-timeout vol 3000",
        )
        sentinels = [Sentinel(folder / f"sentinel-{index}", *lines) for index in range(3)]
        for sentinel in sentinels:
            sentinel.lines += [
                f"sentinel known-sentinel vol 127.0.0.1 {other.port} {other.id}"
                for other in sentinels
                if other is not sentinel
            ]
            stack.callback(sentinel.kill)
            sentinel.start()
        hosts = ",".join(f"127.0.0.1:{sentinel.port}" for sentinel in sentinels)
        yield (
            primary,
            replica,
            sentinels,
            f"redis+sentinel://:secret@{hosts}/vol?sentinel_password={Sentinel.PASSWORD}",
        )


@contextlib.asynccontextmanager
async def limiting_proxy(port, most_arguments):
    """The URL of a proxy that answers a longer request with an error, as some managed services do."""
    refusal = hiredis.pack_command(("EVAL", "return redis.error_reply('ERR too many arguments')", 0))
    tasks = set()

    async def copy(reader, writer, change):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(2**16):
                writer.write(change(data))

    async def serve(client_reader, client_writer):
        def limited(data):
            requests.feed(data)
            return b"".join(
                refusal if len(request) > most_arguments else hiredis.pack_command(tuple(request))
                for request in iter(requests.gets, False)
            )

        tasks.add(asyncio.current_task())
        requests = hiredis.Reader()
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(copy(client_reader, writer, limited), copy(reader, client_writer, bytes))

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield f"redis://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    await asyncio.gather(*tasks)
