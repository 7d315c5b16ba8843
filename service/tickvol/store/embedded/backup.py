"""Backups of the embedded store. A backup file is:

    the line `tickvol backup 1`, whose number is the format's version
    a line of JSON: the length of each append-only file, the base first
    those files, one after another, in a Zstandard frame
    the SHA-256 of all the above

The server only appends to its files, so any start of them is a state that it once had.
"""

import asyncio
import hashlib
import os
import re
import tempfile
from collections.abc import Generator, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Annotated

import msgspec
import zstandard

from tickvol.errors import TickvolError
from tickvol.store.embedded import aof, witness
from tickvol.store.embedded.server import EmbeddedServer

EXTERNAL_STORE = (
    "backups are of the embedded store, and this service uses --redis: back up that server by its own means"
)
_VERSION = 1
_LEVEL = 1  # Tuned: the service may be busy, and ticks compress little.
_DIGEST_BYTES = hashlib.sha256().digest_size
_LONGEST_LINE = 2**16
_DRAFT = ".restoring-"
_Lengths = Annotated[list[Annotated[int, msgspec.Meta(ge=0)]], msgspec.Meta(min_length=1)]


def stream(folder: Path) -> Generator[bytes, None, None]:
    """A backup of a data folder, in use or not. A damaged one is refused before the first bytes are given."""
    known = witness.read(folder).files  # It is read first, so that it tells of no more than the files hold.
    with aof.opened(folder) as files:
        if not files:
            raise TickvolError(f"there is no store in the data folder {folder}")
        lengths = [aof.size(file) for file in files.values()]
        aof.verify(folder, files, known)
        digest = hashlib.sha256()
        for part in _parts(files.values(), lengths):
            digest.update(part)
            yield part
        yield digest.digest()


def _parts(files: Iterable[IO[bytes]], lengths: list[int]) -> Iterator[bytes]:
    yield b"tickvol backup %d\n%s\n" % (_VERSION, msgspec.json.encode(lengths))
    compressor = zstandard.ZstdCompressor(_LEVEL).compressobj()
    for file, length in zip(files, lengths, strict=True):
        for block in aof.blocks(file, 0, length):
            length -= len(block)
            yield compressor.compress(block)
        if length:
            raise TickvolError("the store's files were cut during the backup: try again")
    yield compressor.flush()


def save(parts: Iterable[bytes], path: Path) -> int:
    """Writes a backup, which appears only once it is whole, checked and synced. Returns its size in bytes."""
    path = path.resolve()
    if path.exists() and not path.is_file():
        raise TickvolError(f"cannot write {path}: it is not a regular file")
    try:
        descriptor, name = tempfile.mkstemp(".part", f".{path.name[:100]}.", path.parent)
    except OSError as error:
        raise TickvolError(f"cannot write {path}: {error.strerror}") from None
    try:
        with open(descriptor, "w+b") as file:
            file.writelines(parts)
            file.flush()
            _check(file, "what was received")
            os.fsync(descriptor)
        Path(name).replace(path)
    finally:
        Path(name).unlink(missing_ok=True)
    aof.sync(path.parent)
    return path.stat().st_size


def _check(file: IO[bytes], name: object) -> list[int]:
    """Returns the lengths of the files in a backup, and leaves it at their start."""
    file.seek(0)
    if not (label := re.fullmatch(rb"tickvol backup (\d{1,9})\n", file.readline(_LONGEST_LINE))):
        raise TickvolError(f"{name} is not a tickvol backup")
    if (version := int(label[1])) != _VERSION:
        raise TickvolError(
            f"{name} is a backup of version {version}, and this tickvol reads version {_VERSION}"
        )
    digest, end = hashlib.sha256(), max(0, aof.size(file) - _DIGEST_BYTES)
    for block in aof.blocks(file, 0, end):
        digest.update(block)
    if digest.digest() == os.pread(file.fileno(), _DIGEST_BYTES, end):
        with suppress(msgspec.DecodeError):
            return msgspec.json.decode(file.readline(_LONGEST_LINE), type=_Lengths)
    raise TickvolError(f"{name} is damaged or incomplete: its checksum is wrong")


def restore(path: Path, folder: Path) -> None:
    """Makes a new data folder from a backup. Its instruments get new epochs, since the original went on."""
    # A fresh volume has lost+found, and an interrupted restore leaves its draft.
    if folder.exists() and any(not each.name.startswith((_DRAFT, "lost+found")) for each in folder.iterdir()):
        raise TickvolError(f"the data folder {folder} is not empty: move it away, or pass another --data-dir")
    if path.exists() and not path.is_file():
        raise TickvolError(f"cannot read {path}: it is not a regular file")
    with path.open("rb") as file:
        lengths = _check(file, path)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=_DRAFT, dir=folder) as name:
            draft = Path(name)
            try:
                _unpack(file, lengths, draft)
                witness.write(draft, witness.Witness(loss="the store was restored from a backup"))
                asyncio.run(_load(draft))
            except (TickvolError, zstandard.ZstdError) as error:
                raise TickvolError(f"{path} cannot be restored: {error}") from None
            for each in (*(draft / aof.FOLDER).iterdir(), draft / aof.FOLDER, draft / witness.NAME):
                aof.sync(each)
            for part in (aof.FOLDER, witness.NAME):
                (draft / part).rename(folder / part)
    aof.sync(folder)


def _unpack(file: IO[bytes], lengths: list[int], folder: Path) -> None:
    reader = zstandard.ZstdDecompressor().stream_reader(file, closefd=False)
    for target, length in zip(aof.create(folder, len(lengths)), lengths, strict=True):
        with target.open("wb") as output:
            while length:
                if not (block := reader.read(min(length, zstandard.DECOMPRESSION_RECOMMENDED_OUTPUT_SIZE))):
                    raise TickvolError("it holds less than it lists")
                length -= output.write(block)


async def _load(folder: Path) -> None:
    """Starts a server once, which proves that the files load and declares the witness's loss in them."""
    async with EmbeddedServer(folder, "always"):
        pass
