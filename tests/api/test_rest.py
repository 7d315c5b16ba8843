import json
import re
from urllib.parse import quote

import pytest

from tests.api.harness import Api, walk

QUANTILES = ("q01", "q05", "q95", "q99")


@pytest.fixture(scope="module")
def live(api):
    api.trade("LIVE", 4_000)
    return api


def test_an_estimate_is_the_last_published_with_its_age(live):
    estimate = live.get("/v1/vol/LIVE")
    assert estimate.pop("age_seconds") >= 0
    assert estimate == [message for message in live.history("LIVE") if message["type"] == "estimate"][-1]
    assert (estimate["status"], estimate["seconds_per_year"]) == ("live", 31_536_000)
    assert estimate["vol_lo"] < estimate["vol"] < estimate["vol_hi"]
    assert set(estimate["next"]) == {"seconds", "variance", *QUANTILES}
    assert set(estimate["filters"]) == {"gaussian", "particle"}


@pytest.mark.parametrize("symbol", ["BTC/USD", "BRK.B", "a b?#%2F", "日経", '<b>"x"\\', "{x}:1", "/x/"])
def test_any_symbol_can_be_named_in_a_path(api, symbol):
    api.trade(symbol, 40)
    for path in {quote(symbol), quote(symbol, safe="")}:
        for route in ("vol", "forecast", "instruments"):
            assert api.get(f"/v1/{route}/{path}")["symbol"] == symbol
    assert [each["symbol"] for each in api.get("/v1/vol", symbols=symbol)["estimates"]] == [symbol]


@pytest.mark.parametrize("route", ["vol", "forecast", "history", "instruments"])
@pytest.mark.parametrize("symbol", ["NOBODY", "", "A%0A", "%FF", "*", "x" * 500], ids=lambda text: text[:8])
def test_an_unknown_symbol_is_404(api, route, symbol):
    reply = api.http.get(f"/v1/{route}/{symbol}")
    assert reply.status_code == 404 and reply.json()["detail"]


def test_several_estimates_come_by_name_by_glob_or_all_together(api):
    for symbol in ("SET-1", "SET-2"):
        api.trade(symbol, 40)

    def symbols(**params):
        return [estimate["symbol"] for estimate in api.get("/v1/vol", **params)["estimates"]]

    assert symbols(symbols="SET-2,NOBODY,SET-1") == ["SET-2", "SET-1"]
    assert symbols(symbols="SET-*") == ["SET-1", "SET-2"]
    assert symbols() == [each["symbol"] for each in api.get("/v1/instruments")["instruments"]]


def test_a_symbol_with_one_trade_is_warming_and_its_numbers_are_null(api):
    api.trade("ONE", 1)
    estimate, forecast = api.get("/v1/vol/ONE"), api.get("/v1/forecast/ONE", horizon="5m")
    assert (estimate["status"], estimate["vol"], estimate["next"]["q01"]) == ("warming", None, None)
    assert 0 <= estimate["progress"] < 1
    assert (forecast["status"], forecast["seconds"], forecast["variance"]) == ("warming", 300, None)
    assert api.history("ONE") == []


def test_a_forecast_has_ordered_quantiles_and_losses(live):
    forecast = live.get("/v1/forecast/LIVE", horizon="5m")
    risk, shortfall = forecast["value_at_risk"], forecast["expected_shortfall"]
    assert forecast["seconds"] == 300
    assert forecast["q01"] < forecast["q05"] < 0 < forecast["q95"] < forecast["q99"]
    assert 0 < risk["0.95"] < risk["0.99"] < shortfall["0.99"] and risk["0.95"] < shortfall["0.95"]
    assert live.get("/v1/forecast/LIVE")["seconds"] == 1


def test_a_forecast_takes_a_start_and_levels_and_names_what_it_ignores(live):
    last = live.get("/v1/vol/LIVE")
    assert (last["vol_30d"], last["usual_vol"]) == (None, None)
    assert live.get("/v1/forecast/LIVE", horizon="1w")["from_ts_ns"] == last["ts_ns"]
    start = last["ts_ns"] + 3 * 86_400 * 10**9
    query = {"horizon": "2td", "start": start, "levels": "0.975,0.999"}
    reply = live.http.get("/v1/forecast/LIVE", params=query | {"horizn": "1d", "a\nb": ""})
    forecast = reply.json()
    assert (forecast["from_ts_ns"], forecast["open_seconds"]) == (start, 2 * 86_400)
    assert list(forecast["value_at_risk"]) == ["0.95", "0.975", "0.99", "0.999"]
    assert sorted(losses := list(forecast["expected_shortfall"].values())) == losses
    assert reply.headers["Tickvol-Ignored"] == "horizn, a%0Ab"
    assert "Tickvol-Ignored" not in live.http.get("/v1/series/LIVE", params={"from": 0}).headers


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("forecast/LIVE?horizon=31d", "limit of 30d"),
        ("forecast/LIVE?horizon=21td", "1td to 20td"),
        ("forecast/LIVE?start=soon", "not a time"),
        ("forecast/LIVE?start=2261-01-01T00:00:00Z", "before 2200"),
        ("forecast/LIVE?levels=99", "levels"),
        ("forecast/LIVE?levels=nan", "levels"),
        ("forecast/LIVE?horizon=soon", "not a span"),
        ("forecast/LIVE?horizon=0s", "longer than zero"),
        ("history/LIVE?after=-1", "after"),
        ("history/LIVE?limit=many", "limit"),
        ("vol?symbols=" + "x" * 65, "64 characters"),
    ],
    ids=lambda text: text[:28],
)
def test_a_bad_parameter_is_named(live, path, cause):
    reply = live.http.get(f"/v1/{path}")
    assert reply.status_code == 422 and cause in reply.json()["detail"]


def test_history_pages_forward_or_gives_the_newest(live):
    whole = live.history("LIVE")
    assert live.get("/v1/history/LIVE", after=7, limit=30)["messages"] == whole[7:37]
    assert live.get("/v1/history/LIVE", last=25)["messages"] == whole[-25:]
    assert live.get("/v1/history/LIVE", last=5_000)["messages"] == whole
    assert live.get("/v1/history/LIVE", after=10**9)["messages"] == []


def test_ticks_counts_those_that_were_set_aside(api):
    ticks = [tick | {"id": index} for index, tick in enumerate(walk("COUNTED", 50))]
    api.http.post("/v1/ticks", json=[*ticks, ticks[-1], ticks[0] | {"id": "late"}])
    api.wait_for_ticks("COUNTED", 52)
    (row,) = [each for each in api.get("/v1/instruments")["instruments"] if each["symbol"] == "COUNTED"]
    assert (row["ticks"], row["late"], row["duplicates"]) == (52, 1, 1)


def test_put_changes_only_the_keys_given_and_delete_forgets(api):
    path = "/v1/instruments/SET/UP"
    assert api.http.put(path, json={"clock": "ticks:5"}).json()["settings"]["clock"] == "ticks:5"
    api.http.put(path, json={"horizons": ["1m"]}).raise_for_status()
    api.trade("SET/UP", 500)
    assert api.get(path)["clock"] == "ticks:5"
    assert api.get("/v1/vol/SET/UP")["forecasts"]["1m"]["seconds"] == 60
    assert [api.http.delete(path).status_code for _ in range(2)] == [204, 404]
    assert api.http.get("/v1/vol/SET/UP").status_code == 404


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ('{"clok": "auto"}', "unknown setting 'clok'"),
        ('{"clock": "hourly"}', "not a clock"),
        ('{"filters": ["nonesuch"]}', "nonesuch"),
        ('{"calendar": "Atlantis"}', "Atlantis"),
        ("[]", "JSON object"),
        (" " * 300_000, "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_settings_are_named_and_create_nothing(api, body, cause):
    reply = api.http.put("/v1/instruments/UNMADE", content=body)
    assert reply.is_client_error and cause in reply.json()["detail"]
    assert api.http.get("/v1/instruments/UNMADE").status_code == 404


def test_a_calendar_that_was_put_is_not_given_the_whole_year_before_the_first_estimate(api):
    api.http.put("/v1/instruments/LISTED", json={"calendar": "XNYS"}).raise_for_status()
    answers = [api.get("/v1/vol/LISTED"), api.get("/v1/forecast/LISTED")]
    answers += api.get("/v1/vol", symbols="LISTED")["estimates"]
    assert [each["seconds_per_year"] for each in answers] == [None] * 3


def test_the_service_is_alive_at_once_but_ready_only_when_compiled(api, tmp_path):
    ready = api.get("/readyz")
    assert ready["status"] == "ready" and ready["lag_seconds"] >= 0
    with Api(tmp_path, worker=False) as compiling:
        assert compiling.http.get("/healthz").status_code == 200
        reply = compiling.http.get("/readyz")
        assert reply.status_code == 503 and "compiling" in reply.text


def test_openapi_describes_every_route_and_refers_to_nothing_missing(api):
    document = api.get("/openapi.json")
    routes = ("vol/{symbol}", "vol", "forecast/{symbol}", "history/{symbol}", "instruments", "ticks")
    assert {f"/v1/{route}" for route in routes} <= set(document["paths"])
    assert set(document["paths"]["/v1/instruments/{symbol}"]) == {"get", "put", "delete"}
    referred = set(re.findall(r'"#/components/schemas/(\w+)"', json.dumps(document)))
    assert "Estimate" in referred and referred <= set(document["components"]["schemas"])
    assert api.http.get("/docs").status_code == 200
