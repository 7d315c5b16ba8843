"""What a round sends: streams of frames and commands, drawn from its seed.

A stream has symbols of its own, so that their order is the stream's order. To send something new, add a
kind of step here, its request in `clients.Producer`, and its effect in `oracle.undisturbed`.
"""

import json
import math
import random
import struct
from dataclasses import dataclass

import msgspec
import numpy as np

# The binary frame's record, as docs/api.md gives it.
RECORD = np.dtype(
    [("ts_ns", "<i8"), ("price", "<f8"), ("size", "<f8"), ("id", "<u8"), ("symbol", "<u4"), ("kind", "<u4")]
)
QUOTE, BAR = 3, 4  # Kinds. A bar's has its seconds above the low byte.
MAX_FRAME_TICKS = 100_000  # The service's default limit.
WIDTHS = (1, 30, 300, 2_000)  # Symbols in the bulk stream. Successive seeds take them in turn.

_SECOND = 10**9
_START_NS = 1_600_000_000 * _SECOND
# Seconds between one frame's stamps and the next's. It is longer than any stall, so the feed's delay is
# never steady, and the wall clock closes no bar. It is shorter than the longest bar and reorder window.
_FRAME_GAP = (40, 55)
_DIRTY_SHARE = 0.02  # Of ticks, for each kind of dirt; tuned so that short rounds have every kind.
_BULK_TICKS_A_SECOND = 2_000  # Tuned to keep a round cheap.
_MOST_BARS = 40  # In a frame. Each is an estimate, and messages are what a round pays for.
_FINE_CLOCKS = ("auto", "trade", "ticks:7", "time:1s", "time:5m")
_COARSE_CLOCKS = ("auto", "ticks:400", "time:5m")
_WINDOWS = ("0s", "0s", "50ms", "2s", "1m")


def _fields(price, size, key, kind):
    """A record's own fields, as JSON has them."""
    if not kind:
        return {"price": price, "size": size, "id": key - 1}
    if kind == QUOTE:
        return {"bid": price, "ask": size}
    volume, *logs = struct.unpack("<4f", struct.pack("<dQ", size, key))
    open_, high, low = (price * math.exp(each) for each in logs)
    return {"seconds": kind >> 8, "open": open_, "high": high, "low": low, "close": price, "volume": volume}


@dataclass
class Frame:
    seq: int
    symbols: list[str]
    records: np.ndarray
    binary: bool
    post: bool

    @property
    def is_valid(self):
        """Which records the service must accept. It takes a bad quote, for the engine to count."""
        return (self.records["price"] > 0) | (self.records["kind"] == QUOTE)

    @property
    def valid(self):
        return self.records[self.is_valid]

    def encode(self):
        if self.binary:
            table = json.dumps(self.symbols).encode()
            header = struct.pack("<4sHHQII", b"TKVB", 1, 1, self.seq, len(table), len(self.records))
            return header + table + self.records.tobytes()
        ticks = [
            {"symbol": self.symbols[symbol], "ts_ns": ts_ns} | _fields(price, size, key, kind)
            for ts_ns, price, size, key, symbol, kind in self.records.tolist()
        ]
        return msgspec.json.encode({"seq": self.seq, "ticks": ticks}).decode()


@dataclass
class Put:
    symbol: str
    changes: dict


@dataclass
class Delete:
    symbol: str


class Stream:
    """One producer's endless steps. `tables` holds its instruments' settings, by glob."""

    def __init__(self, name, seed, *, width, sizes, pause, clocks, filters, tick_seconds):
        """`sizes` bounds a frame's ticks, and `pause` gives the seconds to wait after so many."""
        self.name, self.pause = name, pause
        self._chance = random.Random(f"{name} {seed}")
        self._noise = np.random.default_rng(self._chance.getrandbits(64))
        self._sizes, self._clocks, self._filters, self._tick_seconds = sizes, clocks, filters, tick_seconds
        self.tables = {
            f"{name}.{group}.*": self._settings() | {"clock": clock}
            for group, clock in enumerate(self._chance.sample(clocks, len(clocks)))
        }
        self._named = 0
        self._symbols = [self._new_symbol() for _ in range(width)]
        self._in_doubt = set()  # Symbols for which a copy of an earlier PUT may yet arrive.
        self._log_prices = np.full(width, math.log(100))
        self._now_ns, self._next_id, self._seq = _START_NS, 1, 0
        self._previous = np.zeros(0, RECORD)

    def frame(self, *, every_symbol=False):
        least, most = self._sizes
        size = round(math.exp(self._chance.uniform(math.log(least), math.log(most))))
        self._seq += 1
        if self._seq % 8 == 3:  # Chance alone would never reach the largest size.
            size = most
        width = len(self._symbols)
        records = self._trades(max(size, width) if every_symbol else size)
        if every_symbol:
            records["symbol"][:width] = np.arange(width)
        self._price(records)
        self._vary(records)
        self._soil(records[width:] if every_symbol else records)
        self._previous = records
        binary, post = self._chance.random() < 0.6, self._chance.random() < 0.25
        return Frame(self._seq, list(self._symbols), records, binary, post)

    def command(self):
        index = self._chance.randrange(len(self._symbols))
        if self._symbols[index] in self._in_doubt:
            self._replace(index)
        if self._chance.random() < 0.35:
            return Delete(self._symbols[index])
        settings = self._settings()
        keys = self._chance.sample(list(settings), self._chance.randint(1, 3))
        return Put(self._symbols[index], {key: settings[key] for key in keys})

    def doubt(self, command):
        """Keeps the expectation exact, though a copy of this command may still arrive at any time.

        A late PUT changes nothing if its symbol gets no other command, nor a late DELETE if it gets nothing.
        """
        if isinstance(command, Delete):
            self._replace(self._symbols.index(command.symbol))
        else:
            self._in_doubt.add(command.symbol)

    def _replace(self, index):
        self._symbols[index] = self._new_symbol()

    def _new_symbol(self):
        self._named += 1
        return f"{self.name}.{self._named % len(self._clocks)}.{self._named}"

    def _settings(self):
        choose = self._chance.choice
        return {
            "clock": choose(self._clocks),
            "reorder_window": choose(_WINDOWS),
            "filters": self._chance.sample(self._filters, self._chance.randint(0, len(self._filters))),
            "horizons": choose([[], [], ["1m", "1h"]]),
            "particles": choose([64, 128]),
            "price_from": choose(["auto", "auto", "auto", "trades", "quotes"]),
        }

    def _trades(self, count):
        records = np.zeros(count, RECORD)
        gaps = self._noise.exponential(self._tick_seconds * _SECOND, count).astype(np.int64)
        self._now_ns += int(self._chance.uniform(*_FRAME_GAP) * _SECOND)
        records["ts_ns"] = self._now_ns + gaps.cumsum()
        records["symbol"] = self._noise.integers(len(self._symbols), size=count)
        records["size"] = self._noise.integers(1, 100, count)
        records["id"] = self._next_id + np.arange(count)
        self._now_ns, self._next_id = int(records["ts_ns"][-1]), self._next_id + count
        return records

    def _price(self, records):
        """Continues each symbol's random walk."""
        order = records["symbol"].argsort(kind="stable")
        symbols, moves = records["symbol"][order], self._noise.normal(0, 1e-4, len(records))
        walk = moves.cumsum()
        walk -= (walk - moves)[symbols.searchsorted(symbols)]
        records["price"][order] = np.exp(self._log_prices[symbols] + walk)
        np.add.at(self._log_prices, symbols, moves)

    def _vary(self, records):
        """Turns some trades into quotes and bars. Each symbol has spells of each kind, and of two."""
        spell = (records["symbol"] + self._seq // 6) % 4
        quoted = (spell == 1) | ((spell == 2) & (self._noise.random(len(records)) < 0.5))
        spreads = self._noise.choice([2e-4, 1e-3, 0.1, -0.01], quoted.sum(), p=[0.94, 0.02, 0.02, 0.02])
        records["size"][quoted] = records["price"][quoted] * (1 + spreads)
        records["id"][quoted], records["kind"][quoted] = 0, QUOTE
        bars = np.flatnonzero(spell == 3)[:_MOST_BARS]
        pairs = self._noise.uniform([1, -1e-4, 1e-4, -3e-4], [9, 1e-4, 3e-4, -1e-4], (len(bars), 4))
        pairs = (pairs.round(6) + 5e-7).astype("<f4")  # Clear of zero, so that JSON gives the same bits.
        records["size"][bars], records["id"][bars] = pairs.view("<f8")[:, 0], pairs.view("<u8")[:, 1]
        records["kind"][bars] = BAR | self._chance.choice([1, 5, 30]) << 8

    def _soil(self, records):
        """Makes some ticks out of order, far too late, outliers, invalid, or copies of earlier ones."""
        noise = self._noise

        def some(most=None):
            return np.flatnonzero(noise.random(len(records)) < _DIRTY_SHARE)[:most]

        records["ts_ns"][some()] -= int(5 * self._tick_seconds * _SECOND)
        late = some()
        records["ts_ns"][late] -= noise.integers(200 * _SECOND, 4_000 * _SECOND, len(late))
        records["price"][some(most=20)] *= 1.2  # Each is an event, and messages are what a round pays for.
        records["price"][some(most=3)] = -1
        if len(recent := self._previous[-50:]):
            copies = some(most=50)
            records[copies] = noise.choice(recent, len(copies))


def streams(seed, filters, *, light=False):
    """A round's streams. `filters` names the optional ones to choose from; `light` keeps frames small."""
    chance = random.Random(f"load {seed}")
    chosen = chance.sample(filters, min(2, len(filters)))
    fine = {"clocks": _FINE_CLOCKS, "filters": chosen, "tick_seconds": 0.05}
    return [
        Stream("single", seed, width=chance.randint(1, 3), sizes=(1, 1), pause=lambda _: 0.1, **fine),
        Stream("mixed", seed, width=chance.randint(5, 12), sizes=(2, 200), pause=lambda _: 0.3, **fine),
        Stream(
            "bulk",
            seed,
            width=30 if light else WIDTHS[seed % len(WIDTHS)],
            sizes=(300, 5_000 if light else MAX_FRAME_TICKS),
            pause=lambda ticks: (0 if light else 3) + ticks / _BULK_TICKS_A_SECOND,
            clocks=_COARSE_CLOCKS,
            filters=[],
            tick_seconds=0.0005,
        ),
    ]


def config(streams):
    """The settings file. History is never trimmed, so a subscriber has no excuse to miss a message."""
    lines = ["history = 10_000_000", "max_history = 100_000_000"]
    for stream in streams:
        for glob, table in stream.tables.items():
            lines += [f'[instruments."{glob}"]', *(f"{key} = {json.dumps(table[key])}" for key in table)]
    return "\n".join(lines) + "\n"
