"""The options of commands that talk to a running service."""

from typing import Annotated

import typer

DEFAULT_URL = "ws://127.0.0.1:8000"

Url = Annotated[str, typer.Option(envvar="TICKVOL_URL", help="The service's address.")]
Token = Annotated[str | None, typer.Option(envvar="TICKVOL_TOKEN", help="A token, if the service needs one.")]
