"""Brings a partition's engine back to its last commit: snapshots, and then the log's ticks since them."""

import logging
from bisect import bisect_right
from contextlib import suppress
from functools import partial

import numpy as np

from tickvol.core.batch import TickBatch
from tickvol.core.instruments import InstrumentSettings
from tickvol.core.threads import to_completion
from tickvol.errors import StateError, TickvolError
from tickvol.store import formats
from tickvol.store.formats import START, Instrument, Position
from tickvol.store.log.batches import merge, select
from tickvol.store.state.partition import Entry, Partition, Saved
from tickvol.worker.compiler import Compiler
from tickvol.worker.instruments import Instruments, flag_ahead

log = logging.getLogger("tickvol.worker")


async def recover(partition: Partition, instruments: Instruments, compiler: Compiler) -> dict[str, bool]:
    """Publishes nothing. Returns the instruments that must be written again, and which need new epochs."""
    saved = await partition.saved()
    instruments.offset = instruments.committed = saved.offset
    instruments.base, instruments.estimates = saved.base, saved.estimates
    wanted = _read_records(saved, instruments)
    await compiler.try_to_prepare(wanted.values())
    since = await _restore(partition, instruments, list(wanted))
    engine = instruments.engine
    await compiler.try_to_prepare(map(engine.settings, engine.symbols))
    was_failed = {symbol for symbol, activity in saved.activity.items() if activity.failed}
    since = {symbol: at for symbol, at in since.items() if symbol not in was_failed}
    async for entries in partition.between(saved.base, saved.offset):
        await to_completion(partial(_replay, [entry for entry in entries if entry.ticks], since, instruments))

    unsettled = {}
    for symbol, settings in wanted.items():
        try:
            if symbol not in instruments.faults and (
                symbol not in engine or engine.settings(symbol) != settings
            ):
                engine.configure(symbol, settings, instruments.records[symbol].epoch)
                unsettled[symbol] = False
        except Exception as error:
            instruments.fail(symbol, error)
    running = [symbol for symbol in wanted if symbol not in instruments.faults]
    unsettled |= dict.fromkeys(was_failed.intersection(running), True)
    if diverged := _diverged(instruments, running):
        log.error(
            "%d instruments in partition %d, such as %r, get new epochs: replaying the log did not lead to "
            "what was published, so the settings or the version changed after a crash, or data is missing",
            *(len(diverged), partition.index, diverged[0]),
        )
    instruments.activity.write_whole(instruments.commit)
    return unsettled | dict.fromkeys(diverged, True)


def _read_records(saved: Saved, instruments: Instruments) -> dict[str, InstrumentSettings]:
    wanted = {}
    for symbol, data in saved.instruments.items():
        instruments.activity.add(symbol, saved.activity.get(symbol))
        instruments.records[symbol] = Instrument("", START)  # So that even a damaged one can be deleted.
        try:
            instruments.records[symbol] = formats.INSTRUMENT.decode(data, symbol)
            wanted[symbol] = instruments.settings_for(symbol)
        except TickvolError as error:
            instruments.fail(symbol, error)
    for symbol, data in saved.successors.items():
        with suppress(StateError):
            instruments.successors[symbol] = formats.TEXT.decode(data, symbol)
    return wanted


async def _restore(partition: Partition, instruments: Instruments, symbols: list[str]) -> dict[str, Position]:
    """Where in the log each instrument's state now stands."""
    since = {}
    async for symbol, data in partition.snapshots(symbols):
        try:
            if data is None:
                since[symbol] = instruments.records[symbol].born
                continue
            snapshot = formats.SNAPSHOT.decode(data, symbol)
            instruments.engine.restore(snapshot.state)
            since[symbol] = snapshot.at
        except Exception as error:
            instruments.fail(symbol, error)
    return since


def _replay(entries: list[Entry], since: dict[str, Position], instruments: Instruments) -> None:
    if not entries:
        return
    batch = merge([entry.content for entry in entries if isinstance(entry.content, TickBatch)])
    batch = flag_ahead(batch, entries)
    positions = [entry.at for entry in entries]
    first_entries = [
        bisect_right(positions, since[symbol])
        if symbol in since and symbol not in instruments.faults
        else len(entries)
        for symbol in batch.symbols
    ]
    entry_of_row = np.arange(len(entries)).repeat([entry.ticks for entry in entries])
    batch = select(batch, np.flatnonzero(entry_of_row >= np.array(first_entries)[batch.records["symbol"]]))
    if len(batch):
        instruments.unsaved.add(batch.symbols, instruments.base, len(batch))
        instruments.reports.symbols |= dict.fromkeys(batch.symbols)
        instruments.run(batch, lambda _: None, careful=entries[0].after < instruments.careful_until)


def _diverged(instruments: Instruments, symbols: list[str]) -> list[str]:
    if not symbols:
        return []
    slots, seen = instruments.activity.find(symbols), instruments.engine.activity(symbols)
    instruments.activity.expect(slots, seen)
    rows = instruments.activity.rows[slots]
    return [
        symbols[i] for i in np.flatnonzero((rows["seq"] != seen["seq"]) | (rows["ticks"] != seen["ticks"]))
    ]


def rescue(symbol: str, memory: Instruments, instruments: Instruments) -> None:
    """Carries over an instrument that the store has lost, from the state that was in this process."""
    instruments.engine.restore(memory.engine.snapshot(symbol))
    instruments.records[symbol] = Instrument("", instruments.offset, memory.records[symbol].overrides)
    instruments.activity.add(symbol)
    if symbol in memory.activity.slots:
        instruments.activity.rows[instruments.activity.slots[symbol]] = memory.activity.row(symbol)
    if symbol in memory.estimates:
        instruments.estimates[symbol] = memory.estimates[symbol]
    instruments.settle(symbol, renumber=True)
