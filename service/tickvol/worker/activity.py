"""A partition's instruments as rows of arrays, so that counting their ticks costs no Python for each."""

import time
from collections.abc import Sequence
from itertools import repeat
from typing import Any

import numpy as np
from msgspec.structs import astuple
from numpy.typing import NDArray

from tickvol.core.batch import RECORD, Kind, TickBatch
from tickvol.core.spans import SECOND
from tickvol.store import Activity
from tickvol.store.formats import ACTIVITY_ROW
from tickvol.store.state.commit import Commit
from tickvol.store.state.series import MINUTE_NS
from tickvol.worker import pace

GRACE_SECONDS = 0.25  # Chosen: how long a bar stays open past its feed's usual delay.

_FROM_ENGINE = ("seq", "ticks", "late", "duplicates", "outliers", "held", "usual_gap_seconds", "progress")
_COUNTED = {
    "ticks": "ticks_processed",
    "late": "ticks_late",
    "duplicates": "ticks_duplicate",
    "outliers": "ticks_set_aside",
}
# Not stored: when a CLOCK record is due, the time last asked for, and the oldest `seq` in history.
# Then the last minute for which its series was brought up to date by a trade, and by the wall clock.
_LOCAL = np.dtype([(name, "i8") for name in ("due_ns", "asked_ns", "first_kept", "minute", "quiet_minute")])
_NEW_ROW = np.zeros((), ACTIVITY_ROW)
_NEW_ROW["usual_gap_seconds"] = _NEW_ROW["delay_seconds"] = np.nan
_LEAST_PARTS = 128  # Chosen: a small table is written whole after about this many parts.
_HISTORY_SLACK = 8  # Chosen: a history is trimmed once it is too long by one part in this many.
_LEAST_HISTORY = 8  # Chosen: the messages that each instrument keeps, whatever the budget.
_PART_WEIGHT = 32  # Tuned: a reader spends about as long on one more part as on this many rows.
_QUIET_SECONDS = 2.0  # Chosen: how long a minute's row waits for a later trade, past its feed's usual delay.
_MOST_QUIET = 500  # Chosen: the most such rows in one commit.


class ActivityTable:
    """Each instrument's counts as they were committed, with its feed's delay and its next bar's end."""

    def __init__(self) -> None:
        self.symbols: list[str] = []
        self.slots: dict[str, int] = {}
        self.rows = np.zeros(16, ACTIVITY_ROW)
        self._local = np.zeros(16, _LOCAL)
        self._paces = np.zeros(16, pace.PACE)
        self._unobserved: list[tuple[NDArray[np.intp], NDArray[Any], NDArray[np.float64]]] = []
        self._changes = 0

    def row(self, symbol: str) -> Any:
        return self.rows[self.slots[symbol]]

    def add(self, symbol: str, activity: Activity | None = None) -> None:
        if (slot := len(self.symbols)) == len(self.rows):
            self.rows, self._local, self._paces = (np.resize(each, 2 * slot) for each in self._arrays)
        self.symbols.append(symbol)
        self.slots[symbol] = slot
        self.rows[slot] = astuple(activity) if activity else _NEW_ROW
        self._local[slot], self._paces[slot] = (0, 0, 1, 0, 0), 0

    def remove(self, symbol: str, commit: Commit) -> None:
        self._observe()
        slot, last = self.slots.pop(symbol), self.symbols.pop()
        if last != symbol:
            self.symbols[slot], self.slots[last] = last, slot
            for array in self._arrays:
                array[slot] = array[len(self.symbols)]
        self._write(commit, [], self.rows[:0], gone=[symbol])

    def find(self, symbols: Sequence[str]) -> NDArray[np.intp]:
        """Returns the symbols' slots, with -1 for those that have none."""
        return np.fromiter(map(self.slots.get, symbols, repeat(-1)), np.intp, len(symbols))

    def update(self, commit: Commit, symbols: list[str], slots: NDArray[np.intp], seen: NDArray[Any]) -> None:
        """Takes the engine's counts for some instruments, and adds them to the commit."""
        rows = self.rows.take(slots)
        rows["processed_at"][_used(seen) != _used(rows)] = time.time()
        for field, counter in _COUNTED.items():
            if np.count_nonzero(more := seen[field] - rows[field]):
                commit.counts[counter] += max(0, int(more.sum()))
        for field in _FROM_ENGINE:
            rows[field] = seen[field]
        self.rows.put(slots, rows)
        self.expect(slots, seen)
        self._write(commit, symbols, rows)

    def expect(self, slots: NDArray[np.intp], seen: NDArray[Any]) -> None:
        """Notes when each of these instruments next needs a CLOCK record."""
        self._local["due_ns"][slots] = seen["due_ns"]

    def mark_failed(self, commit: Commit, symbol: str) -> None:
        slot = self.slots[symbol]
        self.rows["failed"][slot], self._local["due_ns"][slot] = 1, 0
        self._write(commit, [symbol], self.rows[slot : slot + 1])

    def write_whole(self, commit: Commit) -> None:
        self._changes = 0
        commit.activity(self.symbols, self.rows[: len(self.symbols)], [], whole=True)

    def saw(self, slots: NDArray[np.intp], records: NDArray[Any], stored_at: NDArray[np.float64]) -> None:
        """Keeps a batch to judge pace by, which can wait until its messages have gone."""
        self._unobserved.append((slots, records, stored_at))

    def clock_records(self, now: float) -> TickBatch | None:
        """CLOCK records for the bars whose time has passed, on feeds that keep pace. Each is given once."""
        self._observe()
        local = self._local[: len(self.symbols)]
        feed_time = now - GRACE_SECONDS - self.rows["delay_seconds"][: len(local)]
        due = local["due_ns"]
        slots = np.flatnonzero((due != 0) & (due != local["asked_ns"]) & (due <= feed_time * SECOND))
        if not len(slots):
            return None
        records = np.zeros(len(slots), RECORD)
        records["kind"], records["symbol"] = Kind.CLOCK, np.arange(len(slots))
        # After a stall, trades may still be on their way: claim little more than is needed.
        ahead = np.clip(feed_time[slots] * SECOND - due[slots], 0, GRACE_SECONDS * SECOND)
        records["ts_ns"] = due[slots] + ahead.astype(np.int64)
        local["asked_ns"][slots] = due[slots]
        return TickBatch([self.symbols[slot] for slot in slots.tolist()], records)

    def ask_again(self) -> None:
        """Makes `clock_records` give the due records again, after they could not be stored."""
        self._local["asked_ns"] = 0

    def in_new_minute(self, slots: NDArray[np.intp], seen: NDArray[Any]) -> list[str]:
        """Returns those instruments whose latest trade is not in the minute last given to `reach`."""
        moved = slots[seen["latest_ts_ns"] // MINUTE_NS != self._local["minute"][slots]]
        return [self.symbols[slot] for slot in moved.tolist()]

    def reach(self, symbols: list[str], minutes: list[int]) -> None:
        self._local["minute"][self.find(symbols)] = minutes

    def quiet(self, now: float) -> tuple[list[str], list[int]]:
        """Returns, once each, the live feeds that have begun a minute with no trade, and their times."""
        rows, local = self.rows[: len(self.symbols)], self._local[: len(self.symbols)]
        minutes = (now - _QUIET_SECONDS - rows["delay_seconds"]) * SECOND // MINUTE_NS  # NaN without a pace.
        is_due = (minutes > np.maximum(local["minute"], local["quiet_minute"])) & (rows["failed"] == 0)
        slots = np.flatnonzero(is_due)[:_MOST_QUIET]
        local["quiet_minute"][slots] = minutes[slots]
        return [self.symbols[slot] for slot in slots], (local["quiet_minute"][slots] * MINUTE_NS).tolist()

    def history_lengths(self) -> NDArray[np.int64]:
        count = len(self.symbols)
        return self.rows["seq"][:count] + 1 - self._local["first_kept"][:count]

    def restart_history(self, symbol: str) -> None:
        self._local["first_kept"][self.slots[symbol]] = 1

    def trim_histories(self, commit: Commit, length: int) -> None:
        """Trims the histories that are well over `length`, longest first, as far as the commit has room."""
        lengths = self.history_lengths()
        slots = np.flatnonzero(lengths > length + length // _HISTORY_SLACK)
        for slot in slots[np.argsort(-lengths[slots])][: commit.room].tolist():
            self._local["first_kept"][slot] = first = int(self.rows["seq"][slot]) + 1 - length
            commit.trim_history(self.symbols[slot], first)

    @property
    def _arrays(self) -> tuple[NDArray[Any], ...]:
        return self.rows, self._local, self._paces

    def _write(
        self, commit: Commit, symbols: list[str], rows: NDArray[Any], gone: Sequence[str] = ()
    ) -> None:
        """Adds changed rows to the commit, or the whole table once that is cheaper for readers."""
        self._changes += len(rows) + _PART_WEIGHT
        if self._changes > 2 * len(self.symbols) + _LEAST_PARTS * _PART_WEIGHT:
            self.write_whole(commit)
        else:
            commit.activity(symbols, rows, list(gone), whole=False)

    def _observe(self) -> None:
        """Updates each feed's delay from the batches that `saw` has kept."""
        if not (batches := self._unobserved):
            return
        self._unobserved = []
        slots = np.concatenate([slots.take(records["symbol"]) for slots, records, _ in batches])
        stamps, kinds = (np.concatenate([each[1][field] for each in batches]) for field in ("ts_ns", "kind"))
        stored_at = np.concatenate([each[2] for each in batches])
        if not (trades := (kinds != Kind.CLOCK.value) & (kinds != Kind.GAP.value) & (slots >= 0)).all():
            slots, stamps, stored_at = slots[trades], stamps[trades], stored_at[trades]
        touched, delays = pace.observe(self._paces, slots, stored_at, stamps / SECOND)
        self.rows["delay_seconds"][touched] = delays


def _used(rows: NDArray[Any]) -> NDArray[np.int64]:
    """The ticks that were not late, repeated or set aside. Only these keep an instrument fresh."""
    return rows["ticks"] - rows["late"] - rows["duplicates"] - rows["outliers"]


def fair_length(lengths: NDArray[np.int64], budget: int, longest: int) -> int:
    """The longest that any history may be for all to fit the budget, short ones leaving room to the rest."""
    lengths = np.sort(np.minimum(lengths, longest))
    shorter = np.cumsum(lengths) - lengths
    sharing = np.arange(len(lengths), 0, -1)
    over = np.flatnonzero(shorter + sharing * lengths > budget)
    return (
        min(longest, max(_LEAST_HISTORY, int((budget - shorter[over[0]]) // sharing[over[0]])))
        if len(over)
        else longest
    )
