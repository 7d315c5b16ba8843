"""Figures of filters, fits and leverage. They use no global state of matplotlib's, and need no display."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, special

from tickvol_kernels.estimation.diagnostics import Z90, residuals_of
from tickvol_kernels.estimation.extras import research
from tickvol_kernels.estimation.interface import Fit
from tickvol_kernels.estimation.leverage import Leverage
from tickvol_kernels.filters.dates import Rows, split_dates
from tickvol_kernels.filters.interface import FilterResult, Smoothed
from tickvol_kernels.numerics.checks import Floats, checked_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 4000  # More would not show, and would slow drawing.
_GREY = "0.55"
_LAGS = 40  # Chosen: of an autocorrelation plot.
_MOST_PAIRS = 10  # Chosen: the correlations that one panel can show.


def new_figure(title: str, width: float, height: float) -> "Figure":
    figure = research("matplotlib.figure", "plots").Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(title, parse_math=False)
    return figure


def _extremes(values: Floats) -> np.ndarray:
    """The rows to draw: all, or the lowest and highest of each short run, so that no spike is lost."""
    if len(values) <= _MOST_POINTS:
        return np.arange(len(values))
    runs = np.array_split(np.arange(len(values)), _MOST_POINTS // 2)
    return np.unique([run[pick(values[run])] for run in runs for pick in (np.argmin, np.argmax)])


def _line(axes: Any, values: Floats, style: str = "-", times: np.ndarray | None = None, **look: Any) -> None:
    rows = _extremes(values)
    axes.plot(
        rows + 1 if times is None else times[rows],
        values[rows],
        style,
        **({"linewidth": 0.9, "markersize": 2} | look),
    )


def _band(
    axes: Any,
    state: FilterResult | Smoothed,
    name: str,
    label: str,
    colour: str,
    times: np.ndarray | None,
    shown: Callable[[Floats], Floats],
) -> None:
    columns = {"log_variance": state.log_variance, "log_variance_sd": state.log_variance_sd, **state.extra}
    rows = _extremes(columns[name])
    centre, reach = columns[name][rows], Z90 * columns[f"{name}_sd"][rows]
    across = rows + 1 if times is None else times[rows]
    axes.fill_between(
        across, shown(centre - reach), shown(centre + reach), color=colour, alpha=0.2, linewidth=0
    )
    _line(axes, shown(columns[name]), times=times, color=colour, label=label)


def _quantiles(axes: Any, residuals: Floats) -> None:
    normal = special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    rows = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], _MOST_POINTS)))
    axes.axline((0, 0), slope=1, color=_GREY, linewidth=0.8)
    axes.plot(normal[rows], np.sort(residuals)[rows], ".", markersize=3)
    axes.set(title="QQ plot of the residuals", xlabel="normal quantile")


def _cusum(axes: Any, result: FilterResult, times: np.ndarray | None) -> None:
    _line(axes, result.residual.cumsum(), times=times, label="sum of residuals")
    if "cusum" in result.extra:
        _line(axes, result.extra["cusum"], times=times, label="Page's, of their size")
    if len(alarms := np.flatnonzero(result.extra.get("alarm", 0 * result.residual))):
        axes.plot(
            alarms + 1 if times is None else times[alarms],
            result.extra["cusum"][alarms],
            "v",
            color="C3",
            label="alarm",
        )
    axes.set(title="CUSUM")
    axes.legend(fontsize="small")


def _autocorrelations(series: Floats) -> Floats:
    """At lags from 1; zero for a constant series."""
    centred = (series - series.mean()) / (np.ptp(series) or 1.0)
    sums = fft.irfft(np.abs(fft.rfft(centred, 2 * len(series))) ** 2)[: min(_LAGS + 1, len(series))]
    return sums[1:] / (sums[0] or 1.0)


def _correlogram(axes: Any, series: Floats, name: str) -> None:
    found, reach = _autocorrelations(series), special.ndtri(0.975) / np.sqrt(len(series))
    axes.axhspan(-reach, reach, color=_GREY, alpha=0.25, linewidth=0)
    axes.vlines(np.arange(1, len(found) + 1), 0, found)
    axes.set(title=f"Autocorrelation of {name}", xlabel="lag")


def _draw_state(
    axes: Any, result: FilterResult, smoothed: Smoothed | None, rows: Rows, per_year: float | None
) -> None:
    times = rows.times()
    states: list[tuple[FilterResult | Smoothed, str, str]] = [
        (result, "filtered", "C0"),
        *([(smoothed, "smoothed, which uses later returns", "C1")] if smoothed else []),
    ]
    if pairs := [name for name in result.extra if name.startswith("correlation_")]:
        for name in pairs[:_MOST_PAIRS]:
            _line(axes, result.extra[name], times=times, label=name)
        axes.set(title="Predicted correlations" + f", the first {_MOST_PAIRS}" * (len(pairs) > _MOST_PAIRS))
    elif "turbulent_probability" in result.extra:
        for state, label, colour in states:
            _line(axes, state.extra["turbulent_probability"], times=times, color=colour, label=label)
        axes.set(title="Probability of the turbulent regime")
    elif per_year and "trend" not in result.extra:
        for state, label, colour in states:
            _band(
                axes,
                state,
                "log_variance",
                label,
                colour,
                times,
                functools.partial(rows.annual, per_year=per_year),
            )
        band = " and its 90% band" * bool(result.log_variance_sd.any())
        axes.set(title=f"Annualised volatility{band}, at {per_year:,.0f} returns a year")
        axes.set(ylabel="in the returns' unit", ylim=(0, None))
    else:
        name = (
            "trend" if "trend" in result.extra else "log_variance"
        )  # A model with a trend has one variance.
        for state, label, colour in states:
            _band(axes, state, name, label, colour, times, np.asarray)
        axes.set(title=f"{name.replace('_', '-').capitalize()} and its 90% band")
    axes.legend(fontsize="small")


def _draw_filter(
    figure: Any,
    returns: Floats,
    result: FilterResult,
    smoothed: Smoothed | None,
    rows: Rows,
    per_year: float | None,
) -> None:
    axes = figure.subplot_mosaic(
        [["returns"] * 3, ["state"] * 3, ["residuals", "quantiles", "cusum"], ["before", "mean", "size"]]
    )
    times = rows.times()
    _line(axes["returns"], returns, times=times, color=_GREY, linewidth=0.5)
    for side in (1, -1):
        _line(axes["returns"], side * 2 * np.sqrt(result.predicted_variance), times=times, color="C0")
    axes["returns"].set(title="Returns, and two predicted deviations")
    _draw_state(axes["state"], result, smoothed, rows, per_year)
    kind, residuals = residuals_of(result)
    _line(axes["residuals"], residuals, ".", times)
    axes["residuals"].set(title=kind.capitalize())
    _quantiles(axes["quantiles"], residuals)
    _cusum(axes["cusum"], result, times)
    _correlogram(axes["before"], returns**2, "squared returns")
    _correlogram(axes["mean"], residuals, "residuals")
    _correlogram(axes["size"], residuals**2, "squared residuals")
    dates = research("matplotlib.dates", "plots")
    for name, most_ticks in ("returns", 12), ("state", 12), ("residuals", 6), ("cusum", 6):
        if times is not None:
            axes[name].xaxis.set_major_locator(
                ticks := dates.AutoDateLocator(minticks=2, maxticks=most_ticks)
            )
            axes[name].xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks))
        elif name in ("residuals", "cusum"):
            axes[name].set(xlabel="return")


def _draw_posteriors(figure: Any, draws: dict[str, Floats]) -> None:
    figure.suptitle("Posteriors, in a colour for each chain")
    columns = figure.subplots(3, len(draws), squeeze=False).T
    for (name, chains), (density, trace, memory) in zip(draws.items(), columns, strict=True):
        edges = np.histogram_bin_edges(np.quantile(chains, [0.001, 0.999]), 40)
        for chain in chains:
            density.hist(chain, edges, histtype="step")
            _line(trace, chain, linewidth=0.3)
            _line(memory, _autocorrelations(chain))
        density.set(title=name, yticks=[])
        density.locator_params("x", nbins=2)
        trace.set(xlabel="draw")
        memory.set(xlabel="lag")
    columns[0, -1].set(ylabel="autocorrelation")


def plot(
    returns: ArrayLike,
    result: FilterResult | Fit,
    *,
    smoothed: Smoothed | None = None,
    title: str = "",
    periods_per_year: float | None = None,
) -> "Figure":
    """Draw the state, the residuals, their QQ plot, CUSUM and autocorrelations, and a fit's posteriors.

    Returns with dates are drawn against them, and the state as annualised volatility. The dates show how many
    returns make a year, unless `periods_per_year` does. Gives a matplotlib figure, so it needs the
    `research` extra.
    """
    draws: dict[str, Floats] = {}
    if isinstance(result, Fit):
        title = title or f"{result.model} by {result.method}"
        draws, smoothed, result = result.draws, smoothed or result.path, result.run_filter()
    numbers = split_dates(returns)[0]
    rows = result._rows or Rows(None, None)
    series = checked_series("returns", result.extra.get("portfolio_return", numbers))
    per_year = rows.per_year(periods_per_year)
    if len(series) != len(result.residual):
        raise ValueError(f"there are {len(series)} returns, but the result is of {len(result.residual)}")
    figure = new_figure(title, 12, 15 if draws else 10)
    if draws:
        above, below = figure.subfigures(2, 1, height_ratios=[2, 1], squeeze=False).flat
        _draw_filter(above, series, result, smoothed, rows, per_year)
        _draw_posteriors(below, draws)
    else:
        _draw_filter(figure, series, result, smoothed, rows, per_year)
    return figure


def plot_leverage(ladders: Mapping[str, Leverage]) -> "Figure":
    """A row of panels for each name: ρ and its 95% interval, by bar length and in tick time."""
    figure = new_figure("Leverage by sampling interval", 10, 1 + 3 * len(ladders))
    panels = figure.subplots(len(ladders), 2, squeeze=False, sharey=True)
    for (name, ladder), row in zip(ladders.items(), panels, strict=True):
        for axes, clock, unit in zip(row, ("time", "ticks"), ("bar length", "trades a bar"), strict=True):
            rungs = [rung for rung in ladder.rungs if rung.clock == clock]
            for rung in rungs:
                if rho := rung.rho:
                    axes.vlines(rung.size, rho.low, rho.high)
                    axes.plot(
                        rung.size, rho.estimate, "o", color="C0", fillstyle="none" if rung.notes else "full"
                    )
            axes.axhline(0, color=_GREY, linewidth=0.8)
            axes.set(xscale="log", xlabel=unit, ylim=(-1.05, 1.05))
            axes.set_xticks([rung.size for rung in rungs], [rung.label.partition(":")[2] for rung in rungs])
            axes.minorticks_off()
        row[0].set_ylabel(f"rho of {name}", parse_math=False)
    return figure
