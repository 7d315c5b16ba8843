"""One portfolio's book and messages, and the commit that its work so far adds up to. Nothing here waits."""

import math
import time

import msgspec
from msgspec.structs import replace

from tickvol.core.portfolios import PortfolioSettings
from tickvol.core.spans import Horizon
from tickvol.engine.portfolio import Book, Samples
from tickvol.engine.portfolio.past import Past
from tickvol.settings import Settings
from tickvol.store.formats import Position
from tickvol.store.keys import PortfolioKeys
from tickvol.store.portfolios import formats
from tickvol.store.portfolios.formats import Progress, SampleEntry, Stamp
from tickvol.store.portfolios.source import Saved
from tickvol.store.state.commit import Commit
from tickvol.store.state.series import Retention, SeriesWriter
from tickvol.worker.instruments import new_epoch
from tickvol.worker.portfolios.members import encode_entries

_HISTORY_BYTES = 16 * 2**20  # Chosen: of one portfolio's messages, before they are compressed.
_MOST_LOGGED_ROWS = 240  # Chosen: a snapshot is taken by then, so that a replay is brief.
_encode = msgspec.json.Encoder().encode


class Ledger:
    """Loads a portfolio from its snapshot and its log of rows. Raises StateError if they cannot be read."""

    def __init__(
        self, keys: PortfolioKeys, settings: Settings, saved: Saved, first: PortfolioSettings
    ) -> None:
        self._keys, self._longest_history = keys, settings.history
        self._commit = Commit(keys)
        self._series = SeriesWriter(keys.series, Retention.of(settings))
        self._series.load(saved.series)
        self._unlogged: list[Samples] = []
        self._logged_rows = self._logged_bytes = self._snapshot_bytes = 0
        self._must_save = False
        if not saved.fields:
            self.book, self.stamp = Book(first.positions), Stamp(new_epoch())
            self.progress = Progress(first, lost_at=saved.lost_at)
            return
        self.stamp = formats.STAMP.decode(saved.fields["stamp"], keys)
        self.progress = formats.PROGRESS.decode(saved.fields["progress"], keys)
        self.book = Book.restore(formats.SNAPSHOT.decode(saved.fields["snapshot"], keys))
        logged = [Samples.decode(formats.SAMPLES.decode(entry, keys).samples) for entry in saved.rows]
        for row in Samples.join(self.book.symbols, logged).by_row():
            self.book.apply(row)
        if saved.lost_at != self.progress.lost_at:
            self.progress.lost_at = saved.lost_at
            self.renumber()

    @property
    def has_changed(self) -> bool:
        return self._must_save or bool(self._unlogged)

    def redefine(self, settings: PortfolioSettings, changed: int) -> None:
        """Takes up a version of the definition, and publishes its risk at once if anything is new."""
        is_new = settings != self.progress.settings
        self.book, self.progress.settings = self.book.with_positions(settings.positions), settings
        self.stamp, self._must_save = replace(self.stamp, changed=changed), True
        if is_new:
            self._publish()

    def join(self, samples: Samples, pasts: list[Past]) -> None:
        """Takes the first samples of members that traded before they joined, and every member's past."""
        self.book.apply(samples)
        self.book.recall(samples.records["member"], pasts)
        self._must_save = True
        self._publish()

    def apply(self, samples: Samples) -> None:
        """Learns from closed rows, and publishes the risk after each."""
        for row in samples.by_row():
            self.book.apply(row)
            self._unlogged.append(row)
            self._publish()

    def renumber(self) -> None:
        """Starts a new epoch with the current risk, after a loss of data."""
        self._commit.command("UNLINK", self._keys.messages)
        self.stamp, self._must_save = Stamp(new_epoch(), changed=self.stamp.changed), True
        self._publish()

    def take_commit(self, floors: dict[int, Position], read: dict[int, Position], late: int) -> Commit:
        """Returns the commit for the work so far, given how far the samples have been used and read."""
        commit, keys = self._commit, self._keys
        self.progress.floors, self.progress.read = floors, read
        self.stamp = replace(self.stamp, committed_at=time.time())
        entries = list(encode_entries(Samples.join(self.book.symbols, self._unlogged), SampleEntry(b"")))
        self._logged_rows += len(self._unlogged)
        self._logged_bytes += sum(map(len, entries))
        if (
            self._must_save
            or self._logged_rows > _MOST_LOGGED_ROWS
            or self._logged_bytes > self._snapshot_bytes
        ):
            commit.field(keys.state, "snapshot", snapshot := formats.SNAPSHOT.encode(self.book.snapshot()))
            commit.command("UNLINK", keys.rows)
            self._logged_rows, self._logged_bytes, self._snapshot_bytes = 0, 0, len(snapshot)
        else:
            for entry in entries:
                commit.command("XADD", keys.rows, "*", "", entry)
        commit.field(keys.state, "view", formats.VIEW.encode(self.book.view().encode()))
        commit.field(keys.state, "progress", formats.PROGRESS.encode(self.progress))
        commit.field(keys.state, "stamp", formats.STAMP.encode(self.stamp))
        commit.counts["portfolio_samples_late"] += late
        self._series.write(commit)
        self._commit, self._unlogged, self._must_save = Commit(keys), [], False
        return commit

    def _publish(self) -> None:
        """Numbers a message for the book as it now is, if it has had a row."""
        if not self.book.row:
            return
        settings, stamp, commit = self.progress.settings, self.stamp, self._commit
        risk = self.book.view().risk(settings.positions, Horizon.parse(settings.horizon))
        risk.portfolio, risk.epoch, risk.seq, risk.limit = (
            self._keys.name,
            stamp.epoch,
            stamp.seq + 1,
            settings.limit,
        )
        text = _encode(risk)
        # A field names its epoch, so that a reader never takes another's message for one of its own.
        commit.field(self._keys.messages, f"{stamp.epoch}{risk.seq}", formats.MESSAGE.encode(text))
        kept = min(self._longest_history, max(_HISTORY_BYTES // len(text), 1))
        first_seq = max(stamp.first_seq, risk.seq + 1 - kept)
        for seq in range(stamp.first_seq, first_seq):
            commit.field(self._keys.messages, f"{stamp.epoch}{seq}", None)
        self.stamp = replace(stamp, seq=risk.seq, first_seq=first_seq, status=risk.status)
        commit.counts["risk_messages"] += 1
        figures = (risk.variance, *risk.value_at_risk.values(), *risk.expected_shortfall.values())
        values = [math.nan if figure is None else figure for figure in figures]
        self._series.add(commit, self._keys.name, risk.ts_ns or 0, values)
