"""`tickvol demo`: the service, fed by a simulated market."""

from typing import Annotated

import typer


def command(
    port: Annotated[int | None, typer.Option(help="The port to listen on.", show_default="8000")] = None,
    host: Annotated[
        str | None, typer.Option(help="The address to listen on.", show_default="127.0.0.1")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Picks the market's path.")] = 1,
    redis: Annotated[
        str | None, typer.Option(metavar="URL", help="Use this Redis, not a temporary embedded one.")
    ] = None,
) -> None:
    """Run the service on a simulated market, with two days of history already in."""
    from tickvol.cli.support.demo import run_demo

    run_demo(host=host, port=port, seed=seed, redis=redis)
