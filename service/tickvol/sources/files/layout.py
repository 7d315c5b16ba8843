"""What is known of a tick table once its columns have their roles."""

from dataclasses import dataclass, field

import polars as pl

NEW_YORK = "America/New_York"
HISTDATA_ZONE = "-05:00"


@dataclass(slots=True)
class Layout:
    columns: dict[str, int]
    zone: str | None = None
    unit: str | None = None
    """Set where times count from midnight."""
    price_scale: int = 1
    symbol_suffixes: list[int] = field(default_factory=list)
    stamp: str | None = None
    """Whether a bar's time is its `start` or `end`, if the layout says."""
    bar_ns: int | None = None
    is_mixed: bool = False
    """Whether each row's own cells say if it is a trade, a quote or a bar."""
    skips: dict[str, pl.Expr] = field(default_factory=dict)
    """Rows that are sound but are not trades at the market, by reason."""
