"""What `fit`, `compare` and `leverage` share: the estimators' flags, and how a report is written."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from tickvol.cli.support.models import kernel_errors

METHODS = "mle, qml, particle-mle, mcmc, gibbs, gmm or emm."

Chains = Annotated[int | None, typer.Option(metavar="N", help="How many Markov chains to run.")]
Draws = Annotated[int | None, typer.Option(metavar="N", help="How many draws to keep from each.")]
Shocks = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="GARCH's shocks: normal, t or ged. ms-garch has t by default."),
]
Mean = Annotated[bool, typer.Option("--mean", help="Give GARCH a constant mean.")]
Priors = Annotated[
    list[str] | None,
    typer.Option(
        "--prior",
        metavar="NAME=DISTRIBUTION",
        help="A prior for mcmc, like 'phi=beta(20,1.5)'; repeat for each.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, not a table.")]


@contextmanager
def fitting() -> Iterator[None]:
    """A report carries its own warnings, so Python's are not shown as well."""
    from tickvol_kernels import ConvergenceWarning

    with kernel_errors(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


def write_report(report: str | dict[str, Any], out: Path | None) -> None:
    from tickvol.offline.tables import replacing

    text = report if isinstance(report, str) else json.dumps(report, indent=2, allow_nan=False)
    with replacing(out) as file:
        file.write(f"{text}\n".encode())
