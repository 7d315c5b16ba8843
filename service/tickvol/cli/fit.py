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
    ModelOption,
    OtherOption,
    ParticlesOption,
    SeedOption,
    assignments,
    load_series,
    method_options,
    with_dates,
)
from tickvol.cli.support.plots import Plot, save_plot
from tickvol.cli.support.progress import progress, say


@return_options
def command(
    file: ReturnFile,
    model: ModelOption,
    method: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help=f"{_fitting.METHODS} By default mle; for jump-trend, mcmc; for ar-sv, emm."
        ),
    ] = None,
    fixed: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Hold a parameter at this value.")
    ] = None,
    elapsed: ElapsedOption = None,
    variance: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Heston models: the variance observed after each return."),
    ] = None,
    seed: SeedOption = 0,
    chains: _fitting.Chains = None,
    draws: _fitting.Draws = None,
    particles: ParticlesOption = None,
    shocks: _fitting.Shocks = None,
    mean: _fitting.Mean = False,
    option: OtherOption = None,
    diagnose: Annotated[bool, typer.Option("--diagnose", help="Add tests of the residuals.")] = False,
    path: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            callback=table_name,
            help="Write the state at each return; most samplers add it smoothed.",
        ),
    ] = None,
    plot: Plot = None,
    as_json: _fitting.AsJson = False,
    out: TextOut = None,
    prior: _fitting.Priors = None,
    *,
    options: FileOptions,
) -> None:
    """Estimate a model's parameters from a series of returns."""
    import tickvol_kernels as kernels
    from tickvol_kernels.estimation.extras import research
    from tickvol_kernels.estimation.registry import find_estimator

    check_outputs([file], out, path, plot)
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
        find_estimator(model, method)
        if diagnose:
            research("statsmodels", "diagnostics")
        series = load_series(file, options, [model], elapsed, variance)
        with progress(f"Fitting {model}", None):
            result = kernels.fit(
                model=model, method=method, fixed=assignments(fixed), seed=seed, **series, **chosen
            )
        tests = kernels.diagnose(result) if diagnose else None
        if as_json:
            _fitting.write_report(result.to_dict() | ({"diagnostics": tests.to_dict()} if tests else {}), out)
        else:
            _fitting.write_report(f"{result}\n\n{tests}" if tests else str(result), out)
        for warning in result.warnings if as_json or out else ():
            say(f"warning: {warning}")
        if path:
            columns = result.run_filter().columns() | (result.path.columns() if result.path else {})
            write_table(with_dates(columns, result), path)
        if plot:
            save_plot(kernels.plot(series["returns"], result), plot)
