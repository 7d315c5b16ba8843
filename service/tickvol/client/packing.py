"""Packs what a publisher is given as batches. The service judges the values; only their types are checked."""

import math
import operator
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tickvol.client.types import Bar, Quote, Tick
from tickvol.core.batch import MAX_BAR_SECONDS, RECORD, Kind, TickBatch, bar_records, id_key, quote_records
from tickvol.errors import TickvolError

Sendable = Tick | Quote | Bar


def _stamp(symbol: str, ts_ns: int) -> int:
    str.encode(symbol)
    return min(max(operator.index(ts_ns), 0), 2**63 - 1)  # The service rejects either limit.


def _bars(ts_ns: ArrayLike, seconds: ArrayLike, *prices_and_volume: Any) -> NDArray[Any]:
    """What a record cannot hold becomes zero, which the service rejects with the right reason."""
    length = np.asarray(seconds, np.float64)
    length = np.where((length >= 1) & (length <= MAX_BAR_SECONDS) & (length == length.round()), length, 0)
    open_, high, low, close = (np.maximum(prices, 0.0) for prices in prices_and_volume[:4])
    return bar_records(ts_ns, length, open_, high, low, close, prices_and_volume[4])


def batch_of_ticks(ticks: Sendable | Iterable[Sendable]) -> TickBatch:
    """Pack ticks as a batch. Raises TickvolError if one has a field of the wrong type."""
    symbols: dict[str, int] = {}
    rows: list[tuple[Any, ...]] = []
    others: dict[bool, dict[int, list[float]]] = {}  # By whether they are quotes, and then by position.
    for tick in [ticks] if isinstance(ticks, Sendable) else ticks:
        try:
            if type(tick) is not Tick and isinstance(tick, Quote | Bar):
                symbol, ts_ns, price, size, identity = tick.symbol, tick.ts_ns, 0.0, None, None
                values = [math.nan if value is None else float(value) for value in tick[2:]]
                others.setdefault(isinstance(tick, Quote), {})[len(rows)] = values
            else:
                symbol, ts_ns, price, size, identity = tick if isinstance(tick, Tick) else Tick(*tick)
            numbers = _stamp(symbol, ts_ns), float(price), math.nan if size is None else float(size)
        except (TypeError, ValueError, OverflowError) as error:
            raise TickvolError(f"cannot send {tick!r:.200}: {error}") from None
        rows.append((*numbers, id_key(identity), symbols.setdefault(symbol, len(symbols)), Kind.TRADE))
    records = np.array(rows, RECORD)
    for are_quotes, found in others.items():
        own, columns = records[list(found)], np.array(list(found.values())).T
        packed = (quote_records if are_quotes else _bars)(own["ts_ns"], *columns)
        packed["symbol"] = own["symbol"]
        records[list(found)] = packed
    return TickBatch(list(symbols), records)


def _stamps(ts_ns: ArrayLike) -> NDArray[Any]:
    stamps = np.asarray(ts_ns)
    if stamps.dtype.kind == "M":
        stamps = stamps.astype("datetime64[ns]").view(np.int64)
    if stamps.ndim != 1 or (stamps.size and stamps.dtype.kind not in "iu"):
        raise TickvolError("ts_ns must be a column of whole nanoseconds, or of datetime64")
    return stamps


def _columns(count: int, named: Mapping[str, ArrayLike | None]) -> list[NDArray[np.float64]]:
    """Each as `count` floats, with NaN for a column that is None."""
    try:
        return [np.broadcast_to(np.asarray(values, np.float64), count) for values in named.values()]
    except (TypeError, ValueError):
        *first, last = named
        raise TickvolError(
            f"{', '.join(first)} and {last} must be columns of {count} numbers, as ts_ns is"
        ) from None


def batch_of_arrays(symbol: str, ts_ns: ArrayLike, price: ArrayLike, size: ArrayLike | None) -> TickBatch:
    """Pack one symbol's trades as a batch. Raises TickvolError if a column's type or length is wrong."""
    records = np.zeros(len(stamps := _stamps(ts_ns)), RECORD)
    records["ts_ns"] = stamps
    records["price"], records["size"] = _columns(len(stamps), {"price": price, "size": size})
    return TickBatch([symbol], records)


def batch_of_quotes(symbol: str, ts_ns: ArrayLike, *columns: ArrayLike | None) -> TickBatch:
    """The same for quotes. The columns are in the order of Quote's fields."""
    stamps, named = _stamps(ts_ns), dict(zip(Quote._fields[2:], columns, strict=True))
    return TickBatch([symbol], quote_records(stamps, *_columns(len(stamps), named)))


def batch_of_bars(symbol: str, ts_ns: ArrayLike, *columns: ArrayLike | None) -> TickBatch:
    """The same for bars. The columns are in the order of Bar's fields."""
    stamps, named = _stamps(ts_ns), dict(zip(Bar._fields[2:], columns, strict=True))
    return TickBatch([symbol], _bars(stamps, *_columns(len(stamps), named)))
