"""The order of a return series: its dates, and what it means when they repeat."""

import datetime
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tickvol.core.file_options import DATE_ORDERS, FileOptions
from tickvol.errors import TickvolError
from tickvol.sources.files import epochs, names
from tickvol.sources.files.dates import DAY
from tickvol.sources.files.numbers import is_numeric, leading_numbers, parse_numbers
from tickvol.sources.files.report import Report, counted
from tickvol.sources.files.table import Table, cells
from tickvol.sources.files.times import TimeReader, time_kind

_AS_WRITTEN = "--time-format none to take the rows in the order written"
_LOOKS_DATED = r"(^|\D)(19|20)\d\d($|\D)|^\d+[-/.]\d+[-/.]\d+"
_DATELY = r"(?i)date|month|period|quarter|week|year|^(yyyy|ym)"
_SERIAL_DAYS = (10_000, 60_000)  # Chosen: a spreadsheet's days from 1927 to 2064.
_HALF_CENTURY = 18_262 * DAY
_MOST_NAMED = 8


class Times(NamedTuple):
    keys: pl.Series
    """What the rows are ordered by, with null where it cannot be read."""
    are_dates: bool
    """Whether the keys are nanoseconds since 1970, and not just numbers."""
    columns: tuple[int, ...]


def named_times(table: Table) -> list[int]:
    return [column for role in ("time", "date") for column in names.columns_named(table.header or [], role)]


def time_columns(table: Table, candidates: list[int]) -> tuple[int | None, int | None]:
    """The column of times, and a column of dates that goes with it."""
    named = named_times(table)
    kinds = {
        time_kind(sample): column
        for column in sorted(candidates, key=lambda each: (each in named, -each))
        # A number that no name calls a time could as well be a volume.
        if not is_numeric(sample := table.sample(column)) or column in named or column == 0
    }
    if "date" not in kinds:
        return kinds.get("stamp"), None
    if "clock" in kinds:
        return kinds["clock"], kinds["date"]
    in_digits = kinds.get("number") in named and table.sample(kinds["date"]).is_duplicated().any()
    return (kinds["number"], kinds["date"]) if in_digits else (kinds["date"], None)


def _read_times(table: Table, time: int, date: int | None, options: FileOptions) -> pl.Series:
    """Day and month may be in doubt, so long as the order of the rows is not."""
    quiet = Report(table)
    try:
        return TimeReader(table, time, date, options, quiet).read(table.first)
    except TickvolError:
        if options.time_format:
            raise
        readings = [
            TimeReader(table, time, date, replace(options, time_format=order), quiet).read(table.first)
            for order in DATE_ORDERS[:2]
        ]
        most = max(reading.count() for reading in readings)
        ordered = [r for r in readings if r.count() == most and _is_monotonic(r)]
        if len({tuple(reading.arg_sort()) for reading in ordered}) != 1:
            raise
        return min(ordered, key=lambda reading: reading.diff().abs().sum())


def _is_monotonic(keys: pl.Series) -> bool:
    steps = keys.drop_nulls().diff().drop_nulls()
    return (steps >= 0).all() or (steps <= 0).all()


def _over_a_century(stamps: pl.Series) -> pl.Series:
    """Two-digit years from over a century ago look recent. The rows' order shows where they end."""
    steps = stamps.forward_fill().diff().fill_null(0)
    direction = 1 if steps.sign().sum() >= 0 else -1
    turns = (steps * direction < -_HALF_CENTURY).arg_true()
    if len(turns) != 1:
        return stamps
    is_early = (pl.int_range(len(stamps), eager=True) < turns[0]) == (direction > 0)
    moved = stamps.cast(pl.Datetime("ns")).dt.offset_by("-100y").to_physical().zip_with(is_early, stamps)
    return moved if _is_monotonic(moved) else stamps


def _numbered(table: Table, column: int, is_named: bool) -> Times | None:
    """A column of plain numbers: months like 202403, a spreadsheet's days, years, or any steady count."""
    written = cells(table.first, column)
    numbers = max((parse_numbers(written, mark) for mark in ".,"), key=pl.Series.count)
    months = written.cast(pl.String).str.extract(r"^((?:1[89]|20)\d\d(?:0[1-9]|1[0-2]))(?:\.0)?$")
    if months.count() > 0.9 * numbers.count():
        return Times((months + "01").str.to_datetime("%Y%m%d", time_unit="ns").to_physical(), True, (column,))
    if not is_named:
        return None
    if numbers.is_between(*_SERIAL_DAYS).all() and re.search(_DATELY + "|da[yt]", table.name(column)):
        return Times(epochs.serial_days(epochs.split_numbers(numbers)), True, (column,))
    if numbers.is_between(1800, 2100).all():  # Years, which need not tell the rows apart.
        is_key = not numbers.drop_nulls().is_duplicated().any()
        return Times(numbers, False, (column,)) if is_key else None
    return Times(numbers, False, (column,)) if _is_monotonic(numbers) else None


def _in_parts(table: Table, free: list[int]) -> Times | None:
    """Dates in separate columns for the year, the month and perhaps the day."""
    at = {
        names.spellings(name)[0]: column for column, name in enumerate(table.header or []) if column in free
    }
    if not {"year", "month"} <= at.keys():
        return None
    columns = tuple(at[name] for name in ("year", "month", "day") if name in at)
    parts = [cells(table.first, column).cast(pl.String).str.strip_suffix(".0") for column in columns]
    dates = parts[0] + "-" + parts[1] + "-" + (parts[2] if len(parts) > 2 else "1")
    joined = replace(table, first=table.first.with_columns(dates.alias(str(columns[0]))))
    return Times(_read_times(joined, columns[0], None, FileOptions()), True, columns)


def row_times(table: Table, free: list[int], options: FileOptions, report: Report) -> Times | None:
    """The rows' times, from one of the `free` columns. Dates that cannot be read are an error."""
    if options.time_format == "none":
        return None
    time, date = time_columns(table, free)
    header = table.header or [""] * table.width
    named = [column for column in named_times(table) if column in free]
    named += [column for column in free if column not in named and re.search(_DATELY, header[column])]
    worded = [column for column in free if len(sample := table.sample(column)) and not is_numeric(sample)]
    unread = [
        column
        for column in worded
        if (sample := table.sample(column).cast(pl.String)).n_unique() > 1
        and sample.str.contains(r"\d" if column in named else _LOOKS_DATED).sum() > len(sample) / 2
        and time_kind(sample) != "clock"
    ]
    if time is None and unread and "%" in (options.time_format or ""):
        time = unread[0]
    if time is not None:
        stamps = _over_a_century(_read_times(table, time, date, options))
        return Times(stamps, True, (time,) if date is None else (date, time))
    if in_parts := _in_parts(table, free):
        return in_parts
    numeric = [column for column in dict.fromkeys([*named, 0]) if column in free and column not in worded]
    numeric = [column for column in numeric if len(table.sample(column))]
    fractions = [c for c in numeric if c in named and leading_numbers(table, c).is_between(0, 1).all()]
    days = [c for c in numeric if c in named and leading_numbers(table, c).is_between(*_SERIAL_DAYS).all()]
    if fractions and days:  # A spreadsheet's date, and its time of day.
        stamps = _read_times(table, fractions[0], days[0], replace(options, time_format="excel"))
        return Times(stamps, True, (days[0], fractions[0]))
    for column in numeric:
        if numbered := _numbered(table, column, column in named):
            return numbered
    if unread := unread + [column for column in numeric if "date" in header[column].lower()]:
        raise table.error(
            f"dates like {str(table.sample(unread[0])[0])[:30]!r} in column {table.name(unread[0])} cannot "
            f"be read: pass --time-format with a pattern like '%d/%m/%Y', or {_AS_WRITTEN}"
        )
    for column in (column for column in worded if time_kind(table.sample(column)) == "clock"):
        any_day = replace(options, date=datetime.date(1970, 1, 1))
        if _is_monotonic(clocks := _read_times(table, column, None, any_day)):
            return Times(clocks, False, (column,))
    for column in named[:1]:
        report.note(f"column {table.name(column)} gives no order, so the rows are taken as written")
    return None


def refuse_several(table: Table, column: int, labels: pl.Series) -> TickvolError:
    """The error for rows of several series, which this column tells apart."""
    found = [label[:30] for label in labels.drop_nulls().unique(maintain_order=True)]
    others = f" and {len(found) - _MOST_NAMED:,} more" if len(found) > _MOST_NAMED else ""
    *most, last = map(repr, found[:_MOST_NAMED])
    is_symbol = column in names.columns_named(table.header or [], "symbol")[:1]
    option = "--symbol " if is_symbol else f"--where {table.flag_name(column)}="
    return table.error(
        f"it mixes the series of {', '.join(most)} and {last}{others}, in column {table.name(column)}: "
        f"pass {option}{found[0]} to pick one"
    )


def unrepeated(table: Table, times: Times, good: pl.Series, column: int, report: Report) -> pl.Series:
    """`good` without the rows that only repeat another. Other repeated dates are an error."""
    rows = table.first.filter(good)
    frame = pl.DataFrame({"key": times.keys.filter(good), "value": cells(rows, column)})
    if not frame["key"].is_duplicated().any():
        return good
    is_copy = frame.select(~pl.struct(pl.all()).is_first_distinct()).to_series()
    clashes = frame["key"].filter(~is_copy).is_duplicated()
    if not clashes.any():
        lines = ", ".join(map(str, rows["line"].filter(is_copy).head(_MOST_NAMED)))
        more = ", ..." * (is_copy.sum() > _MOST_NAMED)
        report.note(
            f"left out {counted(int(is_copy.sum()), 'repeated row')}, with an earlier row's date and value, "
            f"at {table.counts_in}{'s' * (is_copy.sum() > 1)} {lines}{more}"
        )
        return good.clone().scatter(good.arg_true().filter(is_copy), False)
    for other in (each for each in range(table.width) if each != column and each not in times.columns):
        labelled = frame.with_columns(label=cells(rows, other).cast(pl.String)).unique(maintain_order=True)
        is_key = not labelled.select("key", "label").is_duplicated().any()
        if is_key and 1 < labelled["label"].n_unique() <= len(labelled) / 2:
            raise refuse_several(table, other, labelled["label"])
    shared = rows["line"].filter(frame["key"] == frame["key"].filter(~is_copy).filter(clashes)[0])
    where = f"as at {table.counts_in}s {shared[0]} and {shared[-1]}"
    if times.are_dates and (frame["key"] % DAY == 0).all():
        raise table.error(
            f"a date has different values, {where}: keep one row a date, or pass --where COLUMN=VALUE to "
            f"pick a series, or {_AS_WRITTEN}"
        )
    report.note(f"rows share a time, {where}, and are kept in the order written")
    return good


def time_order(keys: pl.Series, report: Report) -> NDArray[np.intp]:
    order = np.arange(len(keys))
    if keys.diff().sign().sum() < 0:
        report.note("the newest row is first, so the order is reversed")
        order, keys = order[::-1].copy(), keys.reverse()
    if not keys.is_sorted():
        report.note("the rows are out of time order, so they are sorted")
        order = order[np.argsort(keys.to_numpy(), kind="stable")]
    return order
