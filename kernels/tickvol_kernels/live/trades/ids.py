"""Telling duplicates by trade id, where ids can be trusted."""

import numpy as np

from tickvol_kernels.live.records import Record, integers
from tickvol_kernels.numerics.jit import lean_kernel

_SLOTS = 512
_FULL = 384  # Two tables take turns, so at least this many recent ids are remembered.
_PRICE_BITS = np.uint64(0xFFFF)
_DOUBT_LIMIT = 1_000
_DOUBT_PER_NEW_PRICE = 250

FIELDS = [("last_id", "<u8"), *integers("ids_vary id_doubt fresh_ids id_table id_count")]
TABLES = np.dtype([("entries", "<u8", (2, _SLOTS))])

_NEW, _SAME_PRICE, _OTHER_PRICE = range(3)


@lean_kernel
def _mix(value: np.uint64) -> np.uint64:
    value = (value ^ (value >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    value = (value ^ (value >> np.uint64(29))) * np.uint64(0xD6E8FEB86659FD93)
    return value ^ (value >> np.uint64(32))


@lean_kernel
def _look_up_and_add(state: Record, tables: Record, trade_id: np.uint64, price: float, is_late: bool) -> int:
    """An entry is 48 bits of the id's hash and 16 of the price's."""
    name = _mix(trade_id) | _PRICE_BITS
    entry = name & (_mix(np.float64(price).view(np.uint64)) | ~_PRICE_BITS)
    slot = np.int64(0)
    for table in (1 - state.id_table, state.id_table):
        slot = np.int64(name >> np.uint64(55))
        while tables.entries[table, slot] != 0:
            found = tables.entries[table, slot]
            if found | _PRICE_BITS == name:
                return _SAME_PRICE if found == entry else _OTHER_PRICE
            slot = (slot + 1) % _SLOTS
    if is_late:  # A long resend must not push out the ids of the latest stamp, which only their ids can stop.
        return _NEW
    tables.entries[state.id_table, slot] = entry
    state.id_count += 1
    if state.id_count % _FULL == 0:
        state.id_table = 1 - state.id_table
        for old in range(_SLOTS):
            tables.entries[state.id_table, old] = 0
    return _NEW


@lean_kernel
def is_duplicate(state: Record, tables: Record, trade_id: np.uint64, price: float, ahead_ns: int) -> bool:
    """Ids that never change are ignored, and so are ids that keep coming back on new trades."""
    if trade_id == 0:
        return False
    if state.last_id != 0 and trade_id != state.last_id:
        state.ids_vary = 1
    state.last_id = trade_id
    match = _look_up_and_add(state, tables, trade_id, price, ahead_ns < 0)
    if match == _NEW:
        state.fresh_ids += 1
        if state.id_doubt < _DOUBT_LIMIT or state.fresh_ids > _FULL:
            state.id_doubt = 0
        return False
    if ahead_ns > 0:
        state.fresh_ids = 0
        state.id_doubt += _DOUBT_PER_NEW_PRICE if match == _OTHER_PRICE else 1
    return state.ids_vary == 1 and state.id_doubt < _DOUBT_LIMIT
