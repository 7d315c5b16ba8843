"""One partition's engine, and the commit that its work so far adds up to. Nothing here waits."""

import logging
import secrets
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from itertools import compress
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from tickvol.core.batch import TickBatch, are_ticks
from tickvol.core.instruments import InstrumentSettings
from tickvol.engine import Engine, flag_stamped_ahead
from tickvol.errors import StateError, TickvolError
from tickvol.messages import Estimate, Event, InstrumentReport
from tickvol.settings import Settings
from tickvol.store.formats import CHUNK, START, Instrument
from tickvol.store.keys import PartitionKeys
from tickvol.store.log.batches import merge, select
from tickvol.store.state.commit import Commit
from tickvol.store.state.partition import Entry
from tickvol.store.state.series import Retention, SeriesWriter
from tickvol.worker.activity import ActivityTable
from tickvol.worker.portfolios.members import Members
from tickvol.worker.series import InstrumentSeries
from tickvol.worker.upkeep import ENTRY_WORK, MESSAGE_WORK, StaleReports, Unsaved

log = logging.getLogger("tickvol.worker")

_MOST_SUCCESSORS = 10_000  # Chosen, to bound what deleted instruments leave behind.
_SECONDS_BETWEEN_WARNINGS = 10.0  # Chosen.


def new_epoch() -> str:
    return secrets.token_hex(4)


def flag_ahead(batch: TickBatch, entries: list[Entry]) -> TickBatch:
    """Flags the trades stamped ahead of the wall clock. That is read from the log, so a replay agrees."""
    stored_ns = [entry.at[0] * 1_000_000 for entry in entries]
    return flag_stamped_ahead(batch, stored_ns, [entry.ticks for entry in entries])


class Instruments:
    """Runs one partition's engine, and gathers all that it changes into the next commit."""

    def __init__(self, settings: Settings, keys: PartitionKeys) -> None:
        self.engine = Engine()
        self.records: dict[str, Instrument] = {}
        self.successors: dict[str, str] = {}
        """For each deleted symbol, the epoch that its next messages were promised."""
        self._plans: dict[str, int] = {}  # the revision of each forecast plan that was last written
        self.estimates: dict[str, bytes] = {}
        """Each symbol's last published estimate, encoded."""
        self.faults: dict[str, str] = {}
        """Instruments that are set aside: their ticks are dropped, and their stored state is left alone."""
        self.activity = ActivityTable()
        self.series = InstrumentSeries(SeriesWriter(keys.series, Retention.of(settings)))
        self.members = Members(self.engine, keys)
        """Recovery loads them after its replay, since the replayed ticks have been sampled already."""
        self.unsaved = Unsaved(keys.partitions)
        self.commit = Commit(keys)
        self.offset = self.committed = self.base = START
        """The last log entry that was processed, that was put in a commit, and that snapshots cover."""
        self.careful_until = START
        """Up to here in the log, symbols are run one at a time, to find one that made the engine raise."""
        self.messages: defaultdict[str, list[Estimate | Event]] = defaultdict(list)
        self.unregistered: list[str] = []
        self._table = settings.instrument_table
        self._keys = keys
        self._consumed = 0
        self._next_warning = 0.0
        self._batches: list[TickBatch] = []
        self._entries: list[Entry] = []
        self.reports = StaleReports(keys.partitions)

    def settings_for(self, symbol: str, overrides: bytes | None = None) -> InstrumentSettings:
        """Returns the settings file's values for a symbol, with the changes made through the API on top."""
        if overrides is None and (record := self.records.get(symbol)):
            overrides = record.overrides
        settings = self._table(symbol)
        if changes := overrides and msgspec.json.decode(overrides):
            return InstrumentSettings.checked(settings.model_dump(exclude_unset=True) | changes)
        return settings

    def running_settings(self, symbol: str) -> InstrumentSettings:
        """Returns the settings that the engine has for a symbol, or would give it at its first trade."""
        return self.engine.settings(symbol) if symbol in self.engine else self._table(symbol)

    def process(self, entries: list[Entry], batch: TickBatch) -> int:
        """Takes entries of ticks, merged as `batch`. Returns how many messages they made."""
        careful = self.offset < self.careful_until
        self.advance(entries[-1])
        self._entries += entries
        self._batches.append(batch)
        batch = flag_ahead(batch, entries)
        return self.run(self._without_failed(batch) if self.faults else batch, self._keep, careful=careful)

    def run(self, batch: TickBatch, keep: Callable[[Any], None], *, careful: bool) -> int:
        """Runs a batch through the engine, gives its output to `keep`, and returns the number of messages.

        If `careful`, each symbol runs alone, and one that raises is marked as failed. Otherwise the engine's
        error comes out, and the caller must load the partition again.
        """
        if not careful:
            for symbol in self.engine.newcomers(batch):
                self.engine.configure(symbol, self.settings_for(symbol), self._epoch_for(symbol))
            if self.members.symbols:
                return self.members.process(batch, keep)
            if len(output := self.engine.process(batch)) or output.failures:
                keep(output)
            return len(output)
        count, order = 0, batch.records["symbol"].argsort(kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(batch.records["symbol"][order])) + 1):
            own = select(batch, rows)
            try:
                count += self.run(own, keep, careful=False)
            except Exception as error:
                self.fail(own.symbols[0], error)
                self._without_failed(own)
        return count

    def advance(self, entry: Entry) -> None:
        self.offset, self._consumed = entry.at, entry.appended

    def take_commit(self, *, upkeep: bool) -> Commit:
        """Returns the commit for the work so far, which the caller must write before any later one.

        With `upkeep`, it also holds the snapshots and reports that are due.
        """
        for symbol in self.unregistered:
            self._register(symbol)
        self.unregistered = []
        self.series.put_finished(self.commit, self.messages, self.estimates)
        work = self._publish()
        if self._entries:
            self._account(work)
            if self.members.symbols:
                self.members.write(self.commit, self.activity)
        if upkeep:
            for symbol in self.unsaved.due(len(self.records)):
                self.save(symbol)
            for symbol in self.reports.due():
                self.report(symbol)
        self.series.writer.write(self.commit)
        commit, self.commit = self.commit, Commit(self._keys)
        if self.offset != self.committed:
            commit.advance(self.offset, self._consumed)
            self.committed = self.offset
        if (base := self.unsaved.oldest() or self.offset) != self.base:
            commit.trim_log(base)
            self.base = base
        return commit

    def end_quiet_minutes(self, now: float) -> None:
        """Writes the last minute of each live feed that has had no trade since, by the store's clock."""
        symbols, feed_ns = self.activity.quiet(now)
        if symbols:
            self.series.put_due(self.commit, self.engine, symbols, self.estimates, feed_ns)

    def save(self, symbol: str) -> None:
        """Adds an instrument's snapshot to the commit. Its messages must be in that or an earlier one."""
        try:
            self.commit.snapshot(symbol, self.offset, self.engine.snapshot(symbol))
        except Exception as error:
            self.fail(symbol, error)
        self.unsaved.discard(symbol)

    def settle(self, symbol: str, *, renumber: bool = False) -> None:
        """Writes all of an instrument, after a change that replaying the log's ticks would not repeat."""
        if renumber:
            self._renumber(symbol)
        self.commit.instrument(symbol, self.records[symbol])
        # A replay under other settings may have closed no bar yet. The published forecast then stays.
        self._plans.pop(symbol, None)
        if renumber or self.engine.outlook_now(symbol):
            self._save_forecast(symbol)
        self.commit.fault(symbol, None)
        self.activity.row(symbol)["failed"] = 0
        self.activity.update(
            self.commit, [symbol], self.activity.find([symbol]), self.engine.activity([symbol])
        )
        self.save(symbol)
        self.report(symbol)

    def overrides_after(self, symbol: str, changes: bytes) -> bytes:
        """Merges changes into a symbol's overrides. Raises TickvolError if the instrument has failed."""
        if symbol in self.faults:
            raise TickvolError(f"the instrument has failed, and must be deleted first: {self.faults[symbol]}")
        overrides = self.records[symbol].overrides if symbol in self.records else b"{}"
        return msgspec.json.encode(msgspec.json.decode(overrides) | msgspec.json.decode(changes))

    def configure(self, symbol: str, overrides: bytes, settings: InstrumentSettings) -> None:
        self.engine.configure(symbol, settings, self._epoch_for(symbol))
        self.records[symbol].overrides = overrides
        if symbol not in self.activity.slots:
            self._register(self.unregistered.pop())
        self.settle(symbol)

    def forget(self, symbol: str) -> bool:
        """Deletes an instrument, and promises its symbol a new epoch. Returns whether there was one."""
        if self.records.pop(symbol, None) is None:
            return False
        if symbol in self.engine:
            self.engine.forget(symbol)
        self.faults.pop(symbol, None)
        self.estimates.pop(symbol, None)
        self._plans.pop(symbol, None)
        self.reports.symbols.pop(symbol, None)
        self.unsaved.discard(symbol)
        self.activity.remove(symbol, self.commit)
        self.commit.remove(symbol)
        self.series.writer.remove(self.commit, symbol)
        self.successors[symbol] = epoch = new_epoch()
        self.commit.reset(symbol, epoch)
        self.commit.successor(symbol, epoch)
        if len(self.successors) > _MOST_SUCCESSORS:
            del self.successors[oldest := next(iter(self.successors))]
            self.commit.successor(oldest, None)
        return True

    def fail(self, symbol: str, error: Exception) -> None:
        """Marks an instrument as failed. Its ticks are dropped from now on, and its stored state is kept."""
        expected = isinstance(error, TickvolError)
        self.faults[symbol] = fault = str(error) if expected else f"the engine failed on it: {error!r}"
        log.error("The instrument %r is set aside: %s", symbol, fault, exc_info=None if expected else error)
        if symbol not in self.activity.slots:
            self._epoch_for(symbol)
            self.unregistered = [name for name in self.unregistered if name != symbol]
            self._register(symbol)
        with suppress(Exception):
            self.engine.forget(symbol)
        self.unsaved.discard(symbol)
        self.reports.symbols.pop(symbol, None)
        self.commit.fault(symbol, fault)
        self.commit.counts["instrument_failures"] += not self.activity.row(symbol)["failed"]
        self.activity.mark_failed(self.commit, symbol)

    def _renumber(self, symbol: str) -> None:
        """Starts a new epoch with the current estimate, so that a quiet instrument still has one."""
        self.records[symbol].epoch = epoch = new_epoch()
        self.engine.renumber(symbol, epoch, 0)
        self.commit.reset(symbol, epoch)
        self.activity.restart_history(symbol)
        with suppress(KeyError, StateError):
            estimate = msgspec.json.decode(
                CHUNK.decode(self.estimates.pop(symbol), symbol).lines, type=Estimate
            )
            self._announce(symbol, [replace(estimate, epoch=epoch, seq=1)])
            self.engine.renumber(symbol, epoch, 1)

    def _save_forecast(self, symbol: str) -> None:
        """Adds a symbol's forecast state to the commit, but its plan only if that has changed."""
        self.commit.forecast_state(symbol, now := self.engine.outlook_now(symbol))
        if now and self._plans.get(symbol) != (revision := self.engine.plan_revision(symbol)):
            self.commit.forecast_plan(symbol, self.engine.outlook_plan(symbol))
            self._plans[symbol] = revision

    def _announce(self, symbol: str, messages: list[Estimate | Event]) -> None:
        if current := self.commit.publish(symbol, messages):
            self.estimates[symbol] = current

    def _epoch_for(self, symbol: str) -> str:
        """Returns a symbol's epoch, and creates its record if it is new."""
        if symbol not in self.records:
            if epoch := self.successors.pop(symbol, None):
                self.commit.successor(symbol, None)
            self.records[symbol] = Instrument(epoch or new_epoch(), self.committed)
            self.unregistered.append(symbol)
        return self.records[symbol].epoch

    def _register(self, symbol: str) -> None:
        """Gives a new instrument its row in the activity table, its stored record and its first report."""
        self.activity.add(symbol)
        self.commit.instrument(symbol, self.records[symbol])
        if symbol in self.faults:
            self.commit.report(InstrumentReport(symbol, "failed", 0))
        else:
            self.report(symbol)

    def report(self, symbol: str) -> None:
        self.reports.symbols.pop(symbol, None)
        try:
            if symbol not in self.faults:
                self.commit.report(self.engine.report(symbol))
        except Exception as error:
            self.fail(symbol, error)

    def _without_failed(self, batch: TickBatch) -> TickBatch:
        """Drops the ticks of failed instruments from a batch, and counts them."""
        failed = np.array([symbol in self.faults for symbol in batch.symbols])[batch.records["symbol"]]
        self.commit.counts["ticks_dropped"] += int((failed & are_ticks(batch.records)).sum())
        return select(batch, np.flatnonzero(~failed))

    def _keep(self, output: Any) -> None:
        """Keeps the engine's messages for the next commit, and logs its failures."""
        messages = self.messages
        for message in output.messages():
            messages[message.symbol].append(message)
        self.series.keep(output)
        for symbol, reason in output.failures.items():
            log.error("The state of %r went bad, and it has started afresh: %s", symbol, reason)
            self.commit.counts["instrument_failures"] += 1

    def _publish(self) -> int:
        """Adds the kept messages and forecast states to the commit. Returns the work to replay them."""
        counts, total, events = self.commit.counts, 0, 0
        for symbol, messages in self.messages.items():
            self._announce(symbol, messages)
            total += len(messages)
            for message in messages:
                if type(message) is Event:
                    counts[f"events:{message.kind}"] += 1
                    events += 1
                    if message.kind == "clock":
                        self.report(symbol)
                    elif message.kind == "late":
                        self._warn_of_lateness(message)
            try:
                if symbol not in self.faults:
                    self.reports.symbols[symbol] = None
                    self._save_forecast(symbol)
            except Exception as error:
                self.fail(symbol, error)
        if total:
            counts["estimates"] += total - events
            self.messages.clear()
        return total * MESSAGE_WORK

    def _warn_of_lateness(self, event: Event) -> None:
        """Logs a few a minute at most, since one wrong producer can make thousands of symbols late."""
        if (now := time.monotonic()) >= self._next_warning:
            self._next_warning = now + _SECONDS_BETWEEN_WARNINGS
            log.warning("%d ticks of %r were dropped as late: %s", event.prints, event.symbol, event.remedy)

    def _account(self, work: int) -> None:
        """Updates the activity table, and the unsaved instruments, for the ticks since the last commit."""
        batch, entries = merge(self._batches), self._entries
        self._batches, self._entries = [], []
        symbols = batch.symbols
        slots = self.activity.find(symbols)
        stored_at = np.array([entry.at[0] / 1000 for entry in entries])
        self.activity.saw(slots, batch.records, stored_at.repeat([entry.ticks for entry in entries]))
        if self.faults or slots.min(initial=0) < 0:
            running = [symbol in self.activity.slots and symbol not in self.faults for symbol in symbols]
            symbols, slots = list(compress(symbols, running)), slots[running]
        self.unsaved.add(symbols, self.committed, work + len(batch) + ENTRY_WORK * len(entries))
        if symbols:
            self.activity.update(self.commit, symbols, slots, seen := self.engine.activity(symbols))
            if due := self.activity.in_new_minute(slots, seen):
                self.activity.reach(due, self.series.put_due(self.commit, self.engine, due, self.estimates))
