"""Tells the engine which ticks were stamped ahead of the wall clock, which it cannot read itself."""

from collections.abc import Sequence

import numpy as np

from tickvol.core.batch import Kind, TickBatch, kinds
from tickvol.core.spans import SECOND
from tickvol_kernels.live.records import CANDLE_AHEAD, QUOTE_AHEAD, TRADE_AHEAD

_CLOCK_TOLERANCE_NS = 5 * SECOND  # Chosen: more than working clocks differ by, and less than any leap.
_FLAGGED = {Kind.TRADE: TRADE_AHEAD, Kind.QUOTE: QUOTE_AHEAD, Kind.BAR: CANDLE_AHEAD}


def flag_stamped_ahead(batch: TickBatch, stored_ns: Sequence[int], counts: Sequence[int]) -> TickBatch:
    """The batch with such ticks flagged. Its records were stored at those times, `counts` at each."""
    stamps = batch.records["ts_ns"]
    if stamps.max(initial=0) <= stored_ns[0] + _CLOCK_TOLERANCE_NS:
        return batch
    ahead = stamps > np.repeat(stored_ns, counts) + _CLOCK_TOLERANCE_NS
    records = batch.records.copy()
    for kind, flagged in _FLAGGED.items():
        records["kind"][ahead & (kinds(batch.records) == kind)] = flagged
    return TickBatch(batch.symbols, records)
