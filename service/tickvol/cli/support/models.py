"""What the commands for models share."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from tickvol.cli.support.progress import say
from tickvol.cli.support.several import read_several
from tickvol.core.file_options import FileOptions
from tickvol.errors import TickvolError

ModelOption = Annotated[
    str,
    typer.Option(
        "--model",
        metavar="NAME",
        help="sv, svl, svl2, svlj, jpr, wcsvl, ar-sv; garch, gjr, egarch, tgarch, aparch, ngarch, agarch, "
        "sign-garch, st-garch, tv-garch, ls-garch, nn-garch; ms-garch, ms-garch-gray; heston, "
        "fractional-heston, vasicek, jump-trend. For several series: ccc, dcc, bekk, diagonal-bekk, "
        "scalar-bekk, diagonal-vec, ogarch, factor-garch.",
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="A parameter's value; repeat for each."),
]
SeedOption = Annotated[int, typer.Option("--seed", metavar="N", help="The same seed gives the same result.")]
ParticlesOption = Annotated[
    int | None, typer.Option("--particles", metavar="N", help="How many particles to use.")
]
OtherOption = Annotated[
    list[str] | None, typer.Option("--option", metavar="NAME=VALUE", help="Any other option of the method.")
]
ElapsedOption = Annotated[
    str | None,
    typer.Option(
        "--elapsed",
        metavar="COLUMN",
        help="The column of each return's length in time. For wcsvl, by default the one named elapsed.",
    ),
]

# The kernels' own arguments, which are no method's options.
_RESERVED = {
    "returns",
    "model",
    "models",
    "parameters",
    "fixed",
    "method",
    "elapsed",
    "variance",
    "seed",
    "horizon",
    "progress",
    "refit",
    "window",
    "refit_every",
    "proxy",
}


def _parsed(text: str) -> Any:
    for kind in int, float:
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def assignments(pairs: Iterable[str] | None, flag: str = "--set") -> dict[str, Any]:
    """NAME=VALUE pairs, with each value as a number or a truth value if it reads as one."""
    values = {}
    for pair in pairs or ():
        name, _, text = (part.strip() for part in pair.partition("="))
        if not name or not text:
            raise TickvolError(f"{flag} takes NAME=VALUE, not {pair!r}")
        if name in values:
            raise TickvolError(f"{flag} gives {name!r} twice")
        values[name] = _parsed(text)
    return values


def method_options(pairs: list[str] | None, **flags: Any) -> dict[str, Any]:
    """What `--option` gave, and the flags that were used."""
    given = {name.replace("-", "_"): value for name, value in assignments(pairs, "--option").items()}
    if taken := sorted(given.keys() & {*_RESERVED, *flags}):
        raise TickvolError(f"--option cannot give {taken[0]!r}: see the command's own flags in --help")
    return given | {name: value for name, value in flags.items() if value is not None}


@contextmanager
def kernel_errors() -> Iterator[None]:
    """Kernels report a user's mistake as a ValueError, and a doubtful result as a warning: a line each."""
    with warnings.catch_warnings(record=True) as raised:
        try:
            yield
        except ValueError as error:
            raise TickvolError(str(error)) from None
        except MemoryError:
            raise TickvolError("there is not enough memory for so many steps or particles") from None
    for message in dict.fromkeys(str(each.message) for each in raised):
        say(f"warning: {message}")


def _dated(returns: Any, ts_ns: Any) -> Any:
    """The returns in a frame with their dates, which have a time of day only if some return has."""
    import polars as pl

    if ts_ns is None:
        return returns
    times = pl.Series("date", ts_ns).cast(pl.Datetime("ns"))
    coarser = (times.cast(kind) for kind in (pl.Date, pl.Datetime("ms")))
    dates = next((each for each in coarser if (each.cast(times.dtype) == times).all()), times)
    return pl.DataFrame(returns.reshape(len(returns), -1), orient="row").with_columns(dates)


def load_series(
    file: Path,
    options: FileOptions,
    models: Sequence[str],
    elapsed: str | None,
    variance: str | None = None,
    proxy: str | None = None,
) -> dict[str, Any]:
    """`returns`, and the columns that are named or that a model needs, as the kernels' keywords."""
    from tickvol.sources.files import read_dated_series
    from tickvol_kernels.models import find_model

    with kernel_errors():
        if "required" in [find_model(name).elapsed for name in models]:
            elapsed = elapsed or "elapsed"
    flags = {"elapsed": elapsed, "variance": variance, "proxy": proxy}
    named = {flag: each for flag, each in flags.items() if each is not None}
    if joint := [name for name in models if find_model(name).joint]:
        if single := [name for name in models if name not in joint]:
            raise TickvolError(
                f"{joint[0]} is a model of several series and {single[0]} of one: choose one kind"
            )
        if named:
            raise TickvolError(f"{joint[0]} takes no --{next(iter(named))}")
        return {"returns": _dated(*read_several(file, options, joint[0]))}
    series = read_dated_series(file, options, say, **named)
    return {"returns": _dated(series.returns, series.ts_ns), **series.beside}


def with_dates(columns: dict[str, Any], result: Any) -> dict[str, Any]:
    """A result's columns, and after them its dates, if it has any."""
    return columns if result.index is None else columns | {"date": result.index}
