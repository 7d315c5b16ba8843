"""What streams and candle requests share on the way to a venue: addresses, certificates and refusals."""

import functools
import ssl
from collections.abc import Mapping
from http import HTTPStatus
from urllib.parse import urlsplit

import certifi
from websockets.exceptions import WebSocketException
from websockets.uri import parse_uri

from tickvol.errors import TickvolError

TURNED_AWAY: dict[int, str] = {
    HTTPStatus.UNAUTHORIZED: "it wants a key",
    HTTPStatus.FORBIDDEN: "it does not serve this address",
    HTTPStatus.IM_A_TEAPOT: "it has banned this address for too many requests",
    HTTPStatus.TOO_MANY_REQUESTS: "this address has made too many requests",
    HTTPStatus.UNAVAILABLE_FOR_LEGAL_REASONS: "it does not serve this country",
}
# A proxy's address may hold a password, so it is never quoted.
BAD_PROXY = "a proxy variable, such as https_proxy, does not hold an http://, https:// or socks5:// address"


def needs_socks(package: str) -> str:
    return f"a proxy variable names a SOCKS proxy: unset it, or run pip install '{package}'"


def address_from(environ: Mapping[str, str], variable: str, schemes: tuple[str, str]) -> str | None:
    if not (url := environ.get(variable, "").strip()):
        return None
    try:
        if urlsplit(url).scheme in schemes and parse_uri("ws" + url.removeprefix(schemes[0])).host:
            return url
    except (ValueError, WebSocketException):
        pass
    raise TickvolError(f"{variable} must be an address that begins {schemes[0]}:// or {schemes[1]}://")


def rest_address(environ: Mapping[str, str], prefix: str, stream: str | None) -> str | None:
    """Returns PREFIX_REST_URL if it is set, or else the host of the stream's address, if there is one."""
    if given := address_from(environ, f"{prefix}_REST_URL", ("http", "https")):
        return given.rstrip("/")
    if not stream:
        return None
    parts = urlsplit(stream)
    return f"http{parts.scheme.removeprefix('ws')}://{parts.netloc}"


def host_of(url: str) -> str:
    """The host and port, without any password."""
    return urlsplit(url).netloc.rpartition("@")[2]


@functools.cache
def trusted_certificates() -> ssl.SSLContext:
    """The system's certificates and certifi's, since some builds of Python see none of the former."""
    context = ssl.create_default_context()
    context.load_verify_locations(certifi.where())
    return context


def one_line(text: object) -> str:
    """A venue's words, made safe for a log."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text)[:400])
