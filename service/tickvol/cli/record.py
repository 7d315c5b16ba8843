"""`tickvol record`: a service's messages as Parquet files by day."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from tickvol.cli.support.remote import DEFAULT_URL, Token, Url

_TIMEOUT_SECONDS = 10.0  # Chosen: a connection that is silent for this long is made again.


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write, or to carry on with.")],
    symbols: Annotated[
        list[str] | None,
        typer.Argument(metavar="[SYMBOL]...", help="Symbols or globs. With no names at all, all."),
    ] = None,
    portfolio: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="A portfolio or glob, and may be repeated. With no names at all, all."
        ),
    ] = None,
    url: Url = DEFAULT_URL,
    token: Token = None,
) -> None:
    """Record every message to Parquet files by day, until Ctrl-C. Run again, it goes on where it stopped."""
    import asyncio
    import signal

    from tickvol.client.endpoint import Endpoint
    from tickvol.offline.record.folder import Folder
    from tickvol.offline.record.recorder import Recorder

    def note(text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    async def record(endpoint: Endpoint, folder: Folder) -> None:
        named = [name for symbol in symbols or () for name in symbol.split(",") if name]
        others = [] if named or portfolio else ["*"]
        names = {"symbol": named or others, "portfolio": portfolio or others}
        recorder, stop = Recorder(endpoint, folder, names, note), asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stop.set())
        await recorder.record(stop)
        note(f"Recorded {recorder.written:,} messages")

    endpoint = Endpoint(url, token, None, _TIMEOUT_SECONDS)
    with Folder(out) as folder:
        asyncio.run(record(endpoint, folder))
