"""Quotes and bars made from simulated trades."""

import numpy as np

from tests.support.markets import SECOND
from tickvol.core.batch import bar_records, quote_records


def quotes_of(trades, spread=2e-4, grid=0.0):
    """A quote around each trade's price. On a grid, it is widened to the next prices."""
    bid, ask = (trades["price"] * (1 + side * np.asarray(spread) / 2) for side in (-1, 1))
    if grid:
        bid, ask = np.floor(bid / grid) * grid, np.ceil(ask / grid) * grid
    return quote_records(trades["ts_ns"], bid, ask, symbol=trades["symbol"])


def bars_of(trades, seconds=60):
    """A bar for each span of so many seconds that has a trade of this one symbol."""
    spans, firsts = np.unique(trades["ts_ns"] // (seconds * SECOND), return_index=True)
    prices, stops = trades["price"], np.append(firsts[1:], len(trades))
    high, low = np.maximum.reduceat(prices, firsts), np.minimum.reduceat(prices, firsts)
    ends = (spans + 1) * seconds * SECOND
    return bar_records(ends, seconds, prices[firsts], high, low, prices[stops - 1], stops - firsts)


def in_order(*parts):
    records = np.concatenate(parts)
    return records[np.argsort(records["ts_ns"], kind="stable")]
