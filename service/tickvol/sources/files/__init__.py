"""Tick files and return series, read as people download and save them."""

from tickvol.core.file_options import FileOptions
from tickvol.sources.files.returns import read_series
from tickvol.sources.files.ticks import Span, Ticks, read_tick_frame, read_ticks

__all__ = [
    "FileOptions",
    "Span",
    "Ticks",
    "read_series",
    "read_tick_frame",
    "read_ticks",
]
