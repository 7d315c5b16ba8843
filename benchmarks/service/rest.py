"""GET /v1/vol/{symbol} beside an empty FastAPI route, over connections that are kept alive."""

import contextlib
import itertools
import selectors

from benchmarks.service.links import connected
from benchmarks.service.market import Market
from benchmarks.service.servers import Baseline, Row, Stopwatch, started


def asking(server, paths, connections, count):
    """Each connection asks again as soon as it has its whole answer."""
    requests = itertools.cycle([f"GET {path} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n".encode() for path in paths])
    with contextlib.ExitStack() as stack, selectors.DefaultSelector() as selector:
        answers = {stack.enter_context(connected(server.port)): b"" for _ in range(connections)}
        with Stopwatch(server) as watch:
            for link in answers:
                selector.register(link, selectors.EVENT_READ)
                link.sendall(next(requests))
            while count > 0:
                for key, _ in selector.select():
                    link = key.fileobj
                    answers[link] += link.recv(4_096)
                    if answers[link].endswith(b"}"):
                        if not answers[link].startswith(b"HTTP/1.1 200"):
                            raise ConnectionError(answers[link])
                        answers[link], count = b"", count - 1
                        link.sendall(next(requests))
    return watch


def measure(scale):
    market, count = Market(200), round(50_000 * scale)
    paths = [f"/v1/vol/{symbol}" for symbol in market.symbols]
    with started() as service, started(Baseline) as baseline:
        market.pour(service, market.binary_frames(200 * 20 * 120))
        for connections in (32, 1):
            theirs = asking(baseline, ["/empty"], connections, count)
            ours = asking(service, paths, connections, count)
            yield Row(
                f"`GET /v1/vol/{{symbol}}`, {connections} at a time, requests/s",
                f"{count / theirs.seconds:,.0f}",
                f"{count / ours.seconds:,.0f}",
                f"{theirs.seconds / ours.seconds:.2f}",
                "at least 0.5",
                f"CPU a request: {ours.cpu / count * 1e6:.0f} µs against {theirs.cpu / count * 1e6:.0f}",
            )
