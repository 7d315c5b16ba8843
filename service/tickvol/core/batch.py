"""Ticks as columns: the form in which they pass between readers, the log and the engine."""

import hashlib
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

MAX_SYMBOL_LENGTH = 64  # Chosen, in characters.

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


class Kind(IntEnum):
    TRADE = 0
    CLOCK = 1  # The feed's time has reached ts_ns: close any bar that ends by then.
    GAP = 2  # Trades before ts_ns are known to be missing: `size` of them, or NaN for an unknown number.


@dataclass(frozen=True, slots=True)
class TickBatch:
    """Records in arrival order. Whoever builds one has checked that trades' prices are finite and positive.

    `symbols` holds no name twice, and may hold names that no record uses.
    """

    symbols: list[str]
    records: NDArray[Any]

    def __len__(self) -> int:
        return len(self.records)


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
