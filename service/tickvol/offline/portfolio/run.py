"""Runs a portfolio over ticks, and gives its covariances or its risk at regular times."""

import difflib
import math
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import polars as pl

from tickvol.core.batch import TickBatch
from tickvol.core.instruments import InstrumentTable
from tickvol.core.portfolios import MAX_MEMBERS
from tickvol.core.spans import Horizon, format_span
from tickvol.engine import Engine, Output, warm_up
from tickvol.engine.portfolio import STEP_NS, Aligner, Book, Sampler, View
from tickvol.errors import TickvolError
from tickvol.offline.closes import ClosesAsBars
from tickvol.sources.files import Ticks
from tickvol_kernels.live.portfolio.pairs import SPANS

_Item = TypeVar("_Item")
_FRAME_ROWS = 2**17  # Chosen, to bound memory.
_MOST_MARKS = 10_000_000  # Chosen: nineteen years of minutes.
_NAMED = 5  # Chosen: the symbols that a message lists.

RISK_COLUMNS = {
    "ts_ns": pl.Int64,
    "status": pl.String,
    **dict.fromkeys(
        ("variance", "value_at_risk_95", "value_at_risk_99", "expected_shortfall_975"), pl.Float64
    ),
    "not_live": pl.String,
}


def every_symbol(ticks: Ticks) -> dict[str, float]:
    """A position of 0 in each of the ticks' symbols. Raises TickvolError if they are too many."""
    if len(ticks.spans) > MAX_MEMBERS:
        raise TickvolError(f"the ticks have {len(ticks.spans):,} symbols, past the limit of {MAX_MEMBERS:,}")
    return dict.fromkeys(ticks.spans, 0.0)


def check_members(ticks: Ticks, positions: Mapping[str, float]) -> None:
    for symbol in positions:
        if symbol not in ticks.spans:
            alike = [name for name in ticks.spans if name.lower() == symbol.lower()]
            alike = alike or difflib.get_close_matches(symbol, ticks.spans, _NAMED)
            others = ", ".join(alike or sorted(ticks.spans)[:_NAMED])
            raise TickvolError(f"there are no ticks of {symbol!r}: the symbols include {others}")


class PortfolioReplay:
    """Takes the members' ticks through a `Sampler`, an `Aligner` and a `Book`, as the service does.

    `progress` is told the length of each batch. Raises TickvolError if a position's symbol has no ticks.
    """

    def __init__(
        self,
        ticks: Ticks,
        positions: Mapping[str, float],
        instruments: InstrumentTable,
        every_ns: int,
        note: Callable[[str], None],
    ) -> None:
        check_members(ticks, positions)
        self.book = Book(positions)
        self.progress: Callable[[int], None] = lambda count: None
        self._ticks, self._note = ClosesAsBars(ticks, note), note
        spans = [ticks.spans[symbol] for symbol in positions]
        first, last = min(span.first_ns for span in spans), max(span.last_ns for span in spans)
        self.marks = range(-(-first // every_ns) * every_ns, last + 1, every_ns)
        """Each multiple of the span, from the members' first tick to their last."""
        if len(self.marks) > _MOST_MARKS:
            raise TickvolError(
                f"--every {format_span(every_ns)} would give {len(self.marks):,} times: "
                "choose a longer span, or remove a stray time"
            )
        if not self.marks:
            note(f"the ticks span no multiple of {format_span(every_ns)}: choose a shorter --every")
        warm_up(map(instruments, positions))
        every = 1 if every_ns % STEP_NS else math.gcd(every_ns // STEP_NS, *SPANS)
        self._sampler = Sampler(Engine(instruments, epoch="replay"), every)
        self._sampler.follow(self.book.symbols)

    def views(self) -> Iterator[View]:
        """The book at each mark, from ticks stamped before it. Each view is valid until the next."""
        book, aligner, marks = self.book, Aligner(self.book), iter(self.marks)
        mark = next(marks, None)
        for through in self._sample(aligner):
            closed, done = aligner.close(through), 0
            rows = closed.records["row"].copy()
            while mark is not None and mark // STEP_NS <= through:
                book.apply(closed[done : (done := int(rows.searchsorted(mark // STEP_NS, "right")))])
                yield book.view(mark)
                mark = next(marks, None)
            book.apply(closed[done:])

    def covariances(self, horizon: Horizon) -> Iterator[pl.DataFrame]:
        """The rows of `tickvol covariance`. The first frame is empty."""
        symbols = pl.Series(self.book.symbols)
        one, other = np.triu_indices(len(symbols))

        def frame(marks: list[Any]) -> pl.DataFrame:
            stamps, covariances, correlations, statuses = ([each[i] for each in marks] for i in range(4))
            status = pl.Series([name for each in statuses for name in each], dtype=pl.String)
            starts = np.arange(len(marks))[:, None] * len(symbols)
            columns = {
                "ts_ns": np.repeat(np.array(stamps, np.int64), len(one)),
                "symbol": symbols.gather(np.tile(one, len(marks))),
                "other": symbols.gather(np.tile(other, len(marks))),
                "covariance": np.ravel(covariances),
                "correlation": np.ravel(correlations),
                "status": status.gather((starts + one).ravel()),
                "other_status": status.gather((starts + other).ravel()),
            }
            return pl.DataFrame(columns, nan_to_null=True)

        found = (
            (view.ts_ns, covariance[one, other], correlation[one, other], view.statuses)
            for view in self.views()
            for covariance, correlation in [view.covariance(horizon)]
        )
        return map(frame, _groups(found, max(_FRAME_ROWS // len(one), 1)))

    def risks(self, horizon: Horizon) -> Iterator[pl.DataFrame]:
        """The rows of `tickvol risk`. The first frame is empty."""

        def row(view: View) -> tuple[object, ...]:
            risk = view.risk(self.book.positions, horizon, (0.95, 0.99, 0.975))
            losses = (*islice(risk.value_at_risk.values(), 2), risk.expected_shortfall["0.975"])
            not_live = ",".join(f"{symbol}={status}" for symbol, status in risk.not_live.items())
            return (view.ts_ns, risk.status, risk.variance, *losses, not_live or None)

        groups = _groups(map(row, self.views()), _FRAME_ROWS)
        return (pl.DataFrame(rows, RISK_COLUMNS, orient="row") for rows in groups)

    def _sample(self, aligner: Aligner) -> Iterator[int]:
        """Gives the aligner the samples of each batch, and yields the last row that is then complete."""
        for batch in self._ticks:
            is_member = np.array([symbol in self.book.positions for symbol in batch.symbols])
            own = batch.records if is_member.all() else batch.records[is_member[batch.records["symbol"]]]
            if samples := self._sampler.process(TickBatch(batch.symbols, own), self._note_failures):
                aligner.add(samples)
            self.progress(len(batch))
            yield Aligner.settled_by(int(batch.records["ts_ns"][-1]) // STEP_NS)
        yield self.marks.stop // STEP_NS

    def _note_failures(self, output: Output) -> None:
        for symbol, reason in output.failures.items():
            self._note(f"{symbol}: its state broke and was started afresh: {reason}")


def _groups(items: Iterator[_Item], size: int) -> Iterator[list[_Item]]:
    """An empty list, and then the items, so many at a time."""
    yield []
    while group := list(islice(items, size)):
        yield group
