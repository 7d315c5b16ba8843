"""The prices that settle a backtest. They come from the ticks, so that the engine is not its own judge."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from tickvol.core.batch import KIND_BITS, Kind
from tickvol.core.instruments import InstrumentTable
from tickvol.core.spans import SECOND
from tickvol.errors import TickvolError
from tickvol.offline.backtest.statistics import Floats
from tickvol.sources.files import Ticks

Times = NDArray[np.int64]

MINUTE = 60 * SECOND
_NEIGHBOURS, _NEAR_NS = 5, 5 * MINUTE  # Chosen: a print is set beside so many on each side, within this time.
_LEAST_PRINTS = 5  # Chosen: fewer cannot outvote one.
_BAD_DEVIATIONS = 10.0  # Chosen, in median absolute deviations of those prints.
_LEAST_BAD_MOVE = 0.002  # Chosen, as a log-return: on a price grid the median deviation is often zero.


@dataclass(frozen=True)
class Prices:
    """One symbol's prices, in time order."""

    ts_ns: Times
    values: Floats

    @cached_property
    def minutes(self) -> Times:
        """The end of each minute that has a price."""
        return np.unique(-(-self.ts_ns // MINUTE)) * MINUTE

    def last(self, marks: Times) -> Times:
        """The index of the last price at or before each mark, or -1."""
        return self.ts_ns.searchsorted(marks, "right") - 1

    def at(self, marks: Times) -> tuple[Floats, Times]:
        """The price at each mark, or NaN before the first; and the indices of the bad prints replaced.

        A bad print gives way to the median of the prints around it (Hampel's filter). A move that lasts is
        its own median, and so stays. Daily bars have no prints near enough, and are taken as they are.
        """
        last = self.last(marks)
        prices, known = np.where(last >= 0, self.values[last], np.nan), np.flatnonzero(last >= 0)
        around = last[known, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
        inside = around.clip(0, len(self.ts_ns) - 1)
        is_near = (around == inside) & (
            np.abs(self.ts_ns[inside] - self.ts_ns[last[known], None]) <= _NEAR_NS
        )
        logs = np.where(is_near, np.log(self.values[inside]), np.nan)
        median = np.nanmedian(logs, axis=1)
        distances = np.abs(logs - median[:, None])
        limit = np.maximum(_BAD_DEVIATIONS * np.nanmedian(distances, axis=1), _LEAST_BAD_MOVE)
        is_bad = (distances[:, _NEIGHBOURS] > limit) & (is_near.sum(axis=1) >= _LEAST_PRINTS)
        # A move in a session's last print has no later neighbour, so the next session must bear it out.
        later = np.median(np.log(self.values[inside[:, _NEIGHBOURS + 1 :]]), axis=1)
        is_confirmed = np.abs(later - logs[:, _NEIGHBOURS]) < np.abs(later - median)
        is_bad &= ~is_confirmed | (last[known] == len(self.ts_ns) - 1)
        prices[known[is_bad]] = np.exp(median[is_bad])
        return prices, np.unique(last[known[is_bad]])


def read_prices(ticks: Ticks, symbols: Collection[str], instruments: InstrumentTable) -> dict[str, Prices]:
    """Each symbol's trades and bars' closes, or its quotes' mids if it has no others or `price_from` says so.

    Raises TickvolError if a symbol has no price.
    """
    parts: dict[tuple[str, bool], list[tuple[Times, Floats]]] = {}
    for batch in ticks:
        records = batch.records
        kinds = records["kind"] & (2**KIND_BITS - 1)
        is_quote = kinds == Kind.QUOTE
        values = np.where(is_quote, (records["price"] + records["size"]) / 2, records["price"])
        is_price = np.isin(kinds, (Kind.TRADE, Kind.QUOTE, Kind.BAR)) & np.isfinite(values) & (values > 0)
        for number, symbol in enumerate(batch.symbols):
            for quoted in (False, True) if symbol in symbols else ():
                if (own := is_price & (records["symbol"] == number) & (is_quote == quoted)).any():
                    parts.setdefault((symbol, quoted), []).append((records["ts_ns"][own], values[own]))
    prices = {}
    for symbol in symbols:
        quoted = instruments(symbol).price_from == "quotes"
        if not (found := parts.pop((symbol, quoted), None) or parts.pop((symbol, not quoted), None)):
            raise TickvolError(f"there is no price of {symbol!r}: it needs trades, bars or two-sided quotes")
        prices[symbol] = Prices(*map(np.concatenate, zip(*found, strict=True)))
    return prices
