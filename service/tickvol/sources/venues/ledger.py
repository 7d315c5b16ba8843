"""Puts a venue's trades in order, drops the repeats and marks what is missing. No I/O."""

import heapq
import itertools
import math
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from tickvol.core.batch import RECORD, Kind, TickBatch, id_key, quote_records
from tickvol.sources.venues.protocol import Quote, Reached, Trade
from tickvol.sources.venues.status import SourceStatus

HOLE_SECONDS = 0.25  # how long trades wait for a skipped id, which may only have been overtaken
_REMEMBERED_IDS = 100_000
_NO_SIZES = int(quote_records(0, 0, 0)["id"][0])  # Derived: where a quote keeps its sizes, with both absent.


@dataclass(slots=True)
class _Tape:
    """One symbol's place in the venue's stream."""

    name: str
    last_id: int | None = None
    latest_ns: int = 0
    opened: bool = False  # Whether its opening gap marker has been given.
    broken: bool = False  # Since its last trade, we may have missed others that ids will not show.
    # A heap of (id, is a mere marker, order of arrival, time of arrival, the news).
    waiting: list[tuple[int, bool, int, float, Trade | Reached]] = field(default_factory=list)


class Ledger:
    def __init__(self, symbols: Iterable[str], status: SourceStatus) -> None:
        self._tapes: dict[str, _Tape] = {}
        self._status = status
        self._pending: dict[str, _Tape] = {}
        self._seen: OrderedDict[tuple[str, int], None] = OrderedDict()
        self._rows: list[tuple[int, float, float, int, int, int]] = []
        self._names: dict[str, int] = {}
        self._arrivals = itertools.count()
        self.follow(symbols)

    def follow(self, symbols: Iterable[str]) -> None:
        """Takes these symbols from now on. Trades of others that are already here are still given."""
        tapes = {
            symbol: self._tapes.get(symbol) or _Tape(f"{self._status.name}:{symbol}") for symbol in symbols
        }
        for symbol in self._pending.keys() - tapes.keys():
            self._release(self._pending.pop(symbol), math.inf)
        self._tapes = tapes

    @property
    def holding(self) -> bool:
        """Whether trades are waiting for a skipped id, so that a later `take` may give more."""
        return bool(self._pending)

    def interrupt(self) -> None:
        """The connection was lost."""
        for tape in self._tapes.values():
            tape.broken = tape.opened

    def add(self, item: Trade | Quote | Reached, now: float) -> None:
        tape = self._tapes[item.symbol]
        if isinstance(item, Quote):
            self._release(tape, now)
            self._open(tape, item.ts_ns)
            self._rows.append((item.ts_ns, item.bid, item.ask, _NO_SIZES, self._index(tape), Kind.QUOTE))
            self._status.quotes += 1
        elif isinstance(item.id, int):
            marker = isinstance(item, Reached)
            heapq.heappush(tape.waiting, (item.id, marker, next(self._arrivals), now, item))
            self._pending[item.symbol] = tape
        elif isinstance(item, Trade):
            self._add_unnumbered(tape, item)

    def take(self, now: float) -> TickBatch:
        for tape in self._pending.values():
            self._release(tape, now)
        self._pending = {symbol: tape for symbol, tape in self._pending.items() if tape.waiting}
        batch = TickBatch(list(self._names), np.array(self._rows, RECORD))
        self._names, self._rows = {}, []
        return batch

    def _add_unnumbered(self, tape: _Tape, trade: Trade) -> None:
        if key := id_key(trade.id):
            if (tape.name, key) in self._seen:
                self._status.duplicates += 1
                return
            self._seen[tape.name, key] = None
            if len(self._seen) > _REMEMBERED_IDS:
                self._seen.popitem(last=False)
        self._open(tape, trade.ts_ns)
        if tape.broken:
            self._gap(tape, trade.ts_ns, None)
        self._accept(tape, trade)

    def _release(self, tape: _Tape, now: float) -> None:
        while tape.waiting:
            number, _, _, arrived, item = tape.waiting[0]
            fills = item.fills if isinstance(item, Trade) else 0
            missing = 0 if tape.last_id is None else number - fills - tape.last_id
            if missing > 0 and now < arrived + HOLE_SECONDS:
                return
            heapq.heappop(tape.waiting)
            if tape.last_id is not None and number <= tape.last_id:
                if isinstance(item, Reached):
                    continue
                if item.ts_ns <= tape.latest_ns:
                    self._status.duplicates += 1
                    continue
                # An old id with a new time: the venue has begun counting again.
                self._gap(tape, item.ts_ns, None)
            elif tape.last_id is None:
                self._open(tape, item.ts_ns)
            elif missing > 0:
                self._gap(tape, item.ts_ns, missing)
            tape.last_id, tape.latest_ns = number, max(tape.latest_ns, item.ts_ns)
            if isinstance(item, Trade):
                self._accept(tape, item)

    def _accept(self, tape: _Tape, trade: Trade) -> None:
        size = math.nan if trade.size is None else trade.size
        self._rows.append((trade.ts_ns, trade.price, size, id_key(trade.id), self._index(tape), Kind.TRADE))
        tape.latest_ns, tape.broken = max(tape.latest_ns, trade.ts_ns), False
        self._status.trades += 1

    def _open(self, tape: _Tape, ts_ns: int) -> None:
        """Marks a gap before a symbol's first record: the time for which this process did not follow it.

        It is no fault of the venue's, and the engine ignores it unless it already knows the symbol.
        """
        if not tape.opened:
            tape.opened = True
            self._rows.append((ts_ns, math.nan, math.nan, 0, self._index(tape), Kind.GAP))

    def _gap(self, tape: _Tape, ts_ns: int, missing: int | None) -> None:
        self._status.gaps += 1
        self._status.missing += missing or 0
        self._rows.append((ts_ns, math.nan, missing or math.nan, 0, self._index(tape), Kind.GAP))

    def _index(self, tape: _Tape) -> int:
        return self._names.setdefault(tape.name, len(self._names))
