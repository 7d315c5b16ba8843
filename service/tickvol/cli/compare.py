from typing import Annotated

import typer

from tickvol.cli.support import fitting as _fitting
from tickvol.cli.support.files import FileOptions, ReturnFile, TextOut, check_outputs, return_options
from tickvol.cli.support.models import (
    ElapsedOption,
    OtherOption,
    ParticlesOption,
    SeedOption,
    load_series,
    method_options,
)
from tickvol.cli.support.progress import say


@return_options
def command(
    file: ReturnFile,
    models: Annotated[
        list[str] | None,
        typer.Option(
            "--model", metavar="NAME,...", help="Repeat it, or use commas. By default sv, svl and svl2."
        ),
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(metavar="NAME", help=f"{_fitting.METHODS} By default, one that suits each model."),
    ] = None,
    elapsed: ElapsedOption = None,
    seed: SeedOption = 0,
    chains: _fitting.Chains = None,
    draws: _fitting.Draws = None,
    particles: ParticlesOption = None,
    shocks: _fitting.Shocks = None,
    mean: _fitting.Mean = False,
    option: OtherOption = None,
    as_json: _fitting.AsJson = False,
    out: TextOut = None,
    *,
    options: FileOptions,
) -> None:
    """Fit several models to the same returns, and rank them by Bayes factors or BIC."""
    from tickvol_kernels.estimation.compare import USUAL_MODELS, compare

    check_outputs([file], out)
    names = [name.strip() for given in models or USUAL_MODELS for name in given.split(",")]
    chosen = method_options(
        option, chains=chains, draws=draws, particles=particles, shocks=shocks, mean=mean or None
    )
    with _fitting.fitting():
        series = load_series(file, options, names, elapsed)
        result = compare(
            models=names,
            method=method,
            seed=seed,
            progress=lambda name: say(f"Fitting {name}"),
            **series,
            **chosen,
        )
    _fitting.write_report(result.to_dict() if as_json else str(result), out)
    for warning in result.warnings if as_json or out else ():
        say(f"warning: {warning}")
