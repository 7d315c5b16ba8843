"""What the commands that read and write files share: their options, inputs and outputs."""

import datetime
import functools
import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tickvol.cli.support.progress import progress, say
from tickvol.core.file_options import FileOptions, parse_columns, parse_where
from tickvol.errors import TickvolError

if TYPE_CHECKING:
    import polars as pl

    from tickvol.sources.files import Ticks


def table_name(path: Path | None) -> Path | None:
    """Refuses a name that promises a format which is not written."""
    if path and path.suffix.lower() in (".xlsx", ".xls", ".json", ".jsonl", ".zip", ".zst"):
        raise TickvolError(f"cannot write {path}: the formats are .csv, .tsv, .csv.gz and .parquet")
    return path


TickFiles = Annotated[
    list[Path], typer.Argument(metavar="FILE", help="Tick files in any usual layout; - is standard input.")
]
ReturnFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="A file with a column of returns; - is standard input.")
]
Out = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        callback=table_name,
        help="Write here, not to standard output: CSV, or Parquet by the extension.",
    ),
]
TextOut = Annotated[Path | None, typer.Option(metavar="FILE", help="Write here, not to standard output.")]
ClockOption = Annotated[
    str | None, typer.Option("--clock", metavar="CLOCK", help="auto, trade, or one like time:5s or ticks:50.")
]
ConfigOption = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help="The service's TOML file; by default TICKVOL_CONFIG."),
]

_OPTIONS = {
    "columns": (
        "ROLE=COLUMN,...",
        "By name or number: time, date, symbol, price, bid, ask, size, id, open, high, low, close.",
    ),
    "symbol": ("SYMBOL", "Name the instrument of a file that has one, or pick one of several."),
    "timezone": ("ZONE", "The zone of times that name none, such as America/New_York or +02:00."),
    "date": ("YYYY-MM-DD", "The day, for a file that has only times of day."),
    "column": ("COLUMN", "The column to read, by name or number."),
    "prices": (None, "The column holds prices: use their log-returns."),
    "time_format": ("FORMAT", "dmy, mdy or ymd; s, ms, us, ns or excel; or a pattern like '%d/%m/%Y %H:%M'."),
    "decimal": ("MARK", "The decimal mark: a point or a comma; or 32nds for prices like 110'165."),
    "encoding": ("NAME", "The encoding of a file that is not Unicode, such as cp1252."),
    "stamp": ("start|end", "Whether a bar's time is its start or its end."),
    "bar_length": ("SPAN", "How long each bar is, such as 5m; by default the usual time between rows."),
    "where": ("COLUMN=VALUE,...", "Read only the rows that have these values."),
    "sheet": ("NAME", "The sheet to read, in a workbook that has several."),
}

Command = Callable[..., Any]


def _parameter(name: str) -> inspect.Parameter:
    metavar, text = _OPTIONS[name]
    flag = f"--{name.replace('_', '-')}"
    option = typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Reading files")
    kind, default = (str | None, None) if metavar else (bool, False)
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, option]
    )


def _file_options(given: dict[str, Any]) -> FileOptions:
    given["columns"] = parse_columns(given.get("columns") or "")
    given["where"] = parse_where(given.get("where") or "")
    if given.get("date") is not None:
        try:
            given["date"] = datetime.date.fromisoformat(given["date"])
        except ValueError:
            raise TickvolError(f"--date: {given['date']!r} is not a date like 2024-01-31") from None
    return FileOptions(**given)


def _with_options(names: Sequence[str], command: Command) -> Command:
    """Shows typer a flag for each name, and gives the command all of them as its parameter `options`."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> Any:
        options = _file_options({name: arguments.pop(name) for name in names})
        return command(**arguments, options=options)

    own = inspect.signature(command, eval_str=True).parameters.values()
    parameters = [parameter for parameter in own if parameter.name != "options"] + [*map(_parameter, names)]
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def tick_options(command: Command) -> Command:
    return _with_options([name for name in _OPTIONS if name not in ("column", "prices")], command)


def return_options(command: Command) -> Command:
    return _with_options(
        ["column", "prices", "time_format", "decimal", "encoding", "symbol", "where", "sheet"], command
    )


def check_outputs(inputs: Sequence[Path], *outputs: Path | None) -> None:
    """Refuses, before any work, an output that cannot be made or would replace another file in use."""
    taken = {path.resolve() for path in inputs}
    for path in outputs:
        if path is None or str(path) == "-":
            continue
        if path.is_dir():
            raise TickvolError(f"cannot write {path}: it is a folder")
        if path.exists() and not path.is_file():  # Such as a pipe.
            continue
        if not path.parent.is_dir():
            raise TickvolError(f"cannot write {path}: there is no folder {path.parent}")
        needed = [path] * path.exists() + [path.parent] * (not path.is_symlink())
        if not all(os.access(each, os.W_OK) for each in needed):
            raise TickvolError(f"cannot write {path}: permission denied")
        if path.resolve() in taken:
            raise TickvolError(f"cannot write {path}: it is also an input, or another output")
        taken.add(path.resolve())


def open_ticks(files: Sequence[Path], options: FileOptions, *, exact: bool = False) -> "Ticks":
    from tickvol.sources.files import read_ticks

    sizes = [path.stat().st_size if path.is_file() else None for path in files]
    with progress("Reading", None if None in sizes else sum(filter(None, sizes))) as advance:
        return read_ticks(files, options, say, advance, exact=exact)


def write_table(table: "Mapping[str, Any] | Iterable[pl.DataFrame]", out: Path | None) -> None:
    """Writes columns, or a run of frames, to `out` or standard output."""
    import polars as pl

    from tickvol.offline.tables import write_frames

    write_frames([pl.DataFrame(dict(table))] if isinstance(table, Mapping) else table, out)
