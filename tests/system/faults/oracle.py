"""What an undisturbed engine makes of a stream's steps. Only oracles import private modules."""

from collections import defaultdict
from dataclasses import dataclass

import msgspec
import numpy as np

from tests.system.faults.load import Delete, Frame, Put
from tickvol.core.batch import RECORD, TickBatch
from tickvol.core.instruments import DEFAULT_FILTERS, InstrumentSettings, InstrumentTable
from tickvol.engine import Engine, portfolio, warm_up
from tickvol.store.keys import PartitionKeys, partition_of
from tickvol_kernels.live.filters import live_filter_names

COUNTS = ("ticks", "late", "duplicates", "outliers", "held")


@dataclass
class Expected:
    lives: dict[str, list[list[dict]]]
    """By symbol, its messages without their epochs. Each DELETE begins another list."""
    counts: dict[str, dict[str, int]]
    """By symbol, the final `COUNTS` of each instrument that exists."""


def optional_filters():
    return sorted(set(live_filter_names()) - set(DEFAULT_FILTERS))


def compile_kernels(filters):
    """Fills the cache, so that no process has to compile in mid-round."""
    warm_up([InstrumentSettings(filters=tuple(filters))])
    portfolio.warm_up()


def slots(symbols, partitions):
    """By symbol, the cluster slot that holds its partition."""
    by_partition = [PartitionKeys(index, partitions).slot for index in range(partitions)]
    return {symbol: by_partition[partition_of(symbol, partitions)] for symbol in symbols}


def undisturbed(tables, steps, only=None):
    """The `Expected` of these steps, for all symbols or `only` those in a set."""
    table, overrides, lives = InstrumentTable(tables), {}, defaultdict(lambda: [[]])
    engine = Engine(table)
    for step in steps:
        match step:
            case Frame():
                for message in engine.process(batch_of(step, only)).messages():
                    fields = msgspec.json.decode(msgspec.json.encode(message))
                    del fields["epoch"]
                    lives[message.symbol][-1].append(fields)
            case Put(symbol, changes) if only is None or symbol in only:
                overrides[symbol] = overrides.get(symbol, {}) | changes
                engine.configure(symbol, InstrumentTable(tables, **overrides[symbol])(symbol))
            case Delete(symbol) if symbol in engine:
                engine.forget(symbol)
                overrides.pop(symbol, None)
                lives[symbol].append([])
    reports = map(engine.report, engine.symbols)
    counts = {report.symbol: {name: getattr(report, name) for name in COUNTS} for report in reports}
    return Expected({symbol: lives[symbol] for symbol in [*lives, *counts]}, counts)


def batch_of(frame, only):
    valid = frame.valid
    if only is not None:
        valid = valid[np.array([symbol in only for symbol in frame.symbols])[valid["symbol"]]]
    records = np.zeros(len(valid), RECORD)
    for name in valid.dtype.names:
        records[name] = valid[name]
    return TickBatch(frame.symbols, records)
