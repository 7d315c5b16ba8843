from pathlib import Path
from typing import Annotated

import typer

from tickvol.cli.support import fitting as _fitting
from tickvol.cli.support.files import (
    FileOptions,
    ReturnFile,
    TextOut,
    check_outputs,
    return_options,
    table_name,
    write_table,
)
from tickvol.cli.support.models import (
    ElapsedOption,
    OtherOption,
    ParticlesOption,
    SeedOption,
    assignments,
    load_series,
    method_options,
    with_dates,
)
from tickvol.cli.support.progress import say
from tickvol.errors import TickvolError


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
    prior: _fitting.Priors = None,
    refit: Annotated[
        str | None, typer.Option(metavar="rolling|expanding", help="Rank by forecasts out of sample.")
    ] = None,
    window: Annotated[
        int | None, typer.Option(metavar="N", help="Returns in the first fit; by default half.")
    ] = None,
    refit_every: Annotated[
        int | None, typer.Option(metavar="N", help="Returns between fits; by default there are ten fits.")
    ] = None,
    proxy: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Score against this variance, not squared returns.")
    ] = None,
    forecasts: Annotated[
        Path | None,
        typer.Option(metavar="FILE", callback=table_name, help="Write the forecasts out of sample."),
    ] = None,
    *,
    options: FileOptions,
) -> None:
    """Fit several models to the same returns, and rank them by Bayes factors, BIC, or out of sample."""
    from tickvol_kernels.estimation.compare import USUAL_MODELS, compare

    check_outputs([file], out, forecasts)
    if refit is None and (window, refit_every, proxy, forecasts) != (None,) * 4:
        raise TickvolError(
            "--window, --refit-every, --proxy and --forecasts need --refit rolling or expanding"
        )
    names = [name.strip() for given in models or USUAL_MODELS for name in given.split(",")]
    chosen = method_options(
        option,
        chains=chains,
        draws=draws,
        particles=particles,
        shocks=shocks,
        mean=mean or None,
        priors=assignments(prior, "--prior") or None,
    )
    with _fitting.fitting():
        series = load_series(file, options, names, elapsed, proxy=proxy)
        result = compare(
            models=names,
            method=method,
            seed=seed,
            progress=lambda name: say(f"Fitting {name}"),
            refit=refit,
            window=window,
            refit_every=refit_every,
            **series,
            **chosen,
        )
    _fitting.write_report(result.to_dict() if as_json else str(result), out)
    if forecasts and (scores := result.out_of_sample):
        write_table(with_dates(scores.columns(), scores), forecasts)
    for warning in result.warnings if as_json or out else ():
        say(f"warning: {warning}")
