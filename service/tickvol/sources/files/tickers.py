"""Tables with a column for each field of each ticker, as yfinance saves them and pandas holds them."""

import re
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from tickvol.sources.files.names import is_known
from tickvol.sources.files.table import Table

_PAIR = re.compile(r"""\(['"](.*)['"], ['"](.*)['"]\)""")
_TICKER_LABELS = {"ticker", "tickers", "symbol", "symbols"}
_FIELD_LABELS = {"price", "attributes"}
_MOST_ROWS_ABOVE = 20  # Chosen: titles and details of the export.


def _fields_and_tickers(upper: Sequence[str], lower: Sequence[str]) -> tuple[list[str], list[str]]:
    """Either level may be the upper one. A column with one name, such as the time, has no ticker."""
    pairs = [(a, b) for a, b in zip(upper, lower, strict=True) if a and b]
    if sum(is_known(b) - is_known(a) for a, b in pairs) > 0:
        upper, lower = lower, upper
    both = list(zip(upper, lower, strict=True))
    return [a or b for a, b in both], [b if a else "" for a, b in both]


def paired_names(header: list[str]) -> tuple[list[str], list[str] | None]:
    """The fields and tickers in names like `('Close', 'MSFT')`. Other headers have no tickers."""
    pairs = [_PAIR.fullmatch(name) for name in header]
    if not any(pairs):
        return header, None
    upper = [pair[1] if pair else name for pair, name in zip(pairs, header, strict=True)]
    return _fields_and_tickers(upper, [pair[2] if pair else "" for pair in pairs])


def two_line_header(rows: list[list[str]]) -> tuple[list[str], list[str], int] | None:
    """The fields, the tickers and the row after them, if the leading rows have such a header."""
    for at in range(min(len(rows) - 2, _MOST_ROWS_ABOVE)):
        upper, lower, third = rows[at : at + 3]
        if not len(upper) == len(lower) > 1 or [*map(bool, upper[1:])] != [*map(bool, lower[1:])]:
            continue
        names_index = len(third) > 1 and is_known(third[0]) and not any(third[1:])
        labels = {upper[0].lower(), lower[0].lower()}
        fields, tickers = _fields_and_tickers(upper[1:], lower[1:])
        is_labelled = labels & _TICKER_LABELS and labels & _FIELD_LABELS
        if (names_index or is_labelled) and any(map(is_known, fields)):
            return [third[0] if names_index else "time", *fields], ["", *tickers], at + 2 + names_index
    return None


def stacked(table: Table) -> Table:
    """The table with a row for each ticker and time, and the ticker in a last column."""
    if not table.tickers or not table.header:
        return table
    place = {pair: column for column, pair in enumerate(zip(table.header, table.tickers, strict=True))}
    fields = list(dict.fromkeys(table.header))
    tickers = list(dict.fromkeys(filter(None, table.tickers)))

    def rows_of(block: pl.DataFrame, ticker: str) -> pl.DataFrame:
        own = [pl.nth(column).cast(pl.String) != "" for (_, of), column in place.items() if of == ticker]
        found = [place.get((field, ticker), place.get((field, ""))) for field in fields]
        columns = [pl.lit(None) if column is None else pl.nth(column) for column in found] + [pl.lit(ticker)]
        named = [column.alias(str(number)) for number, column in enumerate(columns)]
        return block.filter(pl.any_horizontal(own)).select(*named, "line", "fault")

    def stack(block: pl.DataFrame) -> pl.DataFrame:
        return pl.concat([rows_of(block, ticker) for ticker in tickers], how="vertical_relaxed")

    return replace(table, header=[*fields, "symbol"], first=stack(table.first), rest=map(stack, table.rest))
