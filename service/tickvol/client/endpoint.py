"""Where a service is and how to be let in, with each failure turned into one plain line."""

import os
import ssl
from collections.abc import Mapping
from functools import cached_property
from typing import Any
from urllib.parse import urlsplit

import httpx
import msgspec
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidStatus, WebSocketException

from tickvol.client.types import Refused, Unreachable
from tickvol.errors import TickvolError

DEFAULT_URL = "ws://127.0.0.1:8000"

_NEEDS_SOCKS = "a proxy variable names a SOCKS proxy: unset it, or install python-socks and socksio"

Trust = ssl.SSLContext | str | os.PathLike[str] | None


class Endpoint:
    def __init__(self, url: str, token: str | None, tls: Trust, timeout: float) -> None:
        secure, host, self._base = _parse(url)
        self.name = f"{'https' if secure else 'http'}://{self._base}"
        self.timeout = timeout
        self._tls = _context(tls) if secure else None
        self._use_proxy = host not in ("localhost", "::1") and not host.startswith("127.")
        token = (token or "").strip()
        if not (token.isascii() and token.isprintable()):
            raise TickvolError("a token must be printable ASCII text")
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    async def open(self, path: str) -> ClientConnection:
        try:
            return await connect(
                f"{'wss' if self._tls else 'ws'}://{self._base}{path}",
                additional_headers=self._headers,
                ssl=self._tls,
                proxy=self._use_proxy or None,
                compression=None,
                open_timeout=self.timeout,
                ping_timeout=None,  # A busy service reads late; heartbeats and acks show that it lives.
                close_timeout=1,
                max_size=2**26,
            )
        except InvalidStatus as error:
            raise self._refusal(error.response.status_code, bytes(error.response.body)) from None
        except ImportError:
            raise Refused(_NEEDS_SOCKS) from None
        except (OSError, WebSocketException) as error:
            raise self._failure(error) from None

    async def request(
        self, method: str, path: str, query: Mapping[str, Any] | None = None, body: Any = None
    ) -> Any:
        query = {key: value for key, value in (query or {}).items() if value is not None}
        try:
            response = await self._http.request(method, self.name + path, params=query, json=body)
        except ImportError:
            raise Refused(_NEEDS_SOCKS) from None
        except httpx.HTTPError as error:
            raise self._failure(error) from None
        if not response.is_success:
            raise self._refusal(response.status_code, response.content)
        try:
            return msgspec.json.decode(response.content or b"null")
        except msgspec.DecodeError:
            raise Refused(f"{self.name} does not answer as tickvol does") from None

    async def close(self) -> None:
        if http := self.__dict__.pop("_http", None):
            await http.aclose()

    @cached_property
    def _http(self) -> httpx.AsyncClient:
        # Plain HTTP is spared the loading of certificates.
        verify = self._tls or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        return httpx.AsyncClient(
            headers=self._headers, verify=verify, timeout=self.timeout, trust_env=self._use_proxy
        )

    def _refusal(self, status: int, body: bytes) -> TickvolError:
        try:
            reason = f"{msgspec.json.decode(body)['detail']} (HTTP {status} from {self.name})"
        except (msgspec.DecodeError, LookupError, TypeError):
            reason = f"{self.name} answered HTTP {status}: is it a tickvol service?"
        return Unreachable(reason) if status >= 500 or status == 429 else Refused(reason, status)

    def _failure(self, error: BaseException) -> TickvolError:
        cause: BaseException | None = error
        while cause:
            if isinstance(cause, ssl.SSLCertVerificationError):
                return Refused(f"the certificate of {self.name} is not trusted: {cause.verify_message}")
            if isinstance(cause, ConnectionRefusedError):
                return Unreachable(f"nothing is listening at {self.name}: start it with `tickvol serve`")
            if isinstance(cause, TimeoutError | httpx.TimeoutException):
                return Unreachable(f"{self.name} did not answer within {self.timeout:g} s")
            cause = cause.__cause__ or cause.__context__
        return Unreachable(f"cannot talk to {self.name}: {str(error) or type(error).__name__}")


def _parse(url: str) -> tuple[bool, str, str]:
    """Whether the address needs TLS, its host, and all of it after the scheme."""
    try:
        parts = urlsplit(url if "://" in url else f"ws://{url}")
        usable = parts.port != 0 and parts.scheme in ("ws", "wss", "http", "https")
        httpx.URL(parts._replace(scheme="http").geturl())
    except (ValueError, httpx.InvalidURL):
        usable = False
    if usable and (parts.username or parts.query):
        raise TickvolError("the address must hold no user name or query: give the token apart from it")
    if not (usable and parts.hostname):
        raise TickvolError(f"{url!r} is not a service's address: write one like {DEFAULT_URL}")
    prefix = parts.path.rstrip("/").removesuffix("/v1/ingest").removesuffix("/v1/feed")
    return parts.scheme in ("wss", "https"), parts.hostname, parts.netloc + prefix


def _context(tls: Trust) -> ssl.SSLContext:
    if isinstance(tls, ssl.SSLContext):
        return tls
    try:
        return ssl.create_default_context(cafile=tls)
    except OSError as error:
        raise TickvolError(f"cannot read certificates from {tls}: {error.strerror}") from None
