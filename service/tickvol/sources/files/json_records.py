"""JSON Lines, streamed; and one JSON document that holds a list of records, read whole."""

import json
import re
from collections.abc import Iterator
from itertools import chain, zip_longest
from typing import Any

import msgspec
import polars as pl

from tickvol.errors import TickvolError
from tickvol.sources.files.streams import Stream
from tickvol.sources.files.table import Table

_LARGEST_DOCUMENT = 256 * 2**20
_MOST_KEYS = 200
_COMMENT = r"^\s*($|//|```|#)"
_BROKEN = object()

# Fractions stay as they were written, since a float would round a stamp's nanoseconds.
_strict = msgspec.json.Decoder(float_hook=str)
_forgiving = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)


def _decode(text: str) -> Any:
    try:
        return _strict.decode(text)
    except (ValueError, RecursionError):
        try:
            return _forgiving.decode(re.sub(r",\s*(?=[}\]]|$)", "", text))
        except (ValueError, RecursionError):
            return _BROKEN


def _is_nested(value: Any) -> bool:
    return type(value) in (dict, list)


def _records(value: Any, depth: int = 0) -> list[Any]:
    """The records in a value: itself, its items, or those of the list or `data` that it wraps."""
    if type(value) is list and value and all(type(v) is list and v and type(v[0]) is dict for v in value):
        return list(chain.from_iterable(value))  # A list of frames, each a list of records.
    if type(value) is list and (not value or _is_nested(value[0])):
        return value
    if type(value) is not dict or depth > 3:
        return [value]
    if value and all(type(inner) is list and inner and not _is_nested(inner[0]) for inner in value.values()):
        return [dict(zip(value, row, strict=True)) for row in zip_longest(*value.values())]  # By column.
    if len(value) <= 6 and "price" not in value:
        for key, inner in value.items():
            is_list = type(inner) is list and inner and _is_nested(inner[0])
            if is_list or (type(inner) is dict and key in ("data", "result")):
                return _records(inner, depth + 1)
    return [value]


def _block(records: list[Any], lines: list[int], keys: list[Any]) -> pl.DataFrame:
    if type(keys[0]) is int:
        records = [
            dict(enumerate(r)) if type(r) is list else {0: r} if r is not _BROKEN else r for r in records
        ]
    faults = [None if type(record) is dict else "not a JSON record" for record in records]
    if any(faults):
        records = [record if type(record) is dict else {} for record in records]
    columns = {str(i): _texts([record.get(key) for record in records]) for i, key in enumerate(keys)}
    if "ts" in keys and "ts_ns" in keys:  # At ingest, each tick may have either.
        exact, other = (str(keys.index(key)) for key in ("ts_ns", "ts"))
        columns[exact] = columns[exact].fill_null(columns[other])
    return pl.DataFrame(
        {**columns, "line": pl.Series(lines, dtype=pl.Int64), "fault": pl.Series(faults, dtype=pl.String)}
    )


def _texts(values: list[Any]) -> pl.Series:
    texts = [value if value is None or type(value) is str else str(value) for value in values]
    try:
        return pl.Series(texts, dtype=pl.String)
    except (UnicodeError, TypeError):  # JSON can spell half of a surrogate pair.
        return pl.Series([text and text.encode(errors="replace").decode() for text in texts], dtype=pl.String)


def _by_line(block: pl.DataFrame) -> tuple[list[Any], list[int]]:
    block = block.filter(~pl.col("text").str.contains(_COMMENT + r"|^\s*[\[\]],?\s*$"))
    records, lines = [], []
    for text, line in zip(block["text"].to_list(), block["line"].to_list(), strict=True):
        for record in _records(_decode(text)):
            records.append(record)
            lines.append(line)
    return records, lines


def _document(stream: Stream, blocks: Iterator[pl.DataFrame]) -> list[Any]:
    texts: list[str] = []
    for block in blocks:
        texts.append(block["text"].filter(~block["text"].str.contains(_COMMENT)).str.join("\n").item())
        if sum(map(len, texts)) > _LARGEST_DOCUMENT:
            raise TickvolError(f"{stream.label} is one JSON document of over 256 MiB: write JSON Lines")
    text = "\n".join(texts)
    if (value := _decode(text)) is _BROKEN:
        value = _decode("[" + re.sub(r"\}\s*\{", "},{", text) + "]")  # Indented records, one after another.
    if value is _BROKEN:
        raise TickvolError(f"{stream.label} is not valid JSON or JSON Lines: is it cut short?")
    return value if type(value) is list and value and not _is_nested(value[0]) else _records(value)


def json_table(stream: Stream, blocks: Iterator[pl.DataFrame]) -> Table | None:
    first = next(blocks)
    records, lines = _by_line(first)
    whole = sum(map(_is_nested, records))
    if whole < max(len(records) / 2, 1):
        records = _document(stream, chain([first], blocks))
    elif len(records) == 1 and type(records[0]) is list and not any(type(v) is list for v in records[0]):
        records = records[0]  # A bare array of numbers.
    if not records:
        return None
    counts_in = "line"
    if len(set(lines)) <= 1 < len(records) or len(lines) != len(records) or whole < len(records) / 2:
        counts_in, lines = "record", list(range(1, len(records) + 1))
    named = [record for record in records if type(record) is dict]
    keys: list[Any] = list(dict.fromkeys(chain.from_iterable(named)))[:_MOST_KEYS]
    header = _texts(keys).to_list() or None
    if not keys:
        keys = list(range(min(max(len(r) if type(r) is list else 1 for r in records), _MOST_KEYS) or 1))
    rest = (_block(*_by_line(block), keys) for block in blocks)
    return Table(stream.label, stream.file_name, header, _block(records, lines, keys), rest, counts_in)
