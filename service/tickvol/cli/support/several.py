"""Reads several columns of one file as series of returns that line up."""

import functools
import itertools
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tickvol.cli.support.progress import say
from tickvol.core.file_options import FileOptions
from tickvol.errors import TickvolError

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from tickvol_kernels.numerics.checks import Floats

_LEAST_SHARED = 0.5  # Chosen: of the longest series. With less in common, the series do not line up.


@contextmanager
def _rereadable(file: Path) -> Iterator[Path]:
    """The file itself, or a copy of what a pipe holds."""
    if str(file) != "-" and not file.is_fifo():
        yield file
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "input"
        with copy.open("wb") as out, sys.stdin.buffer if str(file) == "-" else file.open("rb") as source:
            shutil.copyfileobj(source, out)
        yield copy


def read_several(file: Path, options: FileOptions, model: str) -> tuple["Floats", "NDArray[Any] | None"]:
    """A column for each name in `--column A,B,...`, a row for each period that all have, and their dates."""
    import numpy as np

    from tickvol.sources.files import read_dated_series

    names = [name.strip() for name in (options.column or "").split(",")]
    if len(names) < 2 or len(set(names)) < len(names) or not all(names):
        raise TickvolError(f"{model} needs two or more different series: name them, as in --column A,B")
    note, found = functools.cache(say), []  # A note about the whole file is said once.
    with _rereadable(file) as path:
        for name in names:
            series = read_dated_series(path, replace(options, column=name), note)
            lines = series.lines.tolist()  # A return from prices spans two lines, and both must match.
            periods = itertools.pairwise(lines) if options.prices else lines
            found.append(dict(zip(periods, series.returns, strict=True)))
    shared, longest = (
        [each for each in found[0] if all(each in other for other in found)],
        max(map(len, found)),
    )
    if len(shared) < _LEAST_SHARED * longest:
        raise TickvolError(
            f"{file}: the series do not line up: only {len(shared):,} of {longest:,} returns are in all"
        )
    if left_out := len(set().union(*found)) - len(shared):
        say(f"{file}: kept the {len(shared):,} periods that every series has, and left out {left_out:,}")
    say("Series " + ", ".join(f"{number} is {name!r}" for number, name in enumerate(names, 1)))
    returns = np.array([[each[period] for each in found] for period in shared])
    if series.ts_ns is None:
        return returns, None
    dates = dict(zip(found[-1], series.ts_ns, strict=True))
    return returns, np.array([dates[period] for period in shared])
