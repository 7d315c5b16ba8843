"""Brings a partition's engine back to its last commit: snapshots, and then the log's ticks since them."""

import logging
from bisect import bisect_right
from collections import defaultdict
from contextlib import suppress
from functools import partial

import msgspec
import numpy as np

from tickvol.core.batch import TickBatch
from tickvol.core.instruments import InstrumentSettings
from tickvol.core.spans import SECOND
from tickvol.core.threads import to_completion
from tickvol.engine.events import CLOCK_KINDS
from tickvol.engine.forecasts import forecast
from tickvol.errors import StateError, TickvolError
from tickvol.messages import Event
from tickvol.store import formats
from tickvol.store.formats import START, Instrument, Position
from tickvol.store.log.batches import merge, select
from tickvol.store.state.feed import unpack
from tickvol.store.state.partition import Entry, Partition, Saved
from tickvol.worker.compiler import Compiler
from tickvol.worker.instruments import Instruments, flag_ahead

log = logging.getLogger("tickvol.worker")

_RESULTS = ("seq", "late", "duplicates", "outliers")  # The counts that depend on the method.
_TICK_CLOCKS = ("ticks", "trade")
_RECENT_MESSAGES = 128  # Chosen: how far back the events that a replay might repeat are looked for.


async def recover(partition: Partition, instruments: Instruments, compiler: Compiler) -> dict[str, bool]:
    """Loads a partition into `instruments`, as of its last commit. It publishes nothing.

    Returns the symbols that the caller must `settle` before any further tick, each with whether it needs a
    new epoch. A crash before then only repeats this recovery. Raises StateError if the log or the activity
    table cannot be read.
    """
    saved = await partition.saved()
    instruments.offset = instruments.committed = saved.offset
    instruments.base, instruments.estimates = saved.base, saved.estimates
    wanted = _read_records(saved, instruments)
    for symbol in instruments.series.writer.load(saved.series) - instruments.records.keys():
        instruments.series.writer.remove(instruments.commit, symbol)  # A version without series deleted it.
    await compiler.try_to_prepare(wanted.values())
    since = await _restore(partition, instruments, list(wanted))
    engine = instruments.engine
    await compiler.try_to_prepare(map(engine.settings, engine.symbols))
    was_failed = {symbol for symbol, activity in saved.activity.items() if activity.failed}
    since = {symbol: at for symbol, at in since.items() if symbol not in was_failed}
    async for entries in partition.between(saved.base, saved.offset):
        await to_completion(partial(_replay, [entry for entry in entries if entry.ticks], since, instruments))

    unsettled = dict.fromkeys(_reconfigure(instruments, wanted), False)
    running = [symbol for symbol in wanted if symbol not in instruments.faults]
    unsettled |= await _reconcile(instruments, running, partition)
    unsettled |= dict.fromkeys(was_failed.intersection(running), True)
    instruments.activity.write_whole(instruments.commit)
    return unsettled


def _reconfigure(instruments: Instruments, wanted: dict[str, InstrumentSettings]) -> list[str]:
    """Gives the engine today's settings. Returns the symbols for which it had others, or none."""
    engine, changed = instruments.engine, []
    for symbol, settings in wanted.items():
        try:
            if symbol not in instruments.faults and (
                symbol not in engine or engine.settings(symbol) != settings
            ):
                engine.configure(symbol, settings, instruments.records[symbol].epoch)
                changed.append(symbol)
        except Exception as error:
            instruments.fail(symbol, error)
    return changed


def _read_records(saved: Saved, instruments: Instruments) -> dict[str, InstrumentSettings]:
    """Loads each instrument's record and counts. Returns the settings that each should now have."""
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
    """Loads the snapshots into the engine. Returns where in the log each instrument's state now stands."""
    since, warming = {}, defaultdict(list)
    async for symbol, data in partition.snapshots(symbols):
        try:
            if data is None:
                since[symbol] = instruments.records[symbol].born
                continue
            snapshot = formats.SNAPSHOT.decode(data, symbol)
            for name in instruments.engine.restore(snapshot.state).warming:
                warming[name].append(symbol)
            since[symbol] = snapshot.at
        except Exception as error:
            instruments.fail(symbol, error)
    for name, affected in warming.items():
        log.warning(
            "The %s filter of %d instruments in partition %d, such as %r, is warming again: "
            "its stored state could not be migrated",
            *(name, len(affected), partition.index, affected[0]),
        )
    return since


def _replay(entries: list[Entry], since: dict[str, Position], instruments: Instruments) -> None:
    """Runs each instrument's ticks that came after its snapshot, and discards the messages."""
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


async def _reconcile(instruments: Instruments, symbols: list[str], partition: Partition) -> dict[str, bool]:
    """Compares the replay with what was published. Returns the symbols that differ, and which lost data.

    Where the same ticks led to other results, the method or the settings have changed, and the engine is told
    to carry on from what was published.
    """
    if not symbols:
        return {}
    slots, replayed = instruments.activity.find(symbols), instruments.engine.activity(symbols)
    instruments.activity.expect(slots, replayed)
    rows, lost, changed = instruments.activity.rows[slots], [], []
    for symbol, published, seen in zip(symbols, rows, replayed, strict=True):
        if published["ticks"] != seen["ticks"]:
            lost.append(symbol)
        elif any(published[name] != seen[name] for name in _RESULTS) or _is_behind(instruments, symbol):
            until_ns = _published_ns(instruments, symbol)
            # On a tick clock, later trades can close further bars with that same stamp, and those are new.
            # That is not so of trades which were in published bars, and which the replay still holds.
            if until_ns and CLOCK_KINDS[seen["clock"]] in _TICK_CLOCKS and seen["held"] <= published["held"]:
                until_ns -= 1
            events = await _published_events(partition, symbol, int(published["seq"]))
            instruments.engine.carry_on(symbol, published, until_ns, events)
            changed.append(symbol)
    if changed:
        log.warning(
            "%d instruments in partition %d, such as %r, carry on from what was last published: replaying "
            "the log led to other results, so the settings or the version changed after a crash",
            *(len(changed), partition.index, changed[0]),
        )
    if lost:
        log.error(
            "%d instruments in partition %d, such as %r, get new epochs: their snapshots and the log do not "
            "hold the ticks that were processed, so data is missing",
            *(len(lost), partition.index, lost[0]),
        )
    return dict.fromkeys(changed, False) | dict.fromkeys(lost, True)


def _published_ns(instruments: Instruments, symbol: str) -> int:
    """Returns the stamp of the last published estimate, or 0 if there is none that can be read."""
    with suppress(KeyError, StateError):
        chunk = formats.CHUNK.decode(instruments.estimates[symbol], symbol)
        return int(msgspec.json.decode(chunk.lines)["ts_ns"])
    return 0


async def _published_events(partition: Partition, symbol: str, last_seq: int) -> list[Event]:
    """Returns the events among an instrument's latest messages, as far as they can be read."""
    events = []
    for data in await partition.history(symbol, last_seq - _RECENT_MESSAGES):
        with suppress(StateError, msgspec.DecodeError):
            messages = unpack(formats.CHUNK.decode(data, symbol))
            events += [
                msgspec.json.decode(each.text, type=Event) for each in messages if each.kind == "event"
            ]
    return events


def _is_behind(instruments: Instruments, symbol: str) -> bool:
    """Tells whether a replay has yet to close the last published bar, which equal counts can hide."""
    if symbol not in instruments.unsaved:  # Nothing was replayed.
        return False
    state = instruments.engine.outlook(symbol)
    return (forecast(state, symbol, SECOND).ts_ns if state else 0) < _published_ns(instruments, symbol)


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
