"""Portfolios in a real service. The tests run in order, on one data folder."""

import json

import polars as pl
import pytest
from websockets.sync.client import connect

import tickvol
from tests.support import cli
from tests.support.books import HOUR_NS, START_NS, plain, ticks
from tests.support.service import Service, wait_until
from tickvol.api.portfolios import is_behind
from tickvol.client import Client, Cursor, Lost, Refused, Reset, Risk, Tick

BOOK = {"A": 1e6, "B": -8e5, "C": 2e5}
CONFIG = """
partitions = 4
history = 150
stale_after = "1h"
max_portfolios = 3
[portfolios.desk]
horizon = "1h"
limit = 5e4
positions = { A = 1e6, B = -8e5, C = 2e5 }
"""
# B is closed for a while, and C dies.
MARKET = ticks(
    7, 4, {"A": 5, "B": 10, "C": 30}, trading={"B": lambda h: (h < 1) | (h > 1.7), "C": lambda h: h < 3}
)
LAST_NS = START_NS + 4 * HOUR_NS - 7 * 60 * 10**9  # The rows after it still wait for C.


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    tokens = {"admin_tokens": "admin", "read_tokens": "read"}
    with Service(tmp_path_factory.mktemp("books"), config=CONFIG, **tokens) as service:
        service.http.headers["Authorization"] = "Bearer admin"
        yield service


@pytest.fixture
def client(service):
    with Client(service.url, token="admin") as client:
        yield client


def send(client, frame):
    with client.publisher() as publisher:
        publisher.send(Tick(symbol, ts_ns, price) for ts_ns, symbol, price in frame.rows())


def following(subscription, until):
    messages = []
    while not (messages and until(messages[-1])):
        if isinstance(message := subscription.receive(60), Risk | Lost | Reset):
            messages.append(message)
    return messages


def test_live_equals_offline_through_a_crash(service, client):
    assert client.risk("desk").not_live == dict.fromkeys(BOOK, "unknown")
    half = pl.col("ts_ns") < START_NS + 1.5 * HOUR_NS
    with client.subscribe_risk("desk", mode="all") as risks, client.subscribe("*") as estimates:
        send(client, MARKET.filter(half))
        messages = following(risks, lambda message: message.seq >= 30)
        service.kill()
        service.start()
        for hour in (2.5, 4):  # Each part is shorter than history.
            send(client, MARKET.filter(~half, pl.col("ts_ns") < START_NS + hour * HOUR_NS))
            half, until_ns = pl.col("ts_ns") < START_NS + hour * HOUR_NS, LAST_NS - (4 - hour) * HOUR_NS
            messages += following(risks, lambda message, until_ns=until_ns: message.ts_ns >= until_ns)
        assert not any(isinstance(estimates.receive(5), Risk) for _ in range(3))
    assert [message.seq for message in messages] == list(range(1, len(messages) + 1))
    offline = tickvol.risk(MARKET, BOOK, every="1m", horizon="1h").filter(pl.col("ts_ns") <= LAST_NS)
    live = [(m.ts_ns, m.status, m.variance, *m.value_at_risk.values()) for m in messages]
    assert live == offline[:, :5].rows()
    assert messages[-1].not_live == {"C": "stale"}


@pytest.mark.parametrize("horizon", ["5m", "4h", "2td"])
def test_any_horizon_equals_offline(client, horizon):
    risk, matrices = client.risk("desk", horizon, levels=[0.975]), client.covariance("desk", horizon)
    row = tickvol.risk(MARKET, BOOK, every="1m", horizon=horizon).row(by_predicate=pl.col("ts_ns") == LAST_NS)
    assert (risk.ts_ns, risk.status, risk.variance) == row[:3]
    assert (risk.expected_shortfall["0.975"], risk.limit) == (row[5], None)
    pairs = tickvol.covariance(MARKET, every="1m", horizon=horizon).filter(ts_ns=LAST_NS)
    assert [value for i, row in enumerate(matrices.covariance) for value in row[i:]] == list(
        pairs["covariance"]
    )


def test_history_series_and_metrics_agree(service, client):
    risk, (last,) = client.risk("desk"), client.risk_history("desk", last=1)
    assert (last.seq, last.variance, last.limit) == (risk.seq, risk.variance, 5e4)
    assert client.risk_series("desk")[-1]["value_at_risk_99"] == risk.value_at_risk["0.99"]
    assert risk.scorecard[0].forecasts == 2
    sample = 'tickvol_portfolio_value_at_risk{horizon="1h",level="0.99",portfolio="desk"} '
    metrics = service.http.get("/metrics").text
    assert float(metrics.partition(sample)[2].split()[0]) == risk.value_at_risk["0.99"]
    assert f"tickvol_risk_messages_total {risk.seq}.0" in metrics

    with client.subscribe_risk("d*", mode="all", after={"desk": Cursor(risk.epoch, 3)}) as risks:
        lost, *messages = following(risks, lambda message: getattr(message, "seq", 0) == risk.seq)
    assert (lost, len(messages)) == (Lost("desk", 4, risk.seq - 150), 150)


def test_a_what_if_needs_only_the_read_scope_and_equals_the_change(service, client):
    trial, before = {"B": 3e5, "A": 1e6}, client.risk("desk")
    with Client(service.url, token="read") as reader:
        answer = reader.what_if("desk", trial)
        with pytest.raises(Refused, match="admin scope"):
            reader.set_portfolio("desk", trial)
    assert (client.risk("desk").variance, answer.status) == (before.variance, "live")
    changed = client.set_portfolio("desk", trial | {"C": 0, "NEW": 0})
    assert (changed.seq, changed.horizon) == (before.seq + 1, "1h")
    assert changed.variance == pytest.approx(answer.variance, rel=1e-12)
    assert changed.not_live == {"C": "stale", "NEW": "unknown"}


def test_a_portfolio_of_running_instruments_has_figures_at_once_and_can_be_deleted(service, client):
    headers = {"Authorization": "Bearer read"}
    with connect(f"{service.ws_url}/v1/feed?portfolios=late", additional_headers=headers, proxy=None) as feed:
        client.set_portfolio("late", {"A": 1e6, "B": 1e6})
        risk = wait_until(lambda: (risk := client.risk("late")).variance and risk)
        assert risk.status == "live"
        assert client.covariance("late").correlation[0][1] == pytest.approx(0.8, abs=0.15)
        types = (json.loads(frame)["type"] for frame in feed)
        assert "risk" in types
        client.delete_portfolio("late")
        assert "reset" in types
    assert list(client.portfolios()) == ["desk"]
    assert client.set_portfolio("late", {"A": 1.0}).epoch != risk.epoch


@pytest.mark.parametrize(
    ("request_line", "body", "status", "cause"),
    [
        ("PUT /a b", {"positions": {"A": 1}}, 422, "is not a portfolio's name"),
        ("PUT /a/b", {"positions": {"A": 1}}, 422, "is not a portfolio's name"),
        ("PUT /x", {"A": 1}, 422, "unknown key 'A'"),
        ("PUT /x", {"positions": {}}, 422, "at least one symbol"),
        ("PUT /x", {"positions": {"A": "lots"}}, 422, "the position in 'A' must be a market value"),
        ("PUT /x", {"positions": {"A*": 1}}, 422, "must not contain"),
        ("PUT /x", {"positions": dict.fromkeys(map(str, range(1_001)), 1)}, 422, "limit of 1,000"),
        ("PUT /x", {"positions": {"A": 1}, "limit": -1}, 422, "limit must be"),
        ("GET /x", None, 404, "unknown portfolio 'x'"),
        ("DELETE /x", None, 404, "unknown portfolio 'x'"),
        ("GET /desk?horizon=1y", None, 422, "horizon: '1y' is not a span"),
        ("GET /desk?levels=99", None, 422, "levels:"),
        ("POST /desk/what-if", {"positions": {"Z": 1}}, 422, "'Z': not in the portfolio"),
        ("POST /desk/what-if", {"positions": {"A": 1e200}}, 422, "must be a market value"),
        ("POST /desk/what-if", [1], 422, "must be an object"),
    ],
)
def test_a_mistake_is_named(service, request_line, body, status, cause):
    method, path = request_line.split(" ", 1)
    reply = service.http.request(method, f"/v1/portfolios{path}", json=body)
    assert reply.status_code == status
    assert cause in reply.json()["detail"]


def test_the_number_of_portfolios_is_limited(client):
    client.set_portfolio("third", {"A": 1})
    with pytest.raises(Refused, match="max_portfolios"):
        client.set_portfolio("fourth", {"A": 1})


def test_a_restored_backup_has_the_portfolio_in_a_new_epoch(service, client, tmp_path):
    before, backup = plain(client.risk("desk")), tmp_path / "backup"
    assert cli.tickvol("backup", "--url", service.url, "--token", "admin", "--out", backup).status == 0
    assert cli.tickvol("restore", backup, "--data-dir", tmp_path / "data").status == 0
    with Service(tmp_path, config=CONFIG) as restored:
        path = "/v1/portfolios/desk"
        after = wait_until(lambda: (risk := restored.get(path))["epoch"] != before["epoch"] and risk)
    # The change made through the API stands, since the file's table is as it was.
    assert (after["seq"], after["variance"], after["positions"]) == (
        1,
        before["variance"],
        before["positions"],
    )


def test_figures_far_behind_live_feeds_are_behind_and_those_of_delayed_or_replayed_ones_are_not():
    assert is_behind(17 * 3_600, [0.1, 0.3])
    assert not is_behind(70, [0.1, 0.3])
    assert not is_behind(970, [0.1, 900])
    assert not is_behind(17 * 3_600, [0.1, float("nan")])
    assert not is_behind(17 * 3_600, [])
