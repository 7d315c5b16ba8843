"""One round: a deployment under a seed's load and faults, and then the check."""

import contextlib
import itertools
import pickle
import random
import shutil
import tempfile
import time
import traceback
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from tests.support.service import wait_until
from tests.system.faults import books, load, oracle
from tests.system.faults.checks import Exposure, Mismatch, check_stream
from tests.system.faults.clients import Producer, Subscriber
from tests.system.faults.sites import SITES, Cluster

_RECOVERED_SHARE = 0.6  # Of faults. The rest strike while the service is recovering from the last.
_QUIET_SECONDS = 20  # A difference is final once nothing has changed for this long: four leases.
_SETTLE_SECONDS = 180


@dataclass
class Tally:
    faults: Counter = field(default_factory=Counter)
    load: Counter = field(default_factory=Counter)


def run(folder, deployment, faults, seed, *, binary=None, only=None, light=False):
    """Returns a `Tally`, or raises AssertionError. `faults.log` in the folder says what struck when.

    `only` names the faults to choose from, and `light` keeps frames small and compiles few filters.
    """
    folder, chance = Path(folder), random.Random(f"faults {seed}")
    streams = load.streams(seed, ["garch"] if light else oracle.optional_filters(), light=light)
    streams.append(book := books.BookStream(seed))
    with contextlib.ExitStack() as stack:
        site = SITES[deployment](stack, folder, chance, load.config(streams) + book.config(), binary)
        subscriber = stack.enter_context(Subscriber(site.gates[::-1]))
        producers = [stack.enter_context(Producer(site.gates, stream, seed)) for stream in streams]
        log = stack.enter_context((folder / "faults.log").open("w", buffering=1))
        this = _Round(site, producers, subscriber, chance, log)
        # Each of a cluster's last faults may lose data, on a shard of its own. The third shard is spared.
        lossy = min(2, faults // 3) if isinstance(site, Cluster) else 0
        this.strike(faults - lossy, only)
        exposed = this.strike_lossy(lossy) if lossy else {}
        return this.check(exposed)


def attempt(deployment, faults, seed, binary):
    """Runs a round in a folder of its own. Returns its tally, or None if it failed, and a report."""
    folder, began = tempfile.mkdtemp(prefix=f"faults-{seed}-"), time.monotonic()
    name = f"--deployment {deployment} --seed {seed} --faults {faults}"
    try:
        tally = run(folder, deployment, faults, seed, binary=binary)
    except Exception:
        return None, f"FAILED {name}; its logs and data are in {folder}\n{traceback.format_exc()}"
    shutil.rmtree(folder, ignore_errors=True)
    load = ", ".join(f"{tally.load[key]:,} {key}" for key in ("instruments", "ticks", "messages"))
    return tally, f"passed {name}: {load}, {time.monotonic() - began:.0f} s"


class _Round:
    def __init__(self, site, producers, subscriber, chance, log):
        self._site, self._producers, self._subscriber = site, producers, subscriber
        self._chance, self._log, self._tally = chance, log, Tally()

    def strike(self, count, only):
        faults = self._site.faults(self._producers[0].command_now)
        if only:
            deck = [fault for fault in faults if fault.name in only]
        else:
            deck = [fault for fault in faults for _ in range(fault.weight)]
        self._wait_for_progress()
        for fault in itertools.chain.from_iterable(
            self._chance.sample(deck, len(deck)) for _ in range(10 * count)
        ):
            time.sleep(self._chance.uniform(0, 0.2))
            self._check_alive()
            self._note(fault.name)
            self._tally.faults[fault.name] += fault.strike() is not False
            if self._tally.faults.total() == count:
                return
            if self._chance.random() < _RECOVERED_SHARE:
                self._wait_for_progress()
        raise AssertionError("the faults found nothing to strike")

    def strike_lossy(self, count):
        """Returns, by shard and then by producer, the steps that may have been lost."""
        site, exposed = self._site, {}
        for producer in self._producers:
            producer.end_commands()
        self._wait_for_workers()
        lagging, *others = site.LOSSY_FAULTS
        names = [lagging, self._chance.choice(others)]
        for name, shard in zip(names, self._chance.sample(range(3), count), strict=False):
            self._note(f"{name}, on shard {shard}")
            firsts = [producer.confirmed for producer in self._producers]
            for producer in self._producers:
                producer.may_lose = True
            site.strike_lossy(name, shard, lambda: self._wait_for_progress(steps=15))
            exposed[shard] = {
                producer: range(first, len(producer.steps))
                for producer, first in zip(self._producers, firsts, strict=True)
            }
            self._tally.faults[name] += 1
            self._wait_for_progress(steps=15)
            self._wait_for_workers()
        return exposed

    def check(self, exposed):
        self._note("the check")
        for producer in self._producers:
            producer.finish()
        expected = {each: oracle.undisturbed(each.stream.tables, each.steps) for each in self._producers}
        book = self._producers[-1]
        safe = min((each[book].start for each in exposed.values()), default=None)
        risks = books.undisturbed(book.stream, book.steps[:safe])
        seen, changed_at = None, time.monotonic()
        while True:
            self._check_alive()
            if (now := (self._subscriber.count, self._counts())) != seen:
                seen, changed_at = now, time.monotonic()
                try:
                    losses = [self._compare(each, expected[each], seen[1], exposed) for each in expected]
                    self._tally.load["risk messages"] = books.check(
                        risks, self._subscriber.risks, lossy=bool(exposed)
                    )
                    break
                except Mismatch as error:
                    mismatch = error
            if time.monotonic() > changed_at + _QUIET_SECONDS:
                Path(self._log.name).with_name("check_stream.pickle").write_bytes(
                    pickle.dumps(self._evidence)
                )
                raise mismatch
            time.sleep(0.5)
        for service in self._site.apis + self._site.workers:
            wait_until(service.ready)
        self._check_alive()
        self._count_load(sum(losses, Counter()))
        return self._tally

    def _compare(self, producer, expected, counts, exposed):
        def own(by_symbol):
            prefix = f"{producer.stream.name}."
            return {
                symbol: each.copy() for symbol, each in list(by_symbol.items()) if symbol.startswith(prefix)
            }

        by_slot = defaultdict(set)
        for symbol, slot in oracle.slots(expected.counts, self._site.partitions).items():
            by_slot[slot].add(symbol)
        exposures = [
            Exposure(symbols, exposed[shard][producer])
            for slot, symbols in by_slot.items()
            if (shard := Cluster.shard_of(slot)) in exposed
        ]
        received = own(self._subscriber.received)
        self._evidence = (producer.stream.tables, producer.steps, expected, received, own(counts), exposures)
        return check_stream(*self._evidence)

    def _counts(self):
        reply = wait_until(lambda: (got := self._site.apis[0].http.get("/v1/instruments")).is_success and got)
        rows = reply.json()["instruments"]
        return {row["symbol"]: {name: row[name] for name in oracle.COUNTS} for row in rows}

    def _count_load(self, losses):
        tally = self._tally.load
        for producer in self._producers:
            for step in producer.steps:
                if isinstance(step, load.Frame):
                    tally["ticks"] += len(step.records)
                    tally[f"{'binary' if step.binary else 'JSON'} {'POSTs' if step.post else 'frames'}"] += 1
                    tally["frames at the limit"] += len(step.records) == load.MAX_FRAME_TICKS
                else:
                    tally[f"{type(step).__name__.upper()}s"] += 1
            tally["commands repeated after an unknown outcome"] += producer.doubted
        counts = self._counts()
        tally.update(instruments=len(counts), messages=self._subscriber.count)
        tally.update(
            {name: sum(row[name] for row in counts.values()) for name in ("late", "duplicates", "outliers")}
        )
        tally.update(losses)

    def _check_alive(self):
        self._site.check_alive()
        for peer in (*self._producers, self._subscriber):
            if peer.failure:
                raise peer.failure

    def _wait_for_progress(self, steps=1):
        """Until so many more steps have been confirmed, and a message has come."""

        def confirmed():
            return sum(producer.confirmed for producer in self._producers)

        def progressed():
            self._check_alive()
            return confirmed() >= target and self._subscriber.count > messages

        target, messages = confirmed() + steps, self._subscriber.count
        wait_until(progressed, _SETTLE_SECONDS)

    def _wait_for_workers(self):
        """Until every partition has a worker that is up to date, so that no earlier fault is still felt."""

        def current():
            self._check_alive()
            reply = self._site.apis[0].http.get("/readyz")
            return reply.is_success and (lag := reply.json()["lag_seconds"]) is not None and lag < 0.5

        time.sleep(1)  # The lag is measured twice a second.
        wait_until(current, _SETTLE_SECONDS)

    def _note(self, text):
        print(time.strftime("%H:%M:%S"), text, file=self._log)
