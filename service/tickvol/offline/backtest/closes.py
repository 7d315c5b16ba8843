"""Gives the engine daily closes as bars.

A file of closes alone is read as trades. The engine uses a trade only when a later one ends its bar, so each
close's forecast would be a day old.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from tickvol.core.batch import MAX_BAR_SECONDS, Kind, TickBatch, bar_records
from tickvol.offline.backtest.prices import MINUTE, Prices
from tickvol.offline.frames import Note
from tickvol.sources.files import Ticks

_A_DAY_APART = (20 * 60 * MINUTE, 28 * 60 * MINUTE)  # Chosen: a day, give or take an early close.


def _is_daily(prices: Prices) -> bool:
    waits = np.diff(prices.ts_ns)
    return bool(len(waits) and waits.min() >= _A_DAY_APART[0] and np.median(waits) <= _A_DAY_APART[1])


class ClosesAsBars(Ticks):
    """The same ticks, but a symbol that has one trade a day has daily bars. It can only be iterated."""

    def __init__(self, ticks: Ticks, prices: Mapping[str, Prices], note: Note) -> None:
        self.spans, self._ticks, self._note = ticks.spans, ticks, note
        self._daily = {symbol for symbol, each in prices.items() if _is_daily(each)}

    def __iter__(self) -> Iterator[TickBatch]:
        is_noted = False
        for batch in self._ticks:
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
