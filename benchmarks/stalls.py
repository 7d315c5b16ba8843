"""The longest that one heavy request keeps the API's event loop from all others.

    python -m benchmarks.stalls [WORD]    # only the requests whose names hold the word

A stall is the loop thread's CPU time between two turns of a 1 ms timer, so other load on the machine does not
count. The worker is stopped once the instruments exist, so the figures are the API's own. Each is also given
as a ratio to parsing a frame of 100,000 ticks with the standard library, in the same run.
"""

import asyncio
import gc
import json
import selectors
import socket
import struct
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from tests.api.harness import START_MS, Api, ask, receive, walk
from tests.support.service import wait_until
from tickvol.core.batch import RECORD, TickBatch
from tickvol.core.wire import encode_frame

FULL = 2**24 - 200
TICKS, INSTRUMENTS, SUBSCRIBERS = 100_000, 20_000, 100
NAMES = [f"S{i}" for i in range(INSTRUMENTS - 1)]
GLOBS = [f"*x{i}*y*" for i in range(100)]
HANDSHAKE = (
    b"GET /v1/feed HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
)


class Meter:
    def __init__(self, loop):
        self.longest, self._last, self._loop = 0.0, None, loop
        loop.call_soon_threadsafe(self._turn)

    def _turn(self):
        now = time.thread_time()
        self.longest, self._last = max(self.longest, now - (self._last or now)), now
        self._loop.call_later(0.001, self._turn)


def array(items):
    return f"[{','.join(items)}]"


def tick(symbol="S1", ts=START_MS, price=1.5):
    return f'{{"symbol":"{symbol}","ts":{ts},"price":{price},"size":2}}'


def binary(symbols):
    records = np.zeros(TICKS, RECORD)
    records["ts_ns"], records["price"], records["symbol"] = START_MS * 10**6, 1, np.arange(TICKS)
    return encode_frame(TickBatch(symbols, records))


def table_only(table):
    return struct.pack("<4sHHQII", b"TKVB", 1, 0, 0, len(table), 0) + table


FRAMES = {
    "frame: 100,000 ticks": lambda: array([tick()] * TICKS),
    "frame: 100,000 bad prices": lambda: array([tick(price="NaN")] * TICKS),
    "frame: 100,000 empty ticks": lambda: array(["{}"] * TICKS),
    "frame: 100,000 symbols": lambda: array(tick(f"N{i}") for i in range(TICKS)),
    "frame: 100,000 symbols, binary": lambda: binary([f"N{i}" for i in range(TICKS)]),
    "frame: 100,000 bad symbols, binary": lambda: binary([f"*{i}" for i in range(TICKS)]),
    "frame: 16 MiB symbol table": lambda: table_only(array(['"ab"'] * (FULL // 5)).encode()),
    "frame: 16 MiB tick of nested arrays": lambda: array(
        [tick(ts=array(["[" * 20 + "]" * 20] * (FULL // 41)))]
    ),
    "frame: 128 ticks of nested arrays": lambda: array([tick(ts=array(["[[[[]]]]"] * 14_000))] * 128),
    "frame: 1 MiB of empty ticks": lambda: array(["{}"] * (2**20 // 3 - 1)),
    "frame: 1 MiB tick of objects": lambda: tick(
        ts="{" + ",".join(f'"{i}":{{}}' for i in range(90_000)) + "}"
    ),
    "frame: 16 MiB of zeros": lambda: array(["0"] * (FULL // 2)),
    "frame: deep nesting": lambda: "[" * FULL,
    "frame: huge string": lambda: array([tick(price='"' + '\\"' * (FULL // 2) + '"')]),
    "frame: huge number": lambda: array([tick(price="1" * FULL)]),
    "frame: 128 long numbers": lambda: array([tick(price=f'"{"1" * 130_000}x"')] * 128),
}


def converse(api, *requests):
    with api.connect("/v1/feed") as link:
        for request in requests:
            link.send(request if isinstance(request, str) else json.dumps(request))
            while receive(link)["type"] not in ("subscribed", "unsubscribed", "error"):
                pass


def subscribe(symbols, **more):
    return {"type": "subscribe", "symbols": symbols, **more}


def crowd(api, request, estimates):
    """Subscribers that all ask at once, and read as fast as bare sockets can until each has its estimates."""
    text = json.dumps(request).encode().ljust(126)
    with ExitStack() as stack:
        selector = stack.enter_context(selectors.DefaultSelector())
        links = [
            stack.enter_context(socket.create_connection(("127.0.0.1", api.port))) for _ in range(SUBSCRIBERS)
        ]
        for link in links:
            link.sendall(HANDSHAKE)
            link.recv(4_096)
            selector.register(link, selectors.EVENT_READ)
        for link in links:
            link.sendall(struct.pack("!BBH4x", 0x81, 0xFE, len(text)) + text)
        counts, tails = dict.fromkeys(links, 0), dict.fromkeys(links, b"")
        deadline = time.monotonic() + 600
        while min(counts.values()) < estimates:
            assert time.monotonic() < deadline, "the subscribers did not get their estimates"
            for key, _ in selector.select(1):
                data = tails[key.fileobj] + key.fileobj.recv(2**20)
                counts[key.fileobj] += data.count(b'"estimate"')
                tails[key.fileobj] = data[-9:]


def tiny_frames(api):
    with api.connect("/v1/ingest") as link:
        link.socket.sendall(b"\x81\x82\0\0\0\0[]" * TICKS)
        ask(link, {"seq": 1, "ticks": []})


def requests(api):
    many = [f"N{i}" for i in range(49_900)]
    after = {name: {"seq": 1, "epoch": "abcd"} for name in many}
    return {
        "feed: unsubscribe 100 globs from 50,000": lambda: converse(
            api, subscribe(many), {"type": "unsubscribe", "symbols": GLOBS}
        ),
        "feed: 100 globs against 20,000": lambda: converse(api, subscribe(GLOBS)),
        "feed: 50,000 positions": lambda: converse(api, subscribe(many, after=after)),
        "feed: 100 globs as positions": lambda: converse(
            api, subscribe(["*"], after={glob: {} for glob in GLOBS})
        ),
        "feed: 16 MiB of names": lambda: converse(
            api, '{"type":"subscribe","symbols":[' + '"ab",' * (FULL // 5) + '"a"]}'
        ),
        "feed: 100 subscribers to 10,000": lambda: crowd(
            api, subscribe([f"S*{digit}" for digit in range(5)]), 10_000
        ),
        "feed: 100 subscribers to 10,000 of history": lambda: crowd(
            api, subscribe(["long"], mode="all", after={"long": {}}), 10_000
        ),
        "ingest: 100,000 empty frames at once": lambda: tiny_frames(api),
        "GET /v1/vol, 20,000": lambda: api.http.get("/v1/vol"),
        "GET /v1/vol, 100 globs": lambda: api.http.get("/v1/vol", params={"symbols": ",".join(GLOBS)}),
        "GET /v1/instruments, 20,000": lambda: api.http.get("/v1/instruments"),
        "GET /v1/history, 10,000": lambda: api.http.get("/v1/history/long?limit=10000"),
        "GET /metrics, 20,000": lambda: api.http.get("/metrics"),
    }


def fill(api):
    api.http.post("/v1/ticks", json=walk("long", 41_000)).raise_for_status()
    for step in range(4):
        api.http.post("/v1/ticks", content=array(tick(name, START_MS + 1000 * step) for name in NAMES))
    wait_until(lambda: api.ticks(NAMES[-1]) == 4, 600)
    asyncio.run_coroutine_threadsafe(api._stack.aclose(), api.loop).result(600)


def main(word=""):
    text, began = array([tick()] * TICKS), time.thread_time()
    json.loads(text)
    peer = time.thread_time() - began
    print(f"{'json.loads of 100,000 ticks':<44}{peer * 1000:7.0f} ms")
    with tempfile.TemporaryDirectory() as folder, Api(Path(folder), max_backlog=10**7) as api:
        gc.freeze()  # As `tickvol serve` does.
        gc.set_threshold(20_000)
        fill(api)
        meter = Meter(api.loop)
        posts = {
            name: lambda make=make: api.http.post("/v1/ticks", content=make())
            for name, make in FRAMES.items()
        }
        for name, request in ({"idle": lambda: time.sleep(3)} | posts | requests(api)).items():
            if word in name:
                meter.longest = 0.0
                request()
                time.sleep(0.2)
                print(f"{name:<44}{meter.longest * 1000:7.0f} ms{meter.longest / peer:7.2f}x", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
