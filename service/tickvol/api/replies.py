"""JSON answers and refusals. Every refusal's body is {"detail": one line that names the cause}."""

from typing import Any

import msgspec
from starlette.responses import Response

_encode = msgspec.json.Encoder().encode  # Writes NaN and infinity as null.


class Refusal(Exception):
    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status = status

    def response(self) -> Response:
        headers = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}.get(self.status)
        return answer({"detail": str(self).encode(errors="replace").decode()}, self.status, headers)


def json_text(value: Any) -> str:
    return _encode(value).decode()


def answer(value: Any, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(_encode(value), status, headers, "application/json")


def frame_too_long(max_bytes: int) -> str:
    return f"the frame is past the limit of {max_bytes} bytes (max_frame_bytes)"
