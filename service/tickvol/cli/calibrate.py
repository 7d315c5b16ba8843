from tickvol.cli.replay import MaxInstruments
from tickvol.cli.support.files import (
    ClockOption,
    ConfigOption,
    FileOptions,
    TextOut,
    TickFiles,
    check_outputs,
    open_ticks,
    tick_options,
)
from tickvol.cli.support.progress import explaining_a_slow_start, progress, say
from tickvol.errors import TickvolError


@tick_options
def command(
    files: TickFiles,
    out: TextOut = None,
    clock: ClockOption = None,
    config: ConfigOption = None,
    max_instruments: MaxInstruments = None,
    *,
    options: FileOptions,
) -> None:
    """Learn instruments' settings from tick history, as a file for --config that starts them warm."""
    from tickvol.offline.replay.plan import Plan
    from tickvol.offline.replay.run import Replay
    from tickvol.offline.replay.toml import table_lines
    from tickvol.offline.tables import replacing
    from tickvol.sources.files.report import counted

    plan = Plan.checked(config, clock, max_instruments=max_instruments)
    check_outputs([*files, *filter(None, [config])], out)
    with open_ticks(files, options) as ticks:
        with explaining_a_slow_start():
            replay = Replay(ticks, plan, say)
        with progress("Calibrating", len(ticks)) as advance:
            for _, count in replay.steps():
                advance(count)
    lines, shortfalls = [], []
    for symbol in replay.symbols:
        report = replay.engine.report(symbol)
        if not (learnt := replay.engine.calibration(symbol)):
            shortfalls.append(
                f"{symbol} is only {report.progress:.0%} warm after {counted(report.ticks, 'tick')}"
            )
            continue
        chosen = plan.instruments(symbol).model_dump(exclude_defaults=True)
        if "season" not in learnt["start"]:
            say(f"{symbol} has under three hours of history, so it starts with no time-of-day pattern")
        elif "?" in learnt["start"].get("week", {}).get("day_hours", "?") and not chosen.get("calendar"):
            say(f"{symbol} lacks some times of day, so its vol_30d will wait for them or for a calendar")
        lines += [
            f"# Learnt from {report.ticks:,} ticks.",
            *table_lines(("instruments", symbol), chosen | learnt),
            "",
        ]
    if not lines:
        raise TickvolError(f"there is too little history to calibrate from: {shortfalls[0]}")
    with replacing(out) as file:
        file.write("\n".join(lines).encode())
    for shortfall in shortfalls:
        say(f"{shortfall}, so it is left out")
    say(f"Calibrated {len(replay.symbols) - len(shortfalls):,} of {len(replay.symbols):,} symbols.")
