import warnings
from typing import Annotated

import typer

from tickvol.cli.support.files import (
    FileOptions,
    Out,
    TickFiles,
    check_outputs,
    open_ticks,
    tick_options,
    write_table,
)
from tickvol.cli.support.plots import Plot, save_plot
from tickvol.cli.support.progress import say


@tick_options
def command(
    files: TickFiles,
    every: Annotated[str, typer.Option(metavar="SPAN", help="The length of each period.")] = "1d",
    sample: Annotated[
        str | None,
        typer.Option(
            metavar="SPAN",
            help="The interval of the returns behind variance, bipower and the jump test. By default 5m, "
            "or a sixtieth of the period if that is less.",
        ),
    ] = None,
    calendar: Annotated[
        str | None, typer.Option(metavar="NAME", help="Use only this exchange's regular hours, such as XNYS.")
    ] = None,
    raw: Annotated[bool, typer.Option("--raw", help="Keep bad prints.")] = False,
    signature: Annotated[
        bool, typer.Option("--signature", help="Print the mean variance by sampling interval instead.")
    ] = False,
    plot: Plot = None,
    out: Out = None,
    *,
    options: FileOptions,
) -> None:
    """Measure each period's variance from tick files, and test it for jumps. --plot draws the signature."""
    from tickvol.offline.realised import tables
    from tickvol.offline.realised.periods import Plan, periods

    plan = Plan.checked(every, sample, calendar, raw)
    check_outputs(files, out, plot)
    with open_ticks(files, options) as ticks:
        found = list(periods(ticks, plan, say))
    by_interval = tables.signature(found, plan) if signature or plot else None
    write_table(
        [by_interval if signature and by_interval is not None else tables.measures(found, plan, say)], out
    )
    if plot:
        with warnings.catch_warnings(action="ignore"):  # Such as a symbol's letters missing from the font.
            save_plot(tables.plot_signature(by_interval), plot)
