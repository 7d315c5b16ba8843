"""Works one portfolio for as long as it holds the lease: read samples, close rows, commit."""

import asyncio
import logging
import time
from contextlib import suppress
from functools import partial

from tickvol.core.threads import in_background, to_completion
from tickvol.engine.portfolio import Samples, warm_up
from tickvol.errors import StateError
from tickvol.settings import Settings
from tickvol.store import Store, StoreError
from tickvol.store.connections.client import first_of, retry
from tickvol.store.portfolios.formats import Definition, Version
from tickvol.store.state.commit import Commit
from tickvol.store.state.partition import Fenced
from tickvol.worker.portfolios.intake import Intake, Redefined
from tickvol.worker.portfolios.ledger import Ledger
from tickvol.worker.portfolios.pasts import read_pasts

log = logging.getLogger("tickvol.worker")

# All chosen.
_BUSY_SECONDS, _IDLE_SECONDS = 0.05, 0.5  # The least and the most time between reads of samples.
_LEASE_SECONDS, _FAULT_SECONDS = 0.25, 5.0  # The waits before asking again for the lease, and after a fault.
_ROWS_A_COMMIT, _SAMPLES_A_COMMIT = 500, 10_000


class PortfolioRunner:
    """Call `run` once, and cancel it to stop. All that was published is in the store at every moment."""

    def __init__(self, store: Store, settings: Settings, name: str, version: Version) -> None:
        self.version = version
        self.activity = f"The portfolio {name}"
        self._store, self._settings = store, settings
        self._keys = store.portfolios.keys(name, version)
        self._lease = store.portfolios.lease(self._keys)
        self._told = asyncio.Event()
        self._changed = 0  # The version of the definition for which samples are accepted.

    def tell(self, version: Version) -> None:
        """Takes note that the definition may have changed."""
        if version != self.version:
            self.version = version
            self._told.set()

    async def run(self) -> None:
        """A fault fails readiness, and the portfolio is loaded again until it clears or is deleted."""
        await in_background(warm_up)
        while True:
            pause = _LEASE_SECONDS
            try:
                if await self._definition() and await self._lease.acquire():
                    self._lease.writer.start_afresh()
                    await first_of(self._lease.keep(), self._work())
            except Fenced:
                log.info(
                    "The lease on the portfolio %s was lost, with nothing more committed", self._keys.name
                )
            except Exception as error:
                if not isinstance(error, StateError) and self.activity not in self._store.health.faults:
                    log.exception("%s failed, and will be reloaded", self.activity)
                self._store.health.fail(
                    self.activity, str(error) if isinstance(error, StateError) else repr(error)
                )
                pause = _FAULT_SECONDS
            await asyncio.sleep(pause)

    async def release(self) -> None:
        """Gives up the lease, after `run` has been cancelled."""
        self._store.health.recover(self.activity)
        await self._lease.release()

    async def _definition(self) -> tuple[Version, Definition] | None:
        found = await retry(partial(self._store.portfolios.definition, self._keys.name), faults=StoreError)
        return found if found and found[0].born == self._keys.born else None

    async def _work(self) -> None:
        """Recovers the portfolio, and follows its members under each definition in turn."""
        source, ledger = self._store.portfolios.source, None
        while True:
            self._told.clear()
            if (found := await self._definition()) is None:
                return
            version, settings = found[0], found[1].settings
            if ledger is None:
                saved = await source.saved(self._keys)
                ledger = await to_completion(partial(Ledger, self._keys, self._settings, saved, settings))
            if version.changed != ledger.stamp.changed:
                await to_completion(partial(ledger.redefine, settings, version.changed))
            # If the store has lost a later definition, samples that were taken for it are accepted too.
            self._changed = version.changed if version.changed > self._changed else time.time_ns()
            intake = Intake(source, self._keys, ledger.book, ledger.progress, self._clock)
            with suppress(Redefined):
                await first_of(intake.settle(), self._follow(ledger, intake))

    def _clock(self) -> float:
        return time.time() + self._lease.writer.clock_offset

    async def _follow(self, ledger: Ledger, intake: Intake) -> None:
        """Closes rows as they become complete, until the definition changes."""
        aligner, pause = intake.aligner, _BUSY_SECONDS
        most_rows = min(_ROWS_A_COMMIT, _SAMPLES_A_COMMIT // len(aligner.symbols))
        while not self._told.is_set():
            has_news = await intake.poll(self._changed)
            joined, intake.joined = aligner.join(*intake.joined), []
            closed = aligner.close(min(intake.closable, aligner.first_waiting + most_rows))
            lost_data, intake.lost_data = intake.lost_data, False
            if len(joined) or len(closed) or lost_data or ledger.has_changed:
                await self._commit(ledger, intake, joined, closed, lost_data=lost_data)
            self._store.health.recover(self.activity)
            pause = _BUSY_SECONDS if has_news else min(2 * pause, _IDLE_SECONDS)
            if intake.closable < aligner.first_waiting:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._told.wait(), pause)

    async def _commit(
        self, ledger: Ledger, intake: Intake, joined: Samples, closed: Samples, *, lost_data: bool
    ) -> None:
        (floors, read), late, intake.aligner.late = intake.positions(), intake.aligner.late, 0
        pasts = (
            await read_pasts(self._store, joined.symbols, int(joined.records["row"][0]))
            if len(joined)
            else []
        )

        def work() -> Commit:
            if lost_data:
                log.warning("Data was lost: the portfolio %s gets a new epoch", self._keys.name)
                ledger.renumber()
            if len(joined):
                ledger.join(joined, pasts)
            ledger.apply(closed)
            return ledger.take_commit(floors, read, late)

        await self._lease.commit(await to_completion(work))
        await intake.trim(floors)
