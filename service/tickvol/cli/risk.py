from tickvol.cli.support.files import (
    ClockOption,
    ConfigOption,
    FileOptions,
    Out,
    TickFiles,
    check_outputs,
    tick_options,
)
from tickvol.cli.support.portfolios import Every, HorizonOption, PortfolioName, Positions, write_rows


@tick_options
def command(
    files: TickFiles,
    position: Positions = None,
    portfolio: PortfolioName = None,
    every: Every = None,
    horizon: HorizonOption = None,
    clock: ClockOption = None,
    config: ConfigOption = None,
    out: Out = None,
    *,
    options: FileOptions,
) -> None:
    """Forecast a book's value at risk and expected shortfall over tick files."""
    from tickvol.offline.portfolio.options import PortfolioPlan, chosen_portfolio

    book = chosen_portfolio(position or [], portfolio, config)
    plan = PortfolioPlan.checked(config, clock, every, book.horizon if horizon is None else horizon)
    check_outputs([*files, *filter(None, [config])], out)
    write_rows(files, options, plan, book.positions, out)
