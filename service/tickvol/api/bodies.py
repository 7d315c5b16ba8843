"""Reads the body of a request, up to a limit."""

from starlette.requests import Request


async def read_body(request: Request, max_bytes: int) -> bytes | None:
    """Returns the body, or None if it is too long, which is found soon after the limit has been read."""
    if int(request.headers.get("content-length", 0)) > max_bytes:
        return None
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > max_bytes:
            return None
    return bytes(body)
