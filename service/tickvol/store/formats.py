"""What is stored: each kind of value, its shape and its version. `encoding` turns them into bytes.

To change one, so that all that was stored before still opens:

- A new field goes at the end of its structure, with a default. Older readers skip it, so the version stays.
- A new column of the activity table goes in `ACTIVITY_COLUMNS`, and at the end of `Activity`.
- A new command goes in `ACTIONS`, and a new kind of record in `Kind`. Older readers refuse it by name.
- Any other change raises the version, and so does a field that older readers must not skip, or a change to
  the log's RECORD. Keep the old shape, and pass `older={1: Migration(OldShape, upgrade)}` to its Format.
"""

from typing import Any

import msgspec
import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from tickvol.core.batch import RECORD, Kind, TickBatch
from tickvol.errors import StateError
from tickvol.messages import InstrumentReport
from tickvol.store.encoding import Columns, Format, Migration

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


class Layout(Struct):
    """What every process on one store must agree on."""

    partitions: int


class Ticks(Struct, array_like=True, gc=False):
    """A log entry of ticks: raw RECORD rows, and the symbols that they index."""

    symbols: list[str]
    records: bytes


ACTIONS = ("configure", "forget", "renumber", "follow")


class Command(Struct):
    """A log entry that is not ticks. `renumber` follows a loss of data, and is for every instrument.

    `follow` has a portfolio's name in `symbol`, and its members in `changes`, as a stored `Following`.
    """

    action: str  # one of ACTIONS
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
    """One part of an activity table. A later part's rows replace an earlier one's."""

    symbols: list[str]
    rows: bytes
    gone: list[str]
    added: dict[str, bytes] = {}


class Presence(Struct):
    """A live process."""

    role: str
    working: bool = False
    sources: dict[str, dict[str, Any]] = msgspec.field(default_factory=dict)
    fault: str | None = None
    """Why it is failing, if it is."""


_FIRST_COLUMNS = np.dtype(
    [(name, "<i8") for name in ("seq", "ticks", "late", "duplicates", "outliers", "held")]
    + [(name, "<f8") for name in ("usual_gap_seconds", "progress", "processed_at", "delay_seconds")]
    + [("failed", "<i8")]
)
ACTIVITY_COLUMNS = Columns(_FIRST_COLUMNS, added={})
"""`added` maps each later column to its value in older tables, such as `{"gaps": np.int64(0)}`."""
ACTIVITY_ROW = ACTIVITY_COLUMNS.dtype

# The sizes from which values are compressed are chosen, so that small ones cost no time.
LAYOUT = Format("L", "layout", Layout)
TICKS = Format("T", "log entry", Ticks, large=16_384)
# The first release does not check kinds, so entries with quotes or bars have a version that it refuses.
MIXED_TICKS = Format("T", "log entry", Ticks, 2, large=16_384, older={1: Migration(Ticks, lambda same: same)})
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


_KIND_BYTES = slice(36, None, RECORD.itemsize)  # Derived from RECORD: the low byte of each record's kind.
_FIRST_KINDS, _KINDS = bytes([Kind.TRADE, Kind.CLOCK, Kind.GAP]), bytes(Kind)


def encode_ticks(batch: TickBatch) -> bytes:
    records = batch.records.tobytes()
    mixed = records[_KIND_BYTES].translate(None, _FIRST_KINDS)
    return (MIXED_TICKS if mixed else TICKS).encode(Ticks(batch.symbols, records))


def decode_entry(data: bytes, owner: object) -> TickBatch | Command:
    """Decodes a log entry. Raises StateError if it is damaged, or holds what only a newer version knows."""
    if COMMAND.holds(data):
        if (command := COMMAND.decode(data, owner)).action not in ACTIONS:
            raise StateError(
                f"the stored log entry of {owner} has the command {command.action!r}, from a newer tickvol"
            )
        return command
    ticks = (TICKS if data[1:2] == b"\1" else MIXED_TICKS).decode(data, owner)
    if len(ticks.records) % RECORD.itemsize:
        raise TICKS.damaged(owner, "it ends within a tick")
    if unknown := ticks.records[_KIND_BYTES].translate(None, _KINDS):
        raise StateError(
            f"the stored log entry of {owner} has a record of kind {unknown[0]}, from a newer tickvol"
        )
    return TickBatch(ticks.symbols, np.frombuffer(ticks.records, RECORD))


def encode_activity(symbols: list[str], rows: NDArray[Any], gone: list[str]) -> bytes:
    """Encodes one part of an activity table: these symbols' rows, and the symbols that were deleted."""
    fixed, added = ACTIVITY_COLUMNS.pack(rows)
    if added:
        return ACTIVITY.encode(ActivityRows(symbols, fixed, gone, added))
    return ACTIVITY.encode((symbols, fixed, gone))  # type: ignore[arg-type]  # The last field is left out.


def decode_activity(data: bytes, owner: object) -> tuple[ActivityRows, NDArray[Any]]:
    """Decodes one part of an activity table, and its rows with today's columns. Raises StateError."""
    part = ACTIVITY.decode(data, owner)
    try:
        return part, ACTIVITY_COLUMNS.unpack(len(part.symbols), part.rows, part.added)
    except ValueError:
        raise ACTIVITY.damaged(owner, "its rows do not match its symbols") from None
