"""Ticks to measure with: symbols that trade in turn, each a random walk on a price grid."""

import numpy as np

from benchmarks.service.links import Drain, frame, websocket
from benchmarks.service.servers import Stopwatch, wait_for_total
from tickvol.core.batch import RECORD, TickBatch
from tickvol.core.wire import encode_frame

FRAME_TICKS = 1_000


class Market:
    def __init__(self, symbols, trades_a_second=20, start_ns=1_700_000_000 * 10**9):
        self.symbols = [f"SYM{index}-USD" for index in range(symbols)]
        self.made = 0
        self._step_ns = 10**9 // (trades_a_second * symbols)
        self._start_ns = start_ns
        self._prices = np.full(symbols, 10_000.0)
        self._random = np.random.default_rng(1)

    def records(self, count):
        """The next ticks: about that many, and equally many of each symbol."""
        moves = self._random.normal(0, 0.2, (max(1, int(count) // len(self.symbols)), len(self.symbols)))
        prices = self._prices + moves.cumsum(axis=0)
        numbers = self.made + np.arange(prices.size)
        records = np.zeros(prices.size, RECORD)
        records["ts_ns"] = (self._start_ns + numbers * self._step_ns) // 10**6 * 10**6
        records["price"], records["size"] = prices.ravel().round(2), 0.25
        records["id"], records["symbol"] = numbers + 1, numbers % len(self.symbols)
        self._prices, self.made = prices[-1], self.made + prices.size
        return records

    def texts(self, count):
        return [
            f'{{"symbol":"{self.symbols[symbol]}","ts":{ts_ns // 10**6},"price":{price},"size":{size},'
            f'"id":"{key - 1}"}}'
            for ts_ns, price, size, key, symbol, _ in self.records(count).tolist()
        ]

    def lone_frames(self, count):
        frames = list(map(frame, self.texts(count)))
        return [b"".join(frames[start : start + FRAME_TICKS]) for start in range(0, len(frames), FRAME_TICKS)]

    def json_frames(self, count):
        frames, end = [], self.made + count
        while self.made < end:
            texts = self.texts(min(100_000, end - self.made))
            for start in range(0, len(texts), FRAME_TICKS):
                ticks = ",".join(texts[start : start + FRAME_TICKS])
                frames.append(frame(f'{{"seq":{len(frames) + 1},"ticks":[{ticks}]}}'))
        return frames

    def binary_frames(self, count):
        frames, records = [], self.records(count)
        for start in range(0, len(records), FRAME_TICKS):
            part = records[start : start + FRAME_TICKS]
            used, part["symbol"] = np.unique(part["symbol"], return_inverse=True)
            batch = TickBatch([self.symbols[index] for index in used], part)
            frames.append(frame(encode_frame(batch, len(frames) + 1)))
        return frames

    def pour(self, service, frames):
        """Times the frames last made, from the first being sent to the last being processed."""
        link = websocket(service.port, "/v1/ingest")
        with Drain([link], b'"ack"'), Stopwatch(service) as watch:
            for data in frames:
                link.sendall(data)
            wait_for_total(service, self.made)
        return watch
