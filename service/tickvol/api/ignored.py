"""Names the query parameters that a route does not know, in its reply's `Tickvol-Ignored` header."""

from collections.abc import Iterator
from typing import Any
from urllib.parse import parse_qsl, quote

from starlette.types import Message, Scope, Send

HEADER = "Tickvol-Ignored"
_MOST_NAMES, _LONGEST_NAME = 16, 64  # Chosen, to keep the header small.


def _known(dependant: Any) -> Iterator[str]:
    yield from (parameter.alias for parameter in dependant.query_params)
    for each in dependant.dependencies:
        yield from _known(each)


def naming_ignored(scope: Scope, send: Send) -> Send:
    """Wraps a request's `send`. Names are percent-encoded, and separated by commas."""
    if not scope["query_string"]:
        return send

    async def send_with_header(message: Message) -> None:
        if message["type"] == "http.response.start" and hasattr(route := scope.get("route"), "dependant"):
            known = set(_known(route.dependant))  # type: ignore[union-attr]
            given = dict(parse_qsl(scope["query_string"].decode("latin-1"), keep_blank_values=True))
            names = [quote(name[:_LONGEST_NAME], safe="") for name in given if name and name not in known]
            if names:
                header = (HEADER.lower().encode(), ", ".join(names[:_MOST_NAMES]).encode())
                message["headers"] = [*message.get("headers", ()), header]
        await send(message)

    return send_with_header
