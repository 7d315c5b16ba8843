"""Runs an engine over ticks, and stops it to sample portfolios' members as each minute ends."""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from tickvol.core.batch import RECORD, TickBatch
from tickvol.core.instruments import InstrumentSettings
from tickvol.core.spans import Horizon
from tickvol.engine.engine import Engine
from tickvol.engine.output import Output
from tickvol.engine.portfolio.aligner import Aligner
from tickvol.engine.portfolio.book import Book
from tickvol.engine.portfolio.samples import Samples
from tickvol_kernels.live.portfolio.samples import CLOCK, CROSSING, STEP_NS, find_crossings, place

Clock = tuple[int, int]
"""A CLOCK record: all that the sampler remembers of an instrument."""


class Sampler:
    """Its samples do not depend on how the ticks are split into batches, and it changes no estimate.

    Forecasts are kept only with the samples that may be current at a multiple of `every` minutes.
    """

    def __init__(self, engine: Engine, every: int = 1) -> None:
        self._engine, self._every = engine, every
        self._slots: dict[str, int] = {}
        self._clocks = np.zeros(0, CLOCK)
        self._reported = self._clocks.copy()

    def follow(self, symbols: Sequence[str], stored: Mapping[str, Clock] | None = None) -> None:
        """Samples these symbols from now on, and no others. `stored` has clocks from `changed_clocks`."""
        known = dict(zip(self._slots, self._clocks.tolist(), strict=True)) | dict(stored or {})
        self._slots = {symbol: slot for slot, symbol in enumerate(dict.fromkeys(symbols))}
        self._clocks = np.array([known.get(symbol, (0, 0)) for symbol in self._slots], CLOCK)
        self._reported = self._clocks.copy()

    def changed_clocks(self) -> dict[str, Clock]:
        """The clocks that have changed since the last call. They must be stored with the ticks' results."""
        if self._clocks.tobytes() == self._reported.tobytes():
            return {}
        symbols, changed = list(self._slots), np.flatnonzero(self._clocks != self._reported)
        self._reported = self._clocks.copy()
        return {symbols[slot]: self._clocks[slot].item() for slot in changed}

    def process(self, batch: TickBatch, keep: Callable[[Output], None]) -> Samples | None:
        """Does what `Engine.process` does, but gives the output to `keep` in parts. Returns any samples."""
        engine, symbols = self._engine, batch.symbols
        records = batch.records if batch.records.flags.carray else batch.records.copy()
        slots = np.array([self._slots.get(symbol, -1) for symbol in symbols], np.int64)
        turns, crossings = np.empty(len(records), np.int64), np.empty(len(records), CROSSING)
        count = find_crossings(records, slots, self._clocks, np.full(len(symbols), -1), turns, crossings)
        if not count:
            keep(engine.process(batch))
            return None

        # Instruments are independent, so one call can take each of them as far as its next crossing.
        records = records.take(turns.argsort(kind="stable"))
        crossings = crossings.take(crossings["turn"][:count].argsort(kind="stable"))
        record_ends = np.bincount(turns).cumsum().tolist()
        crossing_ends = np.bincount(crossings["turn"], minlength=len(record_ends)).cumsum().tolist()
        names = [symbols[index] for index in crossings["symbol"].tolist()]
        samples, needed = Samples.blank(symbols, count), np.empty(len(symbols), np.int64)
        done = first = 0
        for end, last in zip(record_ends, crossing_ends, strict=True):
            keep(engine.process(TickBatch(symbols, records[done:end])))
            engine.read_last_bars(names[first:last], taken := samples.records[first:last])
            if wanted := place(crossings[first:last], self._clocks, self._every, taken, needed):
                for i in needed[:wanted].tolist():
                    samples.states[first + i] = engine.outlook(names[first + i])
            done, first = end, last
        return samples[samples.records["ts_ns"] > 0]

    def current(self, symbols: Sequence[str]) -> Samples:
        """Samples these instruments now, so that a new member need not wait for the minute's end."""
        samples = Samples.blank(symbols, len(symbols))
        self._engine.read_last_bars(symbols, samples.records)
        samples.records["member"] = np.arange(len(symbols))
        samples.records["row"] = samples.records["passed"] = samples.records["ts_ns"] // STEP_NS
        samples = samples[samples.records["ts_ns"] > 0]
        samples.states[:] = [self._engine.outlook(symbols[member]) for member in samples.records["member"]]
        return samples


@functools.cache
def warm_up(*, only_sampler: bool = False) -> None:
    """Compiles, or loads from the cache, the kernels that a portfolio needs."""
    records = np.zeros(400, RECORD)
    records["ts_ns"] = 1_700_000_000 * 10**9 + np.arange(len(records)) * (STEP_NS // 4)
    records["symbol"], records["price"] = np.arange(len(records)) % 2, 100 + np.sin(np.arange(len(records)))
    sampler, book = Sampler(Engine(lambda _: InstrumentSettings())), Book({"A": 1.0, "B": 1.0})
    sampler.follow(book.symbols)
    samples = sampler.process(TickBatch(["A", "B"], records), lambda _: None)
    if only_sampler or samples is None:
        return
    aligner = Aligner(book)
    aligner.add(samples)
    book.apply(aligner.close(aligner.complete))
    book.view().risk(book.positions, Horizon(STEP_NS))
