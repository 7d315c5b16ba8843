import base64
import logging
import shutil
import ssl
import subprocess

import httpx
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from tests.api.harness import Api, ask, receive
from tickvol.api import listen
from tickvol.api.access import Access
from tickvol.api.replies import Refusal
from tickvol.errors import TickvolError
from tickvol.settings import Settings

TOKENS = {"read": "r3ad/+?>", "ingest": "1ngest", "admin": "adm1n"}
DESK = "https://desk.example"


@pytest.fixture(scope="module")
def locked(tmp_path_factory):
    tokens = {f"{scope}_tokens": f"spare-{scope}, {token}" for scope, token in TOKENS.items()}
    with Api(tmp_path_factory.mktemp("locked"), allowed_origins=DESK, **tokens) as api:
        yield api


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def status(api, method, path, headers):
    if method != "websocket":
        return api.http.request(method, path, headers=headers, content="[]").status_code
    try:
        with api.connect(path, additional_headers=headers):
            return 101
    except InvalidStatus as refusal:
        return refusal.response.status_code


@pytest.mark.parametrize(
    ("method", "path", "scope"),
    [
        *[
            ("GET", path, "read")
            for path in ("/v1/vol", "/v1/vol/A", "/v1/forecast/A", "/v1/history/A", "/v1/instruments")
        ],
        ("GET", "/v1/instruments/A", "read"),
        ("GET", "/%761/vol", "read"),
        ("GET", "/metrics", "read"),
        ("websocket", "/v1/feed", "read"),
        ("websocket", "/v1/ingest", "ingest"),
        ("POST", "/v1/ticks", "ingest"),
        ("PUT", "/v1/instruments/A", "admin"),
        ("DELETE", "/v1/instruments/A", "admin"),
        ("PUT", "/v1/sources/binance", "admin"),
    ],
)
def test_each_route_takes_only_its_own_scope_or_admin(locked, method, path, scope):
    for headers in (
        {},
        bearer("adm1"),
        bearer("adm1n1"),
        {"Authorization": "Bearer"},
        {"Authorization": "adm1n"},
    ):
        assert status(locked, method, path, headers) == 401
    for held, token in TOKENS.items():
        answer = status(locked, method, path, bearer(token))
        assert answer in ((101, 200, 404, 422) if held in (scope, "admin") else (403,))


def test_one_kind_of_token_locks_the_other_scopes_too(tmp_path):
    with Api(tmp_path, worker=False, ingest_tokens="only") as api:
        assert [status(api, "GET", "/v1/vol", headers) for headers in ({}, bearer("only"))] == [401, 403]


@pytest.mark.parametrize("path", ["/healthz", "/readyz", "/docs", "/openapi.json"])
def test_health_and_documentation_need_no_token(locked, path):
    assert locked.http.get(path).status_code == 200


def test_a_browser_offers_its_token_as_a_subprotocol_and_never_in_the_address(locked, caplog):
    caplog.set_level(logging.DEBUG)
    offer = "bearer." + base64.urlsafe_b64encode(TOKENS["read"].encode()).decode().rstrip("=")
    with locked.connect("/v1/feed?symbols=A", subprotocols=["tickvol", offer]) as link:
        assert (link.subprotocol, receive(link)["type"]) == ("tickvol", "subscribed")
    for path, offered, code in (("/v1/ingest", offer, 403), ("/v1/feed?token=adm1n", "bearer.A", 401)):
        with pytest.raises(InvalidStatus) as refusal:
            locked.connect(path, subprotocols=["tickvol", offered])
        assert refusal.value.response.status_code == code
    logged = " ".join(each.getMessage() for each in caplog.records if each.name != "websockets.client")
    assert not any(secret in logged for secret in (offer, *TOKENS.values()))


@pytest.mark.parametrize(("method", "path"), [("websocket", "/v1/ingest"), ("POST", "/v1/ticks")])
def test_only_the_services_own_page_may_reach_it_from_a_browser(api, method, path):
    for origin in ("https://elsewhere.example", "null", "http://127.0.0.1:1", f"{api.url}.elsewhere.example"):
        assert status(api, method, path, {"Origin": origin}) == 403
    assert status(api, method, path, {"Origin": api.url}) in (101, 200)


def test_a_public_name_pointed_at_loopback_is_refused(api):
    rebound = {"Host": f"elsewhere.example:{api.port}", "Origin": f"http://elsewhere.example:{api.port}"}
    reply = api.http.get("/v1/vol", headers=rebound)
    assert reply.status_code == 403 and "allowed_hosts" in reply.text
    assert status(api, "GET", "/v1/vol", {"Host": f"localhost:{api.port}"}) == 200


@pytest.mark.parametrize(
    ("settings", "host", "allowed"),
    [
        ({}, "[::1]:8000", True),
        ({}, "tickvol", False),
        ({}, "localhost.elsewhere.example", False),
        ({}, "127.0.0.1.elsewhere.example", False),
        ({"allowed_hosts": "*.desk.example"}, "VOL.desk.example:443", True),
        ({"host": "0.0.0.0"}, "tickvol:8000", True),
        ({"host": "0.0.0.0"}, "elsewhere.example", False),
        ({"host": "0.0.0.0", "read_tokens": "t"}, "vol.desk.example", True),
        (
            {"host": "0.0.0.0", "read_tokens": "t", "allowed_hosts": "vol.desk.example"},
            "other.example",
            False,
        ),
    ],
)
def test_which_hosts_are_foreign_depends_on_where_the_service_listens(settings, host, allowed):
    try:
        Access(Settings(**settings)).check({"path": "/healthz", "headers": [(b"host", host.encode())]})
    except Refusal as refusal:
        assert (allowed, refusal.status) == (False, 403)
    else:
        assert allowed


def test_an_allowed_origin_gets_cors_but_still_needs_a_token(locked):
    asking = {"Access-Control-Request-Method": "PUT", "Access-Control-Request-Headers": "authorization"}
    preflight = locked.http.options("/v1/instruments/A", headers={"Origin": DESK} | asking)
    refused = locked.http.get("/v1/vol", headers={"Origin": DESK})
    assert (preflight.status_code, refused.status_code) == (200, 401)
    assert {reply.headers["access-control-allow-origin"] for reply in (preflight, refused)} == {DESK}
    assert status(locked, "websocket", "/v1/feed", {"Origin": DESK} | bearer("spare-read")) == 101


def test_without_tokens_the_service_will_not_listen_beyond_loopback():
    with pytest.raises(TickvolError, match="--no-auth"):
        listen(Settings(host="0.0.0.0", port=0))


def test_a_busy_port_or_an_unusable_certificate_is_named(api, tmp_path):
    with pytest.raises(TickvolError, match="already in use"):
        listen(Settings(port=api.port))
    with pytest.raises(TickvolError, match=r"cert\.pem: No such file"):
        listen(Settings(port=0, tls_cert=tmp_path / "cert.pem"))
    (tmp_path / "cert.pem").write_text("nonsense")
    with pytest.raises(TickvolError, match="not a PEM certificate"):
        listen(Settings(port=0, tls_cert=tmp_path / "cert.pem"))


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make a certificate")
def test_tls_covers_rest_and_both_websockets(tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=tickvol"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
    subprocess.run([*request.split(), *names], check=True, capture_output=True)
    trust = ssl.create_default_context(cafile=cert)
    with Api(tmp_path / "data", worker=False, tls_cert=cert, tls_key=key) as api:
        address = f"127.0.0.1:{api.port}"
        assert httpx.get(f"https://{address}/v1/vol", verify=trust, trust_env=False, timeout=60).is_success
        with connect(f"wss://{address}/v1/ingest", ssl=trust, proxy=None) as link:
            assert ask(link, {"seq": 1, "ticks": []})["type"] == "ack"
        with connect(f"wss://{address}/v1/feed", ssl=trust, proxy=None) as link:
            assert ask(link, {"type": "subscribe", "symbols": ["A"]})["type"] == "subscribed"
        with pytest.raises(httpx.TransportError):
            api.http.get("/healthz")
