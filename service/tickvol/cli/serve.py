from pathlib import Path
from typing import Annotated

from typer import Option


def command(
    host: Annotated[str | None, Option(help="The address to listen on.", show_default="127.0.0.1")] = None,
    port: Annotated[int | None, Option(help="The port; 0 for any free one.", show_default="8000")] = None,
    data_dir: Annotated[
        Path | None,
        Option(metavar="DIR", help="Where the embedded store keeps its data.", show_default="tickvol-data"),
    ] = None,
    redis: Annotated[
        str | None, Option(metavar="URL", help="A Redis server or cluster, instead of the embedded store.")
    ] = None,
    config: Annotated[Path | None, Option(metavar="FILE", help="A TOML file of settings.")] = None,
    source: Annotated[
        list[str] | None,
        Option(metavar="VENUE:SYMBOL,...", help="Take trades from an exchange. May be repeated."),
    ] = None,
    role: Annotated[str | None, Option(help="all, api, worker or source.", show_default="all")] = None,
    no_auth: Annotated[bool, Option("--no-auth", help="Listen beyond loopback with no tokens set.")] = False,
) -> None:
    """Run the service: trades in, volatility out."""
    from tickvol.settings import Settings

    settings = Settings.load(
        config,
        host=host,
        port=port,
        data_dir=data_dir,
        redis=redis,
        sources=source or None,
        role=role,
        no_auth=no_auth or None,
    )
    from tickvol.app.service import run

    run(settings)
