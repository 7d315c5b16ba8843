"""The reader of return series: one column of numbers, oldest first."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tickvol.core.file_options import FileOptions
from tickvol.errors import TickvolError
from tickvol.sources.files import names
from tickvol.sources.files.dates import DAY
from tickvol.sources.files.formats import read_tables
from tickvol.sources.files.numbers import decimal_mark, is_counter, is_numeric, parse_numbers
from tickvol.sources.files.report import Note, Report, counted
from tickvol.sources.files.row_kinds import RowKinds, text, unwanted_rows
from tickvol.sources.files.series_checks import missing_codes, warn_of_leaps
from tickvol.sources.files.series_order import (
    named_times,
    refuse_several,
    row_times,
    time_columns,
    time_order,
    unrepeated,
)
from tickvol.sources.files.table import Table, cells
from tickvol.sources.files.tickers import stacked

Floats = NDArray[np.float64]
_Fault = tuple[str, pl.Series, pl.Series | None]  # The reason, the rows that have it, and what to quote.

_SUMMARY = r"(?i)^(grand )?(totals?|sum|summe|mean|average|avg|count|std|stdev)\b"
_MOST_NEGATIVE_PRICES = 0.2


@dataclass(frozen=True, slots=True)
class Series:
    """Returns, oldest first, with where each came from."""

    name: str
    """The column's name, or its number if it has none."""
    returns: Floats
    ts_ns: NDArray[np.int64] | None
    """Each return's date, if the file has dates. One from prices has that of the later price."""
    lines: NDArray[np.int64]
    """Where each value stands in the file, so one more than the returns of prices."""
    beside: dict[str, Floats]


def _first_table(table: Table, report: Report) -> Table:
    """The table in one block, without any other table that follows it under a title or another header."""
    rows = pl.concat(table.blocks())
    if table.header and table.width > 1 and table.counts_in == "line":
        texts = [text(column).fill_null("") for column in range(table.width)]
        has_values = pl.any_horizontal(each.str.contains(r"^[-+−($€£]?[\d.,]+[^a-zA-Z]*$") for each in texts)
        is_named = pl.all_horizontal(each.str.contains(r"^[\p{L}<]") for each in texts[1:])
        is_same = pl.all_horizontal(each == name for each, name in zip(texts, table.header, strict=True))
        is_title = ~has_values & pl.all_horizontal(each == "" for each in texts[-1:])
        is_header = ~has_values & is_named & ~texts[0].str.contains(r"\d")
        starts = is_header & (~is_same | is_title.shift()) & has_values.shift(-1) & (has_values.cum_sum() > 0)
        found = rows.select(
            start=starts.fill_null(False), last=pl.when(has_values).then(pl.row_index()).forward_fill()
        ).with_columns(rows["line"])
        for _, last, line in found.filter("start").head(1).iter_rows():
            report.note(f"a second table follows at line {line}, and is not read")
            rows = rows.head(last + 1)
    return replace(table, first=rows, rest=())


def _one_ticker(table: Table, options: FileOptions) -> tuple[Table, FileOptions]:
    """The columns of one ticker, which `--column` or `--symbol` may name, in a table that has several."""
    tickers = [ticker for ticker in dict.fromkeys(table.tickers or ()) if ticker]
    if not tickers:
        return table, options
    if by_column := [each for each in tickers if each.casefold() == (options.column or "").casefold()]:
        options = replace(options, column=None, symbol=by_column[0])
    if len(tickers) > 1 and not options.symbol:
        raise table.error(f"it has the tickers {', '.join(tickers[:20])}: pass --column {tickers[0]} for one")
    return stacked(table), options


def _chosen_rows(table: Table, options: FileOptions, report: Report) -> Table:
    """The rows that `--where` and `--symbol` pick."""
    where = dict(options.where)
    if options.symbol:
        if not (symbols := names.columns_named(table.header or [], "symbol")):
            raise table.error("no column names the symbol: pass --where COLUMN=VALUE in place of --symbol")
        where[str(symbols[0] + 1)] = options.symbol
    for reason, rule in unwanted_rows(table, replace(options, where=where)).items():
        rows = table.first.filter(~rule)
        if rows.is_empty():
            raise table.error(f"in every row, {reason}")
        if len(rows) < len(table.first):
            report.note(f"left out {counted(len(table.first) - len(rows), 'row')}: {reason}")
        table = replace(table, first=rows)
    return table


def _value_column(table: Table, free: list[int], options: FileOptions) -> int:
    if options.column is not None:
        return table.find(options.column)
    header = table.header or []
    numeric = [column for column in free if is_numeric(table.sample(column))]
    named = names.columns_named(header, "level" if options.prices else "return")
    if not options.prices:
        like = [c for c, name in enumerate(header) if "return" in name.lower()]
        named += like if len(like) == 1 else []
    if named := [column for column in named if column in numeric]:
        return named[0]
    if len(numeric) > 1:
        times = [*time_columns(table, numeric), *named_times(table)]
        times += [c for c, name in enumerate(header) if name.lower() in ("year", "month")]
        times += [0] * table.sample(0).cast(pl.String).str.contains(r"^(19|20)\d\d[01]\d$").all()
        numeric = [
            c for c in numeric if c not in times and not is_counter(parse_numbers(cells(table.first, c), "."))
        ]
    if len(numeric) == 1:
        return numeric[0]
    if not numeric:
        raise table.error(f"no column among {table.listing()} holds numbers that could be a series")
    advice = ", with --prices if it holds prices" * (not options.prices)
    choices = ", ".join(table.name(column) for column in numeric[:20])
    raise table.error(f"several columns hold numbers ({choices}): pass --column NAME{advice}")


def _sound(rows: pl.DataFrame, faults: list[_Fault], report: Report, dates: int | None) -> pl.Series:
    good = ~report.broken(rows)
    label = cells(rows, 0).cast(pl.String)
    is_summary = label.str.contains(_SUMMARY) & (rows["line"] > rows["line"][-1] - 5)
    for reason, found, shown in [("it sums up the others", is_summary, label), *faults]:
        found = found.fill_null(False) & good
        if dates is not None and shown is not None and shown is not label and found.any():
            shown = shown.cast(pl.String) + (" on " + cells(rows, dates).cast(pl.String)).fill_null("")
        report.count("bad", reason, found, rows["line"], shown)
        good &= ~found
    report.finish(int(good.sum()), "see --column and --decimal")
    return good


def _column_for(table: Table, flag: str, wanted: str) -> int:
    try:
        return table.find(wanted)
    except TickvolError as error:
        raise TickvolError(f"{error}: pass --{flag} COLUMN") from None


def _series(table: Table, options: FileOptions, beside: Mapping[str, str], report: Report) -> Series:
    table, options = _one_ticker(_first_table(table, report), options)
    table = _chosen_rows(table, options, report)
    other_columns = [_column_for(table, flag, wanted) for flag, wanted in beside.items()]
    free = [column for column in range(table.width) if column not in other_columns]
    column = _value_column(table, free, options)
    rows = table.first
    mark = decimal_mark(table, [column, *other_columns], options.decimal, report)
    written = cells(rows, column)
    values, *others = (parse_numbers(cells(rows, each), mark) for each in (column, *other_columns))
    times = row_times(table, [each for each in free if each != column], options, report)
    stamps = None if times is None else times.keys
    faults: list[_Fault] = [
        ("the value is missing", written.is_null(), None),
        ("the value is not a finite number", values.is_null(), written),
    ]
    if options.prices:
        if (values < 0).sum() > max(_MOST_NEGATIVE_PRICES * len(values), 1):
            raise table.error(
                f"column {table.name(column)} is often negative: for returns, leave out --prices"
            )
        faults.append(("the price is not positive", values <= 0, written))
    else:
        faults.append(("the value is a code for missing data", missing_codes(values), written))
    if stamps is not None:
        faults.append(("the date cannot be read", stamps.is_null(), None))
    for flag, other in zip(beside, others, strict=True):
        is_bad = (other <= 0).fill_null(True)
        if options.prices:  # The first price ends no return.
            is_bad[0 if stamps is None else stamps.arg_min() or 0] = False
        faults.append((f"the value for --{flag} is not a positive number", is_bad, None))
    good = _sound(rows, faults, report, None if times is None else times.columns[0])
    _refuse_mixed_symbols(table, rows.filter(good))
    if options.prices and times and times.are_dates and (times.keys % DAY != 0).any():
        good = _trades_of_one_series(table, good, values, [column, *times.columns], options, report)
    if times is not None:
        good = unrepeated(table, times, good, column, report)
    is_obvious = not options.prices and table.name(column).lower() in ("'return'", "'returns'")
    if len(free) > 1 and options.column is None and not is_obvious:
        report.note(f"reading column {table.name(column)} (--column changes it)")
    if written.dtype == pl.String and written.str.ends_with("%").any():
        report.note("the values are in percent, and stay so: 1.5% is read as 1.5")
    order = np.arange(int(good.sum())) if stamps is None else time_order(stamps.filter(good), report)
    series, lines, *rest = (each.filter(good).to_numpy()[order] for each in (values, rows["line"], *others))
    first = int(options.prices)  # The first price ends no return.
    if len(series) <= first:
        raise table.error("one price gives no return")
    if not options.prices and len(series) >= 20 and (series > 0).all():
        report.note("every value is positive; if these are prices and not returns, pass --prices")
    returns = np.diff(np.log(series)) if options.prices else series
    ts_ns = times.keys.filter(good).to_numpy()[order][first:] if times and times.are_dates else None

    def place(at: int) -> str:
        line = f"{table.counts_in} {lines[first + at]}"
        if ts_ns is None:
            return line
        return (
            f"{line} ({np.datetime64(int(ts_ns[at]), 'ns').astype('M8[s]' if ts_ns[at] % DAY else 'M8[D]')})"
        )

    warn_of_leaps(returns, options.prices, place, report)
    name = options.symbol or (table.header[column] if table.header else "") or str(column + 1)
    return Series(
        name, returns, ts_ns, lines, {f: each[first:] for f, each in zip(beside, rest, strict=True)}
    )


def _trades_of_one_series(
    table: Table, good: pl.Series, prices: pl.Series, used: list[int], options: FileOptions, report: Report
) -> pl.Series:
    """Prices within the day may be a tick file's, whose other columns tell kinds of row apart.

    `used` is the column of prices, then those of times.
    """
    rows, kinds = table.first, RowKinds(table, {"price": used[0]}, set(used), options)
    for reason, rule in kinds.skips.items():
        skipped = rows.select(rule).to_series().fill_null(False) & good
        report.count("skipped", reason, skipped, rows["line"])
        good &= ~skipped
    kinds.check(rows, good, pl.zeros(len(rows), eager=True), prices, report)
    report.finish(1, "")
    return good


def _refuse_mixed_symbols(table: Table, rows: pl.DataFrame) -> None:
    header = table.header or []
    for column in names.columns_named(header, "symbol")[:1]:
        symbols = cells(rows, column).cast(pl.String)
        if (
            not names.is_loose_symbol(header[column])
            and symbols.str.to_uppercase().drop_nulls().n_unique() > 1
        ):
            raise refuse_several(table, column, symbols)


def read_dated_series(
    path: str | os.PathLike[str], options: FileOptions, note: Note, **beside: str
) -> Series:
    """The returns are the finite values as written, or with `options.prices` their logarithms' differences.

    Each of `beside`, such as `elapsed`, names a column of positive numbers that stay with their returns.
    """
    found: list[tuple[Series, list[str]]] = []

    def consume(table: Table) -> None:
        if found:
            raise TickvolError(f"{path}: the archive holds several files: unpack the one to read")
        report = Report(table)
        found.append(
            (_series(table, options, beside, report), [f"{table.label}: {text}" for text in report.notes])
        )

    read_tables(path, options, consume)
    if not found:
        raise TickvolError(f"{path}: there are no values in it")
    series, notes = found[0]
    for line in notes:
        note(line)
    return series
