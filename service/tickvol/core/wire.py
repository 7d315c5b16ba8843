"""The binary ingest frame: ticks as fixed-size records, which need no parsing.

Version 1, little-endian:

    offset  size  field
    0       4     "TKVB"
    4       2     version: 1
    6       2     flags: bit 0 says that the frame has a seq, and wants an ack; the rest are zero
    8       8     seq, unsigned
    16      4     S, the length of the symbol table in bytes
    20      4     N, the number of records
    24      S     the symbol table: a JSON array of strings, which may be padded with spaces
    24 + S  40 N  the records, laid out as `RECORD`
"""

import struct

import msgspec
import numpy as np

from tickvol.core.batch import RECORD, TickBatch
from tickvol.errors import TickvolError

MAGIC = b"TKVB"
VERSION = 1

_HEADER = struct.Struct("<4sHHQII")
_HAS_SEQ = 1
_symbol_table = msgspec.json.Decoder(list[str])


def encode_frame(batch: TickBatch, seq: int | None = None) -> bytes:
    """Packs a batch as a binary frame. With a `seq`, the frame asks for an ack."""
    table = msgspec.json.encode(batch.symbols)
    table += b" " * (-len(table) % 8)  # keeps the records aligned
    flags = 0 if seq is None else _HAS_SEQ
    header = _HEADER.pack(MAGIC, VERSION, flags, seq or 0, len(table), len(batch))
    return b"".join((header, table, batch.records.astype(RECORD, copy=False).tobytes()))


def decode_frame(frame: bytes) -> tuple[int | None, TickBatch]:
    """Returns the frame's seq and a read-only view of its ticks.

    The caller must check the values. Raises TickvolError if the layout is wrong.
    """
    if len(frame) < _HEADER.size or not frame.startswith(MAGIC):
        raise TickvolError(f"a binary frame begins with a {_HEADER.size}-byte header, and that with 'TKVB'")
    _, version, flags, seq, table_size, count = _HEADER.unpack_from(frame)
    if version != VERSION:
        raise TickvolError(f"binary frame version {version} is unknown: this service reads version {VERSION}")
    if flags & ~_HAS_SEQ:
        raise TickvolError(f"the binary frame has unknown flags {flags:#06x}")
    start = _HEADER.size + table_size
    if len(frame) != (size := start + count * RECORD.itemsize):
        raise TickvolError(f"the binary frame has {len(frame)} bytes, but its header describes {size}")
    try:
        symbols = _symbol_table.decode(frame[_HEADER.size : start])
    except ValueError:
        raise TickvolError("the binary frame's symbol table is not a JSON array of strings") from None
    return (seq if flags else None), TickBatch(symbols, np.frombuffer(frame, RECORD, count, start))
