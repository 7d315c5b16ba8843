"""The cost of a delivery with 500 subscribers, beside that with one. Ten bars close 25 times a second."""

import time

from benchmarks.service.links import ESTIMATE, Drain, frame, websocket
from benchmarks.service.market import Market
from benchmarks.service.servers import Row, Stopwatch, started
from tests.support.service import wait_until

SYMBOLS, FRAMES_A_SECOND = 10, 25


def delivering(service, market, subscribers, frames):
    links = [websocket(service.port, "/v1/feed?symbols=*&mode=all") for _ in range(subscribers)]
    data = [frame(f"[{','.join(market.texts(SYMBOLS))}]") for _ in range(frames)]
    with Drain(links, ESTIMATE) as drain, websocket(service.port, "/v1/ingest") as sender:
        wait_until(lambda: drain.count >= subscribers * SYMBOLS)  # The current estimates.
        with Stopwatch(service) as watch:
            start = time.perf_counter()
            for index, each in enumerate(data):
                time.sleep(max(0, start + index / FRAMES_A_SECOND - time.perf_counter()))
                sender.sendall(each)
            wait_until(lambda: drain.count >= subscribers * SYMBOLS * frames)
    return watch.cpu * 1e6, drain.count - subscribers * SYMBOLS


def measure(scale):
    market, frames = Market(SYMBOLS, trades_a_second=1), round(250 * scale)
    with started(config='[instruments."*"]\nclock = "time:1s"') as service:
        market.pour(service, market.binary_frames(SYMBOLS * 300))
        (one, few), (crowd, many) = (delivering(service, market, count, frames) for count in (1, 500))
    yield Row(
        "500 subscribers against one, CPU a delivery, µs",
        f"{one / few:.1f}",
        f"{crowd / many:.1f}",
        f"{crowd / many / (one / few):.2f}",
        "at most 1",
        f"Both include making the estimates; a further delivery costs {(crowd - one) / (many - few):.1f} µs",
    )
