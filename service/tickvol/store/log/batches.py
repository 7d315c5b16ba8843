"""Joins and cuts tick batches, with no Python for each tick."""

from collections.abc import Sequence
from itertools import accumulate, chain, compress

import numpy as np
from numpy.typing import NDArray

from tickvol.core.batch import RECORD, TickBatch


def merge(batches: Sequence[TickBatch]) -> TickBatch:
    if len(batches) == 1:
        return batches[0]
    records = np.frombuffer(bytearray().join([batch.records.tobytes() for batch in batches]), RECORD)
    names = list(chain.from_iterable([batch.symbols for batch in batches]))
    symbols = list(dict.fromkeys(names))
    if len(symbols) > 1:
        numbers = dict(zip(symbols, range(len(symbols)), strict=True))
        renumbered = np.fromiter(map(numbers.__getitem__, names), np.uint32, len(names))
        starts = np.array(list(accumulate([len(batch.symbols) for batch in batches[:-1]], initial=0)))
        offsets = starts.repeat([len(batch.records) for batch in batches])
        records["symbol"] = renumbered.take(records["symbol"] + offsets)
    return TickBatch(symbols, records)


def select(batch: TickBatch, rows: NDArray[np.intp]) -> TickBatch:
    """Those rows, with only the symbols that they use."""
    records = batch.records.take(rows)
    used = np.zeros(len(batch.symbols), bool)
    used[records["symbol"]] = True
    records["symbol"] = (used.cumsum() - 1).take(records["symbol"])
    return TickBatch(list(compress(batch.symbols, used.tolist())), records)
