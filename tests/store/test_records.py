"""Quotes and bars as records, and in the log."""

import numpy as np
import pytest

from tickvol.core import batch
from tickvol.core.batch import Kind, TickBatch
from tickvol.errors import StateError
from tickvol.store import formats
from tickvol.store.log.batches import merge, select

QUOTES = {"bid": [1.0851, np.nan], "ask": [1.0852, 1.0853], "bid_size": [2e6, 0], "ask_size": [1e6, np.nan]}
BARS = {
    "seconds": [1, 86_400],
    "open": [64_210.51, np.nan],
    "high": [64_333.96, 2e-9],
    "low": [64_100.07, 1e-9],
    "close": [64_222.22, 1e-9],
    "volume": [81_000, np.nan],
}


def test_quotes_and_bars_survive_joining_cutting_and_the_log():
    quotes = TickBatch(["Q"], batch.quote_records([1, 2], **QUOTES))
    bars = TickBatch(["B"], batch.bar_records([3, 4], **BARS))
    mixed = formats.decode_entry(
        formats.encode_ticks(select(merge([quotes, bars]), np.array([2, 0, 3, 1]))), "A"
    )
    assert batch.kinds(mixed.records).tolist() == [Kind.BAR, Kind.QUOTE] * 2
    assert batch.are_ticks(mixed.records).all()
    np.testing.assert_equal(batch.quote_columns(mixed.records[1::2]), QUOTES)
    for name, values in batch.bar_columns(mixed.records[::2]).items():
        np.testing.assert_allclose(values, BARS[name], rtol=1e-8)


def test_only_entries_with_quotes_or_bars_are_refused_by_the_first_version():
    trades = TickBatch(["A"], np.zeros(3, batch.RECORD))
    trades.records["kind"] = [Kind.TRADE, Kind.CLOCK, Kind.GAP]
    assert formats.TICKS.decode(formats.encode_ticks(trades), "A").records == trades.records.tobytes()
    for records in batch.quote_records([1, 2], **QUOTES), batch.bar_records([3, 4], **BARS):
        with pytest.raises(StateError, match="has version 2, from a newer tickvol"):
            formats.TICKS.decode(formats.encode_ticks(merge([trades, TickBatch(["A"], records)])), "A")
