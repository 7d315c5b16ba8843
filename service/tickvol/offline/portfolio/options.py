"""The options of work on a portfolio, checked before any file is read."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from tickvol.core.instruments import InstrumentTable
from tickvol.core.portfolios import DEFAULT_HORIZON, PortfolioSettings, check_positions, parse_horizon
from tickvol.core.spans import Horizon
from tickvol.errors import TickvolError
from tickvol.offline.replay.plan import Plan
from tickvol.settings import Settings

DEFAULT_EVERY = "1h"

Config = str | os.PathLike[str] | Mapping[str, Any] | None


@dataclass(frozen=True, slots=True)
class PortfolioPlan:
    instruments: InstrumentTable
    every_ns: int
    horizon: Horizon

    @classmethod
    def checked(cls, config: Config, clock: str | None, every: str | None, horizon: str | None) -> Self:
        plan = Plan.checked(config, clock, DEFAULT_EVERY if every is None else every)
        assert plan.every_ns
        reach = parse_horizon(DEFAULT_HORIZON if horizon is None else horizon, "--horizon")
        return cls(plan.instruments, plan.every_ns, reach)


def _parse_positions(texts: Sequence[str]) -> dict[str, float]:
    positions = {}
    for text in texts:
        symbol, equals, value = text.rpartition("=")
        if symbol in positions:
            raise TickvolError(f"--position: {symbol!r} is given twice")
        try:
            positions[symbol] = float(value if equals else "")
        except ValueError:
            raise TickvolError(
                f"--position: {text[:90]!r} must be a symbol and its market value, such as SPY=-1.5e6"
            ) from None
    return positions


def chosen_portfolio(texts: Sequence[str], name: str | None, config: Path | None) -> PortfolioSettings:
    """The portfolio of this name in the settings file, if any, with each SYMBOL=VALUE on top."""
    positions = _parse_positions(texts)
    if name is None:
        if not positions:
            raise TickvolError("give the book as --position SYMBOL=VALUE, or as --portfolio with --config")
        return PortfolioSettings(check_positions(positions))
    if name not in (known := Settings.load(config).portfolio_table):
        raise TickvolError(
            f"--portfolio: the config file has no [portfolios.{name[:70]}]"
            + f", only {', '.join(known)}" * bool(known)
        )
    return PortfolioSettings(check_positions(known[name].positions | positions), known[name].horizon)
