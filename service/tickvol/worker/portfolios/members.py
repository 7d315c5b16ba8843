"""Samples portfolios' members in one partition, in the commits of their estimates. Nothing here waits."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from tickvol.core.batch import TickBatch
from tickvol.engine import Engine, Output
from tickvol.engine.portfolio import Sampler, Samples
from tickvol.errors import StateError
from tickvol.store.formats import LARGEST_ENTRY_BYTES
from tickvol.store.keys import PartitionKeys, PortfolioKeys, partition_of
from tickvol.store.portfolios.formats import CLOCK, FOLLOWING, SAMPLES, Following, SampleEntry
from tickvol.store.state.commit import Commit
from tickvol.worker.activity import ActivityTable

_SAMPLES_AN_ENTRY = 256  # Chosen: they usually fit, and an entry that does not is halved.
_MOST_ENTRIES = 50_000  # Chosen, to bound what is kept for a portfolio that nobody is running.


def encode_entries(samples: Samples, like: SampleEntry, most: int = _SAMPLES_AN_ENTRY) -> Iterator[bytes]:
    """Encodes samples as entries that are each small enough for a stream."""
    for start in range(0, len(samples), most):
        some = samples[start : start + most]
        encoded = SAMPLES.encode(replace(like, samples=some.encode()))
        if len(encoded) > LARGEST_ENTRY_BYTES and len(some) > 1:
            yield from encode_entries(some, like, -(-len(some) // 2))
        else:
            yield encoded


class Members:
    """Knows each portfolio's members in this partition, and writes their samples to a stream for each."""

    def __init__(self, engine: Engine, keys: PartitionKeys) -> None:
        self.following: dict[str, Following] = {}
        """By portfolio. Every partition has every one, if only with no symbols."""
        self.symbols: dict[str, None] = {}
        """The members of any of them."""
        self._keys = keys
        self._sampler = Sampler(engine)
        self._taken: list[Samples] = []

    def load(self, following: Mapping[str, bytes], clocks: Mapping[str, bytes]) -> None:
        """Takes what was committed. A damaged list of members is left out, and so is soon told again."""
        known = {}
        for name, data in following.items():
            with suppress(StateError):
                self.following[name] = FOLLOWING.decode(data, name)
        for symbol, data in clocks.items():
            with suppress(StateError):
                known[symbol] = CLOCK.decode(data, symbol)
        self._sampler.follow(self._list_symbols(), known)

    def process(self, batch: TickBatch, keep: Callable[[Output], None]) -> int:
        """Does what `Instruments.run` does, and keeps the samples for the next commit."""
        outputs: list[Output] = []
        if samples := self._sampler.process(batch, outputs.append):
            self._taken.append(samples)
        for output in outputs:
            if len(output) or output.failures:
                keep(output)
        return sum(map(len, outputs))

    def write(self, commit: Commit, activity: ActivityTable) -> None:
        for symbol, clock in self._sampler.changed_clocks().items():
            commit.field(self._keys.sampling_clocks, symbol, CLOCK.encode(clock))
        if not (taken := self._taken):
            return
        self._taken = []
        for name, following in self.following.items():
            if len(samples := Samples.join(following.symbols, taken)):
                slots = activity.find([following.symbols[i] for i in np.unique(samples.records["member"])])
                delays = activity.rows["delay_seconds"][slots[slots >= 0]].tolist()
                delay = max(filter(math.isfinite, delays), default=None)
                self._append(commit, name, encode_entries(samples, self._entry(name, "minute", delay)))

    def follow(self, commit: Commit, name: str, encoded: bytes) -> None:
        """Applies a `follow` command, which is empty if the portfolio is gone. Call `write` first."""
        old, new = self.following.pop(name, None), FOLLOWING.decode(encoded, name) if encoded else None
        commit.field(self._keys.following, name, encoded or None)
        if old and not (new and new.version.born == old.version.born):
            self._drop(commit, name, old)
            old = None
        if new:
            self.following[name] = new
        before = self.symbols
        self._sampler.follow(self._list_symbols())
        for symbol in before.keys() - self.symbols.keys():
            commit.field(self._keys.sampling_clocks, symbol, None)
        if new and (joined := sorted(set(new.symbols) - set(old.symbols if old else ()))):
            self._append(
                commit, name, encode_entries(self._sampler.current(joined), self._entry(name, "first"))
            )

    def report_loss(self, commit: Commit) -> None:
        """Tells the portfolios that have members or their own keys here that data was lost."""
        for name, following in self.following.items():
            if following.symbols or self._is_home(name):
                self._append(commit, name, iter([SAMPLES.encode(self._entry(name, "loss"))]))

    def _list_symbols(self) -> list[str]:
        self.symbols = dict.fromkeys(symbol for each in self.following.values() for symbol in each.symbols)
        return list(self.symbols)

    def _is_home(self, name: str) -> bool:
        return partition_of(name, self._keys.partitions) == self._keys.index

    def _entry(self, name: str, kind: str, delay_seconds: float | None = None) -> SampleEntry:
        return SampleEntry(b"", self.following[name].version.changed, kind, delay_seconds)

    def _append(self, commit: Commit, name: str, entries: Iterator[bytes]) -> None:
        stream = self._keys.samples(name, self.following[name].version.born)
        for entry in entries:
            commit.command("XADD", stream, "MAXLEN", "~", _MOST_ENTRIES, "*", "", entry)

    def _drop(self, commit: Commit, name: str, following: Following) -> None:
        """Deletes a portfolio's keys in this partition. With its lease gone, its owner can commit no more."""
        commit.command("UNLINK", self._keys.samples(name, following.version.born))
        if self._is_home(name):
            for key in PortfolioKeys(name, following.version.born, self._keys.partitions).everything:
                commit.command("UNLINK", key)
