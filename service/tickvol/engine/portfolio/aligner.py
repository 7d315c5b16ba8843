"""Holds members' samples until their rows are closed, and says which rows can be."""

import numpy as np

from tickvol.engine.portfolio.book import Book
from tickvol.engine.portfolio.samples import Samples
from tickvol.engine.state import Array
from tickvol_kernels.live.portfolio.samples import LATENESS, find_superseded

_REFUTED_LEAP = 60  # Chosen, in minutes: once every member is this far behind the last row, time goes back.
_NEVER = np.iinfo(np.int64).max


class Aligner:
    """Takes each member's samples in their own order. The members may be interleaved in any way."""

    def __init__(self, book: Book) -> None:
        self.symbols = book.symbols
        self.closed = book.row
        """The last row that was closed."""
        self.passed: Array = book.members["passed"].copy()
        """For each member, the last row to which it will add nothing."""
        self.late = 0
        """Samples that came after their row was closed, and were moved to the next."""
        self._waiting = Samples.blank(self.symbols)
        self._has_closed = bool(book.members["samples"].any())

    def __len__(self) -> int:
        return len(self._waiting)

    @property
    def complete(self) -> int:
        """The last row that every member has passed."""
        return int(self.passed.min())

    @property
    def reached(self) -> int:
        """The last row that any member has passed."""
        return int(self.passed.max())

    @property
    def first_waiting(self) -> int:
        """The earliest row that has a sample and is not closed, or the largest integer."""
        return int(self._waiting.records["row"].min(initial=_NEVER))

    @property
    def origins(self) -> set[int]:
        """Those of the samples that are waiting."""
        return set(np.unique(self._waiting.records["origin"]).tolist())

    @staticmethod
    def settled_by(minute: int) -> int:
        """The last row that is complete once all ticks stamped before this minute have been sampled."""
        return minute - LATENESS - 1

    def add(self, *parts: Samples) -> None:
        new = Samples.join(self.symbols, parts)
        self.passed[new.records["member"]] = new.records["passed"]  # Of a member's values, the last stays.
        if len(new) and self.reached < self.closed - _REFUTED_LEAP:
            self.closed = self.reached - 1
        rows = new.records["row"]
        self.late += int(np.count_nonzero(rows <= self.closed))
        np.maximum(rows, self.closed + 1, out=rows)
        self._hold(new)

    def resume(self, *parts: Samples) -> None:
        """Takes again the samples that an earlier aligner had. Those of closed rows have been used."""
        old = Samples.join(self.symbols, parts)
        np.maximum.at(self.passed, old.records["member"], old.records["passed"])
        self._hold(old)

    def join(self, *parts: Samples) -> Samples:
        """Gives the samples from `Sampler.current` a closed row, so that they can be applied at once."""
        first = Samples.join(self.symbols, parts)
        first = first[self.passed[first.records["member"]] == 0]
        if len(first):
            self.passed[first.records["member"]] = first.records["passed"]
            if not self._has_closed:
                self.closed = max(self.closed, min(int(first.records["row"].max()), self.first_waiting - 1))
            first.records["row"] = self.closed
        return first

    def close(self, through: int) -> Samples:
        """Gives up the samples of the rows up to this one, in order of row and member."""
        records = self._waiting.records
        due = np.flatnonzero(records["row"] <= through)
        closing = self._waiting[due[np.lexsort((records["member"][due], records["row"][due]))]]
        if len(closing):
            self.closed, self._has_closed = int(closing.records["row"][-1]), True
            self._waiting = self._waiting[records["row"] > through]
        return closing

    def _hold(self, new: Samples) -> None:
        waiting = Samples.join(self.symbols, [self._waiting, new])
        superseded = np.empty(len(waiting), np.bool_)
        find_superseded(waiting.records, np.full(len(self.symbols), _NEVER), superseded)
        self._waiting = waiting[~superseded & (waiting.records["row"] > self.closed)]
