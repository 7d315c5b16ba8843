from collections import defaultdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tickvol.cli.support import fitting as _fitting
from tickvol.cli.support.files import FileOptions, TextOut, TickFiles, check_outputs, open_ticks, tick_options
from tickvol.cli.support.plots import Plot, save_plot
from tickvol.cli.support.progress import progress, say
from tickvol.core.spans import SECOND, parse_span
from tickvol.errors import TickvolError

if TYPE_CHECKING:
    from tickvol.sources.files import Ticks

_MOST_SYMBOLS = 12  # Chosen.


def _clean_trades(ticks: "Ticks") -> dict[str, Any]:
    """Each symbol's seconds and prices: one trade a timestamp, less what the engine sets aside."""
    import numpy as np

    from tickvol.offline.replay.plan import Plan
    from tickvol.offline.replay.run import Replay

    parts = defaultdict(list)
    with progress("Cleaning", len(ticks)) as advance:
        for output, count in Replay(ticks, Plan.checked({}, "trade"), say).steps():
            table = output.table()
            trades = np.array([table["ts_ns"] / SECOND, table["price"], table["log_return"]])
            for index, symbol in enumerate(output.symbols):
                parts[symbol].append(trades[:, table["symbol"] == index])
            advance(count)
    histories = {}
    for symbol in sorted(ticks.spans):
        seconds, prices, returns = np.hstack(parts[symbol] or [np.empty((3, 0))])
        # Where the engine starts from a new level, as after a split, the price moves with no return.
        leaps = np.diff(np.log(prices), prepend=np.nan) - returns
        histories[symbol] = seconds, prices * np.exp(-np.where(np.abs(leaps) > 1e-9, leaps, 0).cumsum())
    return histories


def _sizes(bars: str | None, ticks: str | None) -> dict[str, Any]:
    counts = [] if ticks is None else [each.strip() for each in ticks.split(",")]
    if not all(each.isdecimal() and 0 < float(each) < 1e9 for each in counts):
        raise TickvolError(f"--ticks takes numbers of trades, like 10,100, not {ticks!r}")
    try:
        spans = None if bars is None else [parse_span(each) / SECOND for each in bars.split(",")]
    except ValueError as error:
        raise TickvolError(f"--bars: {error}") from None
    return {"bars": spans, "ticks": list(map(int, counts)) or None}


@tick_options
def command(
    files: TickFiles,
    model: Annotated[str, typer.Option(metavar="NAME", help="svl or svl2.")] = "svl",
    bars: Annotated[str | None, typer.Option(metavar="SPAN,...", help="Bar lengths, like 5s,1m,15m.")] = None,
    ticks: Annotated[str | None, typer.Option(metavar="N,...", help="Trades a bar, like 10,100.")] = None,
    plot: Plot = None,
    as_json: _fitting.AsJson = False,
    out: TextOut = None,
    *,
    options: FileOptions,
) -> None:
    """Fit the leverage effect to tick files, at a ladder of bar lengths and in tick time."""
    from tickvol_kernels import leverage, plot_leverage
    from tickvol_kernels.estimation.leverage import MODELS
    from tickvol_kernels.numerics.checks import checked_choice

    check_outputs(files, out, plot)
    sizes, ladders, faults = _sizes(bars, ticks), {}, []
    with _fitting.fitting():
        checked_choice("model for leverage", model, MODELS)
    with open_ticks(files, options) as opened:
        if len(opened.spans) > _MOST_SYMBOLS:
            raise TickvolError(f"there are {len(opened.spans)} symbols: pick one with --symbol")
        histories = _clean_trades(opened)
    for symbol, (seconds, prices) in histories.items():
        if not len(prices):
            faults.append(f"{symbol}: there are too few trades")
            continue
        try:
            with progress(f"Fitting {symbol}", None) as advance:
                ladders[symbol] = leverage(
                    seconds, prices, model=model, progress=lambda _: advance(1), **sizes
                )
        except ValueError as error:
            faults.append(f"{symbol}: {error}")
    if not ladders:
        raise TickvolError(faults[0])
    for fault in faults:
        say(fault)
    if as_json:
        _fitting.write_report({"symbols": {symbol: each.to_dict() for symbol, each in ladders.items()}}, out)
    else:
        _fitting.write_report(
            "\n\n".join(f"{symbol}, {model}\n\n{each}" for symbol, each in ladders.items()), out
        )
    if plot:
        save_plot(plot_leverage(ladders), plot)
