"""`tickvol restore`: a new data folder from a backup."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def command(
    file: Annotated[Path, Argument(metavar="FILE", help="What `tickvol backup` wrote.")],
    data_dir: Annotated[
        Path | None,
        Option(metavar="DIR", help="The folder to make: new or empty.", show_default="tickvol-data"),
    ] = None,
) -> None:
    """Make a new data folder from a backup. Instruments keep what they had learnt, in new epochs."""
    import logging
    import shlex

    from tickvol.settings import Settings
    from tickvol.store.embedded.backup import restore

    folder = data_dir or Settings.load().data_dir
    logging.getLogger("tickvol").addHandler(logging.NullHandler())  # The line below says what the log would.
    restore(file, folder)
    print(f"Restored, in new epochs. Start it with: tickvol serve --data-dir {shlex.quote(str(folder))}")
