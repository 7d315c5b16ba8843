"""Connects exchange sources to the store."""

import asyncio
import functools
import logging
from collections import Counter
from collections.abc import Sequence

from tickvol.core.batch import TickBatch
from tickvol.errors import StateError
from tickvol.sources.venues import Source
from tickvol.store import Producer, Store, StoreError
from tickvol.store.connections.client import retry
from tickvol.store.sources import Selection, digest

log = logging.getLogger("tickvol.sources")

_REPORT_SECONDS = 0.25  # Chosen: how often the sources' health and counts are passed to the store.
_SELECTION_SECONDS = 0.5  # Chosen: how often a source looks for a change of its symbols.
_TOTALS = ("trades", "duplicates", "filtered", "invalid", "gaps", "missing", "reconnects", "quotes")


class _Sink:
    """Stores a source's batches. One that is offered again keeps its seq, so it is stored once."""

    def __init__(self, store: Store, source: str) -> None:
        self._store = store
        self._source = source
        self._producer: Producer | None = None
        self._seq = 1
        self._warned = False

    async def __call__(self, batch: TickBatch) -> None:
        if self._producer is None or self._producer.failure:
            self._producer = await self._store.producer(f"{self._store.membership.name} {self._source}")
        stored = await (await self._producer.submit(batch, self._seq))
        self._seq += 1
        if stored.refused:
            self._store.counters.add("rejected:instrument_limit", len(stored.refused))
            if not self._warned:
                log.error("%s: some symbols' trades are refused: %s", self._source, stored.reason)
            self._warned = True


class _Feeder:
    """Runs one source, on the symbols that it was last told to follow."""

    def __init__(self, source: Source, store: Store) -> None:
        self._source, self._store, self._name = source, store, source.status.name
        self._started_with = self._following = digest(source.symbols)
        self._counted: Counter[str] = Counter()  # The totals that the store has been given.
        self._damaged = False  # Whether the stored symbols were unreadable at the last look.

    async def run(self, warm_seconds: int) -> None:
        selection = await self._selection()
        if selection and selection.replaces != self._started_with:
            log.warning(
                "%s: --source has changed, so it replaces the symbols set through the API", self._name
            )
            await retry(lambda: self._store.selections.delete(self._name), faults=StoreError)
        self._apply(selection)
        if warm_seconds:
            self._source.start_warm(warm_seconds, functools.partial(_new_symbols, self._store))
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._source.run(_Sink(self._store, self._name)))
            while True:
                await asyncio.sleep(_SELECTION_SECONDS)
                self._apply(await self._selection())

    def report(self) -> None:
        """Passes the source's health and counts to the store."""
        status = self._source.status
        self._store.membership.own.sources[self._name] = {
            "up": status.up,
            "refused_symbols": len(status.refused_symbols),
            "quotes": self._source.link.quotes,
            "started_with": self._started_with,
            "following": self._following,
        }
        for total in _TOTALS:
            value = getattr(status, total)
            self._store.counters.add(f"source_{total}:{self._name}", value - self._counted[total])
            self._counted[total] = value

    async def _selection(self) -> Selection | None:
        try:
            selection = await retry(lambda: self._store.selections.get(self._name), faults=StoreError)
        except StateError as error:
            if not self._damaged:
                log.error("%s: its symbols stay as they are, since %s", self._name, error)
            self._damaged = True
            return None
        self._damaged = False
        return selection

    def _apply(self, selection: Selection | None) -> None:
        if (
            selection
            and selection.replaces == self._started_with
            and digest(selection.symbols) != self._following
        ):
            self._source.follow(selection.symbols)
            self._following = digest(selection.symbols)
            log.info("%s: following the %d symbols set through the API", self._name, len(selection.symbols))


async def _new_symbols(store: Store, symbols: list[str]) -> set[str]:
    """Those with no ticks in the store. An instrument that only has settings is still new."""
    reports = await retry(lambda: store.reports(symbols), faults=StoreError)
    return {symbol for symbol in symbols if symbol not in reports or not reports[symbol].ticks}


async def feed_store(sources: Sequence[Source], store: Store, warm_seconds: int = 0) -> None:
    """Runs the sources until cancelled. Each new symbol starts with `warm_seconds` of candles."""
    feeders = [_Feeder(source, store) for source in sources]
    async with asyncio.TaskGroup() as tasks:
        for feeder in feeders:
            tasks.create_task(feeder.run(warm_seconds))
        while True:
            for feeder in feeders:
                feeder.report()
            await asyncio.sleep(_REPORT_SECONDS)
