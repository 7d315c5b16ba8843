"""From a bar-closing tick to its estimate, under 10,000 ticks a second, beside an echo of the same frames.

A frame of ten ticks is due each millisecond, and every tenth also closes a bar of one more symbol. Times run
from when a frame was due, not from when it was sent, so a stall counts against every frame that it delays.
"""

import gc
import re
import select
import time

import numpy as np

from benchmarks.service.links import frame, websocket
from benchmarks.service.market import Market
from benchmarks.service.servers import Baseline, Row, started

FRAMES_A_SECOND, FRAME_TICKS, PROBE_EVERY = 1_000, 10, 10
WARM_PROBES = 200
PROBE_START = 1_700_000_000
SPIN_SECONDS = 150e-6  # A sleep overshoots by about this much.
CONFIG = '[instruments.PROBE]\nclock = "time:1s"'
ECHOED = re.compile(rb'"PROBE","ts":(\d{10})')
ESTIMATED = re.compile(rb'"estimate","symbol":"PROBE"[^{}]*?"ts_ns":(\d{10})')


def schedule(probes):
    """The other symbols' stamps keep pace with the wall clock, so their bars close as they would live."""
    market = Market(200, FRAMES_A_SECOND * FRAME_TICKS // 200, time.time_ns())
    texts = market.texts((probes + 2) * PROBE_EVERY * FRAME_TICKS)
    frames = [texts[start : start + FRAME_TICKS] for start in range(0, len(texts), FRAME_TICKS)]
    prices = 100 + np.random.default_rng(2).uniform(-0.02, 0.02, probes).cumsum()
    for probe, price in enumerate(prices):
        frames[probe * PROBE_EVERY].append(
            f'{{"symbol":"PROBE","ts":{PROBE_START + probe}.5,"price":{price}}}'
        )
    return [frame(f"[{','.join(ticks)}]") for ticks in frames]


def delays(sender, receiver, answer, probes):
    """The median and 99th percentile, in milliseconds."""
    frames, arrivals, sent = schedule(probes), [], 0
    gc.disable()
    start = time.perf_counter()
    while (now := time.perf_counter() - start) < len(frames) / FRAMES_A_SECOND + 1:
        wait = sent / FRAMES_A_SECOND - now if sent < len(frames) else 0.1
        if wait <= 0:
            sender.sendall(frames[sent])
            sent += 1
        if select.select([receiver], [], [], max(0, wait - SPIN_SECONDS))[0]:
            arrivals.append((receiver.recv(2**18), time.perf_counter() - start))
    gc.enable()
    seconds, tail = {}, b""
    for data, at in arrivals:
        for stamp in answer.findall(tail + data):
            probe = int(stamp) - PROBE_START
            seconds.setdefault(probe, at - probe * PROBE_EVERY / FRAMES_A_SECOND)
        tail = (tail + data)[-200:]
    measured = [seconds.get(probe, 1e6) for probe in range(WARM_PROBES, probes)]  # Unanswered counts too.
    return np.percentile(measured, [50, 99]) * 1e3


def measure(scale):
    probes = WARM_PROBES + round(2_000 * scale)
    with started(Baseline) as server, websocket(server.port, "/echo") as link:
        echo = delays(link, link, ECHOED, probes)
    for fsync in ("always", "everysec", "no"):
        with (
            started(config=CONFIG, fsync=fsync) as service,
            websocket(service.port, "/v1/ingest") as sender,
            websocket(service.port, "/v1/feed?symbols=PROBE&mode=all") as receiver,
        ):
            ours = delays(sender, receiver, ESTIMATED, probes)
        for index, (name, target) in enumerate((("median", "at most 10"), ("99th percentile", "10 ms"))):
            figures = f"{echo[index]:.2f}", f"{ours[index]:.2f}", f"{ours[index] / echo[index]:.1f}"
            yield Row(f"Tick to estimate, fsync `{fsync}`, {name}, ms", *figures, target)
