"""The processes under test, and what is read from them."""

import contextlib
import socket
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from tests.support.service import Process, Service, free_port, wait_until

ROOT = Path(__file__).parents[2]


class Row(NamedTuple):
    what: str
    baseline: str
    tickvol: str
    ratio: str
    target: str
    notes: str = ""


def scratch():
    """Beside the project, since the system's temporary folder may be in memory, where fsync is free."""
    return tempfile.TemporaryDirectory(prefix=".benchmark-", dir=ROOT)


class Baseline(Process):
    def __init__(self, folder):
        self.port = free_port()
        self._log = Path(folder) / "baseline.log"

    def start(self):
        self._spawn([sys.executable, "-m", "benchmarks.service.baseline", self.port], cwd=ROOT)
        wait_until(self._listening)

    def _listening(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


@contextlib.contextmanager
def started(kind=Service, **settings):
    with scratch() as folder, kind(folder, **settings) as server:
        yield server


def cpu_seconds(server):
    """Its process's CPU time, and its store's."""
    pids = [server.pid, server.store_pid()] if isinstance(server, Service) else [server.pid]
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in pids)  # As clock_getcpuclockid(3) gives it.


class Stopwatch:
    def __init__(self, server):
        self._server = server

    def __enter__(self):
        self._started = time.perf_counter(), cpu_seconds(self._server)
        return self

    def __exit__(self, *_):
        self.seconds = time.perf_counter() - self._started[0]
        self.cpu = cpu_seconds(self._server) - self._started[1]


def wait_for_total(service, ticks):
    wait_until(
        lambda: sum(each["ticks"] for each in service.get("/v1/instruments")["instruments"]) >= ticks, 600
    )
