"""Memory with many instruments, at twice the load that it can take, and a subscriber that never reads.

    python -m benchmarks.memory [--instruments 10000] [--minutes 10]

Linux only. Ticks are due at twice the measured capacity, so the sender is always being slowed.
"""

import argparse
import contextlib
import threading
import time
from pathlib import Path

from benchmarks.service.links import Drain, websocket
from benchmarks.service.market import Market
from benchmarks.service.servers import started
from tests.support.service import wait_until

_LINES = 20
_BLOCK_TICKS = 50_000


def resident_mib(pid, field="VmRSS"):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def disk_mib(folder):
    total = 0
    for file in folder.glob("appendonlydir/*"):
        with contextlib.suppress(FileNotFoundError):
            total += file.stat().st_size
    return total / 2**20


def metric(text, name):
    return next(float(line.split()[1]) for line in text.splitlines() if line.startswith(f"tickvol_{name} "))


def offer(link, market, rate, stop):
    began, before = time.monotonic(), market.made
    while not stop.wait(max(0, began + (market.made - before) / rate - time.monotonic())):
        for data in market.binary_frames(_BLOCK_TICKS):
            link.sendall(data)


def measure(instruments, seconds):
    market = Market(instruments)
    with started(metric_symbols=0) as service:
        market.pour(service, market.binary_frames(100 * instruments))
        count = 200 * instruments
        capacity = count / market.pour(service, market.binary_frames(count)).seconds
        print(f"{instruments:,} instruments; capacity {capacity:,.0f} ticks/s; offering twice that\n")
        print("| Seconds | Ticks/s | Estimates/s | Backlog | Service, MiB | Store, MiB | Disk, MiB |")
        print("|--:|--:|--:|--:|--:|--:|--:|")
        link, stop = websocket(service.port, "/v1/ingest"), threading.Event()
        sender = threading.Thread(target=offer, args=(link, market, 2 * capacity, stop))
        with websocket(service.port, "/v1/feed?symbols=*&mode=all"), Drain([link], b'"ack"'):
            sender.start()
            try:
                watch(service, seconds)
            finally:
                stop.set()
                sender.join()
        peaks = [resident_mib(pid, "VmHWM") for pid in (service.pid, service.store_pid())]
        print("\nPeaks: service {:.0f} MiB, store {:.0f} MiB".format(*peaks))


def watch(service, seconds):
    def reading():
        text = wait_until(
            lambda: "\ntickvol_store_up 1" in (text := service.http.get("/metrics").text) and text
        )
        names = ("ticks_processed_total", "estimates_total", "backlog_ticks")
        return time.monotonic(), *(metric(text, name) for name in names)

    first = before = reading()
    for line in range(1, _LINES + 1):
        time.sleep(max(0, first[0] + line * seconds / _LINES - time.monotonic()))
        now = reading()
        rates = [(now[i] - before[i]) / (now[0] - before[0]) for i in (1, 2)]
        sizes = resident_mib(service.pid), resident_mib(service.store_pid()), disk_mib(service.data_dir)
        print(
            "|",
            " | ".join(f"{each:,.0f}" for each in (now[0] - first[0], *rates, now[3], *sizes)),
            "|",
            flush=True,
        )
        before = now


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--instruments", type=int, default=10_000)
    parser.add_argument("--minutes", type=float, default=10)
    options = parser.parse_args()
    measure(options.instruments, 60 * options.minutes)
