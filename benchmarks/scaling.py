"""What each role costs a tick on a three-shard cluster, and how long a dead worker's partitions wait.

    python -m benchmarks.scaling

Linux only. Costs are CPU time, so they hold on a machine with too few cores to run the roles at once.
"""

import contextlib
import time

from benchmarks.service.links import ESTIMATE, Drain, websocket
from benchmarks.service.market import Market
from benchmarks.service.servers import scratch
from tests.support.service import Service, wait_until
from tests.support.stores import RedisCluster

TICKS = 2_000_000


def cpu_seconds(processes):
    return sum(time.clock_gettime(~process.pid << 3 | 2) for process in processes)


def pour(api, market, frames):
    def done():
        time.sleep(0.2)  # Asking is work for the API too.
        rows = api.get("/v1/instruments")["instruments"]
        return sum(row["ticks"] for row in rows if row["symbol"] in symbols) == market.made

    link, symbols = websocket(api.port, "/v1/ingest"), set(market.symbols)
    with Drain([link], b'"ack"'):
        for data in frames:
            link.sendall(data)
        wait_until(done, 600)


def costs(api, roles, market, frames):
    """Ticks an estimate, with one subscriber to all, and each role's CPU microseconds a tick."""
    before = [cpu_seconds(processes) for processes in roles]
    with Drain([websocket(api.port, "/v1/feed?symbols=*&mode=all")], ESTIMATE) as subscriber:
        pour(api, market, frames)
    spent = [cpu_seconds(processes) - start for processes, start in zip(roles, before, strict=True)]
    return [f"{TICKS / subscriber.count:.0f}", *(f"{seconds / TICKS * 1e6:.2f}" for seconds in spent)]


def main():
    thin, busy = Market(1_000, trades_a_second=20), Market(50, trades_a_second=1_000)
    busy.symbols = [f"BUSY-{symbol}" for symbol in busy.symbols]
    with scratch() as folder, RedisCluster(folder) as cluster, contextlib.ExitStack() as stack:
        api, *workers = (
            stack.enter_context(Service(folder, "--redis", cluster.url, "--role", role))
            for role in ("api", "worker", "worker")
        )
        roles = [[api], workers, cluster.nodes[:3], cluster.nodes[3:]]
        print("| Instruments | Frames of 1,000 | Ticks an estimate | API | Workers | Primaries | Replicas |")
        print("|--:|---|--:|--:|--:|--:|--:|")
        for market, kinds in ((busy, ("binary", "JSON")), (thin, ("binary",))):
            pour(api, market, market.binary_frames(TICKS))
            for kind in kinds:
                frames = market.json_frames(TICKS) if kind == "JSON" else market.binary_frames(TICKS)
                figures = " | ".join(costs(api, roles, market, frames))
                print(f"| {len(market.symbols):,} | {kind} | {figures} |", flush=True)
        workers[0].kill()
        killed_at = time.monotonic()
        pour(api, thin, thin.binary_frames(len(thin.symbols)))
        print(f"\nAfter kill -9 of a worker, all instruments ran within {time.monotonic() - killed_at:.1f} s")


if __name__ == "__main__":
    main()
