"""How values are stored. Each is encoded:

    offset  size  field
    0       1     a letter for its kind
    1       1     that kind's version
    2       4     CRC-32 of all the other bytes, little-endian
    6             the value, in MessagePack; for some kinds, in a Zstandard frame if it is large

Structures stored as arrays may gain fields at the end without a new version; older readers skip them.
"""

import math
import zlib
from typing import Any, Generic, Literal, TypeVar

import msgspec
import numpy as np
import zstandard
from msgspec import Struct
from numpy.typing import NDArray

from tickvol.core.batch import RECORD, Kind, TickBatch
from tickvol.errors import StateError
from tickvol.messages import InstrumentReport

_T = TypeVar("_T")
_LEVEL = -3  # Here compressing costs about what it saves in sending.
_encode = msgspec.msgpack.Encoder().encode

LARGEST_ENTRY_BYTES = 120_000
"""Of a stream's entry. glibc maps blocks from 128 KiB, and Valkey 9.1 can crash when such a node moves."""

Position = tuple[int, int]
"""A log entry's id: the store's clock in milliseconds, and a count within it."""
START: Position = (0, 0)


def position(entry_id: bytes | None) -> Position:
    milliseconds, _, count = (entry_id or b"0-0").partition(b"-")
    return int(milliseconds), int(count)


def entry_id(at: Position) -> str:
    return f"{at[0]}-{at[1]}"


class Format(Generic[_T]):
    def __init__(
        self, letter: str, name: str, shape: type[_T], version: int = 1, *, large: float = math.inf
    ) -> None:
        self._name, self._version, self._large = name, version, large
        self._label = letter.encode() + bytes([version])
        self._label_sum = zlib.crc32(self._label)
        self._parse = msgspec.msgpack.Decoder(shape).decode

    def holds(self, data: bytes) -> bool:
        return data[:1] == self._label[:1]

    def encode(self, value: _T) -> bytes:
        body = _encode(value)
        if len(body) > self._large:
            body = zstandard.compress(body, _LEVEL)
        return self._label + zlib.crc32(body, self._label_sum).to_bytes(4, "little") + body

    def decode(self, data: bytes, owner: object) -> _T:
        """The value, or a StateError that names it and its owner."""
        label, body = data[:2], memoryview(data)[6:]
        if len(data) < 6 or zlib.crc32(body, zlib.crc32(label)) != int.from_bytes(data[2:6], "little"):
            raise self.damaged(owner, "its checksum is wrong")
        if label != self._label:
            if not self.holds(data) or label[1] < self._version:
                raise self.damaged(owner, "it is of another kind")
            raise StateError(
                f"the stored {self._name} of {owner} has version {label[1]}, from a newer tickvol: "
                f"this one reads version {self._version}"
            )
        try:
            return self._parse(zstandard.decompress(body) if body[:4] == zstandard.FRAME_HEADER else body)
        except (ValueError, RecursionError, MemoryError, zstandard.ZstdError):
            raise self.damaged(owner, "it cannot be decoded") from None

    def damaged(self, owner: object, how: str) -> StateError:
        return StateError(f"the stored {self._name} of {owner} is damaged: {how}")


class Layout(Struct):
    partitions: int


class Ticks(Struct, array_like=True, gc=False):
    symbols: list[str]
    records: bytes


class Command(Struct):
    """A log entry that is not ticks. `renumber` follows a loss of data, and is for every instrument."""

    action: Literal["configure", "forget", "renumber"]
    symbol: str = ""
    request: str = ""
    changes: bytes = b"{}"  # JSON
    others: list[str] = []  # further symbols to forget


class Reply(Struct):
    done: bool
    refusal: str | None = None
    count: int = 0  # of instruments forgotten


class Instrument(Struct):
    epoch: str
    born: Position
    """Its ticks come after this in the log."""
    overrides: bytes = b"{}"  # JSON: the settings changed through the API


class Snapshot(Struct, array_like=True):
    at: Position
    state: bytes


class Chunk(Struct, array_like=True, gc=False):
    """One symbol's messages from `seq` on, as JSON Lines. With seq 0 it is a reset."""

    symbol: str
    epoch: str
    seq: int
    lines: bytes


class ActivityRows(Struct, array_like=True, gc=False):
    symbols: list[str]
    rows: bytes
    gone: list[str]


class Presence(Struct):
    """A live process."""

    role: str
    working: bool = False
    sources: dict[str, dict[str, Any]] = msgspec.field(default_factory=dict)
    fault: str | None = None
    """Why it is failing, if it is."""


ACTIVITY_ROW = np.dtype(
    [(name, "<i8") for name in ("seq", "ticks", "late", "duplicates", "outliers", "held")]
    + [(name, "<f8") for name in ("usual_gap_seconds", "progress", "processed_at", "delay_seconds")]
    + [("failed", "<i8")]
)

LAYOUT = Format("L", "layout", Layout)
TICKS = Format("T", "log entry", Ticks, large=16_384)
COMMAND = Format("O", "log entry", Command)
REPLY = Format("Y", "reply", Reply)
INSTRUMENT = Format("I", "record", Instrument)
SNAPSHOT = Format("S", "snapshot", Snapshot, large=4_096)
CHUNK = Format("M", "message", Chunk)
CHUNKS = Format("F", "feed", list[Chunk])
ACTIVITY = Format("A", "activity table", ActivityRows, large=65_536)
FORECAST_STATE = Format("U", "forecast state", bytes)
REPORT = Format("R", "report", InstrumentReport)
TEXT = Format("X", "note", str)
PRESENCE = Format("P", "presence", Presence)


def encode_ticks(batch: TickBatch) -> bytes:
    return TICKS.encode(Ticks(batch.symbols, batch.records.tobytes()))


def decode_entry(data: bytes, owner: object) -> TickBatch | Command:
    if COMMAND.holds(data):
        return COMMAND.decode(data, owner)
    ticks = TICKS.decode(data, owner)
    if len(ticks.records) % RECORD.itemsize:
        raise TICKS.damaged(owner, "it ends within a tick")
    records = np.frombuffer(ticks.records, RECORD)
    if (kind := records["kind"].max(initial=0)) > max(Kind):
        raise StateError(f"the stored log entry of {owner} has a record of kind {kind}, from a newer tickvol")
    return TickBatch(ticks.symbols, records)


def decode_activity(data: bytes, owner: object) -> tuple[ActivityRows, NDArray[Any]]:
    part = ACTIVITY.decode(data, owner)
    if len(part.rows) != len(part.symbols) * ACTIVITY_ROW.itemsize:
        raise ACTIVITY.damaged(owner, "its rows do not match its symbols")
    return part, np.frombuffer(part.rows, ACTIVITY_ROW)
