"""The compose file's own commands and settings, run as plain processes on loopback."""

import contextlib
import json
import math
import re
import subprocess
import sys
from types import SimpleNamespace

import httpx
import pytest
import yaml
from playwright.sync_api import expect

from tests.deploy.files import DEPLOY, Image, alert_rules, compose, dashboards, needs, server_options
from tests.sources.venues.test_serve import MockFedService
from tests.support.browser import chromium, tab
from tests.support.output import Printer
from tests.support.service import COMPILE_SECONDS, Service, free_port, wait_until
from tests.support.stores import RedisServer
from tests.support.venues import MockVenue

pytestmark = needs("prometheus", "promtool")

# As Grafana would fill them in.
VARIABLES = {"$job": "tickvol", "$symbol": "sim:.*", "$portfolio": "sim:.*", "$__rate_interval": "1m"}


def queries():
    found = []
    for dashboard in dashboards():
        targets = [target for panel in dashboard["panels"] for target in panel.get("targets", ())]
        found += [each["expr"] for each in (*targets, *dashboard["annotations"]["list"])]
        for variable in dashboard["templating"]["list"]:
            if match := re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]):
                found.append(f"count by ({match[2]}) ({match[1]})")
    return [re.sub(r"\$\w+", lambda name: VARIABLES[name[0]], query) for query in found]


def start_demo(stack, folder, store):
    service = compose()["services"]["tickvol"]
    here = {"TICKVOL_HOST": "127.0.0.1", "TICKVOL_PORT": str(free_port()), "TICKVOL_REDIS": store.url}
    env = service["environment"] | here
    command = service["command"].replace("redis://valkey:6379", store.url).split()
    demo = stack.enter_context(Printer(folder, *Service.program, *command, env=env))
    demo.url = demo.wait_for(lambda text: re.search(r"live at (\S+)/ ", text), COMPILE_SECONDS)[1]
    demo.env = env
    return demo


def start_prometheus(stack, folder, target):
    config = (DEPLOY / "prometheus" / "prometheus.yml").read_text().replace("tickvol:8000", target)
    config = yaml.safe_load(config)
    config["global"] = {"scrape_interval": "2s", "evaluation_interval": "1s"}
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    address = f"127.0.0.1:{free_port()}"
    flags = {"config.file": folder / "prometheus.yml", "storage.tsdb.path": folder / "tsdb"}
    words = [f"--{name}={value}" for name, value in (flags | {"web.listen-address": address}).items()]
    server = stack.enter_context(Printer(folder, "prometheus", *words))
    server.wait_for(lambda text: "ready to receive web requests" in text)
    return stack.enter_context(httpx.Client(base_url=f"http://{address}/api/v1", timeout=60, trust_env=False))


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp
    with contextlib.ExitStack() as stack:
        options = server_options(compose()["services"]["valkey"]["command"].split()[1:])
        store = stack.enter_context(RedisServer(folder("valkey"), **options))
        # The demo has no exchange, so another process brings one for the panels on sources.
        venue = stack.enter_context(MockVenue("binance"))
        flags = "--role", "source", "--source", venue.spec(), "--redis", store.url
        demo = start_demo(stack, folder("demo"), store)
        prometheus = start_prometheus(stack, folder("prometheus"), demo.url.removeprefix("http://"))
        stack.enter_context(MockFedService(folder("source"), *flags, env=venue.environ))
        metrics = httpx.get(f"{demo.url}/metrics", timeout=60, trust_env=False).raise_for_status().text
        yield SimpleNamespace(demo=demo, prometheus=prometheus, metrics=metrics)


def test_the_live_page_shows_the_demo_with_its_truth_events_forecasts_and_scorecard(running):
    with chromium() as browser, tab(browser, running.demo.url) as page:
        expect(page.locator("#symbol")).to_have_text("sim:COIN")
        expect(page.locator("#simulated")).to_be_visible()
        for name in ("estimate", "true", "gaussian", "particle"):
            expect(page.locator("#vol-chart .legend button", has_text=name)).to_contain_text("%")
        for kind in ("jump", "outlier"):
            expect(page.locator("#events .kind", has_text=kind).first).to_be_attached()
        expect(page.locator("#forecasts td:first-child")).to_have_text(["1m", "5m", "1h", "1td", "1w", "30d"])
        expect(page.locator("#scorecard tbody")).to_contain_text("%")
        expect(page.locator("#figures .lead dd")).to_have_text([re.compile(r"\d%")] * 2)
        expect(page.locator("#term b")).to_have_text([re.compile(r"\d")] * 8)
        page.locator("#rows").get_by_text("sim:FX").click()
        expect(page.locator("#figures")).to_contain_text(re.compile(r"Bid-ask spread0\.09\d* bp"))
        page.get_by_role("link", name="Portfolios").click()
        expect(page.locator("#book-simulated")).to_be_visible()
        expect(page.locator("#book-status")).to_have_text("live")


def test_the_term_structure_is_in_order_of_horizon(running):
    (query,) = (query for query in queries() if "label_replace" in query and "volatility_30d" in query)

    def horizons():
        result = running.prometheus.post("/query", data={"query": query}).json()["data"]["result"]
        return [each["metric"]["horizon"] for each in result]

    wait_until(lambda: horizons() == ["next", "5m", "1h", "1d", "30d"])


def test_every_dashboard_query_returns_numbers(running):
    def has_numbers(query):
        reply = running.prometheus.post("/query", data={"query": query}).json()
        assert reply["status"] == "success", (query, reply)
        return any(math.isfinite(float(each["value"][1])) for each in reply["data"]["result"])

    empty = queries()
    assert len(empty) > 40

    def all_answered():
        empty[:] = [query for query in empty if not has_numbers(query)]
        return not empty

    try:
        wait_until(all_answered)
    finally:
        assert empty == []


def test_every_alert_rule_evaluates_and_reads_metrics_that_exist(running):
    def health():
        groups = running.prometheus.get("/rules").json()["data"]["groups"]
        return [rule["health"] for group in groups for rule in group["rules"]]

    wait_until(lambda: health() == ["ok"] * len(alert_rules()))
    selectors = {
        each for rule in alert_rules() for each in re.findall(r"tickvol_\w+(?:\{.*?\})?", rule["expr"])
    }
    for selector in selectors:
        wait_until(
            lambda query=selector: running.prometheus.post("/query", data={"query": query}).json()["data"][
                "result"
            ]
        )


def test_promtool_finds_no_fault_in_the_metrics(running):
    check = subprocess.run(
        ["promtool", "check", "metrics"], input=running.metrics, capture_output=True, text=True
    )
    assert (check.returncode, check.stdout + check.stderr) == (0, "")


def test_the_health_check_tells_a_ready_service_from_none(running):
    def status(port):
        command = [sys.executable, *Image().health_check[1:]]
        return subprocess.run(command, env={"TICKVOL_PORT": str(port)}, capture_output=True).returncode

    assert status(running.demo.env["TICKVOL_PORT"]) == 0
    assert status(free_port()) == 1


def test_the_log_is_json_and_finds_nothing_wrong_with_the_store(running):
    lines = [line for line in running.demo.log().splitlines() if not line.startswith("The demo is live")]
    records = [json.loads(line) for line in lines]
    assert any(record["message"].startswith("Ready") for record in records)
    assert not [each for each in records if re.search("evict|appendonly", each["message"])]
