import warnings
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

from tickvol.cli.support.files import (
    ClockOption,
    ConfigOption,
    FileOptions,
    Out,
    TickFiles,
    check_outputs,
    open_ticks,
    tick_options,
    write_table,
)
from tickvol.cli.support.plots import Plot, save_plot
from tickvol.cli.support.progress import explaining_a_slow_start, progress, say
from tickvol.errors import TickvolError

MaxInstruments = Annotated[
    int | None, typer.Option(metavar="N", help="Refuse ticks of more symbols than this; by default 20,000.")
]


@tick_options
def command(
    files: TickFiles,
    every: Annotated[
        str | None,
        typer.Option(
            metavar="SPAN", help="One row a symbol at each multiple of this span, not one an estimate."
        ),
    ] = None,
    horizon: Annotated[
        str | None, typer.Option(metavar="SPAN", help="What the forecasts cover; by default the next step.")
    ] = None,
    clock: ClockOption = None,
    config: ConfigOption = None,
    out: Out = None,
    events: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write events here, as JSON Lines.")
    ] = None,
    plot: Plot = None,
    max_instruments: MaxInstruments = None,
    *,
    options: FileOptions,
) -> None:
    """Run the service's own engine over tick files, with no server."""
    import msgspec

    from tickvol.offline.replay.plan import Plan
    from tickvol.offline.replay.plot import MOST_SYMBOLS, Picture
    from tickvol.offline.replay.run import Replay
    from tickvol.offline.replay.summary import summary
    from tickvol.offline.tables import replacing

    plan = Plan.checked(config, clock, every, horizon, max_instruments)
    check_outputs([*files, *filter(None, [config])], out, events, plot)
    if str(events) == "-" and str(out or "-") == "-":
        raise TickvolError("events and rows cannot share standard output: pass --out FILE")
    kinds: Counter[str] = Counter()
    with open_ticks(files, options) as ticks, ExitStack() as stack:
        with explaining_a_slow_start():
            replay = Replay(ticks, plan, say)
        picture = Picture(ticks.spans, replay.symbols) if plot else None
        event_file = stack.enter_context(replacing(events)) if events else None
        running = stack.enter_context(ExitStack())
        advance = running.enter_context(progress("Replaying", len(ticks)))

        def watch(output: Any, rows: Any, count: int) -> None:
            found = output.events()
            kinds.update(event.kind for event in found)
            if event_file:
                event_file.write(msgspec.json.Encoder().encode_lines(found))
            if picture:
                picture.add(rows, found)
            advance(count)

        def frames() -> Any:
            for frame in replay.frames(watch):
                running.close()  # The bar must be gone before rows reach the same terminal.
                yield frame

        write_table(frames(), out)
    if picture and plot:
        with warnings.catch_warnings(action="ignore"):  # Such as a symbol's letters missing from the font.
            save_plot(picture.figure(), plot)
        if len(ticks.spans) > MOST_SYMBOLS:
            say(f"{plot} shows the {MOST_SYMBOLS} busiest symbols; --symbol picks another")
    for line in summary(ticks, replay.engine, replay.estimates, kinds):
        say(line)
