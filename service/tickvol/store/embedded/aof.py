"""The embedded server's append-only files: which there are, and whether they are as they were written."""

import os
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, NamedTuple

from tickvol.errors import TickvolError

FOLDER = "appendonlydir"
MANIFEST = "appendonly.aof.manifest"
_NAME = re.compile(r"appendonly\.aof\.(\d+)\.(base\.rdb|incr\.aof)")
_FIRST_BASE = "appendonly.aof.1.base.rdb"  # A new server writes it, with no keys, before its manifest.
_READ_BYTES = 2**20
_ATTEMPTS = 3  # Tuned: a rewrite can replace the files between reading the manifest and opening them.


class Checksum(NamedTuple):
    length: int = 0
    """Bytes, from the file's start."""
    crc: int = 0


def damaged(folder: Path, how: str) -> TickvolError:
    return TickvolError(
        f"the data folder {folder} is damaged: {how}. Put the right files back, or use `tickvol restore` "
        f"on a backup, or move {FOLDER} away to start empty"
    )


def _listed(folder: Path) -> list[str]:
    """The files that hold the data, in the order of loading: a base, then the increments."""
    try:
        lines = (folder / FOLDER / MANIFEST).read_text(errors="replace").splitlines()
    except FileNotFoundError:
        return []
    entries = [re.fullmatch(r"file (\S+) seq \d+ type ([bih])( .*)?", line) for line in lines]
    names = [entry[1] for entry in entries if entry and entry[2] != "h"]  # History awaits deletion.
    if not (all(entries) and names and all(map(_NAME.fullmatch, names)) and names[0].endswith(".rdb")):
        raise damaged(folder, f"{FOLDER}/{MANIFEST} cannot be read")
    return names


@contextmanager
def opened(folder: Path) -> Iterator[dict[str, IO[bytes]]]:
    """The listed files by name. They stay readable even if a running server then replaces them."""
    for _ in range(_ATTEMPTS):
        with ExitStack() as stack:
            try:
                paths = [folder / FOLDER / name for name in _listed(folder)]
                files: dict[str, IO[bytes]] = {
                    path.name: stack.enter_context(path.open("rb")) for path in paths
                }
            except FileNotFoundError as error:
                missing = Path(error.filename).name
                continue
            yield files
            return
    raise damaged(folder, f"{FOLDER}/{missing} is missing")


def size(file: IO[bytes]) -> int:
    return os.fstat(file.fileno()).st_size


def blocks(file: IO[bytes], start: int, stop: int) -> Iterator[bytes]:
    while start < stop and (block := os.pread(file.fileno(), min(_READ_BYTES, stop - start), start)):
        start += len(block)
        yield block


def _extend(checksum: Checksum, file: IO[bytes], stop: int) -> Checksum:
    length, crc = checksum
    for block in blocks(file, length, stop):
        length, crc = length + len(block), zlib.crc32(block, crc)
    return Checksum(length, crc)


def checksums(folder: Path, known: Mapping[str, Checksum]) -> dict[str, Checksum]:
    """Each listed file's checksum. Only the bytes beyond those that are known are read."""
    with opened(folder) as files:
        return {name: _extend(known.get(name, Checksum()), file, size(file)) for name, file in files.items()}


def verify(folder: Path, files: Mapping[str, IO[bytes]], known: Mapping[str, Checksum]) -> None:
    """Raises if a file has changed. The last may be shorter than it was, as after a torn write."""
    for index, (name, file) in enumerate(files.items()):
        checksum, length = known.get(name, Checksum()), size(file)
        if index == 0 and not length:
            raise damaged(folder, f"{FOLDER}/{name} is empty")
        if length < checksum.length:
            if index < len(files) - 1:
                raise damaged(folder, f"{FOLDER}/{name} has {length} of its {checksum.length} bytes")
        elif _extend(Checksum(), file, checksum.length) != checksum:
            raise damaged(folder, f"{FOLDER}/{name} is not what the store wrote")


def check_before_loading(folder: Path, known: Mapping[str, Checksum]) -> list[str]:
    """Returns the listed files, or raises if the server would load part of the data or overwrite some."""
    with opened(folder) as files:
        verify(folder, files, known)
        names = list(files)
    newest = max(map(_increment, names), default=0)
    for path in sorted((folder / FOLDER).glob("appendonly.aof.*")):
        if _NAME.fullmatch(path.name) and path.name != _FIRST_BASE and path.stat().st_size:
            if not names:
                raise damaged(folder, f"{FOLDER}/{MANIFEST} is missing")
            if _increment(path.name) > newest:
                raise damaged(folder, f"{FOLDER}/{MANIFEST} does not list {path.name}")
    return names


def _increment(name: str) -> int:
    """An incremental file's number, or 0 for a base."""
    return int(name.split(".")[2]) if name.endswith(".incr.aof") else 0


def create(folder: Path, count: int) -> list[Path]:
    """Writes a manifest for a base and its increments, and returns where those must be written."""
    # The base is number 2, since number 1 is taken to hold no keys.
    entries = [("base.rdb", 2, "b"), *(("incr.aof", number, "i") for number in range(1, count))]
    (folder / FOLDER).mkdir()
    paths = [folder / FOLDER / f"appendonly.aof.{number}.{suffix}" for suffix, number, _ in entries]
    lines = [
        f"file {path.name} seq {n} type {kind}\n" for path, (_, n, kind) in zip(paths, entries, strict=True)
    ]
    (folder / FOLDER / MANIFEST).write_text("".join(lines))
    return paths


def sync(path: Path) -> None:
    """Makes a file's contents, or a folder's entries, outlast a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
