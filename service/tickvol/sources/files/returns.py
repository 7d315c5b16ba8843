"""The reader of return series: one column of numbers, oldest first."""

import os
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tickvol.core.file_options import DATE_ORDERS, FileOptions
from tickvol.errors import TickvolError
from tickvol.sources.files import names
from tickvol.sources.files.formats import read_tables
from tickvol.sources.files.numbers import decimal_mark, is_counter, is_numeric, parse_numbers
from tickvol.sources.files.report import Note, Report
from tickvol.sources.files.table import Table, cells
from tickvol.sources.files.times import TimeReader, time_kind

Floats = NDArray[np.float64]
_Fault = tuple[str, pl.Series, pl.Series | None]  # The reason, the rows that have it, and what to quote.

_SUMMARY = r"(?i)^(grand )?(totals?|sum|summe|mean|average|avg|count|std|stdev)\b"
_MOST_NEGATIVE_PRICES = 0.2


def _named_times(table: Table) -> list[int]:
    return [column for role in ("time", "date") for column in names.columns_named(table.header or [], role)]


def _time_columns(table: Table, candidates: list[int]) -> tuple[int | None, int | None]:
    """The column of times, and a column of dates that goes with it."""
    named = _named_times(table)
    kinds = {
        time_kind(sample): column
        for column in reversed(candidates)
        # A number that no name calls a time could as well be a volume.
        if not is_numeric(sample := table.sample(column)) or column in named or column == 0
    }
    if "date" in kinds:
        return (kinds["clock"], kinds["date"]) if "clock" in kinds else (kinds["date"], None)
    return kinds.get("stamp"), None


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
        times = [*_time_columns(table, numeric), *_named_times(table)]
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


def _serial_numbers(table: Table, rows: pl.DataFrame, free: list[int]) -> pl.Series | None:
    """A time column of plain numbers, such as years or a spreadsheet's days, still gives the order."""
    for other in _named_times(table):
        if other in free and is_numeric(table.sample(other)):
            numbers = max((parse_numbers(cells(rows, other), mark) for mark in ".,"), key=pl.Series.count)
            steps = numbers.drop_nulls().diff().drop_nulls()
            return numbers if max((steps > 0).sum(), (steps < 0).sum()) == len(steps) else None
    return None


def _stamps(table: Table, rows: pl.DataFrame, free: list[int], options: FileOptions) -> pl.Series | None:
    """The rows' times, which serve only to order them. Day and month may be in doubt if the order is not."""
    time, date = _time_columns(table, free)
    if time is None:
        return _serial_numbers(table, rows, free)
    quiet = Report(table)
    try:
        return TimeReader(table, time, date, options, quiet).read(rows)
    except TickvolError:
        if options.time_format:
            raise
        readings = [
            TimeReader(table, time, date, replace(options, time_format=order), quiet).read(rows)
            for order in DATE_ORDERS[:2]
        ]
        most = max(reading.count() for reading in readings)
        ordered = [
            r
            for r in readings
            if r.count() == most and r.drop_nulls().diff().sign().drop_nulls().n_unique() <= 1
        ]
        if len({tuple(reading.arg_sort()) for reading in ordered}) != 1:
            raise
        return ordered[0]


def _time_order(stamps: pl.Series, report: Report) -> NDArray[np.intp]:
    order = np.arange(len(stamps))
    if stamps.diff().sign().sum() < 0:
        report.note("the newest row is first, so the order is reversed")
        order, stamps = order[::-1].copy(), stamps.reverse()
    if not stamps.is_sorted():
        report.note("the rows are out of time order, so they are sorted")
        order = order[np.argsort(stamps.to_numpy(), kind="stable")]
    return order


def _sound(rows: pl.DataFrame, faults: list[_Fault], report: Report) -> pl.Series:
    good = ~report.broken(rows)
    label = cells(rows, 0).cast(pl.String)
    is_summary = label.str.contains(_SUMMARY) & (rows["line"] > rows["line"][-1] - 5)
    for reason, found, shown in [("it sums up the others", is_summary, label), *faults]:
        found = found.fill_null(False) & good
        report.count("bad", reason, found, rows["line"], shown)
        good &= ~found
    report.finish(int(good.sum()), "see --column and --decimal")
    return good


def _column_for(table: Table, flag: str, wanted: str) -> int:
    try:
        return table.find(wanted)
    except TickvolError as error:
        raise TickvolError(f"{error}: pass --{flag} COLUMN") from None


def _series(table: Table, options: FileOptions, beside: Mapping[str, str], report: Report) -> list[Floats]:
    other_columns = [_column_for(table, flag, wanted) for flag, wanted in beside.items()]
    free = [column for column in range(table.width) if column not in other_columns]
    column = _value_column(table, free, options)
    rows = pl.concat(table.blocks())
    mark = decimal_mark(table, [column, *other_columns], options.decimal, report)
    written = cells(rows, column)
    values, *others = (parse_numbers(cells(rows, each), mark) for each in (column, *other_columns))
    stamps = _stamps(table, rows, [each for each in free if each != column], options)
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
    if stamps is not None:
        faults.append(("the date cannot be read", stamps.is_null(), None))
    for flag, other in zip(beside, others, strict=True):
        is_bad = (other <= 0).fill_null(True)
        if options.prices:  # The first price ends no return.
            is_bad[0 if stamps is None else stamps.arg_min() or 0] = False
        faults.append((f"the value for --{flag} is not a positive number", is_bad, None))
    good = _sound(rows, faults, report)
    _refuse_mixed_symbols(table, rows.filter(good))
    is_obvious = not options.prices and table.name(column).lower() in ("'return'", "'returns'")
    if len(free) > 1 and options.column is None and not is_obvious:
        report.note(f"reading column {table.name(column)} (--column changes it)")
    if written.dtype == pl.String and written.str.ends_with("%").any():
        report.note("the values are in percent, and stay so: 1.5% is read as 1.5")
    order = np.arange(int(good.sum())) if stamps is None else _time_order(stamps.filter(good), report)
    series, *rest = (each.filter(good).to_numpy()[order] for each in (values, *others))
    lines = rows["line"].filter(good).to_numpy()[order]
    if options.prices:
        if len(series) < 2:
            raise table.error("one price gives no return")
        return [np.diff(np.log(series)), *(each[1:] for each in rest), lines]
    if len(series) >= 20 and (series > 0).all():
        report.note("every value is positive; if these are prices and not returns, pass --prices")
    return [series, *rest, lines]


def _refuse_mixed_symbols(table: Table, rows: pl.DataFrame) -> None:
    header = table.header or []
    for column in names.columns_named(header, "symbol")[:1]:
        if names.is_loose_symbol(header[column]):
            return
        symbols = (
            cells(rows, column).cast(pl.String).str.to_uppercase().drop_nulls().unique(maintain_order=True)
        )
        if len(symbols) > 1:
            raise table.error(
                f"it mixes the series of {symbols[0]!r} and {symbols[1]!r}: keep one symbol's rows"
            )


def read_series(
    path: str | os.PathLike[str], options: FileOptions, note: Note, with_lines: bool = False, **beside: str
) -> dict[str, Floats]:
    """`returns` are the finite values as written, or with `options.prices` their logarithms' differences.

    Each of `beside`, such as `elapsed`, names a column of positive numbers that stay with their returns.
    `with_lines` adds `lines`: where each value stands in the file, so one more than the returns of prices.
    """
    found: list[tuple[list[Floats], list[str]]] = []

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
    columns, notes = found[0]
    for text in notes:
        note(text)
    return dict(zip(["returns", *beside, *["lines"] * with_lines], columns, strict=False))
