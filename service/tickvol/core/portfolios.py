"""What a user sets of a portfolio: its name, its positions, and the horizon and limit of its messages."""

import re
from collections.abc import Mapping
from typing import Any, Self

from msgspec import Struct

from tickvol.core.batch import symbol_fault
from tickvol.core.spans import Horizon
from tickvol.errors import TickvolError

MAX_MEMBERS = 1_000  # Chosen: the state grows as their square, to 55 MB.
DEFAULT_HORIZON = "1td"
LEVELS = (0.95, 0.99)
_MOST_LEVELS = 20  # Chosen.
LARGEST_VALUE = 1e18  # Chosen: beyond any book in any currency, and far from overflow when squared.
_MOST_SYMBOL_BYTES = 100_000  # Derived: the members' names must fit in one entry of the log.
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.:-]{0,63}")
_EXAMPLE = '{"positions": {"SPY": -1.5e6, "IBM": 1e6}}'


def check_name(name: str, *, glob: bool = False) -> str:
    """Returns a portfolio's name, which may have `*` if it is a `glob`. Raises TickvolError."""
    if not _NAME.fullmatch(name.replace("*", "x") if glob else name):
        raise TickvolError(
            f"{name[:70]!r} is not a portfolio's name: use up to 64 letters, digits and _ . : -, "
            "starting with a letter or digit"
        )
    return name


def parse_horizon(text: Any, option: str = "horizon") -> Horizon:
    """Raises TickvolError, which names the option, if the text is not a horizon."""
    try:
        return Horizon.parse(str(text))
    except ValueError as error:
        raise TickvolError(f"{option}: {error}") from None


def parse_levels(text: str | None) -> tuple[float, ...]:
    """The usual levels, and those in a list such as `0.975,0.999`. Raises TickvolError."""
    if not text:
        return LEVELS
    try:
        levels = [float(part) for part in text.split(",")]
    except ValueError:
        levels = []
    if not 0 < len(levels) <= _MOST_LEVELS or not all(0.5 < level < 1 for level in levels):
        raise TickvolError(f"levels: give up to {_MOST_LEVELS} numbers between 0.5 and 1, as in 0.975,0.999")
    return tuple(sorted({*LEVELS, *levels}))


def _is_amount(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= LARGEST_VALUE


def check_positions(positions: Any) -> dict[str, float]:
    """Returns market values by symbol, in order of symbol. Raises TickvolError for the first fault."""
    if not isinstance(positions, Mapping) or not positions:
        raise TickvolError(f"positions must give at least one symbol's market value, as in {_EXAMPLE}")
    if len(positions) > MAX_MEMBERS:
        raise TickvolError(f"{len(positions):,} positions are past the limit of {MAX_MEMBERS:,}")
    for symbol, value in positions.items():
        if fault := symbol_fault(symbol) if isinstance(symbol, str) else "a symbol must be text":
            raise TickvolError(f"the position in {str(symbol)[:70]!r}: {fault}")
        if isinstance(value, Mapping):
            raise TickvolError(f"the position in {symbol!r} is a table: in TOML, quote a symbol with a dot")
        if not _is_amount(value):
            raise TickvolError(
                f"the position in {symbol!r} must be a market value, as a number within "
                f"±{LARGEST_VALUE:.0e}, not {value!r:.40}"
            )
    if len("".join(positions).encode()) > _MOST_SYMBOL_BYTES:
        raise TickvolError(f"the positions' symbols are past the limit of {_MOST_SYMBOL_BYTES:,} bytes")
    return {symbol: float(positions[symbol]) for symbol in sorted(positions)}


class PortfolioSettings(Struct, frozen=True):
    """The keys of `[portfolios.NAME]`, and of the body of a PUT."""

    positions: dict[str, float]
    """Each symbol's market value, all in one currency, and negative for a short."""
    horizon: str = DEFAULT_HORIZON
    """That of its `risk` messages and metrics."""
    limit: float | None = None
    """The most that its 99% value at risk over that horizon should be."""

    @classmethod
    def checked(cls, table: Any) -> Self:
        """Raises TickvolError for the first fault."""
        if not isinstance(table, Mapping):
            raise TickvolError(f"a portfolio must be an object such as {_EXAMPLE}")
        for key in table:
            if key not in cls.__struct_fields__:
                raise TickvolError(f"unknown key {key[:70]!r}: a portfolio has positions, horizon and limit")
        if (limit := table.get("limit")) is not None and not (_is_amount(limit) and limit > 0):
            raise TickvolError(f"limit must be an amount of money above zero, not {limit!r:.40}")
        horizon = parse_horizon(table.get("horizon", DEFAULT_HORIZON))
        return cls(check_positions(table.get("positions")), str(horizon), limit and float(limit))
