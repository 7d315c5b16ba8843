"""A record of what the embedded store held, kept apart from its files so that a loss in them shows."""

import os
from pathlib import Path

import msgspec
from msgspec import Struct

from tickvol.errors import StateError
from tickvol.store.embedded.aof import Checksum
from tickvol.store.encoding import Format

NAME = "store.witness"
_LENGTH_BYTES = 4


class Witness(Struct):
    progress: tuple[int, int] = (0, 0)
    """The sum, over partitions, of the log's last position and the worker's. Only a loss lowers it."""
    files: dict[str, Checksum] = msgspec.field(default_factory=dict)
    loss: str | None = None
    """The cause of a loss that is yet to be declared in the store."""


_FORMAT = Format("W", "witness", Witness)


def read(folder: Path) -> Witness:
    """A folder that has none, being new or from an earlier release, is taken to be whole."""
    try:
        data = (folder / NAME).read_bytes()
        length = int.from_bytes(data[:_LENGTH_BYTES], "little")
        return _FORMAT.decode(data[_LENGTH_BYTES : _LENGTH_BYTES + length], folder) if data else Witness()
    except FileNotFoundError:
        return Witness()
    except StateError:
        return Witness(loss=f"{NAME} cannot be read, so the store's files cannot be checked")


def write(folder: Path, witness: Witness) -> None:
    """Overwrites it in place, in one write of less than a sector: this needs no sync and no free space."""
    encoded = _FORMAT.encode(witness)
    descriptor = os.open(folder / NAME, os.O_WRONLY | os.O_CREAT, 0o666)
    try:
        os.write(descriptor, len(encoded).to_bytes(_LENGTH_BYTES, "little") + encoded)
    finally:
        os.close(descriptor)
