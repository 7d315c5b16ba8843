"""What the commands on portfolios share."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tickvol.cli.support.files import FileOptions, open_ticks, write_table
from tickvol.cli.support.progress import explaining_a_slow_start, progress, say

if TYPE_CHECKING:
    from tickvol.offline.portfolio.options import PortfolioPlan

Every = Annotated[
    str | None,
    typer.Option(metavar="SPAN", help="Give figures at each multiple of this span; by default 1h."),
]
HorizonOption = Annotated[
    str | None,
    typer.Option(
        "--horizon", metavar="SPAN", help="What they cover, such as 1h or 5td; by default 1td, a trading day."
    ),
]
Positions = Annotated[
    list[str] | None,
    typer.Option(
        "--position", metavar="SYMBOL=VALUE", help="A market value, negative for a short. Repeat it for each."
    ),
]
PortfolioName = Annotated[
    str | None, typer.Option("--portfolio", metavar="NAME", help="Take the positions from the config file.")
]


def write_rows(
    files: Sequence[Path],
    options: FileOptions,
    plan: "PortfolioPlan",
    positions: Mapping[str, float] | None,
    out: Path | None,
) -> None:
    """Writes the risk of these positions, or without any the covariances of every symbol."""
    from tickvol.offline.portfolio.run import PortfolioReplay, every_symbol

    with open_ticks(files, options) as ticks, ExitStack() as running:
        with explaining_a_slow_start():
            run = PortfolioReplay(
                ticks, positions or every_symbol(ticks), plan.instruments, plan.every_ns, say
            )

        def frames() -> Iterator[Any]:
            made = (run.risks if positions else run.covariances)(plan.horizon)
            yield next(made)
            run.progress = running.enter_context(progress("Replaying", len(ticks)))
            for frame in made:
                if out is None:
                    running.close()  # The bar must be gone before rows reach the same terminal.
                yield frame

        write_table(frames(), out)
    for score in run.book.view().scorecard if positions else ():
        say(
            f"{score.forecasts:,} forecasts of {score.seconds / 3_600:g}h: losses went beyond the 95% value "
            f"at risk in {score.breaches_95:.1%} of recent ones, and the 99% in {score.breaches_99:.1%}"
        )
