from typing import Annotated, Any

import typer

from tickvol.cli.support.fitting import AsJson, write_report
from tickvol.cli.support.models import SeedOption, SetOption, assignments, kernel_errors
from tickvol.errors import TickvolError


def command(
    strike: Annotated[float, typer.Option(metavar="K", help="The strike.")],
    years: Annotated[float, typer.Option(metavar="T", help="The time to expiry, in years.")],
    model: Annotated[
        str, typer.Option(metavar="NAME", help="black, heston, merton, bates or duan.")
    ] = "black",
    forward: Annotated[float | None, typer.Option(metavar="F", help="The forward to the expiry.")] = None,
    spot: Annotated[float | None, typer.Option(metavar="S", help="The spot, if not the forward.")] = None,
    put: Annotated[bool, typer.Option("--put", help="Price a put, not a call.")] = False,
    rate: Annotated[float, typer.Option(metavar="R", help="The continuous interest rate, like 0.05.")] = 0.0,
    dividend: Annotated[float, typer.Option(metavar="Q", help="The spot's continuous yield.")] = 0.0,
    parameters: SetOption = None,
    quote: Annotated[
        float | None, typer.Option("--price", metavar="P", help="Imply Black's sigma from this price.")
    ] = None,
    paths: Annotated[int, typer.Option(metavar="N", help="How many paths duan simulates.")] = 200_000,
    steps_per_year: Annotated[int, typer.Option(metavar="N", help="How many steps duan takes a year.")] = 252,
    seed: SeedOption = 0,
    as_json: AsJson = False,
) -> None:
    """Price a European option, with its implied volatility and Greeks."""
    from tickvol_kernels import implied_vol, price_options
    from tickvol_kernels.options.surface import plain

    if (forward is None) == (spot is None):
        raise TickvolError("give either --forward or --spot")
    terms: dict[str, Any] = {"strike": strike, "years": years, "forward": forward, "spot": spot}
    terms |= {"put": put, "rate": rate, "dividend": dividend}
    values = assignments(parameters)
    with kernel_errors():
        if quote is not None:
            if model != "black" or values:
                raise TickvolError("--price implies Black's sigma, so it takes no --set and no other --model")
            implied = implied_vol(quote, **terms)
            if reason := implied.reason.item():
                raise TickvolError(f"there is no implied volatility: {reason}")
            values = {"sigma": implied.vol.item()}
        prices = price_options(
            model, values, **terms, greeks=True, paths=paths, steps_per_year=steps_per_year, seed=seed
        )
    report = {"model": model, **plain(vars(prices))}
    if report["price"] is None:
        raise TickvolError(report["reason"])
    lines = [
        f"{name:<15} {value:.10g}" if isinstance(value, float) else f"{name:<15} {value}"
        for name, value in report.items()
        if value is not None
    ]
    write_report(report if as_json else "\n".join(lines), None)
