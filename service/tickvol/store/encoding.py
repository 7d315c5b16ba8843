"""Turns stored values into bytes and back, with a kind, a version and a checksum.

offset  size  field
0       1     a letter for its kind
1       1     that kind's version
2       4     CRC-32 of all the other bytes, little-endian
6             the value, in MessagePack; for some kinds, in a Zstandard frame if it is large
"""

import math
import zlib
from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import msgspec
import numpy as np
import zstandard
from numpy.typing import NDArray

from tickvol.errors import StateError

_T = TypeVar("_T")
_LEVEL = -3  # Tuned: here compressing costs about what it saves in sending.
_LABEL_BYTES, _HEADER_BYTES = 2, 6  # Derived from the table above.
_pack = msgspec.msgpack.Encoder().encode


class Migration(NamedTuple):
    """How to read one older version of a format."""

    shape: Any
    """The type that was stored in that version."""
    upgrade: Callable[[Any], Any]
    """Turns such a value into one of the next version. It may raise ValueError for a damaged one."""


class Format(Generic[_T]):
    """One kind of stored value. It writes its own `version`, and also reads those in `older`.

    Values of more than `large` bytes are compressed.
    """

    def __init__(
        self,
        letter: str,
        name: str,
        shape: type[_T],
        version: int = 1,
        *,
        large: float = math.inf,
        older: Mapping[int, Migration] | None = None,
    ) -> None:
        self._name, self._version, self._large, self._older = name, version, large, older or {}
        self._label = letter.encode() + bytes([version])
        self._label_sum = zlib.crc32(self._label)
        self._parsers = {version: msgspec.msgpack.Decoder(shape).decode}
        while (version := version - 1) in self._older:
            self._parsers[version] = msgspec.msgpack.Decoder(self._older[version].shape).decode

    def holds(self, data: bytes) -> bool:
        """Tells whether the bytes claim to be of this kind, in any version."""
        return data[:1] == self._label[:1]

    def encode(self, value: _T) -> bytes:
        body = _pack(value)
        if len(body) > self._large:
            body = zstandard.compress(body, _LEVEL)
        return self._label + zlib.crc32(body, self._label_sum).to_bytes(4, "little") + body

    def decode(self, data: bytes, owner: object) -> _T:
        """Reads a value, and migrates it if it is of an older version.

        Raises a StateError that names it and its `owner` if it is damaged, or its version cannot be read.
        """
        label, body = data[:_LABEL_BYTES], memoryview(data)[_HEADER_BYTES:]
        checksum = int.from_bytes(data[_LABEL_BYTES:_HEADER_BYTES], "little")
        if len(data) < _HEADER_BYTES or zlib.crc32(body, zlib.crc32(label)) != checksum:
            raise self.damaged(owner, "its checksum is wrong")
        if label[0] != self._label[0]:
            raise self.damaged(owner, "it is of another kind")
        if (parse := self._parsers.get(version := label[1])) is None:
            origin = "a newer" if version > self._version else "an older"
            raise StateError(
                f"the stored {self._name} of {owner} has version {version}, from {origin} tickvol: "
                f"this one reads version {', '.join(map(str, sorted(self._parsers)))}"
            )
        try:
            value = parse(zstandard.decompress(body) if body[:4] == zstandard.FRAME_HEADER else body)
            while version < self._version:
                value, version = self._older[version].upgrade(value), version + 1
        except (ValueError, RecursionError, MemoryError, zstandard.ZstdError):
            raise self.damaged(owner, "it cannot be decoded") from None
        return value

    def damaged(self, owner: object, how: str) -> StateError:
        return StateError(f"the stored {self._name} of {owner} is damaged: {how}")


class Columns:
    """Stores a table's rows so that earlier and later versions can read each other's.

    The `fixed` columns are stored as raw rows, and never change. Each `added` column is stored apart, by
    name: a reader skips those that it does not know, and gives the default to those that the writer did not.
    """

    def __init__(self, fixed: np.dtype[Any], added: Mapping[str, np.generic]) -> None:
        self._fixed, self._added = fixed, added
        self._fixed_names = list(fixed.names or ())
        self.dtype = np.dtype([*fixed.descr, *((name, default.dtype) for name, default in added.items())])

    def pack(self, rows: NDArray[Any]) -> tuple[bytes, dict[str, bytes]]:
        """Returns the raw rows of the fixed columns, and each added column."""
        fixed = rows[self._fixed_names].astype(self._fixed) if self._added else rows
        return fixed.tobytes(), {name: rows[name].tobytes() for name in self._added}

    def unpack(self, count: int, fixed: bytes, added: Mapping[str, bytes]) -> NDArray[Any]:
        """Reverses `pack`. Raises ValueError unless each column has `count` values."""
        stored = np.frombuffer(fixed, self._fixed).reshape(count)
        if not self._added:
            return stored
        rows = np.empty(count, self.dtype)
        rows[self._fixed_names] = stored
        for name, default in self._added.items():
            rows[name] = (
                np.frombuffer(added[name], default.dtype).reshape(count) if name in added else default
            )
        return rows
