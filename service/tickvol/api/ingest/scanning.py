"""Finds where each tick of a large JSON frame lies, a slice at a time and without building any value."""

import re
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

_SCAN_BYTES = 2**18  # Tuned: a few milliseconds, even if every byte is a bracket.
_OPEN, _CLOSE, _COMMA, _QUOTE = 1, 2, 3, 4
_KIND_OF = dict(zip(b'[{]},"', (_OPEN, _OPEN, _CLOSE, _CLOSE, _COMMA, _QUOTE), strict=True))
_KINDS = bytes(_KIND_OF.get(byte, 0) for byte in range(256))
_DEPTH_CHANGES = np.array([0, 1, -1, 0], np.int32)  # By kind.
_ARRAY = re.compile(rb"(?:\xef\xbb\xbf)?\s*+\[")
_TICKS = re.compile(rb'[{,]\s*+"ticks"\s*+:\s*+\[')


class Outline(Struct):
    depth: int = 0
    """The deepest nesting in the frame."""
    start: int | None = None
    """The offset of the bracket that opens the array of ticks, if there is one."""
    end: int | None = None
    """The offset of the bracket that closes it, if one does."""
    commas: list[int] = []
    """The offsets of the commas between ticks. The list stops growing once it is past the limit."""


def _punctuation(text: bytes) -> Iterator[tuple[NDArray[Any], NDArray[Any], NDArray[Any]]]:
    """For each slice, its brackets and commas outside strings: offsets, kinds, and the depth after each."""
    start, depth, in_string = 0, 0, False
    while start < len(text):
        part = text[start : start + _SCAN_BYTES]
        if b"\\" in part:
            part = part.replace(b"\\\\", b"__").replace(b'\\"', b"__")
            part = part.removesuffix(b"\\") or part  # An escape is left whole, for the next slice.
        kinds = np.frombuffer(part.translate(_KINDS), np.uint8)
        offsets = np.flatnonzero(kinds != 0)
        kinds = kinds.take(offsets)
        quotes = kinds == _QUOTE
        quoted = np.logical_xor.accumulate(quotes) ^ in_string
        outside = np.flatnonzero(~(quoted | quotes))
        kinds = kinds.take(outside)
        depths = _DEPTH_CHANGES.take(kinds).cumsum() + depth
        yield offsets.take(outside) + start, kinds, depths
        in_string = bool(quoted[-1]) if len(quoted) else in_string
        depth = int(depths[-1]) if len(depths) else depth
        start += len(part)


def outline(text: bytes, max_ticks: int, max_depth: int) -> Generator[None, None, Outline]:
    """Yields between slices, and stops early past `max_depth`. The ticks must begin in the first slice."""
    found, level = Outline(), 0
    for offsets, kinds, depths in _punctuation(text):
        found.depth = max(found.depth, int(depths.max(initial=0)))
        if found.depth > max_depth:
            break
        if not level:
            array = _ARRAY.match(text, 0, _SCAN_BYTES)
            level = 1 if array else 2
            openings = set(offsets[(kinds == _OPEN) & (depths == level)].tolist())
            matches = [array] if array else _TICKS.finditer(text, 0, _SCAN_BYTES)
            found.start = next((each.end() - 1 for each in matches if each.end() - 1 in openings), None)
        if found.start is not None and found.end is None:
            inside = offsets > found.start
            if len(closings := offsets[inside & (depths < level)]):
                found.end = int(closings[0])
                inside &= offsets < found.end
            if len(found.commas) < max_ticks:
                found.commas += offsets[inside & (kinds == _COMMA) & (depths == level)].tolist()
        yield
    return found
