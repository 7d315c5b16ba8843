import re
import shutil
import subprocess
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.api.harness import Api, samples, walk
from tests.support.service import wait_until
from tests.support.stores import RedisServer

AWKWARD = 'a"b\\c{d}'


def families(text):
    return re.findall(r"^# TYPE (\S+)", text, re.MULTILINE)


@pytest.fixture(scope="module")
def scrapes(api):
    """Before any tick, and after."""
    before = api.http.get("/metrics").text
    api.trade("A", 8_000)
    api.trade(AWKWARD, 400)
    wait_until(lambda: api.metric("ticks_processed_total") == 8_400 == api.metric("ticks_accepted_total"))
    return before, api.http.get("/metrics").text


def test_every_metric_is_declared_from_the_start(scrapes):
    before, after = scrapes
    assert families(before) == families(after)
    assert all(name.startswith("tickvol_") for name in families(before))
    assert samples(before)['tickvol_ticks_rejected_total{reason="ts"}'] == 0
    assert samples(before)["tickvol_processing_latency_seconds_count"] == 0


def test_every_metric_is_documented(scrapes):
    docs = Path(__file__).parents[2] / "docs"
    manual = "".join((docs / f"{page}.md").read_text() for page in ("api", "operations", "portfolios"))
    assert [name for name in families(scrapes[0]) if f"`{name.removeprefix('tickvol_')}`" not in manual] == []


def test_metrics_agree_with_rest(api, scrapes):
    values, estimate = samples(scrapes[1]), api.get("/v1/vol/A")
    score = api.get("/v1/instruments/A")["scorecard"][0]
    assert values['tickvol_volatility{symbol="A"}'] == estimate["vol"]
    assert values['tickvol_forecast_variance{horizon="next",symbol="A"}'] == estimate["next"]["variance"]
    assert values['tickvol_instrument_status{status="live",symbol="A"}'] == 1
    assert score["outside_90"] in [value for name, value in values.items() if "outside_ratio" in name]
    assert (
        values["tickvol_store_latency_seconds_count"] > 0 < values["tickvol_processing_latency_seconds_sum"]
    )


def test_a_symbol_stays_text_in_a_label(scrapes):
    (family,) = [each for each in text_string_to_metric_families(scrapes[1]) if each.name == "tickvol_price"]
    assert {sample.labels["symbol"] for sample in family.samples} == {"A", AWKWARD}


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs Prometheus' promtool")
def test_promtool_finds_no_fault(scrapes):
    check = subprocess.run(["promtool", "check", "metrics"], input=scrapes[1], text=True, capture_output=True)
    assert check.returncode == 0, check.stderr


def test_symbols_past_the_limit_get_no_labels_and_are_counted(tmp_path):
    with Api(tmp_path, metric_symbols=2) as api:
        for symbol in "ABC":
            api.trade(symbol, 40)
        assert set(re.findall(r'symbol="(.)"', api.http.get("/metrics").text)) == {"A", "B"}
        assert api.metric("instruments_unlabelled") == 1


def test_counters_never_run_backwards_across_api_processes_and_their_restarts(tmp_path):
    highest = {}

    def scrape(api):
        for name, value in samples(api.http.get("/metrics").text).items():
            if re.search(r"_(total|count|sum|bucket)\b", name):
                assert value >= highest.get(name, 0), name
                highest[name] = value
        return highest["tickvol_ticks_accepted_total"], highest[
            'tickvol_ticks_rejected_total{reason="symbol"}'
        ]

    with RedisServer(tmp_path / "store", appendfsync="no") as store:
        shared = {"worker": False, "role": "api", "redis": store.url}
        with Api(tmp_path, **shared) as steady:
            for _ in range(2):
                with Api(tmp_path, **shared) as passing:
                    for api in (steady, passing, passing):
                        api.http.post("/v1/ticks", json=[*walk("A", 10), {}])
                        scrape(passing), scrape(steady)
            wait_until(lambda: scrape(steady) == (60, 6))
            store.kill()
            down = samples(steady.http.get("/metrics").text)
            assert (down["tickvol_store_up"], down.get("tickvol_ticks_accepted_total")) == (0, None)
            assert steady.http.get("/readyz").status_code == steady.http.get("/v1/vol/A").status_code == 503
