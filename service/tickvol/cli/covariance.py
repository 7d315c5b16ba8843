from tickvol.cli.support.files import (
    ClockOption,
    ConfigOption,
    FileOptions,
    Out,
    TickFiles,
    check_outputs,
    tick_options,
)
from tickvol.cli.support.portfolios import Every, HorizonOption, write_rows


@tick_options
def command(
    files: TickFiles,
    every: Every = None,
    horizon: HorizonOption = None,
    clock: ClockOption = None,
    config: ConfigOption = None,
    out: Out = None,
    *,
    options: FileOptions,
) -> None:
    """Forecast the covariance and correlation of every pair of symbols in tick files."""
    from tickvol.offline.portfolio.options import PortfolioPlan

    plan = PortfolioPlan.checked(config, clock, every, horizon)
    check_outputs([*files, *filter(None, [config])], out)
    write_rows(files, options, plan, None, out)
