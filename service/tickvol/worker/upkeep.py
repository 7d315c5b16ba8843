"""What is too costly to write with every commit: snapshots, and reports."""

import time
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from tickvol.store.formats import Position

# Work is counted in ticks: about what it would cost to replay.
ENTRY_WORK, MESSAGE_WORK = 20, 10  # Chosen.
# Chosen: the work after which a snapshot is due. The first is for all partitions together.
_LEAST_WORK, _WORK_AN_INSTRUMENT = 1_600_000, 800
_LEAST_SECONDS, _SECONDS_AN_INSTRUMENT = 20.0, 0.03  # Chosen: the same, in time.
_REPORTS_A_SECOND, _MOST_REPORTS = 100, 16  # Chosen: in all partitions, and in one commit.


class _Since(NamedTuple):
    """When an instrument first changed after its snapshot: in the log, in work done, and by the clock."""

    at: Position
    work: int
    seconds: float


class Unsaved:
    """The instruments that have changed since their snapshots, longest first. They hold the log back."""

    def __init__(self, partitions: int) -> None:
        self._least_work = _LEAST_WORK // partitions
        self._since: dict[str, _Since] = {}
        self._work = self._paid_work = 0

    def __len__(self) -> int:
        return len(self._since)

    def __contains__(self, symbol: str) -> bool:
        return symbol in self._since

    def add(self, symbols: Iterable[str], since: Position, work: int = 0) -> None:
        if new := [symbol for symbol in symbols if symbol not in self._since]:
            self._since.update(dict.fromkeys(new, _Since(since, self._work, time.monotonic())))
        self._work += work

    def discard(self, symbol: str) -> None:
        self._since.pop(symbol, None)

    def oldest(self) -> Position | None:
        return next(iter(self._since.values())).at if self._since else None

    def first(self, count: int) -> list[str]:
        return list(islice(self._since, count))

    def due(self, instruments: int) -> list[str]:
        """Returns a few symbols to save, in step with the work done, so that no commit waits long."""
        most, self._paid_work = 4 + 2 * (self._work - self._paid_work) // _WORK_AN_INSTRUMENT, self._work
        work = self._work - max(self._least_work, _WORK_AN_INSTRUMENT * instruments)
        moment = time.monotonic() - max(_LEAST_SECONDS, _SECONDS_AN_INSTRUMENT * instruments)
        symbols = []
        for symbol, (_, at_work, at_time) in islice(self._since.items(), most):
            if at_work > work and at_time > moment:
                break
            symbols.append(symbol)
        return symbols


class StaleReports:
    """With few instruments, reports keep up with the commits. With many, they take turns."""

    def __init__(self, partitions: int) -> None:
        self._rate = max(_REPORTS_A_SECOND / partitions, _MOST_REPORTS)
        self.symbols: dict[str, None] = {}
        self._allowance, self._allowed_at = float(_MOST_REPORTS), time.monotonic()

    def due(self) -> list[str]:
        now = time.monotonic()
        self._allowance = min(_MOST_REPORTS, self._allowance + (now - self._allowed_at) * self._rate)
        symbols = list(islice(self.symbols, int(self._allowance)))
        self._allowance, self._allowed_at = self._allowance - len(symbols), now
        return symbols
