import warnings
from pathlib import Path
from typing import Annotated

import typer

from tickvol.cli.support.files import (
    ClockOption,
    ConfigOption,
    FileOptions,
    TickFiles,
    check_outputs,
    open_ticks,
    table_name,
    tick_options,
    write_table,
)
from tickvol.cli.support.plots import Plot, save_plot
from tickvol.cli.support.portfolios import HorizonOption, PortfolioName, Positions
from tickvol.cli.support.progress import explaining_a_slow_start, progress, say
from tickvol.errors import TickvolError

CloseOption = Annotated[
    str | None,
    typer.Option(
        "--close",
        metavar="TIME",
        help="When a day ends, like '16:00 America/New_York'; by default the market's usual close.",
    ),
]
Spans = Annotated[
    Path | None,
    typer.Option(metavar="FILE", callback=table_name, help="Write a row for each span here: CSV or Parquet."),
]


@tick_options
def command(
    files: TickFiles,
    position: Positions = None,
    portfolio: PortfolioName = None,
    horizon: HorizonOption = None,
    close: CloseOption = None,
    clock: ClockOption = None,
    config: ConfigOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
    out: Spans = None,
    plot: Plot = None,
    *,
    options: FileOptions,
) -> None:
    """Set a symbol's or a book's value at risk against what happened."""
    import msgspec

    from tickvol.engine import warm_up
    from tickvol.offline.backtest.plot import figure
    from tickvol.offline.backtest.run import BacktestPlan, run_backtest
    from tickvol.offline.backtest.text import lines
    from tickvol.offline.portfolio.options import chosen_portfolio

    book = chosen_portfolio(position or [], portfolio, config) if position or portfolio is not None else None
    if book and horizon is None:
        horizon = book.horizon
    plan = BacktestPlan.checked(book.positions if book else None, config, clock, horizon, close)
    if str(out) == "-":
        raise TickvolError("the report goes to standard output, so --out needs a file")
    check_outputs([*files, *filter(None, [config])], out, plot)
    with open_ticks(files, options) as ticks:
        with explaining_a_slow_start():
            warm_up()
        with progress("Replaying", len(ticks)) as advance:
            report, spans = run_backtest(ticks, plan, say, advance)
    if out:
        write_table([spans], out)
    if plot:
        with warnings.catch_warnings(action="ignore"):  # Such as a symbol's letters missing from the font.
            save_plot(figure(report, spans), plot)
    print(msgspec.json.encode(report).decode() if as_json else "\n".join(lines(report)))
