"""`tickvol watch`: the feed as a live table."""

from typing import Annotated

import typer

from tickvol.cli.support.remote import DEFAULT_URL, Token, Url


def command(
    symbols: Annotated[
        list[str] | None, typer.Argument(metavar="[SYMBOL]...", help="Symbols or globs; by default, all.")
    ] = None,
    url: Url = DEFAULT_URL,
    token: Token = None,
) -> None:
    """Show a service's estimates in a live table, until Ctrl-C."""
    import asyncio

    from tickvol.cli.support.board import show
    from tickvol.client import AsyncClient

    names = [name for symbol in symbols or () for name in symbol.split(",") if name] or ["*"]
    asyncio.run(show(AsyncClient(url, token=token), names))
