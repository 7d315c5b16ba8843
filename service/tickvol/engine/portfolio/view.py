"""A portfolio at one time: all that is needed to answer for any positions and horizon."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import msgspec
import numpy as np

from tickvol.core.portfolios import LEVELS
from tickvol.core.spans import Horizon
from tickvol.engine.forecasts import ForecastState
from tickvol.engine.portfolio import scorecard
from tickvol.engine.portfolio.arrays import Packed, fill, pack
from tickvol.engine.state import Array
from tickvol.errors import StateError
from tickvol.messages import PositionRisk, Risk, RiskScore
from tickvol_kernels.live.portfolio import tails
from tickvol_kernels.live.portfolio.pairs import MEMBER, SPANS
from tickvol_kernels.live.portfolio.samples import LATENESS, STEP_NS

_WARM_OBSERVATIONS = 30  # Chosen: a member is warming until it has this many beside another.
_STALE_GAPS = (
    2 * LATENESS
)  # Chosen: a member is stale after this many of its usual gaps, of a minute or more.
_LEAST_DEVIATION = 1e-9  # Chosen: a closed market's is kept above zero, so that the matrix has an inverse.
_HORIZONS_KEPT = 8  # Chosen, to bound a view's memory.


class Totals(NamedTuple):
    """A book's risk. The figures are None if a member that it holds has no forecast."""

    variance: float | None
    value_at_risk: dict[str, float | None]
    expected_shortfall: dict[str, float | None]
    freedom: float | None = None
    covariances: Array | None = None
    """Of each member's log-return with the book's profit and loss."""


class _Stored(msgspec.Struct):
    ts_ns: int
    symbols: list[str]
    states: list[bytes | None]
    members: Packed
    residuals: Packed
    correlations: Packed  # for each span, the lower triangle
    scores: Packed


class View:
    """Works each thing out when it is first asked for, and keeps it.

    `correlation` gives the matrix for one of SPANS, and `states` are what `Engine.outlook` gave.
    """

    def __init__(
        self,
        ts_ns: int,
        symbols: list[str],
        members: Array,
        states: list[bytes | None],
        residuals: Array,
        correlation: Callable[[int], Array],
        scores: Array,
    ) -> None:
        self.ts_ns, self.symbols = ts_ns, symbols
        self._members, self._states, self._residuals = members, states, residuals
        self._correlation, self._scores = correlation, scores
        self._looked_up: tuple[list[str], Array, list[str]] | None = None
        self._by_span: dict[int, Array] = {}
        self._deviations: dict[Horizon, Array] = {}
        self._correlations: dict[Horizon, Array] = {}

    @cached_property
    def places(self) -> dict[str, int]:
        return {symbol: place for place, symbol in enumerate(self.symbols)}

    @cached_property
    def _forecasts(self) -> list[ForecastState | None]:
        named = zip(self._states, self.symbols, strict=True)
        return [None if state is None else ForecastState.read(state, symbol) for state, symbol in named]

    @cached_property
    def statuses(self) -> list[str]:
        """Each member's, by the data's own time: unknown, warming, closed, stale or live."""
        members, statuses = self._members, []
        silent = self.ts_ns - members["last_trade_ns"] > _STALE_GAPS * STEP_NS * np.exp(members["usual_gap"])
        warm = (members["progress"] >= 1) & (members["variance"] > 0)
        if np.count_nonzero(members["ts_ns"]) > 1:
            warm &= members["observations"] >= _WARM_OBSERVATIONS
        for forecast, is_silent, is_warm in zip(self._forecasts, silent.tolist(), warm.tolist(), strict=True):
            if forecast is None:
                statuses.append("unknown")
            elif is_silent:
                statuses.append("stale" if forecast.is_open(self.ts_ns) else "closed")
            else:
                statuses.append("live" if is_warm else "warming")
        return statuses

    @cached_property
    def unknown(self) -> list[str]:
        """The members that have had no sample."""
        return [symbol for symbol, state in zip(self.symbols, self._states, strict=True) if state is None]

    @cached_property
    def scorecard(self) -> list[RiskScore]:
        return scorecard.report(self._scores)

    def prepare(self, horizon: Horizon) -> None:
        """Does all the slow work that `risk` needs for this horizon."""
        _ = self.deviations(horizon), self.correlation(horizon), self.statuses

    def is_prepared(self, horizon: Horizon) -> bool:
        return horizon in self._deviations and horizon in self._correlations

    def deviations(self, horizon: Horizon) -> Array:
        """Each member's standard deviation over the horizon, or NaN if it has no forecast."""
        if (known := self._deviations.get(horizon)) is None:
            if len(self._deviations) >= _HORIZONS_KEPT:
                self._deviations.clear()
            variances = [each.variance(horizon, self.ts_ns) if each else math.nan for each in self._forecasts]
            known = self._deviations[horizon] = np.maximum(np.sqrt(variances), _LEAST_DEVIATION)
        return known

    def correlation(self, horizon: Horizon) -> Array:
        """The hour's matrix or the day's, or between those horizons a blend by the logarithm."""
        if (known := self._correlations.get(horizon)) is None:
            if len(self._correlations) >= _HORIZONS_KEPT:
                self._correlations.clear()
            minutes = horizon.span_ns / STEP_NS or SPANS[1]
            along = min(max(math.log(minutes / SPANS[0]) / math.log(SPANS[1] / SPANS[0]), 0.0), 1.0)
            known = self._matrix(int(along)).astype(np.float64)
            if 0 < along < 1:
                known += along * (self._matrix(1) - known)
            self._correlations[horizon] = known
        return known

    def covariance(self, horizon: Horizon, symbols: list[str] | None = None) -> tuple[Array, Array]:
        """The covariance and correlation of the members' log-returns, or of these symbols'.

        Those of a symbol that has no forecast are NaN.
        """
        sd, correlation = self.deviations(horizon), self.correlation(horizon)
        if symbols is not None and symbols != self.symbols:
            places = np.array([self.places.get(symbol, -1) for symbol in symbols])
            sd, correlation = np.where(places >= 0, sd[places], np.nan), correlation[np.ix_(places, places)]
        covariance = correlation * np.outer(sd, sd)
        return covariance, np.where(np.isnan(covariance), np.nan, correlation)

    def status(self, values: Array, statuses: Sequence[str] | None = None) -> str:
        """A book's status, from those of the members that it holds, or of all if it holds none."""
        statuses = statuses or self.statuses
        held = {statuses[place] for place in np.flatnonzero(values).tolist()} or set(statuses)
        return _worst(held)

    def totals(self, values: Array, horizon: Horizon, levels: Sequence[float]) -> Totals:
        """The risk of holding these market values, one for each member."""
        sd, names = self.deviations(horizon), [repr(level) for level in levels]
        exposures = np.where(values != 0, values * sd, 0.0)
        joint = self.correlation(horizon) @ exposures
        if not (variance := float(exposures @ joint)) >= 0:
            return Totals(None, dict.fromkeys(names), dict.fromkeys(names))
        spread = math.sqrt(variance)
        freedom = tails.degrees_of_freedom((exposures / (spread or 1)).astype(np.float32) @ self._residuals)
        multiples = dict(zip(names, (tails.multiples(freedom, level) for level in levels), strict=True))
        return Totals(
            variance,
            {name: spread * each[0] for name, each in multiples.items()},
            {name: spread * each[1] for name, each in multiples.items()},
            freedom,
            sd * joint,
        )

    def risk(
        self,
        positions: Mapping[str, float],
        horizon: Horizon,
        levels: Sequence[float] = LEVELS,
        overruled: Mapping[str, str] | None = None,
    ) -> Risk:
        """Describes these positions, with no portfolio's name or number. `overruled` replaces statuses.

        A symbol that is not a member is `unknown`, and so leaves the totals unknown unless its value is 0.
        """
        held = np.fromiter(positions.values(), np.float64, len(positions))
        places, statuses = self._look_up(symbols := list(positions))
        values = np.zeros(len(self.symbols) + 1)  # The last is for symbols that are not members.
        values[places] = held
        if overruled:
            statuses = list(map(overruled.get, symbols, statuses))
        totals = self.totals(values[:-1] * (np.nan if held[places < 0].any() else 1.0), horizon, levels)

        shares = betas = [None] * len(symbols)
        if totals.variance and totals.covariances is not None:
            # A beta is to the book's return on its gross value, since a hedged book's net value may be zero.
            slopes = np.where(places >= 0, totals.covariances[places], np.nan) / totals.variance
            shares = np.where(held != 0, held * slopes, 0.0).tolist()
            betas = (slopes * np.abs(held).sum()).tolist()
        all_live = statuses.count("live") == len(statuses)
        return Risk(
            "",
            None,
            0,
            self.ts_ns or None,
            "live" if all_live else self.status(held, statuses),
            str(horizon),
            totals.variance,
            totals.value_at_risk,
            totals.expected_shortfall,
            totals.freedom,
            {} if all_live else {s: st for s, st in zip(symbols, statuses, strict=True) if st != "live"},
            dict(zip(symbols, map(PositionRisk, positions.values(), shares, betas, statuses), strict=True)),
        )

    def encode(self) -> bytes:
        below = np.tri(len(self.symbols), k=-1, dtype=np.bool_)
        triangles = np.array([self._matrix(span)[below] for span in range(len(SPANS))])
        arrays = map(pack, (self._members, self._residuals, triangles, self._scores))
        return msgspec.msgpack.encode(_Stored(self.ts_ns, self.symbols, self._states, *arrays))

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """Reverses `encode`. Raises StateError."""
        try:
            stored = msgspec.msgpack.decode(data, type=_Stored)
            size, hours = len(stored.symbols), stored.residuals.fields[""][1]
            members = fill(np.zeros(size, MEMBER), stored.members)
            residuals = fill(np.zeros((size, *hours), np.float32), stored.residuals)
            triangles = fill(np.zeros((len(SPANS), size * (size - 1) // 2), np.float32), stored.correlations)
            scores = fill(np.zeros(len(SPANS), scorecard.SCORE), stored.scores)
        except (ValueError, TypeError, KeyError) as error:
            raise StateError(f"a portfolio's stored figures cannot be read: {error}") from None

        def correlation(span: int) -> Array:
            matrix = np.zeros((size, size), np.float32)
            matrix[np.tri(size, k=-1, dtype=np.bool_)] = triangles[span]
            return np.asarray(matrix + matrix.T + np.eye(size, dtype=np.float32))

        return cls(stored.ts_ns, stored.symbols, members, stored.states, residuals, correlation, scores)

    def _look_up(self, symbols: list[str]) -> tuple[Array, list[str]]:
        """Each symbol's place, or -1, and its status. Successive what-ifs mostly have the same symbols."""
        if (known := self._looked_up) is None or known[0] != symbols:
            places = [self.places.get(symbol, -1) for symbol in symbols]
            statuses = [self.statuses[place] if place >= 0 else "unknown" for place in places]
            known = self._looked_up = symbols, np.array(places), statuses
        return known[1], known[2]

    def _matrix(self, span: int) -> Array:
        if span not in self._by_span:
            self._by_span[span] = self._correlation(span)
        return self._by_span[span]


def _worst(statuses: set[str]) -> str:
    """A book is closed only if all its members are. A failed member makes it stale."""
    if statuses & {"stale", "failed"}:
        return "stale"
    if statuses & {"unknown", "warming"}:
        return "warming"
    return "live" if "live" in statuses else "closed"
