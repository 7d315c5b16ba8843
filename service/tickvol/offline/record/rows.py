"""Turns messages into rows of one fixed schema, with nothing left out."""

from typing import Any

import msgspec
import polars as pl

# A folder is read as one table only if all its files have the same columns, so these never change.
# Whatever a message has besides goes in `extra`. A name that starts with `next_` is a field of `next`.
_TEXTS = ("type", "symbol", "portfolio", "epoch", "status", "kind", "cause")
_INTEGERS = ("seq", "ts_ns", "last_trade_ts_ns", "seconds_per_year", "lost_from", "lost_to")
_FLOATS = (
    *("price", "log_return", "vol", "vol_lo", "vol_hi", "vol_30d", "usual_vol", "spread", "variance"),
    *("next_seconds", "next_variance", "next_q01", "next_q05", "next_q95", "next_q99"),
)
SCHEMA = pl.Schema(
    dict.fromkeys(_TEXTS, pl.String)
    | dict.fromkeys(_INTEGERS, pl.Int64)
    | dict.fromkeys(_FLOATS, pl.Float64)
    | {"extra": pl.String, "recorded_ns": pl.Int64}
)

_PLACES = {
    name: (SCHEMA.names().index(name), kind)
    for names, kind in ((_TEXTS, str), (_INTEGERS, int), (_FLOATS, float))
    for name in names
}
_NEXT_PLACES = {
    name.removeprefix("next_"): place for name, place in _PLACES.items() if name.startswith("next_")
}
_LOST_PLACES = _PLACES | {"from": _PLACES["lost_from"], "to": _PLACES["lost_to"]}
_NO_PLACE = (0, None)
_encode = msgspec.json.Encoder().encode


def _fill(row: list[Any], fields: dict[str, Any], places: dict[str, Any]) -> dict[str, Any]:
    """Puts the fields that fit a column in the row, and returns the others."""
    others = {}
    for name, value in fields.items():
        place, kind = places.get(name, _NO_PLACE)
        if type(value) is kind and (kind is not int or abs(value) < 2**63):
            row[place] = value
        elif value is not None or kind is None:
            others[name] = value
    return others


def to_row(message: dict[str, Any], recorded_ns: int) -> list[Any]:
    row: list[Any] = [None] * len(SCHEMA)
    extra = _fill(row, message, _LOST_PLACES if message.get("type") == "lost" else _PLACES)
    if type(extra.get("next")) is dict and (rest := _fill(row, extra.pop("next"), _NEXT_PLACES)):
        extra["next"] = rest
    row[-2:] = _encode(extra).decode() if extra else None, recorded_ns
    return row


def to_frame(rows: list[list[Any]]) -> pl.DataFrame:
    return pl.DataFrame(rows, SCHEMA, orient="row")
