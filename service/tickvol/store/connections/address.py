"""Where a Redis store is, and how to get in. No message here repeats a URL, which may hold a password."""

import os
import ssl
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from tickvol.errors import TickvolError

Node = tuple[str, int] | str
"""A host and port, or the path of a Unix socket."""

_SCHEMES = ("redis://", "rediss://", "unix://", "redis+sentinel://", "rediss+sentinel://")
_FORM = "write it like redis://:PASSWORD@HOST:6379/0, with any of / ? # @ in the password percent-encoded"
_SENTINEL_FORM = "write it like redis+sentinel://:PASSWORD@HOST:26379,HOST:26379/NAME/0"
_TLS_OPTIONS = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile", "ssl_cert_reqs", "ssl_check_hostname")
_SENTINEL_OPTIONS = ("sentinel_username", "sentinel_password", "sentinel_password_file")
_OPTIONS = ("db", "username", "password", "password_file", *_TLS_OPTIONS, *_SENTINEL_OPTIONS)
_REDIS_PORT, _SENTINEL_PORT = 6379, 26379


def node_name(node: Node) -> str:
    return node if isinstance(node, str) else f"{node[0]}:{node[1]}"


@dataclass(frozen=True)
class Tls:
    ca_file: str | None
    certificate_file: str | None
    key_file: str | None
    verify: bool
    check_name: bool

    def context(self, name: str) -> ssl.SSLContext:
        """A context that expects a certificate for `name`. Files that have changed are read again."""
        files = (self.ca_file, self.certificate_file, self.key_file)
        return _context(self, name, tuple(os.stat(file).st_mtime_ns for file in files if file))


class _NamedContext(ssl.SSLContext):
    """Checks the certificate against `name`, whatever address was dialled."""

    name: str

    def wrap_bio(self, incoming: ssl.MemoryBIO, outgoing: ssl.MemoryBIO, *_: Any, **__: Any) -> ssl.SSLObject:
        return super().wrap_bio(incoming, outgoing, server_hostname=self.name)


@lru_cache(maxsize=64)
def _context(tls: Tls, name: str, _file_times: tuple[int, ...]) -> ssl.SSLContext:
    context = _NamedContext(ssl.PROTOCOL_TLS_CLIENT)
    context.name = name
    if tls.ca_file:
        context.load_verify_locations(tls.ca_file)
    else:
        context.load_default_certs()
    if tls.certificate_file:
        context.load_cert_chain(tls.certificate_file, tls.key_file, password=lambda: "")
    context.check_hostname = tls.verify and tls.check_name
    if not tls.verify:
        context.verify_mode = ssl.CERT_NONE
    return context


@dataclass(frozen=True)
class Address:
    node: Node
    database: int = 0
    username: str = ""
    password: str = field(default="", repr=False)
    tls: Tls | None = None
    password_file: str | None = None
    other_nodes: tuple[Node, ...] = ()
    """The URL's further hosts: nodes of the same cluster, or sentinels."""
    sentinels: "Address | None" = None
    """How to get in to the sentinels, if the hosts are sentinels."""
    primary_name: str = ""
    """The name by which the sentinels know the store."""

    @classmethod
    def parse(cls, url: str) -> "Address":
        if not url.lower().startswith(_SCHEMES):
            raise TickvolError(f"the Redis URL must begin with one of {', '.join(_SCHEMES)}")
        scheme = url.partition(":")[0].lower()
        watched, secure = scheme.endswith("+sentinel"), scheme.startswith("rediss")
        try:
            nodes, username, password, path, options = _split(url, _SENTINEL_PORT if watched else _REDIS_PORT)
            name, _, path = path.partition("/") if watched else ("", "", path)
            database = int(options.get("db") or path or 0)
            if watched and not name:
                raise ValueError
        except ValueError:
            form = _SENTINEL_FORM if watched else _FORM
            raise TickvolError(f"the Redis URL cannot be read: {form}") from None
        if options.keys() - _OPTIONS:
            raise TickvolError(f"the Redis URL has an unknown option: it takes {', '.join(_OPTIONS)}")
        if not secure and options.keys() & _TLS_OPTIONS:
            raise TickvolError("the Redis URL has TLS options, so it must begin with rediss")
        if not watched and options.keys() & _SENTINEL_OPTIONS:
            raise TickvolError("the Redis URL has Sentinel options, so it must begin with redis+sentinel://")
        tls = _tls(options) if secure else None
        options |= {key: value for key, value in (("username", username), ("password", password)) if value}

        def with_login(prefix: str, database: int, **more: Any) -> "Address":
            user, secret = options.get(f"{prefix}username", ""), options.get(f"{prefix}password", "")
            if (file := options.get(f"{prefix}password_file")) and secret:
                raise TickvolError(f"the Redis URL has both a {prefix}password and a {prefix}password_file")
            return cls(nodes[0], database, user, secret, tls, file, tuple(nodes[1:]), **more)

        sentinels = with_login("sentinel_", 0) if watched else None
        return with_login("", database, sentinels=sentinels, primary_name=unquote(name))

    @property
    def nodes(self) -> tuple[Node, ...]:
        return (self.node, *self.other_nodes)

    def current_password(self) -> str:
        """The password, read afresh if it is in a file. Raises OSError or UnicodeError if it cannot be."""
        if self.password_file:
            return Path(self.password_file).read_text(encoding="utf-8").rstrip("\r\n")
        return self.password


def _split(url: str, default_port: int) -> tuple[list[Node], str, str, str, dict[str, str]]:
    """The URL's nodes, user name, password, path and options. Raises ValueError if it is malformed."""
    scheme, _, rest = url.partition("://")
    end = min((rest.index(mark) for mark in "/?#" if mark in rest), default=len(rest))
    login, _, hosts = rest[:end].rpartition("@")
    parts = urlsplit(f"{scheme}://host{rest[end:]}")
    options = dict(parse_qsl(parts.query, strict_parsing=True))
    username, _, password = login.partition(":")
    nodes: list[Node]
    if scheme.lower() == "unix":
        nodes, path = [unquote(parts.path)], ""
    else:
        places, path = [urlsplit(f"//{host}") for host in hosts.split(",")], parts.path.strip("/")
        if "@" in path or (len(places) > 1 and not all(place.hostname for place in places)):
            raise ValueError
        nodes = [(at.hostname or "localhost", default_port if at.port is None else at.port) for at in places]
    if parts.fragment or not nodes[0] or not url.isprintable():
        raise ValueError
    return nodes, unquote(username), unquote(password), path, options


def _tls(options: dict[str, str]) -> Tls:
    tls = Tls(
        options.get("ssl_ca_certs"),
        certificate := options.get("ssl_certfile"),
        certificate and options.get("ssl_keyfile"),
        verify=options.get("ssl_cert_reqs", "").lower() != "none",
        check_name=options.get("ssl_check_hostname", "").lower() not in ("false", "no", "0"),
    )
    try:
        tls.context("")
    except OSError as error:
        raise TickvolError(f"cannot use the TLS files that the Redis URL names: {error.strerror}") from None
    return tls
