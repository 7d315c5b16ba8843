"""Reads what workers have committed."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeVar

from msgspec.structs import replace

from tickvol.errors import StateError
from tickvol.messages import InstrumentReport
from tickvol.store import formats
from tickvol.store.connections.client import Client, Script, together
from tickvol.store.keys import PartitionKeys, partition_of
from tickvol.store.state.activity import Activity, ActivityReader
from tickvol.store.state.feed import Feed, Message, unpack
from tickvol.store.state.series_reader import SeriesReader

_T = TypeVar("_T")
_HISTORY = Script("history", flags="no-writes")
_FIELDS_A_READ = 1_000  # Tuned: some proxies refuse a request of a few thousand arguments.


@dataclass(frozen=True, slots=True)
class History:
    epoch: str | None
    """None if there is no such instrument."""
    first_seq: int
    """The oldest message that is still kept, or 0 if none is."""
    last_seq: int
    messages: list[Message]
    successor: str | None = None
    """For a deleted instrument, the epoch that its next messages will have."""


class Reader:
    """A damaged value is a StateError when asked for alone, and is left out when asked for among many."""

    def __init__(self, client: Client, partitions: list[PartitionKeys]) -> None:
        self._client = client
        self._partitions = partitions
        self._activity = ActivityReader(client, partitions)
        self._feed: Feed | None = None
        self.activity = self._activity.everything

    def feed(self) -> Feed:
        self._feed = Feed(self._client, self._partitions)
        return self._feed

    @property
    def feed_subscribed(self) -> bool:
        """Whether the feed that was opened last is getting every partition's messages."""
        return self._feed is not None and self._feed.subscribed

    async def estimate(self, symbol: str) -> Message | None:
        keys = self._home(symbol)
        data = await self._client.call(keys.slot, "HGET", keys.estimates, symbol)
        return None if data is None else unpack(formats.CHUNK.decode(data, symbol))[0]

    async def forecast_state(self, symbol: str) -> bytes | None:
        keys = self._home(symbol)
        parts = await self._client.call(
            keys.slot, "HMGET", keys.forecast_states, symbol, keys.plan_field(symbol)
        )
        if parts[0] is None:
            return None
        return b"".join(formats.FORECAST_STATE.decode(part, symbol) for part in parts if part is not None)

    async def fault(self, symbol: str) -> str | None:
        keys = self._home(symbol)
        data = await self._client.call(keys.slot, "HGET", keys.faults, symbol)
        return None if data is None else formats.TEXT.decode(data, symbol)

    async def current(self, symbols: Iterable[str]) -> dict[str, Message]:
        chunks = await self._many("estimates", formats.CHUNK, self._by_home(symbols))
        return {symbol: unpack(chunk)[0] for symbol, chunk in chunks.items()}

    async def reports(self, symbols: Iterable[str]) -> dict[str, InstrumentReport]:
        """Counts are those of the last commit. The rest is written less often when workers are busy."""
        homes = self._by_home(symbols)
        reports = await self._many("reports", formats.REPORT, homes)
        tables = await together([self._activity.partition(keys.index) for keys in homes])
        for table, names in zip(tables, homes.values(), strict=True):
            reports |= {
                name: _updated(reports[name], table[name])
                for name in names
                if name in reports and name in table
            }
        return reports

    async def history(self, symbol: str, after: int, limit: int) -> History:
        keys = self._home(symbol)
        record, first, last_seq, chunks = await self._client.run(
            keys.slot,
            _HISTORY,
            (keys.instruments, keys.history(symbol), keys.successors),
            symbol,
            after,
            limit,
        )
        if record is None:
            return History(None, 0, 0, [], first and formats.TEXT.decode(first, symbol))
        messages = [
            message
            for chunk in chunks
            for message in unpack(formats.CHUNK.decode(chunk, symbol))
            if message.seq > after
        ]
        first_seq = formats.CHUNK.decode(first, symbol).seq if first else 0
        return History(formats.INSTRUMENT.decode(record, symbol).epoch, first_seq, last_seq, messages[:limit])

    def series(self, symbol: str) -> SeriesReader:
        return SeriesReader(self._client, self._home(symbol).series, symbol)

    def _home(self, symbol: str) -> PartitionKeys:
        return self._partitions[partition_of(symbol, len(self._partitions))]

    def _by_home(self, symbols: Iterable[str]) -> dict[PartitionKeys, list[str]]:
        homes = defaultdict(list)
        for symbol in symbols:
            homes[self._home(symbol)].append(symbol)
        return homes

    async def _many(
        self, hash_name: str, shape: formats.Format[_T], homes: dict[PartitionKeys, list[str]]
    ) -> dict[str, _T]:
        reads = [
            (keys, names[start : start + _FIELDS_A_READ])
            for keys, names in homes.items()
            for start in range(0, len(names), _FIELDS_A_READ)
        ]
        calls = [
            self._client.call(keys.slot, "HMGET", getattr(keys, hash_name), *names) for keys, names in reads
        ]
        values = {}
        for (_, names), found in zip(reads, await together(calls), strict=True):
            for symbol, data in zip(names, found, strict=True):
                try:
                    if data is not None:
                        values[symbol] = shape.decode(data, symbol)
                except StateError:
                    pass
        return values


def _updated(report: InstrumentReport, seen: Activity) -> InstrumentReport:
    return replace(
        report,
        status="live" if report.status == "warming" and seen.progress >= 1 else report.status,
        ticks=seen.ticks,
        late=seen.late,
        duplicates=seen.duplicates,
        outliers=seen.outliers,
        held=seen.held,
        progress=seen.progress,
    )
