"""Tells duplicates by trade id, where ids can be trusted."""

import numpy as np

from tickvol_kernels.live.records import INT, Record, layout
from tickvol_kernels.numerics.jit import lean_kernel

_SLOTS = 512  # Chosen: 4 KiB a table.
_SLOT_SHIFT = np.uint64(55)  # Derived: it leaves the nine bits that number a slot.
_FULL = 384  # Chosen, to keep probes short. Two tables take turns, so at least this many ids are remembered.
_PRICE_BITS = np.uint64(0xFFFF)
# Chosen: ids are distrusted once four come back on later trades at new prices, or 1,000 at the same price.
_DISTRUST_LIMIT, _DISTRUST_PER_NEW_PRICE = 1_000, 250

STATE = layout(
    ("duplicates", INT),  # trades dropped so far
    ("last_id", "<u8"),
    ("varies", INT),  # 1 once two different ids have been seen
    ("distrust", INT),  # evidence that the sender reuses ids
    ("fresh", INT),  # new ids since the last that came back on a later trade
    ("table", INT),  # the one being filled
    ("count", INT),  # ids added so far
    ("entries", "<u8", (2, _SLOTS)),  # each 48 bits of an id's hash and 16 of its price's, or 0
)

_NEW, _SAME_PRICE, _OTHER_PRICE = range(3)


@lean_kernel
def _mix(value: np.uint64) -> np.uint64:
    """A 64-bit hash, by shifts and odd multipliers."""
    value = (value ^ (value >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    value = (value ^ (value >> np.uint64(29))) * np.uint64(0xD6E8FEB86659FD93)
    return value ^ (value >> np.uint64(32))


@lean_kernel
def _look_up_and_add(state: Record, trade_id: np.uint64, price: float, is_late: bool) -> int:
    """Says whether the id has been seen, and at what price. A new one is added, by linear probing."""
    name = _mix(trade_id) | _PRICE_BITS
    entry = name & (_mix(np.float64(price).view(np.uint64)) | ~_PRICE_BITS)
    slot = np.int64(0)
    for table in (1 - state.table, state.table):
        slot = np.int64(name >> _SLOT_SHIFT)
        while state.entries[table, slot] != 0:
            found = state.entries[table, slot]
            if found | _PRICE_BITS == name:
                return _SAME_PRICE if found == entry else _OTHER_PRICE
            slot = (slot + 1) % _SLOTS
    if is_late:  # A long resend must not push out the ids of the latest stamp, which only their ids can stop.
        return _NEW
    state.entries[state.table, slot] = entry
    state.count += 1
    if state.count % _FULL == 0:
        state.table = 1 - state.table
        for old in range(_SLOTS):
            state.entries[state.table, old] = 0
    return _NEW


@lean_kernel
def is_duplicate(state: Record, trade_id: np.uint64, price: float, ahead_ns: int) -> bool:
    """Says whether to drop a trade stamped `ahead_ns` after the latest, and counts it if so.

    Ids that never change are ignored, and so are ids that keep coming back on new trades.
    """
    if trade_id == 0:
        return False
    if state.last_id != 0 and trade_id != state.last_id:
        state.varies = 1
    state.last_id = trade_id
    match = _look_up_and_add(state, trade_id, price, ahead_ns < 0)
    if match == _NEW:
        state.fresh += 1
        if state.distrust < _DISTRUST_LIMIT or state.fresh > _FULL:
            state.distrust = 0
        return False
    if ahead_ns > 0:
        state.fresh = 0
        state.distrust += _DISTRUST_PER_NEW_PRICE if match == _OTHER_PRICE else 1
    duplicate = state.varies == 1 and state.distrust < _DISTRUST_LIMIT
    state.duplicates += duplicate
    return duplicate
