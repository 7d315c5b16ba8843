"""One round of the group commit: all the frames that were waiting, as one write to each partition."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from tickvol.core.batch import TickBatch, are_ticks
from tickvol.store.connections.client import Script, together
from tickvol.store.formats import LARGEST_ENTRY_BYTES, encode_ticks
from tickvol.store.log.admission import REFUSED, Admission
from tickvol.store.log.batches import merge, select
from tickvol.store.log.writer import Writer

_APPEND = Script("writer", "append")
_APPEND_COMMAND = Script("writer", "append", flags="allow-oom")  # A delete must be able to make room.
# Chosen, so that an entry fits LARGEST_ENTRY_BYTES and one commit.
_ENTRY_TICKS, _ENTRY_SYMBOLS = 2_560, 1_000
SEQ_DIGITS = 20  # Derived: enough for 64 bits. Lua compares these numbers as text.


class Stored(Struct, frozen=True, gc=False):
    duplicate: bool = False
    refused: Sequence[int] = ()
    """The batch's rows that were not stored, for this `reason`."""
    reason: str | None = None


class Frame(Struct):
    batch: TickBatch
    name: str | None
    """Its producer, if that has a name and the frame a seq."""
    seq: int


_NEW, DUPLICATE = Stored(), Stored(duplicate=True)


async def append_command(writer: Writer, encoded: bytes, seconds: float) -> None:
    await _append(writer, _APPEND_COMMAND, [0, 0, 0, encoded], seconds)


async def _append(writer: Writer, script: Script, arguments: list[Any], seconds: float) -> Any:
    keys = writer.keys
    return await writer.write(
        script, (keys.producers, keys.producer_times, keys.counters), arguments, seconds
    )


class Round:
    """Stores some frames together. Each producer's frames must come in rising order of seq."""

    def __init__(self, frames: Sequence[Frame], writers: list[Writer], seconds: float) -> None:
        self.backlogs: dict[int, int] = {}
        self._frames = frames
        self._writers = writers
        self._seconds = seconds
        self._batch = merge([frame.batch for frame in frames])
        self._last_seqs = {frame.name: frame.seq for frame in frames if frame.name}
        self._found: dict[int, set[int]] = {}  # partition: the frames that it had already

    async def store(self, admission: Admission) -> list[Stored]:
        """Appends the admitted ticks, and returns each frame's outcome. Raises StoreError."""
        places = await admission.place(self._batch)
        if places is None or not len(self._batch):
            await self._write(0, None, complete=True)
            homes = None
        else:
            homes = places.take(self._batch.records["symbol"])
            await self._write_parts(homes)
        if not self._found and (places is None or places.min(initial=0) != REFUSED):
            return [_NEW] * len(self._frames)
        return self._outcomes(
            np.zeros(len(self._batch), np.int16) if homes is None else homes, admission.reason
        )

    async def _write_parts(self, homes: NDArray[np.int16]) -> None:
        """Writes each partition's share of the ticks. `homes` has each tick's partition."""
        order = homes.argsort(kind="stable")
        bounds = homes.take(order).searchsorted(np.arange(len(self._writers) + 1, dtype=np.int16)).tolist()
        parts = {
            i: order[bounds[i] : bounds[i + 1]]
            for i in range(len(self._writers))
            if bounds[i] < bounds[i + 1]
        }
        parts = parts or {0: order[:0]}
        await together([self._write(index, rows, complete=len(parts) == 1) for index, rows in parts.items()])
        if len(parts) > 1 and self._last_seqs:
            # Partitions cannot be written atomically, so one is told when all have the frames.
            writer = self._writers[next(iter(parts))]
            await _append(writer, _APPEND, [0, *self._producers([], complete=True)], self._seconds)

    async def _write(self, index: int, rows: NDArray[np.intp] | None, *, complete: bool) -> None:
        """Appends these rows to one partition, leaving out the frames that it turns out to have already."""
        frames = self._frames
        while True:
            batch = self._batch if rows is None else select(self._batch, rows)
            trades = np.count_nonzero(are_ticks(batch.records))
            arguments = [int(trades), *self._producers(frames, complete=complete), *_entries(batch)]
            result = await _append(self._writers[index], _APPEND, arguments, self._seconds)
            if type(result) is int:
                self.backlogs[index] = result - 1
                return
            marks = {name: int(mark or -1) for name, mark in zip(self._last_seqs, result, strict=True)}
            fresh = [not frame.name or frame.seq > marks[frame.name] for frame in self._frames]
            self._found[index] = {i for i, is_fresh in enumerate(fresh) if not is_fresh}
            frames = [frame for frame, is_fresh in zip(self._frames, fresh, strict=True) if is_fresh]
            wanted = np.repeat(fresh, [len(frame.batch) for frame in self._frames])
            rows = np.flatnonzero(wanted) if rows is None else rows[wanted[rows]]

    def _producers(self, frames: Sequence[Frame], *, complete: bool) -> list[Any]:
        """Returns the arguments for lua/append.lua that give each named producer's first and last seq."""
        arguments: list[Any] = [len(self._last_seqs)]
        if self._last_seqs:
            firsts = {frame.name: frame.seq for frame in reversed(frames)}
            for name, last in self._last_seqs.items():
                arguments += (
                    name,
                    f"{firsts[name]:0{SEQ_DIGITS}}" if name in firsts else "",
                    f"{last:0{SEQ_DIGITS}}",
                    int(complete),
                )
        return arguments

    def _outcomes(self, homes: NDArray[np.int16], reason: str) -> list[Stored]:
        """Works out for each frame whether it was a duplicate, and which of its rows were refused."""
        outcomes, end = [], 0
        for i, frame in enumerate(self._frames):
            own = homes[end : (end := end + len(frame.batch))]
            had = {index for index, found in self._found.items() if i in found}
            refused = np.flatnonzero(own == REFUSED).tolist()
            duplicate = bool(had) and set(own.tolist()) <= had | {REFUSED}
            outcomes.append(Stored(duplicate, refused, reason if refused else None))
        return outcomes


def _entries(batch: TickBatch) -> list[Any]:
    """Each log entry's ticks and data. A worker takes an entry whole, so it must fit in one commit."""
    size, most = len(batch), _ENTRY_TICKS if len(batch.symbols) <= _ENTRY_SYMBOLS else _ENTRY_SYMBOLS
    if size <= most:
        if len(encoded := encode_ticks(batch)) <= LARGEST_ENTRY_BYTES:
            return [size, encoded] if size else []
        most = -(-size // 2)
    pieces = [select(batch, np.arange(at, min(at + most, size))) for at in range(0, size, most)]
    return [argument for piece in pieces for argument in _entries(piece)]
