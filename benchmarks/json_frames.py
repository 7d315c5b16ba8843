"""The CPU time that ingest takes to read a JSON tick, with the compiled parser and without it.

python -m benchmarks.json_frames
"""

import json
import time

import numpy as np

from tickvol.api.ingest import compiled
from tickvol.api.ingest.frames import MAX_LEAD_NS, decode_frames, read_frames

_ROUNDS, _TICKS = 7, 20_000


def trade(i, price):
    return {
        "symbol": f"S{i % 100}",
        "ts": 1_700_000_000_000 + i,
        "price": round(price, 2),
        "size": 0.5,
        "id": i,
    }


def quote(i, price):
    return {"symbol": f"S{i % 100}", "ts": 1_700_000_000_000 + i, "bid": round(price, 2), "ask": 200.5}


# Name: (a tick from its place and price, ticks a frame, frames read together).
_LOADS = {
    "Trades, 1,000 a frame": (trade, 1_000, 1),
    "The same, with 17-digit prices": (lambda i, price: trade(i, price) | {"price": price}, 1_000, 1),
    "The same, with 1,000 symbols": (lambda i, price: trade(i, price) | {"symbol": f"S{i}"}, 1_000, 1),
    "The same, with RFC 3339 times": (
        lambda i, price: trade(i, price) | {"ts": "2024-03-01T14:30:00.25Z"},
        1_000,
        1,
    ),
    "The same, with the last tick bad": (lambda i, price: trade(i, price * (i < 999)), 1_000, 1),
    "Quotes, 1,000 a frame": (quote, 1_000, 1),
    "Trades, 4 a frame": (trade, 4, 1),
    "Trades, 1 a frame": (trade, 1, 1),
    "The same, 100 frames at once": (trade, 1, 100),
}


def general(frames, max_bytes, max_ticks, *, merge):
    return decode_frames(frames, max_bytes, max_ticks, merge, time.time_ns() + MAX_LEAD_NS)


def cost(read, frames, ticks):
    began = time.process_time()
    for _ in range(_TICKS // ticks):
        list(read(frames, 2**24, 100_000, merge=True))
    return (time.process_time() - began) * 1e9 / _TICKS


def main():
    compiled.load()
    print("| CPU a tick | General, ns | Compiled first, ns | Ratio |\n|---|--:|--:|--:|")
    for name, (make, size, count) in _LOADS.items():
        ticks = [make(*each) for each in enumerate(np.random.default_rng(0).uniform(99, 101, size).tolist())]
        frames = [json.dumps({"seq": 1, "ticks": ticks}, separators=(",", ":"))] * count
        runs = [[cost(read, frames, size * count) for read in (general, read_frames)] for _ in range(_ROUNDS)]
        old, new = np.min(runs, axis=0)
        print(f"| {name} | {old:.0f} | {new:.0f} | {new / old:.2f} |")


if __name__ == "__main__":
    main()
