"""A picture of a backtest: profit against value at risk, and exceptions as they add up."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from scipy.stats import binom

from tickvol.offline.backtest.report import MODELS, Report, column
from tickvol.offline.backtest.statistics import BASEL_LEVEL, SIGNIFICANCE
from tickvol.offline.backtest.text import title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = dict(zip(MODELS, ("#0072b2", "#e69f00", "#009e73"), strict=True))
_CROWDED = 1_500  # Chosen: beyond this many spans, the rivals' lines would hide the profits.


def figure(report: Report, spans: pl.DataFrame) -> "Figure":
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.figure import Figure

    drawing = Figure(figsize=(12, 7.5), layout="constrained")
    above, below = drawing.subplots(2, sharex=True, height_ratios=(5, 2))
    scale, unit = (100, "% of value") if report.unit == "fraction" else (1, "currency")
    scored, others = (spans.filter(pl.col("left_out").is_null() == wanted) for wanted in (True, False))
    times, profits = scored["end_ts_ns"].to_numpy().astype("M8[ns]"), scale * scored["profit"].to_numpy()
    is_crowded = len(scored) > _CROWDED

    others = others.filter(pl.col("left_out") != "closed")
    other_times = others["end_ts_ns"].to_numpy().astype("M8[ns]")
    size = 1.5 if is_crowded else 4
    above.plot(
        other_times, scale * others["profit"].to_numpy(), "x", color="#bbbbbb", ms=size, label="not compared"
    )
    above.plot(times, profits, ".", color="#555555", ms=size, label="profit")
    early = others.filter(pl.col("left_out") == "rivals warming")
    early_times = early["end_ts_ns"].to_numpy().astype("M8[ns]")
    early_profits, early_limits = (
        scale * early["profit"].to_numpy(),
        -scale * early["value_at_risk_99"].to_numpy(),
    )
    above.plot(early_times, early_limits, ":", color=_COLOURS["tickvol"])
    beyond = early_profits < early_limits
    above.plot(early_times[beyond], early_profits[beyond], "o", color="#d55e00", mfc="none", ms=size + 3)
    counts, share = np.arange(1, len(scored) + 1), 1 - BASEL_LEVEL
    low, high = binom.interval(1 - SIGNIFICANCE, counts, share)
    below.fill_between(times, low, high, step="post", color="#e5e5e5", label="95% range of a right forecast")
    for model, record in report.models.items():
        limits = -scale * scored[column(model, "value_at_risk_99")].to_numpy()
        hits, is_ours = profits < limits, model == "tickvol"
        style = {"color": _COLOURS[model], "lw": 1.6 if is_ours else 0.9, "zorder": 3 if is_ours else 2}
        if is_ours or not is_crowded:
            thin = {"lw": 0.4} if is_crowded else {}
            above.plot(times, limits, label=f"{MODELS[model]} 99%", **style | thin)
        if is_ours:
            above.plot(
                times[hits], profits[hits], "o", color="#d55e00", ms=size + 2, zorder=4, label="exception"
            )
        label = f"{MODELS[model]}: {hits.sum():,}, {record.traffic_light}"
        below.step(times, hits.cumsum(), where="post", label=label, **style)

    caution = "" if report.enough_spans else ", too few to judge"
    above.set_title(f"{title(report)}\n{report.spans:,} spans{caution}", loc="left", parse_math=False)
    above.set_ylabel(f"profit, {unit}")
    above.legend(loc="lower center", bbox_to_anchor=(0.5, -0.1), frameon=False, ncols=6)
    below.set_ylabel("exceptions at 99%")
    below.yaxis.get_major_locator().set_params(integer=True)
    below.legend(loc="upper left", frameon=False)
    below.set_xlabel("span's end, UTC")
    below.xaxis.set_major_locator(locator := AutoDateLocator())
    below.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    for axes in (above, below):
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return drawing
