"""A picture of a replay, in constant memory: price, volatility with its band, and events."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tickvol.core.spool import Records
from tickvol.messages import Event
from tickvol.offline.replay.summary import busiest
from tickvol.sources.files import Span

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_SYMBOLS = 4
_BINS = 2_000
_SERIES = ("price", "vol", "vol_lo", "vol_hi")
_EVENT_COLOURS = {
    "outlier": "#7f7f7f",
    "jump": "#d55e00",
    "shift": "#cc79a7",
    "gap": "#e69f00",
    "clock": "#009e73",
}


class _Trace:
    """One symbol's means over equal bins of time."""

    def __init__(self, span: Span) -> None:
        self._start_ns, self._bin_ns = span.first_ns, (span.last_ns - span.first_ns) // _BINS + 1
        self._sums, self._counts = np.zeros((2, len(_SERIES), _BINS))
        self._events: dict[str, set[int]] = {}

    def _bins(self, ts_ns: Any) -> Any:
        return np.clip((ts_ns - self._start_ns) // self._bin_ns, 0, _BINS - 1)

    def _times(self, bins: Any) -> Any:
        return (self._start_ns + np.asarray(bins, np.int64) * self._bin_ns + self._bin_ns // 2).astype(
            "M8[ns]"
        )

    def add_rows(self, rows: Records) -> None:
        for index, name in enumerate(_SERIES):
            is_known = np.isfinite(rows[name])
            bins = self._bins(rows["ts_ns"][is_known])
            self._sums[index] += np.bincount(bins, rows[name][is_known], _BINS)
            self._counts[index] += np.bincount(bins, minlength=_BINS)

    def add_event(self, event: Event) -> None:
        self._events.setdefault(event.kind, set()).add(int(self._bins(event.ts_ns)))

    def _shown_bins(self) -> Any:
        """The bins with estimates, and an empty one to break the line wherever the market paused."""
        filled = np.flatnonzero(self._counts[0])
        steps = np.diff(filled)
        pauses = filled[:-1][steps > max(20 * np.median(steps), _BINS / 50)] + 1 if len(steps) else filled[:0]
        return np.union1d(filled, pauses)

    def draw(self, price_axes: Any, vol_axes: Any, event_axes: Any) -> None:
        bins = self._shown_bins()
        times = self._times(bins)
        with np.errstate(invalid="ignore"):
            price, vol, low, high = (self._sums / self._counts)[:, bins]
        price_axes.plot(times, price, color="#222222", linewidth=0.8)
        price_axes.set_ylabel("price")
        price_axes.ticklabel_format(axis="y", useOffset=False)
        vol_axes.fill_between(
            times, 100 * low, 100 * high, color="#0072b2", alpha=0.2, lw=0, label="90% band"
        )
        vol_axes.plot(times, 100 * vol, color="#0072b2", linewidth=0.9, label="volatility")
        vol_axes.set_ylabel("volatility, % a year")
        vol_axes.set_ylim(0, 125 * np.nanquantile(high, 0.99) if (high > 0).any() else 1)
        vol_axes.legend(loc="upper right", frameon=False, ncols=2)
        for height, (kind, found) in enumerate(sorted(self._events.items())):
            colour = _EVENT_COLOURS.get(kind, "#222222")
            event_axes.plot(self._times(sorted(found)), [height] * len(found), "|", color=colour)
        event_axes.set_yticks(range(len(self._events)), sorted(self._events))
        event_axes.set_ylim(-0.7, max(len(self._events), 1) - 0.3)
        event_axes.set_xlim(self._times([-10, _BINS + 10]))
        event_axes.set_xlabel("UTC")


class Picture:
    def __init__(self, spans: Mapping[str, Span], symbols: Sequence[str]) -> None:
        """Rows number their symbols by `symbols`."""
        self._traces = {symbol: _Trace(spans[symbol]) for symbol in busiest(spans, MOST_SYMBOLS)}
        self._numbers = {symbol: symbols.index(symbol) for symbol in self._traces}

    def add(self, rows: Records, events: Iterable[Event]) -> None:
        for symbol, trace in self._traces.items():
            trace.add_rows(rows.compress(rows["symbol"] == self._numbers[symbol]))
        for event in events:
            if event.symbol in self._traces:
                self._traces[event.symbol].add_event(event)

    def figure(self) -> "Figure":
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
        from matplotlib.figure import Figure

        figure = Figure(figsize=(12, 6 * len(self._traces)), layout="constrained")
        panels = figure.subfigures(len(self._traces), squeeze=False)[:, 0]
        for panel, (symbol, trace) in zip(panels, self._traces.items(), strict=True):
            axes = panel.subplots(3, sharex=True, height_ratios=(3, 3, 1))
            axes[0].set_title(symbol, loc="left", parse_math=False)
            trace.draw(*axes)
            axes[2].xaxis.set_major_locator(locator := AutoDateLocator())
            axes[2].xaxis.set_major_formatter(ConciseDateFormatter(locator))
            for each in axes:
                each.grid(alpha=0.25)
                each.spines[["top", "right"]].set_visible(False)
        return figure
