"""From a path to the bytes of each file in it, and from bytes to lines. Content decides, not names."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

import polars as pl
import zstandard

from tickvol.errors import TickvolError

BLOCK_BYTES = 4 * 2**20
DAMAGE = (EOFError, zlib.error, zipfile.BadZipFile, lzma.LZMAError, zstandard.ZstdError)

_LONGEST_LINE = 256 * 2**20  # A JSON document may be one line.
_MOST_WRAPPINGS = 4
_NOT_DATA = re.compile(r"(^|/)(__MACOSX|\.|readme|licen[cs]e)|\.(checksum|md5|sha\d*|pdf|html?|md)$", re.I)
_STATUS_REPORT = re.compile(r"(^|/)DAT_.*\.txt$")  # HistData puts one beside each file.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@dataclass(frozen=True, slots=True)
class Stream:
    label: str
    """What messages call it."""
    file_name: str
    start: bytes
    content: IO[bytes]
    """All of it, `start` included."""
    is_workbook: bool = False


class _Chunks(io.RawIOBase):
    """A readable file over any source of chunks."""

    def __init__(self, chunks: Iterator[bytes], first: bytes = b"") -> None:
        self._chunks, self._rest = chunks, memoryview(first)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._rest:
            self._rest = memoryview(next(filter(None, self._chunks), b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count


def _chunks(file: IO[bytes], advance: Callable[[int], None] | None = None) -> Iterator[bytes]:
    while chunk := file.read(2**18):
        if advance:
            advance(len(chunk))
        yield chunk


def _zstd_chunks(file: IO[bytes]) -> Iterator[bytes]:
    """The library's own stream reader takes a file that was cut short for a whole one."""
    frame = None
    while chunk := file.read(2**12):
        while chunk:
            frame = frame or zstandard.ZstdDecompressor(max_window_size=2**31).decompressobj()
            yield frame.decompress(chunk)
            chunk, frame = (frame.unused_data, None) if frame.eof else (b"", frame)
    if frame:
        raise EOFError


def _decompressed(start: bytes, file: IO[bytes]) -> Any:
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    if re.match(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", start):
        return io.BufferedReader(_Chunks(_zstd_chunks(file)))
    if start.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(file)
    return bz2.BZ2File(file) if re.match(rb"BZh[1-9]1AY", start) else None


@contextmanager
def on_disk(content: IO[bytes]) -> Iterator[Path]:
    """A temporary copy, for the formats that cannot be read from start to end."""
    with tempfile.TemporaryDirectory(prefix="tickvol-") as folder:
        path = Path(folder) / "copy"
        with path.open("wb") as copy:
            shutil.copyfileobj(content, copy)
        yield path


def _opened_zip(path: Path) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(path)
    except (ValueError, NotImplementedError) as error:
        raise zipfile.BadZipFile from error


def _members(label: str, archive: zipfile.ZipFile, depth: int) -> Iterator[Stream]:
    names = sorted(name for name in archive.namelist() if not name.endswith("/"))
    names = [name for name in names if not _NOT_DATA.search(name) and not _STATUS_REPORT.search(name)]
    if not names:
        raise TickvolError(f"{label} is an archive with no data file in it")
    for name in names:
        try:
            member = archive.open(name)
        except (RuntimeError, NotImplementedError):
            raise TickvolError(f"{label} is encrypted, or packed in a rare way: unpack it first") from None
        except (ValueError, OSError) as error:
            raise zipfile.BadZipFile from error
        with member:
            yield from _unwrapped(f"{label}:{name}", PurePosixPath(name).name, member, depth + 1)


def _unwrapped(
    label: str, name: str, file: IO[bytes], depth: int, advance: Callable[[int], None] | None = None
) -> Iterator[Stream]:
    if depth > _MOST_WRAPPINGS:
        raise TickvolError(f"{label} is compressed too many times over: unpack it first")
    start = file.read(512)
    content = io.BufferedReader(_Chunks(_chunks(file, advance), start))
    if inner := _decompressed(start, content):
        yield from _unwrapped(label, name, inner, depth + 1)
    elif start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with on_disk(content) as path, _opened_zip(path) as archive:
            if {"[Content_Types].xml", "mimetype"}.isdisjoint(archive.namelist()):
                yield from _members(label, archive, depth)
            else:
                with path.open("rb") as workbook:
                    yield Stream(label, name, start, workbook, is_workbook=True)
    elif start.startswith(b"\xd0\xcf\x11\xe0"):
        yield Stream(label, name, start, content, is_workbook=True)
    elif start[257:262] == b"ustar" or start.startswith((b"7z\xbc\xaf", b"Rar!")):
        raise TickvolError(f"{label} is a tar, 7z or rar archive: unpack it first")
    else:
        yield Stream(label, name, start, content)


def open_streams(path: str | os.PathLike[str], advance: Callable[[int], None] | None) -> Iterator[Stream]:
    """Each data file at this path, where `-` is standard input. `advance` is told of the bytes read."""
    with ExitStack() as stack:
        if str(path) == "-":
            yield from _unwrapped("standard input", "stdin", sys.stdin.buffer, 0, advance)
            return
        try:
            file = stack.enter_context(open(path, "rb"))
        except IsADirectoryError:
            raise TickvolError(f"{path} is a folder: name the files in it, as in {path}/*.csv") from None
        except OSError as error:
            raise TickvolError(f"cannot read {path}: {error.strerror}") from None
        yield from _unwrapped(str(path), Path(path).name, file, 0, advance)


def _encoding(start: bytes, given: str | None) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    if given:
        return given
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def line_blocks(stream: Stream, encoding: str | None) -> Iterator[pl.DataFrame]:
    """Blocks of `text` with its `line` number. `unended` marks a last line that has no line end.

    A byte that cannot be decoded becomes U+FFFD, so it matters only in a column that is used.
    """
    file = io.TextIOWrapper(stream.content, _encoding(stream.start, encoding), errors="replace")
    line = 1
    while True:
        try:
            text = file.read(BLOCK_BYTES) + (rest := file.readline(_LONGEST_LINE))
        except UnicodeError as error:
            raise TickvolError(f"{stream.label} cannot be decoded ({error}): check --encoding") from None
        if not text:
            return
        if len(rest) == _LONGEST_LINE:
            raise TickvolError(f"{stream.label} has a line of over 256 MiB: write one record a line")
        if line == 1 and len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:2000])) > len(text[:2000]) / 50 + 1:
            raise TickvolError(f"{stream.label} is not text, Parquet or Arrow: export it as CSV")
        text = text.replace("\0", "").replace("\ufeff", "").removesuffix("\x1a")
        lines = pl.Series("text", [text.removesuffix("\n")]).str.split("\n").explode().to_frame()
        index = pl.int_range(pl.len(), dtype=pl.Int64)
        yield lines.with_columns(
            line=index + line, unended=(index == pl.len() - 1) & (not text.endswith("\n"))
        )
        line += len(lines)
