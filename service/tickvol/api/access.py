"""Checks who may come in: the Host and Origin of a request, and the scope of its token."""

import base64
import hashlib
import hmac
import ipaddress
import re
from functools import lru_cache

from starlette.types import Scope

from tickvol.api.replies import Refusal
from tickvol.core.instruments import glob_pattern
from tickvol.settings import Settings

SUBPROTOCOL = "tickvol"
_TOKEN_PREFIX = "bearer."
_WHAT_IF = re.compile(r"/v1/portfolios/[^/]+/what-if")
_HOSTS_REMEMBERED = 64  # Chosen: more names than one service goes by.


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def has_tokens(settings: Settings) -> bool:
    return bool(settings.read_tokens or settings.ingest_tokens or settings.admin_tokens)


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


def _digest(token: bytes) -> bytes:
    """Tokens are compared as digests, so that not even their length shows in the time taken."""
    return hashlib.sha256(token).digest()


def _scope_needed(request: Scope) -> str | None:
    """Returns the scope that a request's token must have, or None if it needs no token."""
    # By prefix, so that no spelling of a path that the router would accept gets by with less.
    path = request["path"]
    if path.startswith(("/v1/ingest", "/v1/ticks")):
        return "ingest"
    if path.startswith(("/v1", "/metrics")):
        method = request.get("method", "GET")
        only_reads = method in ("GET", "HEAD") or (method == "POST" and _WHAT_IF.fullmatch(path))
        return "read" if only_reads else "admin"
    return None


def _presented_token(request: Scope, authorization: bytes) -> bytes | None:
    """Finds the token in the Authorization header, or in a browser's websocket subprotocols."""
    scheme, _, token = authorization.partition(b" ")
    if scheme.lower() == b"bearer":
        return token.strip()
    for offer in request.get("subprotocols", ()):
        if offer.startswith(_TOKEN_PREFIX):
            try:
                return base64.urlsafe_b64decode(offer.removeprefix(_TOKEN_PREFIX) + "==")
            except ValueError:
                return None
    return None


class Access:
    """Applies the settings' hosts, origins and tokens to each request."""

    def __init__(self, settings: Settings) -> None:
        scopes = {
            "read": settings.read_tokens,
            "ingest": settings.ingest_tokens,
            "admin": settings.admin_tokens,
        }
        self._tokens = [
            (_digest(token.get_secret_value().encode()), scope) for scope in scopes for token in scopes[scope]
        ]
        self.origins = [origin.lower().rstrip("/") for origin in settings.allowed_origins]
        self._hosts = [glob_pattern(host.lower()) for host in settings.allowed_hosts]
        self._on_network = not is_loopback(settings.host)
        self._host_allowed = lru_cache(maxsize=_HOSTS_REMEMBERED)(self._is_own_host)

    def check(self, request: Scope) -> None:
        """Lets a request through, or raises a Refusal with status 401 or 403."""
        headers = dict(request["headers"])
        host = headers.get(b"host", b"localhost")
        if not self._host_allowed(host):
            raise Refusal(403, "this Host is foreign to the service: add it to allowed_hosts")
        if (origin := headers.get(b"origin")) is not None and not self._origin_allowed(origin, host):
            raise Refusal(403, "this Origin is foreign to the service: add it to allowed_origins")
        if self._tokens and (needed := _scope_needed(request)):
            self._check_token(_presented_token(request, headers.get(b"authorization", b"")), needed)

    def _is_own_host(self, header: bytes) -> bool:
        """Says whether a Host header may name this service.

        A web page reaches a private address by pointing a public name at it, so such names are foreign.
        """
        host = header.decode("latin-1").lower()
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        if name == "localhost" or _is_address(name) or any(glob.fullmatch(name) for glob in self._hosts):
            return True
        # No public name is without a dot; and a page that has no token gains nothing.
        return self._on_network and not self._hosts and ("." not in name or bool(self._tokens))

    def _origin_allowed(self, header: bytes, host: bytes) -> bool:
        if header.lower() in (b"http://" + host.lower(), b"https://" + host.lower()):
            return True
        return header.decode("latin-1").lower() in self.origins or "*" in self.origins

    def _check_token(self, token: bytes | None, needed: str) -> None:
        digest = _digest(token or b"")
        granted = {scope for known, scope in self._tokens if hmac.compare_digest(known, digest)}
        if not token or not granted:
            raise Refusal(401, "a known token is needed, sent as 'Authorization: Bearer TOKEN'")
        if needed not in granted and "admin" not in granted:
            raise Refusal(403, f"this token lacks the {needed} scope")
