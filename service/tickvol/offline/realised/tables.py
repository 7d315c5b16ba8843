"""The table of realised measures, and the signature: realised variance by sampling interval."""

import itertools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from tickvol.core.spans import SECOND, format_span
from tickvol.errors import TickvolError
from tickvol.offline.frames import Note
from tickvol.offline.realised.periods import Period, Plan
from tickvol.sources.files.report import counted
from tickvol_kernels.estimation.realised import LEAST_RETURNS, Measures, measure, sampled_returns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SCHEMA: dict[str, Any] = {
    "ts_ns": pl.Int64,
    "symbol": pl.String,
    **dict.fromkeys(Measures._fields, pl.Float64),
    "returns": pl.Int64,
    "prices": pl.Int64,
    "set_aside": pl.Int64,
    "closed_variance": pl.Float64,
}
_ONLY_CLOSED = Measures(0.0, math.nan, math.nan, math.nan, math.nan, math.nan, 0)
_SIGNATURE_SECONDS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1_800)  # Chosen.
_NOISY, _LEAST_TO_JUDGE = 2, 50  # Chosen: with this many returns, chance seldom gives such a ratio.
_MOST_PANELS = 8  # Chosen.


def measures(periods: Iterable[Period], plan: Plan, note: Note) -> pl.DataFrame:
    """A row for each period, ordered by time and symbol."""
    rows = []
    for each in periods:
        count = len(each.ts_ns) - 1
        found = measure(each.ts_ns, each.log_prices, plan.sample_ns) if count else _ONLY_CLOSED
        rows.append((each.end_ns, each.symbol, *found, count, each.set_aside, each.closed_variance))
    if not rows:
        raise TickvolError("no symbol has two prices while its market is open, so there is no return")
    table = pl.DataFrame(rows, _SCHEMA, orient="row").sort("ts_ns", "symbol")
    is_noisy = (pl.col("variance") > _NOISY * pl.col("kernel")) & (pl.col("returns") >= _LEAST_TO_JUDGE)
    for symbol, count in table.filter(is_noisy).group_by("symbol", maintain_order=True).len().rows():
        note(
            f"{symbol}: in {counted(count, 'period')}, variance is over {_NOISY} times the kernel, as bounce "
            "or thin trading can make it: use the kernel, a longer --sample, or --calendar"
        )
    return table


def signature(periods: Iterable[Period], plan: Plan) -> pl.DataFrame:
    """For each symbol and sampling interval, the mean variance of a period, beside the kernel's mean."""
    intervals = [each * SECOND for each in _SIGNATURE_SECONDS if each * SECOND <= plan.every_ns]
    rows = []
    for symbol, own in itertools.groupby(periods, lambda period: period.symbol):
        if usable := [each for each in own if len(each.ts_ns) > LEAST_RETURNS]:
            kernel = np.mean([measure(each.ts_ns, each.log_prices, plan.sample_ns).kernel for each in usable])
            for interval in intervals:
                returns = (sampled_returns(each.ts_ns, each.log_prices, interval) for each in usable)
                variance = np.mean([np.square(each).sum() for each in returns])
                rows.append((symbol, interval / SECOND, float(variance), float(kernel), len(usable)))
    if not rows:
        raise TickvolError(f"a signature needs a period of a second or more with {LEAST_RETURNS} returns")
    return pl.DataFrame(rows, ["symbol", "seconds", "variance", "kernel", "periods"], orient="row")


def plot_signature(table: Any) -> "Figure":
    """Draws what `tickvol.signature` gave, for its first eight symbols. It needs the `research` extra."""
    from tickvol_kernels.estimation.plots import new_figure

    symbols = np.asarray(table["symbol"])
    shown = list(dict.fromkeys(symbols))[:_MOST_PANELS]
    title = "Volatility signature" + f", the first {_MOST_PANELS} symbols" * (len(set(symbols)) > len(shown))
    figure = new_figure(title, 9, 1 + 3 * len(shown))
    for symbol, axes in zip(shown, figure.subplots(len(shown), squeeze=False).flat, strict=True):
        seconds, variance, kernel = (
            np.asarray(table[name])[symbols == symbol] for name in ("seconds", "variance", "kernel")
        )
        axes.plot(seconds, 100 * np.sqrt(variance), "o-", label="realised variance")
        axes.axhline(100 * math.sqrt(kernel[0]), color="C1", label="realised kernel")
        axes.set(xscale="log", xlabel="sampling interval", ylabel="volatility of a period, %")
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
        axes.set_xticks(seconds, [format_span(round(each * SECOND)) for each in seconds])
        axes.minorticks_off()
        axes.set_title(symbol, parse_math=False)
        axes.legend(fontsize="small")
    return figure
