"""Works one partition for as long as it holds the lease: read the log, run the engine, commit."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from typing import TypeVar

from tickvol.core.batch import TickBatch
from tickvol.core.threads import in_background, to_completion
from tickvol.engine import portfolio
from tickvol.errors import StateError
from tickvol.settings import Settings
from tickvol.store import Store
from tickvol.store.connections.client import cancel, first_of
from tickvol.store.formats import START, Command
from tickvol.store.state.commit import Commit
from tickvol.store.state.partition import Entry, Fenced, Partition
from tickvol.worker.backlog import Backlog
from tickvol.worker.commands import Commands
from tickvol.worker.compiler import Compiler
from tickvol.worker.instruments import Instruments
from tickvol.worker.recovery import recover, rescue

log = logging.getLogger("tickvol.worker")

# Chosen: the longest that counts wait to be committed, and the time between trims of history.
_UPKEEP_SECONDS, _TRIM_SECONDS = 0.02, 0.25
_SMALL_BATCH = 500  # Chosen: up to this many ticks, latency matters more than throughput.
_SAVES_A_COMMIT = 128  # Chosen, to bound a commit's size.
_NEW_LEASE_SECONDS = 2.0  # Chosen: how long senders get to catch up before bars are closed by the wall clock.
# Chosen: the failures in a row that give up a lease, and the pause between them.
_MOST_FAILURES, _RELOAD_SECONDS = 3, 0.5

_T = TypeVar("_T")


class Stuck(Exception):
    """Work on a partition keeps failing, for a reason that is no one instrument's."""


class Runner:
    """Reads one partition's log, runs its engine and commits the results. Call `run` once."""

    def __init__(self, store: Store, partition: Partition, settings: Settings, compiler: Compiler) -> None:
        self.partition = partition
        self.instruments = Instruments(settings, partition.keys)
        self.history_length: int | None = None
        self.leaving = False
        self.activity = f"Partition {partition.index}"
        self._failures = 0
        self._in_thread = False
        self._store = store
        self._settings = settings
        self._compiler = compiler
        self._backlog = Backlog()
        self._wake = asyncio.Event()
        self._writing: asyncio.Task[None] | None = None
        self._clock_from: float | None = None
        self._renumbered: set[str] = set()
        self._memory: Instruments | None = None  # The state that was here when the store lost data.

    def leave(self) -> None:
        """Asks `run` to save its state, give up the lease and return."""
        self.leaving = True
        self._wake.set()

    @property
    def is_working(self) -> bool:
        """Whether it holds the lease, and has recovered the partition."""
        return self._clock_from is not None

    def clock_records(self) -> TickBatch | None:
        """Returns CLOCK records for the bars that are due. The caller must append them to the log."""
        if self._clock_from is None or self._in_thread:
            return None
        now = time.time() + self.partition.writer.clock_offset
        # Senders get a moment to catch up after a restart, before bars are closed without their trades.
        return self.instruments.activity.clock_records(now if time.monotonic() > self._clock_from else 0.0)

    async def run(self) -> None:
        """Works the partition until it is handed over or lost.

        Raises StateError if it cannot be read, and Stuck if work on it keeps failing. Either way the lease
        is given up, so that another worker can try.
        """
        partition, careful_until = self.partition, START
        while not self.leaving and await partition.acquire():
            if partition.writer.saw_loss:
                self._memory = self._memory or self.instruments
            partition.writer.start_afresh()
            self.instruments = Instruments(self._settings, partition.keys)
            self.instruments.careful_until = careful_until
            try:
                await self._hold_lease()
                await partition.release()
            except Fenced:
                self._store.counters.add("leases_lost")
                log.warning(
                    "The lease on partition %d was lost, with nothing more committed", partition.index
                )
            except StateError:
                await partition.release()
                raise
            except Exception as error:
                self._failures += 1
                if self._failures >= _MOST_FAILURES:
                    await partition.release()
                    raise Stuck(f"the worker failed {self._failures} times in a row: {error!r}") from error
                if self.activity not in self._store.health.faults:
                    log.exception("Partition %d failed, and will be reloaded", partition.index)
                await asyncio.sleep(_RELOAD_SECONDS if careful_until >= self.instruments.offset else 0)
                careful_until = self.instruments.offset

    async def _hold_lease(self) -> None:
        """Works and renews the lease, until asked to leave. Raises Fenced if the lease is lost."""
        try:
            await first_of(self.partition.keep(), self._work())
        finally:
            writing, self._writing, self._clock_from = self._writing, None, None
            await cancel([writing] if writing else [])

    async def _work(self) -> None:
        """Recovers the partition, follows its log until asked to leave, and then saves every instrument."""
        instruments = self.instruments
        unsettled = await recover(self.partition, instruments, self._compiler)
        instruments.members.load(*await self.partition.members())
        if instruments.members.symbols:
            await in_background(partial(portfolio.warm_up, only_sampler=True))
        self._renumbered = {symbol for symbol, renumber in unsettled.items() if renumber}
        await self._in_commits(unsettled, lambda name: instruments.settle(name, renumber=unsettled[name]))
        if self._memory:
            lost = [name for name in self._memory.engine.symbols if name not in instruments.records]
            self._renumbered.update(lost)
            await self._in_commits(lost, partial(rescue, memory=self._memory, instruments=instruments))
        await self._commit()
        self._memory = None
        log.debug(
            "Working on partition %d, with %d instruments", self.partition.index, len(instruments.records)
        )
        self._clock_from = time.monotonic() + _NEW_LEASE_SECONDS * bool(instruments.records)
        self._backlog.clear()
        await first_of(
            self._backlog.fill(self.partition, instruments.offset, self._wake.set), self._consume()
        )
        instruments.activity.write_whole(instruments.commit)
        await self._commit()
        await self._in_commits(instruments.unsaved.first(len(instruments.unsaved)), instruments.save)
        await self._in_commits(list(instruments.reports.symbols), instruments.report)

    async def _consume(self) -> None:
        """Processes entries as they come, until asked to leave.

        Messages are committed at once. Counts, snapshots and reports wait a moment, so as not to delay them.
        """
        commands = Commands(self.instruments, self._compiler, self._wake.set)
        trim_at = upkeep_at = time.monotonic() + _TRIM_SECONDS
        while not self.leaving:
            if compiled := commands.compiled:
                await self._commit()
                commands.apply_compiled(compiled[0])
                await self._commit()
            elif self._backlog.entries and not self._backlog.entries[0].ticks:
                await self._apply(self._backlog.take_command(), commands)
            elif self._backlog.entries:
                did_upkeep = await self._process()
                soon = time.monotonic() + _UPKEEP_SECONDS
                upkeep_at = soon if did_upkeep else min(upkeep_at, soon)
            elif (idle := upkeep_at - time.monotonic()) > 0:
                timer = asyncio.get_running_loop().call_later(idle + 0.001, self._wake.set)
                self._wake.clear()
                await self._wake.wait()
                timer.cancel()
                continue
            if (now := time.monotonic()) >= upkeep_at or now >= trim_at:
                if now >= trim_at and self.history_length:
                    self.instruments.activity.trim_histories(self.instruments.commit, self.history_length)
                if now >= trim_at and not self._backlog.entries:
                    self.instruments.end_quiet_minutes(time.time() + self.partition.writer.clock_offset)
                trim_at = now + _TRIM_SECONDS if now >= trim_at else trim_at
                await self._commit()
                upkeep_at = now + _TRIM_SECONDS
                self._note_progress()

    def _note_progress(self) -> None:
        """Clears the partition's fault, once work has been committed or there is none to do."""
        self._failures = 0
        self._store.health.recover(self.activity)

    async def _process(self) -> bool:
        """Runs the next entries of ticks through the engine. Returns whether it saw to the upkeep too."""
        instruments, (entries, batch) = self.instruments, self._backlog.take_ticks()
        large = len(batch) > _SMALL_BATCH

        def work() -> tuple[int, Commit | None]:
            count = instruments.process(entries, batch)
            return count, instruments.take_commit(
                upkeep=large
            ) if large or count or instruments.unregistered else None

        messages, commit = await self._off_the_loop(work) if instruments.engine.may_be_slow(batch) else work()
        self._backlog.resize(len(instruments.records), len(batch), messages)
        stored_at = (entries[0].at[0] + 0.5) / 1000 if messages else None
        if commit is not None:
            await self._finish_writing()
            if large:  # Under load, the store writes this commit while the next batch is being worked on.
                self._writing = asyncio.create_task(self._write(commit, stored_at))
                for _ in range(2):  # One turn starts the task, and the next sends its request.
                    await asyncio.sleep(0)
            else:
                await self._write(commit, stored_at)
        return large

    async def _off_the_loop(self, work: Callable[[], _T]) -> _T:
        """Runs slow work in a thread, so that the event loop can serve its sockets."""
        self._in_thread = True
        try:
            return await to_completion(work)
        finally:
            self._in_thread = False

    async def _apply(self, entry: Entry, commands: Commands) -> None:
        """Applies one command, in commits of its own.

        These save what it changes, so a replay can pass over it.
        """
        command = entry.content
        await self._commit()
        if isinstance(command, Command):
            if command.action == "renumber":
                await self._renumber()
                self.instruments.members.report_loss(self.instruments.commit)
            elif command.action == "follow":
                await in_background(partial(portfolio.warm_up, only_sampler=True))
                self.instruments.members.follow(self.instruments.commit, command.symbol, command.changes)
            elif command.action == "forget":
                commands.forget(command)
            else:
                await commands.configure(command)
        self.instruments.advance(entry)
        await self._commit()

    async def _renumber(self) -> None:
        """Gives the partition's instruments new epochs, after a loss of data."""
        instruments = self.instruments
        # Those renumbered on loading, for this same loss, need not be again unless they have gone on since.
        fresh, self._renumbered = self._renumbered, set()
        symbols = [
            name
            for name in instruments.records
            if name not in instruments.faults
            and (name not in fresh or instruments.activity.row(name)["seq"] > 1)
        ]
        if symbols:
            log.warning(
                "Data was lost: %d instruments in partition %d get new epochs",
                len(symbols),
                self.partition.index,
            )
        await self._in_commits(symbols, partial(instruments.settle, renumber=True))

    async def _in_commits(self, symbols: Iterable[str], change: Callable[[str], None]) -> None:
        """Makes a change to each instrument, a few to a commit. One that raises is marked as failed."""
        remaining = iter(symbols)
        while some := list(islice(remaining, _SAVES_A_COMMIT)):
            for symbol in some:
                try:
                    if symbol not in self.instruments.faults:
                        change(symbol)
                except Exception as error:
                    self.instruments.fail(symbol, error)
            await self._commit()

    async def _commit(self, *, upkeep: bool = True, stored_at: float | None = None) -> None:
        """Commits all that has been done so far, after any commit that is in flight."""
        await self._finish_writing()
        if commit := self.instruments.take_commit(upkeep=upkeep):
            await self._write(commit, stored_at)

    async def _write(self, commit: Commit, stored_at: float | None) -> None:
        await self.partition.commit(commit)
        if stored_at:
            now = time.time() + self.partition.writer.clock_offset
            self._store.counters.observe("process_seconds", now - stored_at)

    async def _finish_writing(self) -> None:
        if self._writing:
            await self._writing
            self._writing = None
