"""The `tickvol` command. Each module here defines `command`, and imports heavy libraries only inside it."""

import importlib
import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from tickvol.errors import TickvolError

# The command: its module.
_COMMANDS = {
    "backtest": "backtest",
    "backup": "backup",
    "calibrate": "calibrate",
    "compare": "compare",
    "convert": "convert",
    "covariance": "covariance",
    "demo": "demo",
    "filter": "filter",
    "fit": "fit",
    "leverage": "leverage",
    "price": "price",
    "realised": "realised",
    "record": "record",
    "replay": "replay",
    "restore": "restore",
    "risk": "risk",
    "send": "send",
    "serve": "serve",
    "simulate": "simulate",
    "surface": "surface",
    "watch": "watch",
}
# A portfolio's matrices are small. OpenBLAS's threads spin between them, and make rounding vary by machine.
_ONE_BLAS_THREAD = ("covariance", "demo", "risk", "backtest", "serve")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"tickvol {version('tickvol')}")
        raise typer.Exit


def _root(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Real-time volatility from trades."""


def _application(first_argument: str) -> typer.Typer:
    application = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    application.callback()(_root)
    for name in [first_argument] if first_argument in _COMMANDS else _COMMANDS:
        application.command(name)(importlib.import_module(f"{__name__}.{_COMMANDS[name]}").command)
    return application


def _fail(reason: str) -> int:
    print(f"tickvol: {' '.join(reason.split())}", file=sys.stderr)
    return 1


def main(arguments: list[str] | None = None) -> int:
    arguments = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if arguments[0] in _ONE_BLAS_THREAD:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # It is read when NumPy is first imported.
    try:
        status = _application(arguments[0])(arguments, prog_name="tickvol", standalone_mode=False)
        sys.stdout.flush()
    except TickvolError as error:
        return _fail(str(error))
    except (BrokenPipeError, SystemExit) as error:
        if isinstance(error, SystemExit) and not isinstance(error.__context__, BrokenPipeError):
            raise  # typer turns a broken pipe into an exit.
        # The reader has what it wanted, as with `| head`. This keeps the final flush quiet.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except typer.TyperException as error:
        _fail(error.format_message())
        return 2
    return status if isinstance(status, int) else 0
