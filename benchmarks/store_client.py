"""The whole service on the embedded store, through the `redis` package and through the thinnest client.

The two take turns, and each figure is the median of its rounds. Linux only.
"""

import argparse
import contextlib
import select
import sys
import time
from collections import defaultdict
from statistics import median

import numpy as np

from benchmarks.service import latency
from benchmarks.service.links import ESTIMATE, Drain, frame, websocket
from benchmarks.service.market import Market
from benchmarks.service.servers import ROOT, Stopwatch, started
from tests.support.service import Service


class ThinService(Service):
    program = (sys.executable, "-P", str(ROOT / "benchmarks" / "service" / "_thin_client.py"))


def lone_ticks(fsync, count=1_000):
    """Each service's delays from a tick to its estimate, in ms, with no other load. They take turns tick by
    tick, so that a busy machine slows both alike.
    """
    prices = 100 + np.random.default_rng(2).uniform(-0.02, 0.02, latency.WARM_PROBES + count).cumsum()
    with contextlib.ExitStack() as stack:
        links, delays = {}, defaultdict(list)
        for kind in (Service, ThinService):
            port = stack.enter_context(started(kind, config=latency.CONFIG, fsync=fsync)).port
            paths = ("/v1/ingest", "/v1/feed?symbols=PROBE&mode=all")
            links[kind] = [stack.enter_context(websocket(port, path)) for path in paths]
        for probe, price in enumerate(prices):
            tick = frame(f'[{{"symbol":"PROBE","ts":{latency.PROBE_START + probe}.5,"price":{price}}}]')
            for kind, (sender, receiver) in links.items():
                time.sleep(0.002)
                while ready := select.select([sender, receiver], [], [], 0)[0]:
                    ready[0].recv(2**18)
                began = time.perf_counter()
                sender.sendall(tick)
                if probe >= latency.WARM_PROBES:
                    while b"%d" % (latency.PROBE_START + probe) not in latency.ESTIMATED.findall(
                        receiver.recv(2**18)
                    ):
                        pass
                    delays[kind].append((time.perf_counter() - began) * 1e3)
    return delays


def measure(kind, fsync):
    with started(kind, config=latency.CONFIG, fsync=fsync) as service:
        with (
            websocket(service.port, "/v1/ingest") as sender,
            websocket(service.port, "/v1/feed?symbols=PROBE&mode=all") as receiver,
            Stopwatch(service) as watch,
        ):
            middle, _ = latency.delays(sender, receiver, latency.ESTIMATED, latency.WARM_PROBES + 300)
        yield "Tick to estimate at 10,000 ticks/s, median, ms", middle
        yield "CPU for that light load, s", watch.cpu
    with started(kind, fsync=fsync) as service:
        market = Market(200)
        market.pour(service, market.binary_frames(200_000))
        with Drain([websocket(service.port, "/v1/feed?symbols=*&mode=all")], ESTIMATE):
            for what, frames, count in (
                ("JSON frames of 1,000", Market.json_frames, 500_000),
                ("One JSON tick a frame", Market.lone_frames, 100_000),
            ):
                yield f"{what}, CPU µs a tick", market.pour(service, frames(market, count)).cpu / count * 1e6


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.store_client", description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--fsync", default="always", choices=("always", "everysec", "no"))
    arguments = parser.parse_args()
    figures = defaultdict(lambda: defaultdict(list))
    for _ in range(arguments.rounds):
        for kind, delays in lone_ticks(arguments.fsync).items():
            for percent in (10, 50):
                figures[f"Lone tick to estimate, {percent}th percentile, ms"][kind].append(
                    np.percentile(delays, percent)
                )
        for kind in (Service, ThinService):
            for what, figure in measure(kind, arguments.fsync):
                figures[what][kind].append(figure)
    print("| What | `redis` | Thin | Ratio | Each round's ratio |\n|---|--:|--:|--:|---|")
    for what, rounds in figures.items():
        package, thin = median(rounds[Service]), median(rounds[ThinService])
        each = ", ".join(f"{a / b:.2f}" for a, b in zip(rounds[Service], rounds[ThinService], strict=True))
        print(f"| {what} | {package:.2f} | {thin:.2f} | {package / thin:.2f} | {each} |")


if __name__ == "__main__":
    main()
