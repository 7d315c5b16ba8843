"""The form that every format is brought to before its columns are given a meaning."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import polars as pl

from tickvol.errors import TickvolError

_SAMPLE_ROWS = 2_000


@dataclass(slots=True)
class Table:
    """Blocks of rows, with columns named "0", "1", ..., then `line`, and `fault` for a row that is broken."""

    label: str
    file_name: str
    header: list[str] | None
    first: pl.DataFrame
    rest: Iterable[pl.DataFrame]
    counts_in: str = "line"
    separator: str | None = None
    tickers: list[str] | None = None
    """Each column's ticker, where the header has a second level for that."""

    @property
    def width(self) -> int:
        return self.first.width - 2

    def blocks(self) -> Iterator[pl.DataFrame]:
        return chain([self.first], self.rest)

    def sample(self, column: int) -> pl.Series:
        """Some of a column's values from all over the first block, without the empty ones."""
        values = cells(self.first, column).drop_nulls()
        return values.gather_every(len(values) // _SAMPLE_ROWS + 1)

    def name(self, column: int) -> str:
        return repr(self.header[column]) if self.header and self.header[column] else str(column + 1)

    def flag_name(self, column: int) -> str:
        """The column as a user would type it in an option."""
        name = self.header[column] if self.header else ""
        return name if name.isidentifier() else str(column + 1)

    def listing(self) -> str:
        names = [self.name(column)[:30] for column in range(min(self.width, 20))]
        return ", ".join(names) + (", ..." if self.width > 20 else "")

    def error(self, reason: str) -> TickvolError:
        return TickvolError(f"{self.label}: {reason}")

    def find(self, wanted: str) -> int:
        """The column that a user named, or numbered from 1."""
        for same in (str, lambda name: name.strip().casefold()):
            for column, name in enumerate(self.header or ()):
                if same(name) == same(wanted):
                    return column
        if wanted.isdecimal() and 1 <= int(wanted[:9]) <= self.width:
            return int(wanted) - 1
        offer = f"the columns are {self.listing()}"
        if not self.header:
            offer = "it has no header, and " + (
                "one column" if self.width == 1 else f"columns 1 to {self.width}"
            )
        raise self.error(f"there is no column {wanted!r}; {offer}")


def cells(block: pl.DataFrame, column: int) -> pl.Series:
    """A column with its text trimmed, and null for empty."""
    values = block.to_series(column)
    if values.dtype != pl.String:
        return values
    trimmed = values.str.strip_chars()
    return trimmed.replace("", None) if (trimmed == "").any() else trimmed
