"""CSV and its relatives: finds the separator and the header, and splits each line on its own."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import polars as pl

from tickvol.core.file_options import FileOptions
from tickvol.errors import TickvolError
from tickvol.sources.files.names import is_known
from tickvol.sources.files.streams import Stream
from tickvol.sources.files.table import Table
from tickvol.sources.files.tickers import paired_names, two_line_header

_HEAD_LINES = 300
_MOST_LINES_A_FIELD = 20
_UNIT = "\x1f"  # Stands for the separator once quotes are resolved, and for none in a file of one column.
_NOTHING = r'^[\s,;|"]*$|^\s*(```|//|# |#$)|^[\s|:+=-]{3,}$'
_QUOTED = re.compile(r'"[^"]*"')
_VALUE = re.compile(r"[-+−(]?[$€£¥]?\s?[.,]?\d[^A-Za-z]*([eE][-+]?\d+)?|.*\d:\d\d.*|\d{4}-\d\d-\d\d.*")


@dataclass(frozen=True, slots=True)
class _Dialect:
    separator: str
    width: int
    least: int
    """How many fields a whole row has."""


def _fields(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    try:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        fields = line.split(separator)
    return [field.strip() for field in fields]


def _is_one_column_with_commas(rows: list[str], titles: list[str], decimal: str | None) -> bool:
    """Whether lines like `-0,32` are numbers with a decimal comma, and not two fields."""
    numbers = [row for row in rows if re.fullmatch(r"\s*[-+−]?\d+(,\d+)?([eE][-+]?\d+)?%?\s*", row)]
    if len(numbers) < 0.8 * len(rows) or decimal == ".":
        return False
    if decimal or titles:
        return bool(decimal) or "," not in titles[-1]
    wholes = [row.partition(",")[0].strip() for row in numbers]
    return all(len(whole) < 7 for whole in wholes) and not all(
        a.isdecimal() and b.isdecimal() and int(a) < int(b) for a, b in pairwise(wholes)
    )


def _placeholder(quoted: re.Match[str]) -> str:
    """Hides the separators in a quoted field, and keeps whether it has digits."""
    return "0x" if re.search(r"\d", quoted[0]) else "x"


def _separator(lines: list[str], decimal: str | None) -> str:
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I):
        return declared[1]
    bare = [_QUOTED.sub(_placeholder, line) for line in lines if not re.search(_NOTHING, line)]
    rows = [line for line in bare if re.search(r"\d", line)][-100:] or bare
    titles = [line for line in bare[:10] if re.match(r"\s*[^\W\d]", line) and line not in rows[1:]]
    shares = {mark: sum(mark in row for row in rows) / max(len(rows), 1) for mark in "\t;|,"}
    likely = [mark for mark in shares if shares[mark] >= 0.5]
    # A mark may be in the values, as a decimal comma is, but then it does not part the columns' names.
    named = [
        mark for mark in likely if any(sum(map(is_known, _fields(line, mark))) > 1 for line in lines[:50])
    ]
    for separator in named or [mark for mark in likely if shares[mark] >= 0.8 * max(shares.values())]:
        one_column = separator == "," and not named and _is_one_column_with_commas(rows, titles, decimal)
        return _UNIT if one_column else separator
    return " " if sum(len(row.split()) > 1 for row in rows) > len(rows) / 2 else _UNIT


def _values(row: list[str]) -> int:
    return sum(bool(_VALUE.fullmatch(unicodedata.normalize("NFKC", cell[:100]))) for cell in row)


def _usual(counts: list[int]) -> int:
    return max(Counter(counts).items(), key=lambda item: (item[1], item[0]))[0]


def _header_and_start(rows: list[list[str]], wanted: set[str]) -> tuple[int | None, int]:
    """The header's place among the rows, if there is one, and where the data start."""
    data = [row for row in rows if _values(row)]
    width, values = _usual([len(row) for row in data] or [0]), _usual([_values(row) for row in data] or [1])
    start = next((i for i, row in enumerate(rows) if len(row) >= width and _values(row) >= values), len(rows))

    def familiar(i: int) -> int:
        return sum(is_known(cell) or cell.casefold() in wanted for cell in rows[i])

    # Details above a table can look like data, so a row of familiar names may come after `start`.
    titles = [
        i
        for i, row in enumerate(rows)
        if any(row)
        and (not _values(row) or (familiar(i) >= 2 and _values(row) < values))
        and len(row) >= min(width, max(2, width - 1))
        and (i < start or (familiar(i) >= 2 and i < 50))
    ]
    if not titles:
        return None, next((i for i, row in enumerate(rows) if _values(row)), start)
    header = max(titles, key=lambda i: (familiar(i), i < start, sum(map(bool, rows[i])), -abs(start - i)))
    if not familiar(header) and sum(map(bool, rows[header])) < min(2, width - 1):
        return None, start  # It is a title, padded with separators.
    return header, header + 1


def _unquoted(lines: pl.Series, separator: str, width: int) -> pl.Series:
    """The lines with their quotes resolved and _UNIT between fields."""
    mark = f"\\x{ord(separator):02x}" if separator.isascii() else separator
    field = f'(?:"[^"{mark}]*"|[^"{mark}]*)'
    hard = (~lines.str.contains(f"^{field}(?:{mark}{field})*$")).arg_true().to_list()
    plain = lines.str.replace_all('"', "", literal=True).str.replace_all(separator, _UNIT, literal=True)
    texts = lines.to_list() if hard else []
    resolved: dict[int, str] = {}
    for index in hard:
        if index in resolved:
            continue
        text = texts[index]
        if text.count('"') % 2:  # A field with line breaks in it, or else a stray quote.
            following = range(index + 1, min(index + _MOST_LINES_A_FIELD, len(texts)))
            end = next((i for i in following if '"' in texts[i]), index)
            joined = " ".join(texts[index : end + 1])
            whole_rows = any(row.count(separator) >= width - 1 > 0 for row in texts[index + 1 : end])
            if joined.count('"') % 2 or whole_rows or len(_fields(joined, separator)) != width:
                continue
            text = joined
            resolved |= dict.fromkeys(range(index + 1, end + 1), "")
        resolved[index] = _UNIT.join(_fields(text, separator))
    places = sorted(resolved)
    return plain.scatter(places, [resolved[place] for place in places]) if places else plain


def _split(lines: pl.DataFrame, dialect: _Dialect) -> pl.DataFrame:
    text, separator, width = lines["text"], dialect.separator, dialect.width
    if separator == " ":
        text = text.str.strip_chars().str.replace_all(r"\s+", " ")
    if text.str.contains('"', literal=True).any():
        text, separator = _unquoted(text, separator, width), _UNIT
    lines = lines.with_columns(text=text).filter(~text.str.contains(_NOTHING.replace(",;|", ",;|\\x1f")))
    parts = (
        pl.col("text")
        .str.splitn(separator, width + 1)
        .struct.rename_fields([*map(str, range(width)), "surplus"])
    )
    fault = (
        pl.when(pl.col("surplus").str.strip_chars(f" {separator}") != "")
        .then(pl.lit(f"more than {width} field{'s' * (width > 1)}"))
        .when(pl.col("unended") & pl.col(str(dialect.least - 1)).is_null())
        .then(pl.lit("the file ends in the middle of the row"))
    )
    frame = lines.select(parts, "line", "unended").unnest("text")
    return frame.select(*map(str, range(width)), "line", fault=fault)


def _widened(header: list[str], data: list[list[str]], separator: str) -> list[str]:
    """A header for rows that have more fields than it has names, where the reason is plain."""
    if not data or (extra := len(data[0]) - len(header)) <= 0:
        return header
    if extra == 1 and separator == " " and re.match(r"\d+:\d\d", data[0][1]):
        return ["date", "time", *header[1:]]
    if not any(_values(row[len(header) - 1 : len(header)]) for row in data):
        return header + [""] * extra  # The last name is over text, so no number was split in two.
    numbered = data[0][0] in ("0", "1") and [row[0] for row in data] == [
        str(int(data[0][0]) + i) for i in range(len(data))
    ]
    return (
        ["", *header] if extra == 1 and numbered and all(row[-1] for row in data) else header
    )  # As R writes.


def delimited_table(
    stream: Stream, first: pl.DataFrame, rest: Iterator[pl.DataFrame], options: FileOptions
) -> Table | None:
    head = first.filter(pl.col("text").str.strip_chars() != "").head(_HEAD_LINES)
    lines = head["text"].str.slice(0, 100_000).to_list()
    separator = _separator(lines, options.decimal)
    rows = [
        _fields(line.lstrip().removeprefix("# ") if line[0] == "#" else line, separator) for line in lines
    ]
    wanted = {name.casefold() for name in (*options.columns.values(), options.column) if name}
    at, start = _header_and_start(rows, {name for name in wanted if not name.isdecimal()})
    levels = two_line_header(rows)
    start = levels[2] if levels else start
    data = [row for row in rows[start:] if any(row)]
    if not data:
        if at is None or not any(map(is_known, rows[at])):
            raise TickvolError(f"{stream.label}: it holds no table of numbers")
        return None
    width = _usual([len(row) for row in data if _values(row)] or [len(data[0])])
    header = None if at is None else _widened(rows[at], [row for row in data if len(row) == width], separator)
    tickers = None
    if levels or header:
        header, tickers = levels[:2] if levels else paired_names(header or [])
    columns = len(header) if header else width
    dialect = _Dialect(separator, columns, min(width, columns))
    body = _split(first.filter(pl.col("line") >= head["line"][start]), dialect)
    blocks = (_split(block, dialect) for block in rest)
    return Table(stream.label, stream.file_name, header, body, blocks, separator=separator, tickers=tickers)
