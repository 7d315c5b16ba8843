"""Tells the engine which trades were stamped ahead of the wall clock, which it cannot read itself."""

from collections.abc import Sequence

import numpy as np

from tickvol.core.batch import TickBatch
from tickvol.core.spans import SECOND
from tickvol.engine.state import Array
from tickvol_kernels.live.records import TRADE, TRADE_AHEAD

_CLOCK_TOLERANCE_NS = 5 * SECOND  # Chosen: more than working clocks differ by, and less than any leap.


def flag_stamped_ahead(batch: TickBatch, stored_ns: Sequence[int], counts: Sequence[int]) -> TickBatch:
    """The batch with such trades flagged. Its records were stored at those times, `counts` at each."""
    stamps = batch.records["ts_ns"]
    if stamps.max(initial=0) <= stored_ns[0] + _CLOCK_TOLERANCE_NS:
        return batch
    ahead = stamps > np.repeat(stored_ns, counts) + _CLOCK_TOLERANCE_NS
    records = batch.records.copy()
    records["kind"][ahead & (records["kind"] == TRADE)] = TRADE_AHEAD
    return TickBatch(batch.symbols, records)


def are_trades(records: Array) -> Array:
    return (records["kind"] == TRADE) | (records["kind"] == TRADE_AHEAD)
