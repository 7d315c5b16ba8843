import math
from typing import Annotated

import typer

from tickvol.cli.support.files import Out, check_outputs, write_table
from tickvol.cli.support.models import ModelOption, SeedOption, SetOption, assignments, kernel_errors
from tickvol.errors import TickvolError


def command(
    model: ModelOption,
    parameters: SetOption = None,
    steps: Annotated[int, typer.Option(metavar="N", help="How many returns to draw.")] = 1000,
    mean_elapsed: Annotated[
        float | None,
        typer.Option(
            metavar="TIME", help="Draw each step's length at random, with this mean. For wcsvl, by default 1."
        ),
    ] = None,
    seed: SeedOption = 0,
    out: Out = None,
) -> None:
    """Draw returns from a model, with the true log-variance behind each."""
    import numpy as np

    from tickvol_kernels.models import find_model, simulate
    from tickvol_kernels.numerics.checks import checked_count, checked_seed

    check_outputs([], out)
    if mean_elapsed is not None and not 0 < mean_elapsed < math.inf:
        raise TickvolError(f"--mean-elapsed must be positive, not {mean_elapsed:g}")
    with kernel_errors():
        checked_count("--steps", steps, 1, 10**8)
        elapsed = None
        if mean_elapsed or find_model(model).elapsed == "required":
            elapsed = np.random.default_rng([checked_seed(seed), 1]).exponential(mean_elapsed or 1.0, steps)
        simulation = simulate(model, assignments(parameters), steps, elapsed=elapsed, seed=seed)
    write_table(simulation.columns(), out)
