"""Turns one partition's estimates into the rows of its instruments' lasting series."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import msgspec

from tickvol.engine import Engine, Output
from tickvol.errors import StateError
from tickvol.messages import Estimate, Event
from tickvol.store.formats import CHUNK
from tickvol.store.state.commit import Commit
from tickvol.store.state.series import MINUTE_NS, SeriesWriter


class _Levels(msgspec.Struct, gc=False):
    """The fields of an estimate that a row keeps, in their stored order."""

    price: float | None = None
    vol: float | None = None
    vol_lo: float | None = None
    vol_hi: float | None = None
    vol_30d: float | None = None


_decode = msgspec.json.Decoder(_Levels).decode


def _values(estimate: Estimate | _Levels) -> list[float]:
    levels = (estimate.price, estimate.vol, estimate.vol_lo, estimate.vol_hi, estimate.vol_30d)
    return [math.nan if level is None else level for level in levels]


def _published(estimates: Mapping[str, bytes], symbol: str) -> _Levels:
    with suppress(KeyError, StateError):
        return _decode(CHUNK.decode(estimates[symbol], symbol).lines)
    return _Levels()


class InstrumentSeries:
    """Writes each row when its time has passed, and again if a later estimate shows it to have changed.

    The sums are the engine's, so a replay restores them, and writing a row twice does no harm. In each
    method, `estimates` has each symbol's last published estimate, encoded.
    """

    def __init__(self, writer: SeriesWriter) -> None:
        self.writer = writer
        self._finished: list[tuple[str, int, int, Any]] = []

    def keep(self, output: Output) -> None:
        self._finished += output.finished_marks()

    def put_finished(
        self,
        commit: Commit,
        messages: Mapping[str, Sequence[Estimate | Event]],
        estimates: Mapping[str, bytes],
    ) -> None:
        """Puts the rows that later estimates have finished. Call it before `messages` are published."""
        finished, self._finished = self._finished, []
        for symbol, span, before_seq, (mark_ns, rewound, *sums) in finished:
            estimate: Estimate | _Levels = _Levels()
            if before_seq:
                own = messages[symbol]
                place = before_seq - own[0].seq - 1
                while place >= 0 and type(own[place]) is not Estimate:
                    place -= 1
                estimate = own[place] if place >= 0 else _published(estimates, symbol)  # type: ignore[assignment]
            self.writer.put(commit, symbol, span, mark_ns, _values(estimate) + sums, rewound)

    def put_due(
        self,
        commit: Commit,
        engine: Engine,
        symbols: list[str],
        estimates: Mapping[str, bytes],
        feed_ns: list[int] | None = None,
    ) -> list[int]:
        """Puts the rows that need no further estimate. Returns the minute of each symbol's latest trade.

        A row is due once a trade is stamped at or after its mark. Given each feed's time by the wall clock,
        the minute of the last estimate is also due once it has passed.
        """
        latest, open_marks = engine.open_marks(symbols)
        for i, (symbol, through_ns, spans) in enumerate(zip(symbols, latest, open_marks, strict=True)):
            if feed_ns and spans[0][0] <= feed_ns[i]:
                through_ns = max(through_ns, spans[0][0])
            for span, (mark_ns, rewound, *sums) in enumerate(spans):
                if 0 < mark_ns <= through_ns:
                    values = _values(_published(estimates, symbol)) + sums
                    self.writer.put(commit, symbol, span, mark_ns, values, rewound)
            self.writer.reach(symbol, through_ns)
        return [ts_ns // MINUTE_NS for ts_ns in latest]
