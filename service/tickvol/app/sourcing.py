"""Connects exchange sources to the store."""

import asyncio
import logging
from collections import Counter
from collections.abc import Sequence

from tickvol.core.batch import TickBatch
from tickvol.sources.venues import Source
from tickvol.store import Producer, Store

log = logging.getLogger("tickvol.sources")

_REPORT_SECONDS = 0.25  # Chosen: how often the sources' health and counts are passed to the store.
_TOTALS = ("trades", "duplicates", "filtered", "invalid", "gaps", "missing", "reconnects")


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


async def feed_store(sources: Sequence[Source], store: Store) -> None:
    """Runs until cancelled, and keeps the store told of the sources' health."""
    counted: Counter[str] = Counter()
    async with asyncio.TaskGroup() as tasks:
        for source in sources:
            tasks.create_task(source.run(_Sink(store, source.status.name)))
        while True:
            for status in (source.status for source in sources):
                health = {"up": status.up, "refused_symbols": len(status.refused_symbols)}
                store.membership.own.sources[status.name] = health
                for total in _TOTALS:
                    name, value = f"source_{total}:{status.name}", getattr(status, total)
                    store.counters.add(name, value - counted[name])
                    counted[name] = value
            await asyncio.sleep(_REPORT_SECONDS)
