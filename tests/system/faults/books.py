"""The fault run's portfolios: their members' stream, their undisturbed messages, and the check."""

import json

from tests.support.books import plain
from tests.system.faults.checks import Mismatch
from tests.system.faults.load import Delete, Frame, Put, Stream
from tests.system.faults.oracle import batch_of
from tickvol.core.instruments import InstrumentTable
from tickvol.core.spans import Horizon
from tickvol.engine import Engine
from tickvol.engine.portfolio import Aligner, Book, Sampler

_HORIZON = "1h"


class BookStream(Stream):
    """Its ticks are in time order, for which a portfolio's messages are promised not to depend on timing."""

    def __init__(self, seed):
        clocks = ("auto", "time:1s", "ticks:7")
        super().__init__(
            "book",
            seed,
            width=6,
            sizes=(2, 40),
            pause=lambda _: 0.1,
            clocks=clocks,
            filters=[],
            tick_seconds=0.3,
        )
        whole = {symbol: 1e5 * (place - 2.5) for place, symbol in enumerate(self._symbols)}
        # Each row of the second must be closed without one of its members.
        self.portfolios = {"whole": whole, "partial": whole | {"book.absent": 0.0}}

    def config(self):
        lines = []
        for name, positions in self.portfolios.items():
            lines += [f"[portfolios.{name}]", f'horizon = "{_HORIZON}"', f"[portfolios.{name}.positions]"]
            lines += [f"{json.dumps(symbol)} = {value}" for symbol, value in positions.items()]
        return "\n".join(lines) + "\n"

    def _soil(self, records):
        records["price"][self._noise.random(len(records)) < 0.01] *= 1.2


def undisturbed(stream, steps):
    """By portfolio, its messages without their epochs, for every row that can be closed."""
    engine, overrides, taken = Engine(InstrumentTable(stream.tables)), {}, []
    sampler = Sampler(engine)
    sampler.follow([symbol for positions in stream.portfolios.values() for symbol in positions])
    for step in steps:
        match step:
            case Frame():
                taken += filter(None, [sampler.process(batch_of(step, None), lambda _: None)])
            case Put(symbol, changes):
                overrides[symbol] = overrides.get(symbol, {}) | changes
                engine.configure(symbol, InstrumentTable(stream.tables, **overrides[symbol])(symbol))
            case Delete(symbol):
                engine.forget(symbol)
                overrides.pop(symbol, None)
    expected = {name: [] for name in stream.portfolios}
    for name, positions in stream.portfolios.items():
        aligner = Aligner(book := Book(positions))
        aligner.add(*taken)
        for row in aligner.close(max(aligner.complete, aligner.settled_by(aligner.reached))).by_row():
            book.apply(row)
            risk = plain(book.view().risk(book.positions, Horizon.parse(_HORIZON)))
            expected[name].append(risk | {"portfolio": name, "seq": len(expected[name]) + 1})
    return expected


def check(expected, received, *, lossy):
    """Raises Mismatch, or returns how many messages were compared.

    If the round was `lossy`, `expected` must stop before the first loss. Later epochs are only counted off.
    """
    compared = 0
    for name, wanted in expected.items():
        epochs, epoch = [[]], None
        for message in list(received[name]):
            if message["type"] == "reset" and lossy:
                epochs.append([])
            elif message.get("seq") != len(epochs[-1]) + 1 or epoch not in (None, message["epoch"]):
                raise Mismatch(f"{name} was sent {message}, after {len(epochs[-1])} messages of {epoch}")
            else:
                epochs[-1].append(message | {"epoch": None})
            epoch = message["epoch"]
        for got, want in zip(epochs[0], wanted, strict=False):
            if got != want:
                raise Mismatch(f"{name} was sent {got}, not {want}")
            compared += 1
        if len(epochs[0]) != len(wanted) and not lossy:
            raise Mismatch(f"{name} has {len(epochs[0])} messages, not {len(wanted)}")
        if lossy and not (epochs[-1] and epochs[-1][-1]["ts_ns"] >= wanted[-1]["ts_ns"]):
            raise Mismatch(f"{name} has not gone on after the loss")
    return compared
