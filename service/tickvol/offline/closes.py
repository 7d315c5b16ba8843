"""Gives the engine daily closes as bars.

A file of closes alone is read as trades. The engine uses a trade only when a later one ends its bar, so each
close's forecast would be a day old.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from tickvol.core.batch import MAX_BAR_SECONDS, Kind, TickBatch, bar_records
from tickvol.core.spans import SECOND
from tickvol.sources.files import Ticks

_SHORTEST_NS, _LONGEST_USUAL_NS = (
    20 * 3_600 * SECOND,
    28 * 3_600 * SECOND,
)  # Chosen: a day, or an early close.


def _daily_symbols(ticks: Ticks) -> set[str]:
    """Those whose ticks are usually a day apart, and never much less."""
    sparse = {
        symbol
        for symbol, span in ticks.spans.items()
        if span.last_ns - span.first_ns >= (span.ticks - 1) * _SHORTEST_NS > 0
    }
    stamps = defaultdict(list)
    for batch in ticks if sparse else ():
        for number, symbol in enumerate(batch.symbols):
            if symbol in sparse:
                stamps[symbol].append(batch.records["ts_ns"][batch.records["symbol"] == number])
    waits = {symbol: np.diff(np.concatenate(parts)) for symbol, parts in stamps.items()}
    return {
        symbol
        for symbol, each in waits.items()
        if each.min() >= _SHORTEST_NS and np.median(each) <= _LONGEST_USUAL_NS
    }


class ClosesAsBars(Ticks):
    """The same ticks, but a symbol that has one trade a day has daily bars. It can only be iterated."""

    def __init__(self, ticks: Ticks, note: Callable[[str], None]) -> None:
        self.spans, self._ticks, self._note = ticks.spans, ticks, note
        self._daily = _daily_symbols(ticks)

    def __iter__(self) -> Iterator[TickBatch]:
        is_noted = False
        for batch in self._ticks:
            if self._daily.isdisjoint(batch.symbols):
                yield batch
                continue
            records, is_daily = batch.records, np.array([name in self._daily for name in batch.symbols])
            if (is_close := is_daily[records["symbol"]] & (records["kind"] == Kind.TRADE)).any():
                ts_ns, close, symbol = (records[name][is_close] for name in ("ts_ns", "price", "symbol"))
                records[is_close] = bar_records(
                    ts_ns, MAX_BAR_SECONDS, np.nan, np.nan, np.nan, close, symbol=symbol
                )
                if not is_noted:
                    self._note("prices a day apart are taken as the closes of daily bars")
                    is_noted = True
            yield batch
