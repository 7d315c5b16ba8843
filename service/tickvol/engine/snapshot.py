"""An instrument's whole state as bytes.

    "TVST", version (u16), length of the header (u32), header (JSON), the parts' bytes, CRC-32 of all before

A part that is all zeros is left out.
"""

import functools
import struct
import zlib
from collections.abc import Mapping

import msgspec
import numpy as np

from tickvol.core.instruments import InstrumentSettings
from tickvol.engine.state import Array, Instrument
from tickvol.errors import StateError, TickvolError
from tickvol_kernels.live import find_live_filter

VERSION = 1

_MAGIC = b"TVST"
_HEAD = struct.Struct("<4sHI")
_CHECKSUM = struct.Struct("<I")


class _Header(msgspec.Struct):
    symbol: str
    epoch: str
    settings: msgspec.Raw
    filter_versions: dict[str, int]
    parts: dict[str, int]


@functools.lru_cache(maxsize=1_024)
def _settings_as_json(settings: InstrumentSettings) -> tuple[msgspec.Raw, dict[str, int]]:
    versions = {name: find_live_filter(name).version for name in settings.filters}
    return msgspec.Raw(settings.model_dump_json().encode()), versions


@functools.lru_cache(maxsize=1_024)
def _settings_from_json(text: bytes) -> InstrumentSettings:
    return InstrumentSettings.checked(msgspec.json.decode(text))


def pack(instrument: Instrument, parts: Mapping[str, Array]) -> bytes:
    raw = {name: part.reshape(-1).view(np.uint8) for name, part in parts.items()}
    stored = {name: data.tobytes() for name, data in raw.items() if np.count_nonzero(data)}
    sizes = {name: len(data) for name, data in stored.items()}
    settings, versions = _settings_as_json(instrument.settings)
    header = msgspec.json.encode(_Header(instrument.symbol, instrument.epoch, settings, versions, sizes))
    body = b"".join([_HEAD.pack(_MAGIC, VERSION, len(header)), header, *stored.values()])
    return body + _CHECKSUM.pack(zlib.crc32(body))


def unpack(data: bytes) -> tuple[str, str, InstrumentSettings, dict[str, memoryview]]:
    """The symbol, epoch, settings and parts."""
    body = memoryview(data)[: -_CHECKSUM.size]
    if len(body) < _HEAD.size or body[:4] != _MAGIC:
        raise StateError("the stored state is damaged: it does not begin as a tickvol snapshot does")
    _, version, header_size = _HEAD.unpack_from(body)
    if version > VERSION:
        raise StateError(
            f"the stored state is in format {version}, from a newer tickvol; this reads {VERSION}"
        )
    if data[-_CHECKSUM.size :] != _CHECKSUM.pack(zlib.crc32(body)):
        raise StateError("the stored state is damaged: its checksum does not match")
    offset = _HEAD.size + header_size
    try:
        header = msgspec.json.decode(body[_HEAD.size : offset], type=_Header)
        settings = _settings_from_json(bytes(header.settings))
    except (msgspec.DecodeError, TickvolError) as error:
        raise StateError(f"the stored state cannot be used: {error}") from None
    for name, current in _settings_as_json(settings)[1].items():
        if header.filter_versions.get(name) != current:
            raise StateError(f"the stored state of the filter {name!r} is from a newer tickvol")
    parts = {}
    for name, size in header.parts.items():
        parts[name] = body[offset : offset + size]
        offset += size
    return header.symbol, header.epoch, settings, parts


def fill(parts: Mapping[str, Array], stored: Mapping[str, memoryview]) -> None:
    for name, data in stored.items():
        if name not in parts or parts[name].nbytes != len(data):
            raise StateError(f"the stored state's part {name!r} is not laid out as this tickvol expects")
        parts[name].reshape(-1).view(np.uint8)[:] = np.frombuffer(data, np.uint8)
