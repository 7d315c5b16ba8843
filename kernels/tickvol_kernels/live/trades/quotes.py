"""Turns a quote into a price, sets bad quotes aside, and learns the usual spread."""

import math

from tickvol_kernels.live.records import FLOAT, INT, SECOND, Record, clamp, layout
from tickvol_kernels.numerics.jit import lean_kernel

_WIDEST = 1.0  # Chosen, in mids: the ask is then three times the bid, which no market maker means.
_TOO_WIDE = 10.0  # Chosen, in usual spreads and in usual moves of a second. A quote must pass both.
_WIDE_QUOTES, _WIDE_NS = 20, 60 * SECOND  # Chosen: a run of wide quotes this long is the new usual.
_SURE = 3.0  # Chosen, in usual spreads: up to this width, the price is the mid.
_MEMORY, _FIRST_QUOTES = 64, 8  # Chosen, in quotes.
_FORGOTTEN_NS = 300 * SECOND  # Chosen: after trading this long without a quote, the spread is unknown.

STATE = layout(
    ("quotes", INT),  # good ones since the usual spread last started afresh
    ("quote_ns", INT),  # the last good one's stamp
    ("price", FLOAT),  # the price that it gave
    ("spread", FLOAT),  # the recent mean spread, as a share of the mid
    ("wide", INT),  # quotes in a row that were too wide
    ("wide_ns", INT),  # the first one's stamp
)


@lean_kernel
def _is_too_wide(state: Record, ts_ns: int, spread: float, rate: float) -> bool:
    """Whether a spread is far beyond the usual. One that lasts is believed, so no market is locked out."""
    if not spread > _TOO_WIDE * max(state.spread, math.sqrt(rate)) or state.spread == 0:
        state.wide = 0
        return False
    if state.wide == 0:
        state.wide_ns = ts_ns
    state.wide += 1
    if state.wide < _WIDE_QUOTES or ts_ns - state.wide_ns < _WIDE_NS:
        return True
    state.wide = state.quotes = 0
    return False


@lean_kernel
def read(state: Record, ts_ns: int, bid: float, ask: float, rate: float, is_late: bool) -> float:
    """Returns a quote's price, or zero if it is crossed, one-sided or absurdly wide.

    The price is the mid. But the wider a quote, the less its mid says: one of several usual spreads moves
    the price only as far as it must, so a side that is pulled for a moment is no return. `rate` is the
    variance of a usual second. A late quote teaches nothing.
    """
    mid = bid / 2 + ask / 2
    if not (0 < bid <= ask < math.inf and ask - bid <= _WIDEST * mid):
        return 0.0
    spread = (ask - bid) / mid
    if is_late:
        return mid
    if _is_too_wide(state, ts_ns, spread, rate):
        return 0.0
    if state.quotes < _FIRST_QUOTES and 0 < _TOO_WIDE * spread < state.spread:
        state.quotes = 0  # The instrument began on wide quotes.
    state.quotes += 1
    state.spread += (spread - state.spread) / min(state.quotes, _MEMORY)
    leeway = max(spread - _SURE * state.spread, 0.0) * mid / 2
    state.price, state.quote_ns = clamp(state.price, mid - leeway, mid + leeway), ts_ns
    return state.price


@lean_kernel
def usual_spread(state: Record, ts_ns: int) -> float:
    """The usual spread when the price was last seen at `ts_ns`, or NaN if the instrument is not quoted."""
    return state.spread if state.quotes and ts_ns - state.quote_ns < _FORGOTTEN_NS else math.nan
