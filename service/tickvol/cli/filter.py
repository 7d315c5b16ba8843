from pathlib import Path
from typing import Annotated, Any

import typer

from tickvol.cli.support.files import (
    FileOptions,
    Out,
    ReturnFile,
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
    SetOption,
    assignments,
    kernel_errors,
    load_series,
    method_options,
    with_dates,
)
from tickvol.cli.support.plots import Plot, save_plot
from tickvol.errors import TickvolError

_METHODS = (
    "gaussian, gaussian-linear, particle, auxiliary, liu-west, kalman, unscented, grid, recursion or "
    "reweighting. Each model has a default."
)
_SCHEMES = "systematic (the default), regularised, multinomial, stratified, residual or smooth."


@return_options
def command(
    file: ReturnFile,
    model: ModelOption,
    method: Annotated[str | None, typer.Option(metavar="NAME", help=_METHODS)] = None,
    parameters: SetOption = None,
    elapsed: ElapsedOption = None,
    particles: ParticlesOption = None,
    seed: SeedOption = 0,
    resampling: Annotated[str | None, typer.Option(metavar="SCHEME", help=_SCHEMES)] = None,
    gate: Annotated[
        float | None, typer.Option(metavar="PROBABILITY", help="Set aside returns rarer than this, as 1e-4.")
    ] = None,
    option: OtherOption = None,
    smooth: Annotated[
        bool, typer.Option("--smooth", help="Add the log-variance given all returns, later ones included.")
    ] = False,
    forecast: Annotated[
        int | None, typer.Option(metavar="STEPS", help="Print forecasts up to this many steps ahead instead.")
    ] = None,
    plot: Plot = None,
    out: Out = None,
    price_paths: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            callback=table_name,
            help="Heston models: write the forecast's simulated prices, as multiples of the last.",
        ),
    ] = None,
    *,
    options: FileOptions,
) -> None:
    """Estimate the log-variance at each return of a series, under a model with given or learnt parameters."""
    import numpy as np

    import tickvol_kernels as kernels
    from tickvol_kernels.filters.registry import find_filter, find_smoother
    from tickvol_kernels.models import find_model

    check_outputs([file], out, plot, price_paths)
    if price_paths and (forecast is None or not model.endswith("heston")):
        raise TickvolError("--price-paths needs --forecast STEPS and one of Heston's models")
    if forecast is not None and (smooth or plot):
        raise TickvolError("--forecast prints its own table: leave out --smooth and --plot")
    values = assignments(parameters)
    chosen = method_options(option, particles=particles, resampling=resampling, gate=gate)
    with kernel_errors():
        name = (find_smoother if smooth else find_filter)(model, method).method
        given: dict[str, Any] = {"model": model, "parameters": values, "method": name, "seed": seed, **chosen}
        given |= load_series(file, options, [model], elapsed)
        if forecast is not None:
            ahead = kernels.run_forecast(horizon=forecast, **given)
            write_table(with_dates(ahead.columns(), ahead), out)
            if price_paths and ahead.price_paths is not None:
                path, step = np.indices(ahead.price_paths.shape).reshape(2, -1) + 1
                write_table({"path": path, "step": step, "price": ahead.price_paths.ravel()}, price_paths)
            return
        smoothed = kernels.smooth(**given) if smooth else None
        result = kernels.run_filter(**given)
    write_table(with_dates(result.columns() | (smoothed.columns() if smoothed else {}), result), out)
    if plot:
        title = f"{model} ({find_model(model).summary}), {name} filter"
        save_plot(kernels.plot(given["returns"], result, smoothed=smoothed, title=title), plot)
