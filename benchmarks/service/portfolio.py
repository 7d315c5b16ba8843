"""A portfolio of 500 symbols: what keeping it current costs, and a what-if beside an empty FastAPI route."""

import json
import statistics
import time
from fractions import Fraction

from benchmarks.service.links import Drain, connected, frame, websocket
from benchmarks.service.market import Market
from benchmarks.service.servers import Baseline, Row, Stopwatch, started, wait_for_total
from tests.support.service import wait_until

MEMBERS = 500
START_NS = 1_700_000_000 * 10**9
PAST_SECONDS, PAST_PACE = 3_600, Fraction(1, 20)  # These are sent first, so that the portfolio is warm.
FRAMES_A_SECOND = 10


def _live_frames(market, seconds):
    """Each member trades once a second. A frame holds the next few members' ticks."""
    texts, size = market.texts(MEMBERS * seconds), MEMBERS // FRAMES_A_SECOND
    return [f"[{','.join(texts[start : start + size])}]" for start in range(0, len(texts), size)]


def _keeping_current(services, market, seconds):
    """Sends both services the same live feed, and returns each one's share of a core."""
    frames, links = _live_frames(market, seconds), [websocket(each.port, "/v1/ingest") for each in services]
    with Drain(links, b'"ack"'), Stopwatch(services[0]) as one, Stopwatch(services[1]) as other:
        began = time.monotonic()
        for number, text in enumerate(frames):
            time.sleep(max(began + number / FRAMES_A_SECOND - time.monotonic(), 0))
            for link in links:
                link.sendall(frame(text))
        for service in services:
            wait_for_total(service, market.made)
    return one.cpu / one.seconds, other.cpu / other.seconds


def _round_trip(link, request):
    began = time.perf_counter()
    link.sendall(request)
    head, _, body = link.recv(2**17).partition(b"\r\n\r\n")
    if not head.startswith(b"HTTP/1.1 200"):
        raise ConnectionError(head + body)
    left = int(head.partition(b"content-length: ")[2].split()[0]) - len(body)
    while left:
        left -= len(link.recv(2**17))
    return time.perf_counter() - began


def _what_ifs(service, baseline, name, positions, count):
    """The two are asked in turn, so that they meet the same load."""
    body = json.dumps({"positions": positions})
    head = f"POST /v1/portfolios/{name}/what-if?horizon=1h HTTP/1.1\r\nHost: 127.0.0.1\r\n"
    request = f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode()
    empty = b"GET /empty HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n"
    with (
        connected(service.port) as one,
        connected(baseline.port) as other,
        Stopwatch(service) as ours_used,
        Stopwatch(baseline) as theirs_used,
    ):
        times = [(_round_trip(one, request), _round_trip(other, empty)) for _ in range(count)]
    ours, theirs = map(statistics.median, zip(*times, strict=True))
    what = f"A what-if of {len(positions)} positions among {MEMBERS} members, median µs"
    cpu = f"CPU a request: {ours_used.cpu / count * 1e6:.0f} µs against {theirs_used.cpu / count * 1e6:.0f}"
    return Row(what, f"{theirs * 1e6:,.0f}", f"{ours * 1e6:,.0f}", f"{ours / theirs:.1f}", "at most 5", cpu)


def measure(scale):
    market, seconds = Market(MEMBERS, PAST_PACE, START_NS), max(round(3 * scale), 1) * 60
    positions = {symbol: 1e5 * (-1) ** place for place, symbol in enumerate(market.symbols)}
    with started() as service, started() as plain, started(Baseline) as baseline:
        service.http.put("/v1/portfolios/book", json={"positions": positions}).raise_for_status()
        past = market.binary_frames(MEMBERS * PAST_SECONDS * PAST_PACE)
        for each in (service, plain):
            market.pour(each, past)
        wait_until(lambda: service.get("/v1/portfolios/book")["seq"] >= PAST_SECONDS // 60 - 2, 300)
        first = service.get("/v1/portfolios/book")["seq"]
        live = Market(MEMBERS, 1, START_NS + PAST_SECONDS * 10**9 - market.made * 10**9 // MEMBERS)
        live.made = market.made
        ours, theirs = _keeping_current((service, plain), live, seconds)
        rows = service.get("/v1/portfolios/book")["seq"] - first
        yield Row(
            f"Cores, for {MEMBERS} symbols that each trade once a second: without a portfolio, and with",
            f"{theirs:.3f}",
            f"{ours:.3f}",
            f"{ours - theirs:+.3f}",
            "under +0.1",
            f"{rows} rows in {seconds} s",
        )
        trial = {symbol: 2 * value for symbol, value in positions.items()}
        for size in (MEMBERS, 10):
            yield _what_ifs(service, baseline, "book", dict(list(trial.items())[:size]), round(3_000 * scale))
