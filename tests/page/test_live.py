"""The live page in Chromium, on a real service."""

import re
from urllib.parse import quote

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.api.harness import START_MS, walk
from tests.support.browser import tab
from tests.support.service import Service, wait_until
from tests.support.stores import RedisServer

CONFIG = '[instruments."*"]\nclock = "time:1s"\nparticles = 64'
HTML = "<img src=x onerror=alert(1)>/?#%&\"'"
# Keeps each chart that the page makes, so that a test can read what it plots.
SPY = """
window.plots = {};
const construct = (Plot, args) => (plots[args[2].parentNode.id] = new Plot(...args));
document.addEventListener("DOMContentLoaded", () => (window.uPlot = new Proxy(uPlot, {construct})));
"""


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("service")
    with (
        RedisServer(folder, appendfsync="no") as store,
        Service(folder, config=CONFIG, redis=store.url, partitions=1, stale_after="2s") as service,
    ):
        service.store = store
        yield service


def path(route, symbol):
    return f"/v1/{route}/{quote(symbol, safe='')}"


def trade(service, symbol, count, scale=1):
    """Carries the symbol's path on, and gives its estimate."""
    first = service.http.get(path("instruments", symbol)).json().get("ticks", 0)
    ticks = [tick | {"price": round(scale * tick["price"], 3)} for tick in walk(symbol, count, first)]
    service.http.post("/v1/ticks", json=ticks).raise_for_status()
    service.wait_for_ticks(symbol, first + count)
    return service.get(path("vol", symbol))


def row(page, symbol):
    return page.locator("#rows tr", has=page.get_by_text(symbol, exact=True))


def percent(fraction):
    return f"{100 * fraction:#.3g}".rstrip(".") + "%"


def expect_figures(page, estimate):
    price, vol = f"{estimate['price']:,.3f}", percent(estimate["vol"])
    expect(row(page, estimate["symbol"]).locator(".price, .vol")).to_have_text([price, vol])
    expect(page.locator("#figures dd").first).to_have_text(vol)


def opened(browser, service, symbol, **options):
    return tab(browser, service.url, f"/#{quote(symbol, safe='')}", script=SPY, **options)


def plotted(page, chart):
    """The values of its topmost line."""
    return page.evaluate(f"plots['{chart}']?.data.at(-1).filter((value) => value !== null)")


def expect_whole_history(page, service, symbol):
    messages = service.get(path("history", symbol) + "?limit=10000")["messages"]
    for chart, field in (("price-chart", "price"), ("vol-chart", "vol")):
        values = [each[field] for each in messages if each["type"] == "estimate" and each[field] is not None]
        wait_until(lambda chart=chart, values=values: plotted(page, chart) == values)


def test_figures_and_charts_follow_the_ticks_and_miss_no_estimate(browser, service):
    estimate = trade(service, "LIVE", 6_000)  # More bars than the page asks for at first.
    with opened(browser, service, "LIVE") as page:
        expect_figures(page, estimate)
        expect_whole_history(page, service, "LIVE")
        for count in (4, 1_000):
            expect_figures(page, trade(service, "LIVE", count))
            expect_whole_history(page, service, "LIVE")
        assert row(page, "LIVE").locator("path").get_attribute("d").count(",") > 40

        forecast = service.get("/v1/forecast/LIVE?horizon=5m")
        cell = page.locator("#forecasts tbody tr").nth(1).locator("td").nth(3)
        expect(cell).to_have_text(percent(forecast["value_at_risk"]["0.99"]))
        page.get_by_role("button", name="5m", exact=True).click()
        wait_until(lambda: len(plotted(page, "price-chart")) == 301)


def test_an_instrument_is_picked_by_click_or_key_and_stays_picked_on_reloading(browser, service):
    estimates = [trade(service, f"PICK{scale}", 400, scale) for scale in (1, 2, 10)]
    with opened(browser, service, "PICK1") as page:
        page.get_by_label("Search").fill("pick")
        expect(page.locator("#rows .status")).to_have_text(
            [re.compile("stale")] * 3
        )  # Until then, rows move.
        expect(page.locator("#rows .symbol")).to_have_text(["PICK1", "PICK2", "PICK10"])
        row(page, "PICK2").click()
        expect(page.locator("#symbol")).to_have_text("PICK2")
        expect_whole_history(page, service, "PICK2")
        page.keyboard.press("ArrowDown")
        expect(page.locator("#symbol")).to_have_text("PICK10")
        page.get_by_role("button", name="Price", exact=True).click()
        expect(page.locator("#rows .symbol")).to_have_text(["PICK10", "PICK2", "PICK1"])
        page.reload()
        expect(page.locator("#symbol")).to_have_text("PICK10")
        expect_figures(page, estimates[2])


def test_a_symbol_made_of_html_stays_text_and_fits_a_phone(browser, service):
    with tab(browser, service.url, script=SPY, viewport={"width": 360, "height": 700}) as page:
        expect(page.locator("#connection")).to_have_text("connected")
        trade(service, HTML, 1_000)
        service.http.post("/v1/ticks", json=walk(HTML, 1, 1_000)[0] | {"price": 150}).raise_for_status()
        service.wait_for_ticks(HTML, 1_001)
        trade(service, HTML, 100)
        row(page, HTML).click()
        expect(page.locator("#symbol")).to_have_text(HTML)
        expect(page.locator("#events")).to_contain_text("Print set aside")
        expect_whole_history(page, service, HTML)
        page.get_by_role("button", name="All").click()
        expect(page.locator("#events .symbol").first).to_have_text(HTML)
        assert page.title().startswith(HTML)
        assert page.locator("main img").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_late_ticks_are_listed_with_their_remedy(browser, service):
    with tab(browser, service.url) as page:
        expect(page.locator("#connection")).to_have_text("connected")
        trade(service, "behind", 400)
        service.http.post("/v1/ticks", json=walk("behind", 30, 359)).raise_for_status()
        service.wait_for_ticks("behind", 430)
        trade(service, "behind", 20)
        row(page, "behind").click()
        expect(page.locator("#events")).to_contain_text(
            re.compile(r"\d+ late, by up to 10\s?s: .*reorder_window")
        )


def test_a_silent_instrument_is_shown_as_stale(browser, service):
    trade(service, "QUIET", 1_000)
    with opened(browser, service, "QUIET") as page:
        expect(row(page, "QUIET").locator(".status")).to_have_text(re.compile(r"stale \d+s"))
        expect(page.locator("#caution")).to_contain_text("Stale: no tick for")
        expect(page).to_have_title("QUIET stale · tickvol")


def test_a_deleted_instrument_goes_and_its_successor_starts_afresh(browser, service):
    trade(service, "AGAIN", 1_000)
    with opened(browser, service, "AGAIN", failed_requests=True) as page:
        expect_whole_history(page, service, "AGAIN")
        service.http.delete("/v1/instruments/AGAIN").raise_for_status()
        expect(row(page, "AGAIN")).to_have_count(0)
        expect(page.locator("#status")).to_have_text("unknown")
        trade(service, "AGAIN", 200, scale=3)
        expect_whole_history(page, service, "AGAIN")


def test_it_says_when_the_service_hangs_or_restarts_and_then_catches_up(browser, service):
    trade(service, "BACK", 400)
    with opened(browser, service, "BACK", failed_requests=True) as page:
        expect_whole_history(page, service, "BACK")
        for fail, recover in ((service.freeze, service.thaw), (service.stop, service.start)):
            fail()
            try:
                expect(page.locator("#banner")).to_contain_text("Nothing here has changed since")
                expect(page.locator("#connection")).to_have_text("disconnected")
                statuses = page.locator(":is(#rows, #counts, #summary) .status").all_inner_texts()
                assert {text.split()[-1] for text in statuses} == {"offline"}
            finally:
                recover()
            expect_figures(page, trade(service, "BACK", 400))
            expect(page.locator("#banner")).to_be_hidden()
            expect_whole_history(page, service, "BACK")


def test_it_says_when_the_store_is_away(browser, service):
    trade(service, "STORE", 400)
    with opened(browser, service, "STORE", failed_requests=True) as page:
        expect(page.locator("#connection")).to_have_text("connected")
        service.store.stop()
        try:
            expect(page.locator("#banner")).to_contain_text("cannot reach its store")
        finally:
            service.store.start()
        expect(page.locator("#banner")).to_be_hidden()


def test_two_thousand_instruments_scroll_sort_and_search_with_few_rows_drawn(browser, service):
    ticks = [
        {"symbol": f"MANY{number}", "ts": START_MS + 1_000 * second, "price": 1 + number}
        for second in range(2)
        for number in range(2_000)
    ]
    service.http.post("/v1/ticks", json=ticks).raise_for_status()
    with tab(browser, service.url) as page:
        page.get_by_label("Search").fill("many")
        expect(page.locator("#matches")).to_contain_text("2,000 of")
        page.locator("#scroller").evaluate("(list) => list.scrollTo(0, list.scrollHeight)")
        expect(row(page, "MANY1999")).to_be_in_viewport()
        assert page.locator("#rows tr").count() < 40
        page.get_by_role("button", name="Symbol").click()
        expect(page.locator("#rows .symbol").first).to_have_text("MANY1999")
        page.get_by_label("Search").fill("many1234")
        expect(page.locator("#rows .symbol")).to_have_text(["MANY1234"])


def test_a_new_run_of_the_demo_is_drawn_with_its_own_truth(browser, service):
    runs, seconds = [0.75], range(START_MS // 1_000, START_MS // 1_000 + 101)

    def truth(route):
        """As the demo does, it gives only the seconds asked for, and the trades are older than a minute."""
        asked = seconds if int(route.request.url.rpartition("=")[2]) > 60 else ()
        route.fulfill(json={"ts_ns": [second * 10**9 for second in asked], "vol": runs[-1:] * len(asked)})

    def drawn():
        return set(page.evaluate("plots['vol-chart']?.data.at(-3) ?? []")) - {None}

    with opened(browser, service, "sim:A", failed_requests=True) as page:
        page.route("**/v1/demo/truth/**", truth)
        trade(service, "sim:A", 400)
        wait_until(lambda: drawn() == {0.75})
        runs.append(0.30)
        service.http.delete(path("instruments", "sim:A")).raise_for_status()
        trade(service, "sim:A", 400)
        wait_until(lambda: drawn() == {0.30})


def test_stale_rows_sort_after_live_ones_either_way(browser, service):
    trade(service, "RANK-B", 400, scale=2)
    with opened(browser, service, "RANK-B") as page:
        page.get_by_label("Search").fill("rank")
        expect(row(page, "RANK-B").locator(".status")).to_contain_text("stale")

        def order():
            trade(service, "RANK-A", 4), trade(service, "RANK-C", 4, scale=3)
            return "".join(text[-1] for text in page.locator("#rows .symbol").all_inner_texts())

        for wanted in ("CAB", "ACB"):
            page.locator('th[data-sort="price"]').click()
            wait_until(lambda wanted=wanted: order() == wanted)


def test_on_the_narrowest_phone_symbols_are_whole_and_terms_are_explained_in_view(browser, service):
    trade(service, "binance:BTCUSDT", 1_000)
    with opened(browser, service, "binance:BTCUSDT", viewport={"width": 320, "height": 640}) as page:
        page.get_by_label("Search").fill("binance")
        name = row(page, "binance:BTCUSDT").locator(".symbol")
        assert name.evaluate("(box) => box.scrollHeight <= box.clientHeight + 1 && box.clientWidth > 80")
        for term in ("vol", "vol_30d", "gaussian", "particle", "VaR 99", "ES 99", "vs EWMA"):
            expect(page.locator("#desk .note").get_by_text(term, exact=True)).to_be_visible()
        expect(page.locator("#as-of")).to_contain_text("one estimate every 1s")
        expect(page.locator("#figures")).to_contain_text("30-day volneeds a day's trading")
        assert page.evaluate("document.documentElement.scrollWidth") == 320


def test_a_chart_waits_in_words_until_it_has_a_line(browser, service):
    with opened(browser, service, "FIRST", failed_requests=True) as page:
        for count in (1, 4):  # No estimate, and then one.
            trade(service, "FIRST", count)
            expect(page.locator("#figures")).to_contain_text(
                f"set aside{service.get('/v1/instruments/FIRST')['ticks']} /"
            )
            for chart in ("#price-chart", "#vol-chart"):
                expect(page.locator(f"{chart} .plot")).to_have_attribute("data-empty", re.compile("Too few"))
                expect(page.locator(f"{chart} canvas")).to_be_hidden()
        trade(service, "FIRST", 40)
        expect(page.locator("#price-chart canvas")).to_be_visible()


def test_a_shift_is_listed_with_its_level_before_and_after(browser, service):
    moves = np.random.default_rng(2).normal(0, 1e-4, 6_000) * np.repeat([1, 4], [4_000, 2_000])
    prices = (100 * np.exp(moves.cumsum())).tolist()
    ticks = [tick | {"price": price} for tick, price in zip(walk("SHIFT", 6_000), prices, strict=True)]
    service.http.post("/v1/ticks", json=ticks).raise_for_status()
    service.wait_for_ticks("SHIFT", len(ticks))
    messages = service.get("/v1/history/SHIFT?limit=10000")["messages"]
    shift = next(each for each in messages if each.get("direction") == "up")
    levels = f"from {percent(shift['vol_before'])} to {percent(shift['vol_after'])}"
    with opened(browser, service, "SHIFT") as page:
        expect(page.locator("#events")).to_contain_text(f"Volatility up {levels}")
