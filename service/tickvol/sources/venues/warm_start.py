"""Sends a new symbol's recent candles ahead of its live ticks."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tickvol.core.batch import Kind, TickBatch, are_ticks, bar_records
from tickvol.core.spans import SECOND
from tickvol.sources.venues.candles import DAY, Candle, Candles, NoCandles
from tickvol.sources.venues.network import one_line

log = logging.getLogger("tickvol.sources")

_AT_ONCE = 4  # Chosen: symbols fetched together, so that a slow one does not delay the rest.
_MOST_HELD = 1_000_000  # Chosen: live ticks that may wait for candles, over all of a source's symbols.
_FIRST_TICK_SECONDS = 2.0  # Chosen: the wait for a first live tick, which shows where the bars must stop.

Sink = Callable[[TickBatch], Awaitable[object]]
NewSymbols = Callable[[list[str]], Awaitable[Collection[str]]]
"""Picks, from prefixed symbols, those that the store has no ticks of."""


@dataclass(slots=True)
class _Waiting:
    """A symbol whose live ticks are being held."""

    since: float  # When it was first followed, in seconds since 1970. No later candle is used.
    records: list[NDArray[Any]] = field(default_factory=list)
    count: int = 0  # Of those records.
    first_ns: int | None = None  # The earliest stamp of a tick among them.
    candles: list[Candle] = field(default_factory=list)  # Those fetched so far, oldest first.
    fault: str | None = None  # Why there are no more.
    ticked: asyncio.Event = field(default_factory=asyncio.Event)
    job: asyncio.Task[None] | None = None


class WarmStart:
    """Stands between a source and its sink. Call `expect` with each symbol before any of its ticks."""

    def __init__(self, source: str, candles: Candles, span_seconds: int, new_symbols: NewSymbols) -> None:
        self._prefix, self._candles, self._span = f"{source}:", candles, span_seconds
        self._new_symbols = new_symbols
        self._waiting: dict[str, _Waiting] = {}
        self._unchecked: asyncio.Queue[list[str]] = asyncio.Queue()
        self._joining: set[str] = set()  # Warmed symbols whose opening gap marker is still to come.
        self._held = 0  # Records, over all symbols.
        self._places = asyncio.Semaphore(_AT_ONCE)
        self._sending = asyncio.Lock()  # The sink takes one batch at a time, and the lock keeps their order.
        self._sink: Sink

    def expect(self, symbols: Iterable[str]) -> None:
        names = [name for symbol in symbols if (name := self._prefix + symbol) not in self._waiting]
        self._waiting |= {name: _Waiting(time.time()) for name in names}
        self._unchecked.put_nowait(names)

    async def run(self, sink: Sink) -> None:
        """Fetches candles until cancelled. It must have started before the first `send`."""
        self._sink = sink
        try:
            async with asyncio.TaskGroup() as tasks:
                while True:
                    names = await self._unchecked.get()
                    new = await self._new_symbols(names)
                    for name in names:
                        tasks.create_task(self._warm(name) if name in new else self._release(name))
                    self._unchecked.task_done()
        finally:
            await self._candles.close()

    async def send(self, batch: TickBatch) -> None:
        """Passes a batch on, but for the records of symbols that are waiting."""
        await self._unchecked.join()  # While the store is away, the source's limit on its backlog applies.
        async with self._sending:
            passing = np.ones(len(batch), bool)
            for index, name in enumerate(batch.symbols):
                if name in self._waiting:
                    own = batch.records["symbol"] == index
                    self._hold(self._waiting[name], batch.records[own])
                    passing &= ~own
                elif name in self._joining:
                    self._joining.remove(name)
                    first = np.argmax(batch.records["symbol"] == index)
                    passing[first] = batch.records["kind"][first] != Kind.GAP
            if passing.any():
                await self._sink(TickBatch(batch.symbols, batch.records[passing]))

    def _hold(self, waiting: _Waiting, records: NDArray[Any]) -> None:
        waiting.records.append(records)
        waiting.count += len(records)
        self._held += len(records)
        if waiting.first_ns is None and len(stamps := records["ts_ns"][are_ticks(records)]):
            waiting.first_ns = int(stamps.min())
            waiting.ticked.set()
        if self._held > _MOST_HELD:
            busiest = max(self._waiting.values(), key=lambda each: each.count)
            if busiest.job and busiest.job.cancel():
                busiest.fault = "too many live ticks were waiting"

    async def _warm(self, name: str) -> None:
        waiting = self._waiting[name]
        waiting.job = asyncio.create_task(self._fetch(name, waiting))
        await asyncio.gather(waiting.job, return_exceptions=True)
        if waiting.candles:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_FIRST_TICK_SECONDS):
                    await waiting.ticked.wait()
        await self._release(name)

    async def _fetch(self, name: str, waiting: _Waiting) -> None:
        try:
            async with self._places:
                async for page in self._candles.pages(
                    name.removeprefix(self._prefix), self._span, waiting.since
                ):
                    waiting.candles[:0] = page
        except NoCandles as error:
            waiting.fault = one_line(error)
        except Exception as error:  # A fault in one venue's library must not keep the ticks waiting.
            waiting.fault = one_line(repr(error))

    async def _release(self, name: str) -> None:
        """Sends the symbol's bars, if it has any, and then the ticks that waited."""
        async with self._sending:
            waiting = self._waiting.pop(name)
            self._held -= waiting.count
            bars = _bars(name, waiting)
            records = np.concatenate([bars, *waiting.records])
            records["symbol"] = 0
            # A source opens each symbol with a gap marker, for the time that it was away. Bars fill that.
            if len(bars) and not waiting.count:
                self._joining.add(name)
            elif len(bars) and records["kind"][len(bars)] == Kind.GAP:
                records = np.delete(records, len(bars))
            if len(records):
                await self._sink(TickBatch([name], records))


def _bars(name: str, waiting: _Waiting) -> NDArray[Any]:
    """Makes bars of the sound candles that ended before the first live tick, and logs how it went."""
    sound = [candle for candle in waiting.candles if candle.sound]
    if unsound := len(waiting.candles) - len(sound):
        log.warning("%s: left out %d candles whose prices or volume cannot be right", name, unsound)
    used = [candle for candle in sound if waiting.first_ns is None or candle.end * SECOND <= waiting.first_ns]
    if used:
        days = (used[-1].end - used[0].start) / DAY
        level, rest = (logging.WARNING, f" only: {waiting.fault}") if waiting.fault else (logging.INFO, "")
        log.log(level, "%s: starting warm, from %d candles over %.1f days%s", name, len(used), days, rest)
    elif waiting.job:
        reason = waiting.fault or "the venue has none from before its first tick"
        log.warning("%s: starting cold, with no candles: %s", name, reason)
    start, seconds, *prices = np.array(used, np.float64).reshape(-1, len(Candle._fields)).T
    return bar_records((start + seconds).astype(np.int64) * SECOND, seconds, *prices)
