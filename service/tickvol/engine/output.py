"""A batch's results, as messages or as columns."""

import functools
import math
from itertools import repeat
from typing import Any

import numpy as np

from tickvol.core.calendars import are_open, is_open
from tickvol.core.instruments import DEFAULT_FILTERS
from tickvol.engine.events import to_event
from tickvol.engine.pipeline import Chunk
from tickvol.engine.state import Array, Instrument
from tickvol.messages import Estimate, Event, StepForecast
from tickvol_kernels.live import published
from tickvol_kernels.live.filters import LIVE_FILTERS, find_live_filter
from tickvol_kernels.live.forecast.horizons import ROWS, read_term_structures
from tickvol_kernels.live.forecast.stage import RESULT, describe_filter
from tickvol_kernels.live.records import EXTRAS
from tickvol_kernels.live.week.answer import FIGURES, OPEN_SECONDS
from tickvol_kernels.live.week.stage import MARK, MONTH_VOL, USUAL_RATE

STATUSES = ("warming", "live", "closed")


def status_of(calendar: str | None, progress: float, ts_ns: int) -> str:
    """Gives an instrument's status at this time: warming, live or closed."""
    if calendar is not None and not is_open(calendar, ts_ns):
        return "closed"
    return "live" if progress >= 1 else "warming"


@functools.cache
def _published(name: str) -> tuple[tuple[str, ...], Array]:
    """The names of a filter's figures, and the columns of its extras."""
    extras = find_live_filter(name).extras if name in LIVE_FILTERS else ()
    return ("vol", "variance", *extras), np.arange(EXTRAS, EXTRAS + len(extras))


def _filter_figures(name: str, table: Array, results: Array, years: Array) -> list[dict[str, float | None]]:
    """Gives one filter's published figures for each bar, with None for any that is unknown."""
    names, columns = _published(name)
    figures = np.empty((len(table), len(names)))
    if not describe_filter(table, columns, results, years, figures):
        figures = np.where(np.isfinite(figures), figures.astype(object), np.array(None))
    return list(map(dict, map(zip, repeat(names), figures.tolist())))


def _with_nulls(figures: dict[str, Any]) -> dict[str, float | None]:
    return {name: value if math.isfinite(value) else None for name, value in figures.items()}


def _step(seconds: float, variance: float, inner: float, outer: float) -> StepForecast:
    if not variance > 0:
        return StepForecast(seconds)
    return StepForecast(seconds, variance, -outer, -inner, inner, outer)


def _asked(figures: list[float]) -> StepForecast:
    return StepForecast(*figures[:OPEN_SECONDS]) if figures[1] >= 0 else StepForecast(figures[0])


def _read(term_structures: Array, seconds: Array) -> Array:
    figures = np.empty((len(term_structures), ROWS))
    read_term_structures(term_structures, np.ascontiguousarray(seconds), figures)
    return figures


class Output:
    """A batch's estimates and events.

    It stays valid whatever the engine does next.
    """

    def __init__(
        self,
        chunks: list[Chunk],
        instruments: dict[int, Instrument],
        has_horizon: bool,
        failures: dict[str, str],
    ) -> None:
        self._chunks, self._instruments, self._has_horizon = chunks, instruments, has_horizon
        self.failures = failures

    def __len__(self) -> int:
        return sum(len(chunk.results) + len(chunk.events) for chunk in self._chunks)

    @property
    def symbols(self) -> list[str]:
        return [instrument.symbol for instrument in self._instruments.values()]

    def events(self) -> list[Event]:
        rows = (row for chunk in self._chunks for row in chunk.events)
        return [to_event(self._instruments[row["instrument"]], row) for row in rows]

    def finished_marks(self) -> list[tuple[str, int, int, Any]]:
        """Gives the rows of lasting series that it finished: each a `marks.ROW`, but with a symbol."""
        rows = (row for chunk in self._chunks if chunk.marks is not None for row in chunk.marks.tolist())
        return [(self._instruments[row].symbol, span, seq, sums) for row, span, seq, sums in rows]

    def messages(self) -> list[Estimate | Event]:
        """Gives the estimates and events in the order in which they are published."""
        messages: list[Estimate | Event] = []
        for chunk in self._chunks:
            estimates, done = self._estimates(chunk), 0
            for row in chunk.events if len(chunk.events) else ():  # Even an empty array is slow to iterate.
                messages += estimates[done : row["position"]]
                messages.append(to_event(self._instruments[row["instrument"]], row))
                done = row["position"]
            messages += estimates[done:]
        return messages

    def _estimates(self, chunk: Chunk) -> list[Estimate]:
        """Builds a message from each of a chunk's results."""
        results, tables = chunk.results, chunk.filters
        if len(self._instruments) == 1:
            instruments = [*self._instruments.values()] * len(results)
        else:
            instruments = [self._instruments[row] for row in results["instrument"].tolist()]
        years = np.array([instrument.seconds_per_year for instrument in instruments], np.float64)
        wholes, figures = (
            np.empty((len(results), published.WHOLES), np.int64),
            np.empty((len(results), published.FIGURES)),
        )
        gaussian_table, particle_table = tables["gaussian"], tables["particle"]
        all_known = published.gather(
            results,
            chunk.term_structures,
            chunk.weekly.steady,
            gaussian_table,
            particle_table,
            years,
            wholes,
            figures,
        )
        optional = {}
        if len(tables) > len(DEFAULT_FILTERS):
            optional = {
                name: _filter_figures(name, tables[name], results, years)
                for name in tables.keys() - DEFAULT_FILTERS
            }
        estimates, numbers, rows = [], wholes.tolist(), figures.tolist()
        for i, instrument in enumerate(instruments):
            seq, ts_ns, last_trade_ns = numbers[i]
            (
                price, move, progress, seconds, rate, low, high, spread,
                variance, inner, outer, month_vol, usual_rate,
                gaussian_vol, gaussian_variance, particle_vol, particle_variance, ess, cusum,
            ) = rows[i]  # fmt: skip
            settings, year = instrument.settings, instrument.seconds_per_year
            vol = vol_lo = vol_hi = None
            if rate > 0:
                vol, vol_lo, vol_hi = math.sqrt(rate * year), math.sqrt(low * year), math.sqrt(high * year)
            filters: dict[str, dict[str, float | None]] = {
                "gaussian": {"vol": gaussian_vol, "variance": gaussian_variance},
                "particle": {"vol": particle_vol, "variance": particle_variance, "ess": ess, "cusum": cusum},
            }
            if not all_known:
                filters = {name: _with_nulls(own) for name, own in filters.items()}
            for name in settings.filters:
                filters[name] = optional[name][i]
            status = status_of(settings.calendar, progress, last_trade_ns)
            log_return = move if math.isfinite(move) else None
            next_step, warming = _step(seconds, variance, inner, outer), progress if progress < 1 else None
            # The arguments go by position, which is faster than by keyword.
            estimate = Estimate(
                instrument.symbol, instrument.epoch, seq, ts_ns, status, last_trade_ns, price, log_return,
                vol, vol_lo, vol_hi, year, next_step, filters, warming, None, None,
                month_vol if month_vol > 0 else None,
                math.sqrt(usual_rate * year) if usual_rate > 0 else None,
            )  # fmt: skip
            if settings.horizons:
                asked = map(_asked, chunk.weekly.asked[i].tolist())
                estimate.forecasts = dict(zip(settings.horizons, asked, strict=False))
            if spread >= 0:
                estimate.spread = spread
            estimates.append(estimate)
        return estimates

    def table(self) -> dict[str, Any]:
        """A row an estimate, with forecasts for the engine's horizon. `symbol` and `status` are indices."""
        results = np.concatenate([np.empty(0, RESULT), *(chunk.results for chunk in self._chunks)])
        steady = np.concatenate([np.empty((0, 2)), *(chunk.weekly.steady for chunk in self._chunks)])
        index_of = np.zeros(max(self._instruments, default=0) + 1, np.int64)
        index_of[list(self._instruments)] = np.arange(len(self._instruments))
        symbol, instruments = index_of[results["instrument"]], list(self._instruments.values())
        year = np.array([instrument.seconds_per_year for instrument in instruments], np.int64)[symbol]

        status = (results["progress"] >= 1).astype(np.int64)
        calendars = [instrument.settings.calendar for instrument in instruments]
        for calendar in {name for name in calendars if name is not None}:
            follows = np.array([name == calendar for name in calendars])[symbol]
            status[follows & ~are_open(calendar, results["last_trade_ns"])] = STATUSES.index("closed")

        return {
            "symbol": symbol,
            "status": status,
            "ts_ns": results["ts_ns"],
            "last_trade_ts_ns": results["last_trade_ns"],
            "vol": np.sqrt(results["rate"] * year),
            "vol_lo": np.sqrt(results["rate_lo"] * year),
            "vol_hi": np.sqrt(results["rate_hi"] * year),
            **dict(zip(FIGURES, self._forecasts().T, strict=True)),
            "vol_30d": steady[:, MONTH_VOL],
            "usual_vol": np.sqrt(steady[:, USUAL_RATE] * year),
            "seconds_per_year": year,
        } | {name: results[name] for name in ("seq", "price", "log_return", "spread")}

    def from_marks(self) -> tuple[list[str], Array]:
        """The forecasts from marks, as MARK records whose `instrument` indexes the symbols."""
        parts = (part for chunk in self._chunks for part in chunk.weekly.from_marks)
        marks = np.concatenate([np.empty(0, MARK), *parts])
        rows, marks["instrument"] = np.unique(marks["instrument"], return_inverse=True)
        return [self._instruments[row].symbol for row in rows.tolist()], marks

    def _forecasts(self) -> Array:
        """Each estimate's FIGURES for the engine's horizon, or else for the next step."""
        parts = [np.empty((0, len(FIGURES)))]
        for chunk in self._chunks:
            if self._has_horizon:
                rows, own = np.unique(chunk.results["instrument"], return_inverse=True)
                places = np.array(
                    [len(self._instruments[row].settings.horizons) for row in rows.tolist()], int
                )
                parts.append(chunk.weekly.asked[np.arange(len(own)), places[own]])
            else:
                seconds = chunk.results["seconds"]
                variance, inner, outer = _read(chunk.term_structures, seconds).T
                parts.append(np.column_stack([seconds, variance, -outer, -inner, inner, outer, seconds]))
        return np.concatenate(parts)
