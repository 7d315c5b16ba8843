"""`tickvol backup`: the embedded store as one file."""

from pathlib import Path
from typing import Annotated

from typer import Option

from tickvol.cli.support.remote import DEFAULT_URL, Token


def command(
    out: Annotated[Path, Option(metavar="FILE", help="The backup to write.")],
    url: Annotated[
        str | None,
        Option(envvar="TICKVOL_URL", help="The service's address. It needs an admin token, if any."),
    ] = None,
    token: Token = None,
    data_dir: Annotated[
        Path | None,
        Option(metavar="DIR", help="Read this data folder, in use or not, instead of asking at --url."),
    ] = None,
) -> None:
    """Back up a running service's store.

    With neither --url nor --data-dir, it reads the data folder that `serve` would use here, if a service is
    running in it, and otherwise asks at the default address.
    """
    from tickvol.errors import TickvolError
    from tickvol.settings import Settings
    from tickvol.store.embedded import backup

    if data_dir is None and url is None:
        settings = Settings.load()
        if settings.redis is not None:
            raise TickvolError(backup.EXTERNAL_STORE)
        if (settings.data_dir / "store.pid").exists():
            data_dir = settings.data_dir
    if data_dir is None:
        from tickvol.cli.support.download import download

        source = url or DEFAULT_URL
        parts = download(source, token, "/v1/backup")
    else:
        source, parts = str(data_dir), backup.stream(data_dir)
    print(f"Backed up {source} to {out}: {backup.save(parts, out):,} bytes")
