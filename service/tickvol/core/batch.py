"""Ticks as columns: the form in which they pass between readers, the log and the engine.

A tick is a trade, a quote or a bar. Each is one 40-byte record, so a batch can be joined, cut, sorted and
counted without knowing which it holds. Quotes and bars reuse a trade's fields:

    kind             price   size                        id
    TRADE            price   size                        id
    QUOTE            bid     ask                         bid size, ask size
    BAR + seconds    close   volume, log(open / close)   log(high / close), log(low / close)

Pairs are two float32, and NaN means absent. Make such records with `quote_records` and `bar_records`, and
read them with `quote_columns` and `bar_columns`. Compare kinds through `kinds`, never through the field.
"""

import hashlib
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

MAX_SYMBOL_LENGTH = 64  # Chosen, in characters.
MAX_BAR_SECONDS = 86_400  # Chosen: a day.
KIND_BITS = 8  # The low bits of `kind`. Those above them hold a bar's seconds.

# The tick log stores these bytes as they are, so the layout is part of the stored format.
RECORD = np.dtype(
    [
        ("ts_ns", "<i8"),
        ("price", "<f8"),
        ("size", "<f8"),  # NaN when absent
        ("id", "<u8"),  # id_key(); 0 when absent
        ("symbol", "<u4"),  # index into the batch's symbols
        ("kind", "<u4"),
    ]
)


def _overlay(**fields: tuple[str, int]) -> np.dtype[Any]:
    """A view of RECORD's bytes, from each field's type and offset."""
    formats, offsets = zip(*fields.values(), strict=True)
    return np.dtype(
        {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": RECORD.itemsize}
    )


_QUOTE = _overlay(bid=("<f8", 8), ask=("<f8", 16), bid_size=("<f4", 24), ask_size=("<f4", 28))
_BAR = _overlay(volume=("<f4", 16), open=("<f4", 20), high=("<f4", 24), low=("<f4", 28))


class Kind(IntEnum):
    TRADE = 0
    CLOCK = 1  # The feed's time has reached ts_ns: close any bar that ends by then.
    GAP = 2  # Trades before ts_ns are known to be missing: `size` of them, or NaN for an unknown number.
    QUOTE = 3
    BAR = 4  # `ts_ns` is its end.


@dataclass(frozen=True, slots=True)
class TickBatch:
    """Records in arrival order.

    Whoever builds one has checked that trades' prices and bars' closes are finite and positive, and that bars
    last from 1 to MAX_BAR_SECONDS. A quote may hold anything: the engine counts and ignores a bad one.
    `symbols` holds no name twice, and may hold names that no record uses.
    """

    symbols: list[str]
    records: NDArray[Any]

    def __len__(self) -> int:
        return len(self.records)


def kinds(records: NDArray[Any]) -> NDArray[np.uint8]:
    """Each record's Kind."""
    low_bits: NDArray[np.uint8] = records["kind"].astype(np.uint8)
    return low_bits


def are_ticks(records: NDArray[Any]) -> NDArray[np.bool_]:
    """Which records are trades, quotes or bars: those that are counted, and that create an instrument."""
    found: NDArray[np.bool_] = (records["kind"] != Kind.CLOCK.value) & (records["kind"] != Kind.GAP.value)
    return found


def _blank(ts_ns: ArrayLike, symbol: ArrayLike, kind: ArrayLike) -> NDArray[Any]:
    records = np.zeros(np.size(ts_ns), RECORD)
    records["ts_ns"], records["symbol"], records["kind"] = ts_ns, symbol, kind
    return records


def quote_records(
    ts_ns: ArrayLike,
    bid: ArrayLike,
    ask: ArrayLike,
    bid_size: ArrayLike = np.nan,
    ask_size: ArrayLike = np.nan,
    symbol: ArrayLike = 0,
) -> NDArray[Any]:
    """Makes a record for each stamp. The other arguments are columns or single values, with NaN for absent.

    `symbol` indexes the batch's symbols. Sizes keep seven digits.
    """
    records = _blank(ts_ns, symbol, Kind.QUOTE.value)
    view = records.view(_QUOTE)
    with np.errstate(over="ignore"):
        view["bid"], view["ask"], view["bid_size"], view["ask_size"] = bid, ask, bid_size, ask_size
    return records


def quote_columns(records: NDArray[Any]) -> dict[str, NDArray[Any]]:
    """Returns the `bid`, `ask`, `bid_size` and `ask_size` of records that are all quotes."""
    view = records.view(_QUOTE)
    return {name: view[name] for name in _QUOTE.names or ()}


def bar_records(
    ts_ns: ArrayLike,
    seconds: ArrayLike,
    open: ArrayLike,
    high: ArrayLike,
    low: ArrayLike,
    close: ArrayLike,
    volume: ArrayLike = np.nan,
    symbol: ArrayLike = 0,
) -> NDArray[Any]:
    """Makes a record for each bar's end. The other arguments are columns or single values.

    `seconds` must be whole, from 1 to MAX_BAR_SECONDS. `open`, `high`, `low` and `volume` may be NaN for
    absent. The close is kept exactly; the volume, and the others' distances from the close, to seven digits.
    """
    records = _blank(ts_ns, symbol, np.asarray(seconds).astype(np.uint32) << KIND_BITS | Kind.BAR.value)
    view = records.view(_BAR)
    with np.errstate(all="ignore"):
        records["price"], view["volume"] = close, volume
        for name, prices in (("open", open), ("high", high), ("low", low)):
            view[name] = np.log(np.asarray(prices, np.float64) / records["price"])
    return records


def bar_columns(records: NDArray[Any]) -> dict[str, NDArray[Any]]:
    """Returns the `seconds`, `open`, `high`, `low`, `close` and `volume` of records that are all bars."""
    view, close = records.view(_BAR), records["price"]
    with np.errstate(all="ignore"):
        prices = {name: close * np.exp(view[name].astype(np.float64)) for name in ("open", "high", "low")}
    return {"seconds": records["kind"] >> KIND_BITS, **prices, "close": close, "volume": view["volume"]}


def symbol_fault(symbol: str) -> str | None:
    """Why this text cannot be a symbol, if it cannot."""
    if not symbol:
        return "symbol must not be empty"
    if len(symbol) > MAX_SYMBOL_LENGTH:
        return f"symbol must be at most {MAX_SYMBOL_LENGTH} characters"
    if "," in symbol or "*" in symbol:
        return "symbol must not contain ',' or '*'"
    if not symbol.isprintable():
        return "symbol must be printable text"
    return None


def id_key(trade_id: str | int | None) -> int:
    """A trade id as 64 bits: 0 for none, and the same for 7001 and "7001".

    A whole number below 10^18 maps to itself plus one, which lets readers convert a column at once.
    """
    if trade_id is None or trade_id == "":
        return 0
    text = str(trade_id)
    if len(text) <= 18 and text.isascii() and text.isdigit():
        return int(text) + 1
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little") | 1 << 63
