"""Reads and checks quotes and bars, from JSON or from a binary frame.

A crossed, one-sided or wide quote is accepted, since markets have them. The engine counts it and ignores it.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tickvol.api.ingest import fields
from tickvol.api.ingest.fields import BadTick, Cause, Fault
from tickvol.api.ingest.parsing import AnyTick, RawTick
from tickvol.core.batch import (
    MAX_BAR_SECONDS,
    Kind,
    bar_columns,
    bar_records,
    kinds,
    quote_columns,
    quote_records,
)

_BAD_SECONDS = Fault(Cause.TS, f"seconds must be a whole number from 1 to {MAX_BAR_SECONDS}")
_BAD_PRICES = Fault(Cause.PRICE, "open, high, low and close must be finite and positive")
_BAD_RANGE = Fault(Cause.PRICE, "close must lie between low and high")
_BAD_VOLUME = Fault(Cause.SIZE, "volume must be finite and not negative")
_BAD_SIZES = Fault(Cause.SIZE, "bid_size and ask_size must be finite and not negative")
_ROUNDING = 1e-9  # Chosen: a close may pass its high or low by this share. The engine allows the same.


def kind_of(tick: RawTick) -> Kind:
    """Anything with a price is a trade. So is what fits no kind, which is then refused for lacking one."""
    if tick.price is not None or not isinstance(tick, AnyTick):
        return Kind.TRADE
    if tick.seconds is None and (tick.bid is not None or tick.ask is not None):
        return Kind.QUOTE
    return Kind.TRADE if tick.seconds is None and tick.close is None else Kind.BAR


def _numbers(ticks: list[Any], name: str, cause: Cause, rejected: dict[int, Fault]) -> NDArray[np.float64]:
    """One field of each tick, with NaN where it is absent."""

    def read(value: Any) -> float:
        if value is None and name in ("seconds", "close"):
            raise BadTick(Fault(cause, f"{name} is missing"))
        return math.nan if value is None else fields.read_number(value, cause, name)

    values = [getattr(tick, name) for tick in ticks]
    return np.asarray(fields.column(fields.floats, read, rejected, values), np.float64)


def _reject(rejected: dict[int, Fault], faults: list[tuple[NDArray[np.bool_], Fault]]) -> None:
    for found, fault in faults:
        for position in found.nonzero()[0].tolist():
            rejected.setdefault(position, fault)


def _read_quotes(ticks: list[Any], rejected: dict[int, Fault]) -> NDArray[Any]:
    bid, ask = (_numbers(ticks, name, Cause.PRICE, rejected) for name in ("bid", "ask"))
    bid_size, ask_size = (_numbers(ticks, name, Cause.SIZE, rejected) for name in ("bid_size", "ask_size"))
    records = quote_records(np.zeros(len(ticks), np.int64), bid, ask, bid_size, ask_size)
    _reject(rejected, _quote_faults(records))
    return records


def _read_bars(ticks: list[Any], rejected: dict[int, Fault]) -> NDArray[Any]:
    seconds = _numbers(ticks, "seconds", Cause.TS, rejected)
    prices = [_numbers(ticks, name, Cause.PRICE, rejected) for name in ("open", "high", "low", "close")]
    volume = _numbers(ticks, "volume", Cause.SIZE, rejected)
    seconds = np.where(
        (seconds >= 1) & (seconds <= MAX_BAR_SECONDS) & (seconds == seconds.round()), seconds, 0
    )
    open_, high, low, close = np.maximum(prices, 0.0)  # A negative price must not pass for an absent one.
    records = bar_records(np.zeros(len(ticks), np.int64), seconds, open_, high, low, close, volume)
    _reject(rejected, _bar_faults(records))
    return records


READERS: dict[Kind, Callable[[list[Any], dict[int, Fault]], NDArray[Any]]] = {
    Kind.QUOTE: _read_quotes,
    Kind.BAR: _read_bars,
}
"""Each packs ticks of its kind, without their symbols and stamps, and adds the bad ones to `rejected`."""


def _is_bad_size(sizes: NDArray[Any]) -> NDArray[np.bool_]:
    bad: NDArray[np.bool_] = (sizes < 0) | (sizes == np.inf)
    return bad


def _quote_faults(records: NDArray[Any]) -> list[tuple[NDArray[np.bool_], Fault]]:
    columns = quote_columns(records)
    return [(_is_bad_size(columns["bid_size"]) | _is_bad_size(columns["ask_size"]), _BAD_SIZES)]


def _bar_faults(records: NDArray[Any]) -> list[tuple[NDArray[np.bool_], Fault]]:
    columns = bar_columns(records)
    close = columns["close"]
    prices = np.array([columns[name] for name in ("open", "high", "low", "close")])
    with np.errstate(all="ignore"):
        outside = (columns["high"] / close < 1 - _ROUNDING) | (columns["low"] / close > 1 + _ROUNDING)
    return [
        ((columns["seconds"] < 1) | (columns["seconds"] > MAX_BAR_SECONDS), _BAD_SECONDS),
        (np.isnan(close) | ((prices <= 0) | (prices == np.inf)).any(axis=0), _BAD_PRICES),
        (outside, _BAD_RANGE),
        (_is_bad_size(columns["volume"]), _BAD_VOLUME),
    ]


def record_faults(records: NDArray[Any]) -> list[tuple[NDArray[np.bool_], Fault]]:
    """Which of a binary frame's records have each fault that only a quote or a bar can have."""
    faults = []
    for own, check in (
        (records["kind"] == Kind.QUOTE, _quote_faults),
        (kinds(records) == Kind.BAR, _bar_faults),
    ):
        if own.any():
            faults += [(own & found, fault) for found, fault in check(records)]
    return faults
