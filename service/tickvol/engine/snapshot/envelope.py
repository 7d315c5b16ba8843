"""The bytes of a snapshot, little-endian:

    "TVST", format (u16), the header's length (u32), the header (JSON), the parts, a CRC-32 of all before

The header gives each part's length, in order. A part that is all zeros is left out. Two are no stage's:
`schema` describes the rest, and `waiting` has the records in the instrument's reorder window. Only settings
that differ from the defaults are stored.
"""

import functools
import struct
import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import msgspec
import numpy as np

from tickvol.core.batch import RECORD
from tickvol.core.instruments import InstrumentSettings
from tickvol.engine.snapshot import schema
from tickvol.engine.state import Array, Instrument, Part
from tickvol.errors import StateError, TickvolError

FORMAT = 2

_MAGIC = b"TVST"
_HEAD = struct.Struct("<4sHI")
_CHECKSUM = struct.Struct("<I")


class _Header(msgspec.Struct):
    symbol: str
    epoch: str
    settings: msgspec.Raw
    parts: dict[str, int]


@dataclass(frozen=True, slots=True)
class Snapshot:
    format: int
    symbol: str
    epoch: str
    settings: InstrumentSettings
    schema: bytes
    waiting: Array
    parts: dict[str, memoryview]


@functools.lru_cache(maxsize=1_024)
def _settings_as_json(settings: InstrumentSettings) -> msgspec.Raw:
    return msgspec.Raw(settings.model_dump_json(exclude_defaults=True).encode())


@functools.lru_cache(maxsize=1_024)
def _settings_from_json(text: bytes) -> InstrumentSettings:
    return InstrumentSettings.checked(msgspec.json.decode(text))


def pack(instrument: Instrument, parts: Mapping[str, Part], waiting: Array) -> bytes:
    arrays = {"waiting": waiting} | {name: part.row for name, part in parts.items()}
    raw = {name: array.reshape(-1).view(np.uint8) for name, array in arrays.items()}
    stored = {"schema": schema.describe(parts)}
    stored |= {name: data.tobytes() for name, data in raw.items() if np.count_nonzero(data)}
    sizes = {name: len(data) for name, data in stored.items()}
    settings = _settings_as_json(instrument.settings)
    header = msgspec.json.encode(_Header(instrument.symbol, instrument.epoch, settings, sizes))
    body = b"".join([_HEAD.pack(_MAGIC, FORMAT, len(header)), header, *stored.values()])
    return body + _CHECKSUM.pack(zlib.crc32(body))


def unpack(data: bytes) -> Snapshot:
    """Raises StateError if the bytes are damaged, or in a newer format."""
    body = memoryview(data)[: -_CHECKSUM.size]
    if len(body) < _HEAD.size or body[:4] != _MAGIC:
        raise StateError("the stored state is damaged: it does not begin as a tickvol snapshot does")
    _, version, header_size = _HEAD.unpack_from(body)
    if version > FORMAT:
        raise StateError(
            f"the stored state is in format {version}, from a newer tickvol; this reads {FORMAT}"
        )
    if data[-_CHECKSUM.size :] != _CHECKSUM.pack(zlib.crc32(body)):
        raise StateError("the stored state is damaged: its checksum does not match")
    offset, parts = _HEAD.size + header_size, {}
    try:
        header = msgspec.json.decode(body[_HEAD.size : offset], type=_Header)
        settings = _settings_from_json(bytes(header.settings))
        for name, size in header.parts.items():
            parts[name] = body[offset : (offset := offset + size)]
        waiting = np.frombuffer(parts.pop("waiting", b""), RECORD).copy()
    except (ValueError, TickvolError) as error:
        raise StateError(f"the stored state cannot be used: {error}") from None
    described = bytes(parts.pop("schema", b""))
    return Snapshot(version, header.symbol, header.epoch, settings, described, waiting, parts)
