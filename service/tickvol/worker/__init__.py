"""Runs the engine over the tick log. Workers share the partitions by lease, in equal numbers."""

import asyncio
import logging
import random
import time
from contextlib import suppress

import numpy as np

from tickvol.core.batch import TickBatch
from tickvol.core.threads import in_background
from tickvol.engine import portfolio
from tickvol.errors import StateError
from tickvol.settings import Settings
from tickvol.store import Store, StoreError
from tickvol.store.connections.client import cancel, retry
from tickvol.worker.activity import fair_length
from tickvol.worker.compiler import Compiler
from tickvol.worker.portfolios.keeper import Keeper, Tables
from tickvol.worker.runner import Runner, Stuck

__all__ = ["Worker"]

log = logging.getLogger("tickvol.worker")

_BALANCE_SECONDS = 0.25  # Chosen: how often the partitions are shared out again.
_CLOCK_SECONDS = 0.05  # Chosen: how often bars are checked against the wall clock.
_SAVE_SECONDS = 2.0  # Chosen: the time for saving on the way out.
_STATUS_SECONDS = 2.0  # Chosen: the wait for the partitions' owners to be read.
_UNREADABLE_SECONDS, _STUCK_SECONDS = 30.0, 5.0  # Chosen: how long a partition is left to other workers.


class Worker:
    """Holds a fair share of the partitions, with a Runner for each."""

    def __init__(self, store: Store, settings: Settings) -> None:
        self._store = store
        self._settings = settings
        self._partitions = store.partitions_to_work()
        self._compiler = Compiler()
        self._runners: dict[Runner, asyncio.Task[None]] = {}
        self._given_up_until: dict[int, float] = {}

    async def compile(self) -> None:
        for glob in ("", *self._settings.instruments):
            await self._compiler.prepare(self._settings.instrument_table(glob))
        if self._settings.portfolios:
            await in_background(portfolio.warm_up)

    async def run(self, stop: asyncio.Event) -> None:
        """Works until `stop`, then saves what it can within two seconds. The log holds the rest."""
        self._store.membership.own.working = True
        keeper = Keeper(self._store, self._settings, self._portfolio_tables)
        jobs = (stop.wait(), self._balance(), self._close_bars(), keeper.run())
        tasks = [asyncio.create_task(job) for job in jobs]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            await cancel(tasks)
            self._store.membership.own.working = False
            for runner in self._runners:
                runner.leave()
            if self._runners:
                await asyncio.wait(self._runners.values(), timeout=_SAVE_SECONDS)
            for task in done:
                task.result()
        finally:
            await cancel([*tasks, *self._runners.values()])
            await self._compiler.close()

    async def _balance(self) -> None:
        """Takes or gives up partitions to match this worker's share, until it is cancelled."""
        membership = self._store.membership
        await retry(membership.announce, faults=StoreError)
        held = 0
        while True:
            self._clear_ended()
            staying = [runner for runner in self._runners if not runner.leaving]
            for runner in staying[(share := self._share()) :]:
                runner.leave()
            if len(staying) < share and membership.steady:
                await self._take(share - len(staying))
            await self._forget_faults_of_others()
            self._share_history()
            if held != (held := len(self._runners)) and not membership.alone:
                log.info("Working on %d of %d partitions", held, len(self._partitions))
            await asyncio.sleep(_BALANCE_SECONDS)

    def _portfolio_tables(self) -> Tables:
        working = [runner for runner in self._runners if runner.is_working and not runner.leaving]
        return {runner.partition.index: runner.instruments.members.following for runner in working}

    def _share(self) -> int:
        membership = self._store.membership
        workers = sorted({name for name, each in membership.live.items() if each.working} | {membership.name})
        share, spare = divmod(len(self._partitions), len(workers))
        return share + (workers.index(membership.name) < spare)

    async def _take(self, count: int) -> None:
        """Starts runners on up to `count` free partitions."""
        free = []

        async def look_at(index: int) -> None:
            with suppress(StoreError):
                owner = (await self._store.partition_status(index)).owner
                if self._store.membership.alone or owner in (None, self._store.membership.name):
                    free.append(self._partitions[index])

        now = time.monotonic()
        unwanted = {runner.partition.index for runner in self._runners}
        unwanted |= {index for index, until in self._given_up_until.items() if until > now}
        with suppress(TimeoutError):
            async with asyncio.timeout(_STATUS_SECONDS):  # One shard may be down.
                await asyncio.gather(*map(look_at, set(range(len(self._partitions))) - unwanted))
        for partition in random.sample(free, min(count, len(free))):
            runner = Runner(self._store, partition, self._settings, self._compiler)
            self._runners[runner] = asyncio.create_task(runner.run())

    def _clear_ended(self) -> None:
        for runner in [runner for runner, task in self._runners.items() if task.done()]:
            try:
                self._runners.pop(runner).result()
            except (StateError, Stuck) as error:
                if isinstance(error, StateError) and len(self._partitions) == 1:
                    raise
                self._store.health.fail(runner.activity, str(error))
                pause = _UNREADABLE_SECONDS if isinstance(error, StateError) else _STUCK_SECONDS
                self._given_up_until[runner.partition.index] = time.monotonic() + pause

    async def _forget_faults_of_others(self) -> None:
        """Clears this worker's fault on a partition that another has taken and brought up to date."""
        held = {runner.partition.index for runner in self._runners}
        for index in self._given_up_until.keys() - held:
            if (activity := f"Partition {index}") in self._store.health.faults:
                with suppress(StoreError, TimeoutError):
                    status = await asyncio.wait_for(self._store.partition_status(index), _BALANCE_SECONDS)
                    if status.owner not in (None, self._store.membership.name) and status.lag_seconds < 1:
                        self._store.health.recover(activity)

    def _share_history(self) -> None:
        """Divides the budget for history among this worker's instruments."""
        if runners := self._runners:
            lengths = np.concatenate([runner.instruments.activity.history_lengths() for runner in runners])
            budget = self._settings.max_history * len(runners) // len(self._partitions)
            length = fair_length(lengths, budget, self._settings.history)
            for runner in runners:
                runner.history_length = length

    async def _close_bars(self) -> None:
        """Closes bars by the wall clock. That changes results, so it goes through the log, like a tick."""
        storing: set[asyncio.Task[None]] = set()

        async def store(batch: TickBatch, runner: Runner) -> None:
            try:
                await (await (await self._store.producer(None)).submit(batch))
            except StoreError:
                runner.instruments.activity.ask_again()

        try:
            while True:
                await asyncio.sleep(_CLOCK_SECONDS)
                for runner in self._runners:
                    if batch := runner.clock_records():
                        storing.add(task := asyncio.create_task(store(batch, runner)))
                        task.add_done_callback(storing.discard)
        finally:
            await cancel(list(storing))
