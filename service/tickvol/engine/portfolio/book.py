"""One portfolio's state: what it has learnt from aligned rows, and its positions."""

import copy
from collections.abc import Mapping, Sequence
from typing import Self

import msgspec
import numpy as np

from tickvol.core.portfolios import LEVELS
from tickvol.core.spans import Horizon
from tickvol.engine.portfolio import scorecard
from tickvol.engine.portfolio.arrays import Packed, fill, pack
from tickvol.engine.portfolio.past import Past, learn_pairs
from tickvol.engine.portfolio.samples import Samples
from tickvol.engine.portfolio.view import View
from tickvol.engine.state import Array
from tickvol.errors import StateError
from tickvol_kernels.live.portfolio import blending, pairs
from tickvol_kernels.live.portfolio.pairs import MEMBER, MEMORIES, PAIR, SPANS
from tickvol_kernels.live.portfolio.samples import STEP_NS
from tickvol_kernels.live.records import FLOAT, INT, layout

_VERSION = 1
_SCORED_PAIRS = 128  # Chosen: the most on which the memories are scored.
_RESIDUALS = 500  # Chosen: the hours from which tails are learnt.
_LARGEST_RESIDUAL = 10.0  # Chosen, in standard deviations.

# There is one of these for each of SPANS.
_PERIOD = layout(
    ("end", INT),  # the minute at which the open period ends, or 0
    ("weights", FLOAT, (MEMORIES,)),  # of the memories
    ("record", FLOAT, (MEMORIES, MEMORIES)),  # the decayed products of their errors
)
# What each member was as the open periods began.
_START = layout(
    ("log_price", FLOAT, (len(SPANS),)),
    ("sd", FLOAT, (len(SPANS),)),  # its forecast for the period, or 0 if it had none
    ("value", FLOAT, (len(SPANS),)),  # its position
)


class _Snapshot(msgspec.Struct):
    version: int
    positions: dict[str, float]
    row: int
    states: list[bytes | None]
    arrays: dict[str, Packed]


class Book:
    """Its results do not depend on how rows are grouped into calls. It is not thread-safe."""

    def __init__(self, positions: Mapping[str, float]) -> None:
        self.symbols = sorted(positions)
        self.positions = {symbol: positions[symbol] for symbol in self.symbols}
        self.row = 0
        """The last that was applied, as a minute since 1970."""
        size = len(self.symbols)
        self.members = np.zeros(size, MEMBER)
        self._states = np.full(size, None)
        self._pairs = np.zeros(size * (size - 1) // 2, PAIR)
        self._starts = np.zeros(size, _START)
        self._residuals = np.zeros((size, _RESIDUALS), np.float32)  # Hourly, the newest last; 0 if missing.
        self._periods = np.zeros(len(SPANS), _PERIOD)
        self._periods["weights"] = blending.PRIOR_WEIGHTS
        self._scores = np.zeros(len(SPANS), scorecard.SCORE)
        self._stride = max(-(-len(self._pairs) // _SCORED_PAIRS), 1)
        scored = len(self._pairs[:: self._stride])
        # For each span and scored pair: each memory's forecast for the open period, and what has come since.
        self._forecasts, self._sums = (np.zeros((len(SPANS), scored, width)) for width in (MEMORIES, 4))

    def with_positions(self, positions: Mapping[str, float]) -> "Book":
        """Returns the book to use from now on. It keeps all that was learnt of the members that stay."""
        if positions.keys() == self.positions.keys():
            book = copy.copy(self)
            book.positions = {symbol: positions[symbol] for symbol in self.symbols}
            return book
        book, places = Book(positions), {symbol: place for place, symbol in enumerate(self.symbols)}
        old = np.array([places.get(symbol, -1) for symbol in book.symbols])
        stays = old >= 0
        for name in ("members", "_states", "_starts", "_residuals"):
            getattr(book, name)[stays] = getattr(self, name)[old[stays]]
        one, other = (old[side] for side in np.tril_indices(len(old), -1))
        both = (one >= 0) & (other >= 0)
        book._pairs[both] = self._pairs[(one * (one - 1) // 2 + other)[both]]
        book.row, book._periods, book._scores = self.row, self._periods, self._scores
        book._scores["variance"] = 0  # The open forecasts may be for members that have left.
        return book

    def apply(self, samples: Samples) -> None:
        """Learns from samples of this book's symbols, which must be whole rows, in order."""
        rows, done = samples.records["row"].copy(), 0
        while done < len(rows):
            row = int(rows[done])
            for span, minutes in enumerate(SPANS):
                if not (end := self._periods["end"][span]) - minutes < row <= end:
                    if end and row > end:
                        self._score(span)
                    self._begin(span, (row - 1) // minutes * minutes)
            some = samples[done : (done := int(rows.searchsorted(self._periods["end"].min(), "right")))]
            pairs.learn(some.records, self.members, self._pairs, self._stride, self._sums)
            self._states[some.records["member"]] = some.states  # Of a member's values, the last stays.
            self.row = int(rows[done - 1])

    def recall(self, joined: Array, pasts: Sequence[Past]) -> None:
        """Starts the pairs of the members at these places from every member's past."""
        one, other = np.tril_indices(len(self.symbols), -1)
        learnt = learn_pairs(pasts)
        better = (np.isin(one, joined) | np.isin(other, joined)) & (learnt["count"] > self._pairs["count"])
        self._pairs[better] = learnt[better]
        for side in (one, other):
            np.maximum.at(self.members["observations"], side, self._pairs["count"])

    def view(self, ts_ns: int | None = None) -> View:
        """Answers as of the last row, or a later time before the next. It is valid until the next `apply`."""
        return View(
            self.row * STEP_NS if ts_ns is None else ts_ns,
            self.symbols,
            self.members,
            self._states.tolist(),
            self._residuals,
            self._correlation,
            self._scores,
        )

    def snapshot(self) -> bytes:
        """The whole state, for `restore` in this or any later version."""
        arrays = {name: pack(array) for name, array in self._arrays().items()}
        return msgspec.msgpack.encode(
            _Snapshot(_VERSION, self.positions, self.row, self._states.tolist(), arrays)
        )

    @classmethod
    def restore(cls, data: bytes) -> Self:
        """Reverses `snapshot`. An array or field that was not stored starts fresh. Raises StateError."""
        try:
            stored = msgspec.msgpack.decode(data, type=_Snapshot)
            if stored.version > _VERSION:
                raise ValueError(f"it has version {stored.version}, from a newer tickvol")
            book = cls(stored.positions)
            book.row, book._states[:] = stored.row, stored.states
            for name, array in book._arrays().items():
                if name in stored.arrays:
                    fill(array, stored.arrays[name])
        except (ValueError, TypeError) as error:
            raise StateError(f"a portfolio's snapshot cannot be read: {error}") from None
        return book

    def _arrays(self) -> dict[str, Array]:
        """The names are stored in snapshots, and so are fixed."""
        return {
            "members": self.members,
            "pairs": self._pairs,
            "starts": self._starts,
            "residuals": self._residuals,
            "periods": self._periods,
            "scores": self._scores,
            "forecasts": self._forecasts,
            "sums": self._sums,
        }

    def _correlation(self, span: int) -> Array:
        matrix = np.empty((len(self.symbols), len(self.symbols)))
        pairs.blend(self._pairs, self._periods["weights"][span], matrix)
        return blending.positive_definite(matrix)

    def _begin(self, span: int, minute: int) -> None:
        """Notes the forecasts for the period that starts at this minute."""
        self._periods["end"][span], self._sums[span] = minute + SPANS[span], 0
        pairs.by_memory(self._pairs, self._stride, self._forecasts[span])
        view, horizon = self.view(minute * STEP_NS), Horizon(SPANS[span] * STEP_NS)
        starts, score = self._starts, self._scores[span]
        starts["log_price"][:, span] = self.members["log_price"]
        starts["sd"][:, span] = np.nan_to_num(view.deviations(horizon))
        starts["value"][:, span] = list(self.positions.values())
        risk = view.totals(starts["value"][:, span], horizon, LEVELS)
        score["variance"] = 0
        if risk.variance and view.status(starts["value"][:, span]) != "warming":
            score["variance"], score["value_at_risk"] = risk.variance, list(risk.value_at_risk.values())

    def _score(self, span: int) -> None:
        """Sets the period that has ended against its forecasts."""
        period, starts = self._periods[span], self._starts
        weights = blending.add_to_record(period["record"], span, self._forecasts[span], self._sums[span])
        if weights is not None:
            period["weights"] = weights
        sd, values = starts["sd"][:, span], starts["value"][:, span]
        returns = np.where(sd > 0, self.members["log_price"] - starts["log_price"][:, span], 0.0)
        if self._scores["variance"][span] and (profit := float(values @ np.expm1(returns))):
            scorecard.score(self._scores[span], profit, float(np.abs(values).sum()))
        if span == 0 and returns.any():
            self._residuals[:, :-1] = self._residuals[:, 1:]
            residuals = returns / np.where(sd > 0, sd, 1.0)
            self._residuals[:, -1] = residuals.clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
