"""Tick files and return series, read as people download and save them."""

from tickvol.core.file_options import FileOptions
from tickvol.sources.files.returns import Series, read_dated_series
from tickvol.sources.files.ticks import Span, Ticks, read_tick_frame, read_ticks

__all__ = [
    "FileOptions",
    "Series",
    "Span",
    "Ticks",
    "read_dated_series",
    "read_tick_frame",
    "read_ticks",
]
