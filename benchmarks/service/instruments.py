"""The cost of a tick among 10,000 instruments, beside that among 1,000, each trading five times a second."""

import re
from pathlib import Path

from benchmarks.service.market import Market
from benchmarks.service.servers import Row, started


def cost(symbols, ticks_each):
    """CPU microseconds a tick, after as many again to warm up, and the service's peak memory in MiB."""
    market, count = Market(symbols, trades_a_second=5), symbols * ticks_each
    with started() as service:
        market.pour(service, market.binary_frames(count))
        watch = market.pour(service, market.json_frames(count))
        peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{service.pid}/status").read_text())[1]
    return watch.cpu / count * 1e6, int(peak) / 1024


def measure(scale):
    (few, _), (many, memory) = (cost(symbols, round(250 * scale)) for symbols in (1_000, 10_000))
    yield Row(
        "10,000 instruments against 1,000, CPU a tick, µs",
        f"{few:.2f}",
        f"{many:.2f}",
        f"{many / few:.2f}",
        "at most 1.5",
        f"The service's peak memory with 10,000: {memory:.0f} MiB",
    )
