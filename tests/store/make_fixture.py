"""Writes small data folders that every later version must open: python -m tests.store.make_fixture PYTHON

PYTHON is the interpreter of an installed release, which is driven only through its command and routes. Each
archive holds a folder, and what that release itself served from it before and after further ticks. Run this
once for each release that changes a stored format, and keep the archives of earlier releases.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from urllib.parse import quote

import redis

from tests.support.in_process import market
from tests.support.service import Service, wait_until
from tickvol.store.formats import position
from tickvol.store.keys import PartitionKeys

FIXTURES = Path(__file__).parent / "fixtures"
CONFIG = """
[instruments."*"]
particles = 64
[instruments."BTC/USD"]
clock = "ticks:10"
filters = ["garch"]
[instruments.SPY]
clock = "time:5s"
reorder_window = "2s"
[instruments.EACH]
clock = "trade"
"""
SYMBOLS = ["BTC/USD", "SPY", "AUTO", "EACH"]
COUNTS = ("ticks", "late", "duplicates", "outliers", "held", "clock")
# Of each symbol's ticks, how many are in the base file, in the folder, and sent in all.
REWRITTEN, STORED, TOTAL = 300, 450, 600


def ticks():
    """Simulated trades, two a second for each symbol, with some resent and some out of order."""
    batch = market(SYMBOLS, TOTAL * len(SYMBOLS), step_ns=125 * 10**6)
    rows = [
        {
            "symbol": SYMBOLS[row["symbol"]],
            "ts": int(row["ts_ns"]),
            "price": round(float(row["price"]), 4),
            "id": at,
        }
        for at, row in enumerate(batch.records, 1)
    ]
    for at in range(40, len(rows) - 8, 101):
        rows[at], rows[at + 4] = rows[at + 4], rows[at]
        rows[at + 5] = rows[at + 1]
    return rows


def send(service, rows, seq):
    body = {"type": "ticks", "seq": seq, "ticks": rows}
    return service.http.post("/v1/ticks?producer=desk", json=body).raise_for_status().json()


def settle(service, each):
    for symbol in SYMBOLS:
        service.wait_for_ticks(symbol, each)


def _served(service, symbols):
    facts = {}
    for symbol in symbols:
        report = service.get(f"/v1/instruments/{quote(symbol, safe='')}")
        history = service.get(f"/v1/history/{quote(symbol, safe='')}?after=0&limit=10000")
        facts[symbol] = {name: report[name] for name in (*COUNTS, "settings")} | history
    return facts


def carry_on(service, further):
    """What a service serves from a fixture's folder, and then after the further ticks."""
    settle(service, STORED)
    listed = sorted(each["symbol"] for each in service.get("/v1/instruments")["instruments"])
    before = _served(service, SYMBOLS)
    resent = send(service, further[:1], 2)
    send(service, further, 3)
    settle(service, TOTAL)
    send(service, [further[0] | {"symbol": "GONE"}], 4)
    service.wait_for_ticks("GONE", 1)
    return {
        "listed": listed,
        "before": before,
        "resent": resent,
        "after": _served(service, SYMBOLS),
        "successor": service.get("/v1/history/GONE")["epoch"],
    }


def _write(service, rows, killed):
    first, second = (count * len(SYMBOLS) for count in (REWRITTEN, STORED))
    service.http.put("/v1/instruments/SPY", json={"horizons": ["1m"]}).raise_for_status()
    send(service, [*rows[:first], rows[0] | {"symbol": "GONE"}], 1)
    service.http.delete("/v1/instruments/GONE").raise_for_status()
    with redis.Redis(unix_socket_path=str(service.data_dir / "store.sock")) as client:
        client.bgrewriteaof()
        wait_until(lambda: not client.info("persistence")["aof_rewrite_in_progress"])
        send(service, rows[first:second], 2)
        settle(service, STORED)
        if killed:
            service.freeze()
            base, offset = map(position, client.hmget(PartitionKeys(0, 1).head, "base", "offset"))
            assert base < offset, "the log must hold ticks that are past the snapshots"
            os.kill(service.store_pid(), signal.SIGKILL)
            service.kill()


def _make(python, root, killed):
    rows = ticks()
    further = rows[STORED * len(SYMBOLS) :]
    writer, reader = (Service(root / name, config=CONFIG) for name in ("writer", "reader"))
    writer.program = reader.program = (python, "-m", "tickvol")
    with writer:
        _write(writer, rows, killed)
    fixture = root / "fixture"
    shutil.copytree(writer.data_dir, fixture / "data", ignore=shutil.ignore_patterns("*.sock", "*.log"))
    shutil.copytree(fixture / "data", reader.data_dir)
    with reader:
        facts = {"config": CONFIG, "further": further, "served": carry_on(reader, further)}
    (fixture / "facts.json").write_text(json.dumps(facts))
    return fixture


def main(python):
    release = subprocess.check_output([python, "-m", "tickvol", "--version"], text=True).split()[-1]
    for end in ("stopped", "killed"):
        with tempfile.TemporaryDirectory() as root:
            fixture = _make(python, Path(root), end == "killed")
            with tarfile.open(target := FIXTURES / f"{release}-{end}.tar.xz", "w:xz") as archive:
                archive.add(fixture, ".")
        print(f"Wrote {target}: {target.stat().st_size:,} bytes")


if __name__ == "__main__":
    main(os.path.abspath(sys.argv[1]))
