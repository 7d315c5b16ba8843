"""Numbers as people write them: a decimal point or comma, marks between thousands, a currency sign."""

from collections.abc import Sequence
from itertools import chain

import polars as pl

from tickvol.sources.files.report import Report
from tickvol.sources.files.table import Table, cells

_GROUPED = r"^[-+]?[1-9]\d{0,2}%s\d{3}$"
_IN_32NDS = r"^(\d{1,3})['’-]([0-2]\d|3[01])([0-8+]?)$"
# A third digit is a part of a 32nd. Futures cut its decimal short, so 2 is a quarter and 5 a half. Cash
# bonds count eighths, and write a half as + or 4.
_EIGHTHS = {
    "32nds": {"": 0, "0": 0, "1": 1, "2": 2, "3": 3, "5": 4, "+": 4, "6": 5, "7": 6, "8": 7},
    "cash 32nds": {"": 0, "+": 4} | {str(eighths): eighths for eighths in range(8)},
}
_LEADING_ROWS = 2_000


def _tidied(values: pl.Series) -> pl.Series:
    return (
        values.str.normalize("NFKC")
        .str.replace("−", "-", literal=True)
        .str.replace_all(r"^['=]|[$€£¥]|\s*%$", "")
        .str.strip_chars()
        .str.replace(r"^\((.*?)%?\)$|^(.*[0-9])-$", "-${1}${2}")  # As accountants write a negative.
    )


def parse_numbers(values: pl.Series, decimal: str) -> pl.Series:
    """Float64, with null for what is not a finite number."""
    if values.dtype == pl.Datetime:
        return pl.repeat(None, len(values), dtype=pl.Float64, eager=True)
    if decimal in _EIGHTHS:
        whole, ticks, part = values.cast(pl.String).str.extract_groups(_IN_32NDS).struct.unnest()
        eighths = part.replace_strict(_EIGHTHS[decimal], default=None, return_dtype=pl.Float64)
        fractions = whole.cast(pl.Float64) + (ticks.cast(pl.Float64) + eighths / 8) / 32
        return fractions.zip_with(whole.is_not_null(), parse_numbers(values, "."))
    numbers = values.cast(pl.Float64, strict=False)
    if values.dtype == pl.String and (decimal == "," or numbers.null_count() > values.null_count()):
        group, point = (r"[,' ’]", r"\.") if decimal == "." else (r"[.' ’]", ",")
        text = _tidied(values)
        is_plain = text.str.contains(rf"^[-+]?\d*({point}\d*)?$|^[-+]?\d+([.,]\d*)?[eE][-+]?\d+$")
        is_grouped = text.str.contains(
            rf"^[-+]?[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}}({point}\d*)?$"
        )
        if is_grouped.any():
            text = text.str.replace_all(group, "").zip_with(is_grouped, text)
        numbers = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        numbers = numbers.set(~(is_plain | is_grouped).fill_null(False), None)
    return numbers.set(~numbers.is_finite().fill_null(True), None)


def leading_numbers(table: Table, column: int) -> pl.Series:
    """A column's first rows as numbers, in whichever notation reads the most of them."""
    values = cells(table.first.head(_LEADING_ROWS), column)
    if (plain := parse_numbers(values, ".")).count() == values.count():
        return plain
    return max(plain, parse_numbers(values, ","), parse_numbers(values, "32nds"), key=pl.Series.count)


def is_numeric(values: pl.Series) -> bool:
    """Whether most of these values are numbers, in any notation."""
    return any(parse_numbers(values, mark).count() > len(values) / 2 for mark in (".", ",", "32nds"))


def is_counter(numbers: pl.Series) -> bool:
    """Whether these count up or down by one, give or take a few rows, as an index or a trade id does."""
    numbers = numbers.drop_nulls()
    steps = numbers.diff().drop_nulls()
    return (numbers % 1 == 0).all() and max((steps == 1).sum(), (steps == -1).sum()) > 0.8 * len(steps)


def _notation_in_32nds(table: Table, values: pl.Series, is_given: bool) -> str | None:
    """How these prices count 32nds, if they do. 110'165 could also be a Swiss 110165."""
    marked = values.filter(values.str.contains(r"^\d+['’-]\d"))
    fitting = marked.filter(marked.str.contains(_IN_32NDS))
    is_cash = fitting.str.contains(r"\+$|-\d\d4$").any()
    if not is_given:
        if len(fitting) <= len(values) / 2 or len(fitting) < 0.98 * len(marked):
            return None
        if fitting.str.contains(r"['’]\d{3}$").all():
            if fitting.str.ends_with("4").any():
                return None
            raise table.error(
                f"{fitting[0]} may be in 32nds or have a mark for thousands: "
                "pass --decimal 32nds or --decimal ."
            )
    return "cash 32nds" if is_cash else "32nds"


def decimal_mark(table: Table, columns: Sequence[int], given: str | None, report: Report) -> str:
    """The mark that these columns use. Only numbers like 1,234 and 1.234 can leave it in doubt."""
    texts = [sample for column in columns if (sample := table.sample(column)).dtype == pl.String]
    if given in (".", ",") or not texts:
        return given or "."
    for sample in texts[:1]:
        if len(sample) and (notation := _notation_in_32nds(table, sample, given is not None)):
            report.note(f"prices like {sample[0]} are read as points and 32nds")
            return notation
    values = _tidied(pl.concat(texts))
    if not values.str.contains("[.,]").any() and table.separator == ",":
        return "."
    others = (table.sample(column) for column in range(table.width) if column not in columns)
    for evidence in chain([values], (sample for sample in others if sample.dtype == pl.String)):
        points, commas = (parse_numbers(evidence, mark).count() for mark in ".,")
        if commas > points:  # A few stray commas must not turn each 1.234 into a thousand and more.
            grouped = int(evidence.str.contains(_GROUPED % r"\.").sum())
            if commas - points < grouped * (0.05 if table.separator in (";", "\t") else 1):
                return "."
        if points != commas and (evidence is values or max(points, commas) > len(evidence) / 2):
            return "." if points > commas else ","
    if len(doubtful := values.filter(values.str.contains(_GROUPED % ","))):
        raise table.error(
            f"the comma in {doubtful[0]!r} may mark decimals or thousands: pass --decimal , or --decimal ."
        )
    if table.separator == ";" and len(doubtful := values.filter(values.str.contains(_GROUPED % r"\."))):
        report.note(f"the point in {doubtful[0]!r} is read as a decimal point; if not, pass --decimal ,")
    return "."
