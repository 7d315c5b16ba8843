"""The portfolio view in Chromium, on a real service."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.api.harness import START_MS, Api
from tests.page.test_live import HTML, SPY, plotted
from tests.support.browser import tab
from tests.support.service import wait_until

MINUTES = 150
HEDGED = {"LONG": 1e6, "HEDGE": -3e5, HTML: 2e5}
# Two sectors, interleaved by name.
MANY = [f"S{number:02}" for number in range(100)]
# Keeps where each text was last drawn on the heat map.
LABELS = """
window.drawn = new Map();
const {fillText} = CanvasRenderingContext2D.prototype;
CanvasRenderingContext2D.prototype.fillText = function (text, x, y) {
  if (this.canvas.closest("#heat")) drawn.set(text, y);
  fillText.call(this, text, x, y);
};
"""


def moves(count, sectors):
    random = np.random.default_rng(count)
    factors = random.standard_normal((sectors, MINUTES))
    return 0.9 * factors[np.arange(count) % sectors] + 0.44 * random.normal(size=(count, MINUTES))


def bars(symbols):
    closes = 100 * np.exp(1e-3 * moves(len(symbols), 1).cumsum(axis=1))
    return [
        {"symbol": symbol, "ts": (START_MS // 60_000 + minute) * 60_000, "seconds": 60, "close": close}
        for minute in range(MINUTES)
        for symbol, close in zip(symbols, closes[:, minute].tolist(), strict=True)
    ]


def define(api, name, positions, **settings):
    api.http.put(f"/v1/portfolios/{name}", json={"positions": positions, **settings}).raise_for_status()


def fill(api, name, positions, **settings):
    define(api, name, positions, **settings)
    ticks = bars(list(positions))
    api.http.post("/v1/ticks", json=ticks).raise_for_status()
    nearly_all_ns = (ticks[-1]["ts"] - 600_000) * 10**6
    wait_until(lambda: (api.get(f"/v1/portfolios/{name}")["ts_ns"] or 0) > nearly_all_ns)


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with Api(tmp_path_factory.mktemp("books"), partitions=1) as api:
        fill(api, "hedged", HEDGED, horizon="1h", limit=1_000)
        yield api


def shows(page, selector, texts):
    """`texts` is asked again each time, since the last rows may still be closing."""
    wait_until(lambda: page.locator(selector).all_inner_texts()[: len(wanted := texts())] == wanted)


def test_it_shows_the_routes_figures_shares_history_and_correlations_on_a_phone(browser, api):
    def risk(**query):
        return api.get("/v1/portfolios/hedged", **query)

    def ranked():
        return sorted(risk()["positions"].items(), key=lambda each: -abs(each[1]["share"]))

    def history():
        rows = api.get("/v1/portfolios/hedged/series")["rows"]
        return [row["value_at_risk_99"] for row in rows if row["value_at_risk_99"] is not None]

    with tab(browser, api.url, script=SPY + LABELS, viewport={"width": 320, "height": 700}) as page:
        page.get_by_role("link", name="Portfolios").click()
        shows(page, "#book-figures dd", lambda: [f"{risk()['value_at_risk']['0.99']:,.0f}"])
        expect(page.locator("#book-caution")).to_contain_text("Over its limit by")
        shows(page, "#shares .symbol", lambda: [symbol for symbol, _ in ranked()])
        shares = lambda: [f"{each['share']:.1%}".replace("-", "\N{MINUS SIGN}") for _, each in ranked()]  # noqa: E731
        shows(page, "#shares td:nth-child(4)", shares)
        expect(page.locator("#shares tr:has(.hedge) .symbol")).to_have_text("HEDGE")
        wait_until(lambda: plotted(page, "risk-chart") == history())
        assert len(history()) > 60

        def pair():
            matrix = api.get("/v1/portfolios/hedged/covariance")
            return matrix["correlation"][matrix["symbols"].index("LONG")][matrix["symbols"].index("HEDGE")]

        wait_until(lambda: page.evaluate("(text) => drawn.has(text)", f"{pair():.2f}"))
        x, y = page.evaluate("[drawn.get('LONG'), drawn.get('HEDGE')]")
        page.locator("#heat canvas").hover(position={"x": x, "y": y})
        expect(page.locator("#heat output")).to_have_text(f"HEDGE and LONG: {pair():+.2f}")

        page.get_by_role("button", name="10td").click()
        shows(page, "#book-figures dd", lambda: [f"{risk(horizon='10td')['value_at_risk']['0.99']:,.0f}"])
        expect(page.locator("#book-figures")).not_to_contain_text("Limit")  # It is for another horizon.
        assert page.locator("main img").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") == 320
        page.get_by_role("link", name="HEDGE").click()
        expect(page.locator("#symbol")).to_have_text("HEDGE")


def test_members_that_are_not_live_are_named_and_a_deleted_portfolio_shows_no_figures(browser, api):
    api.trade("NEW", 12)  # Its trades end hours before the others' do.
    define(api, "partial", {"LONG": 1e6, "TYPO": 1e6, "NEW": 1e6})
    with tab(browser, api.url, "/#portfolio,hedged", failed_requests=True) as page:
        page.get_by_label("Portfolio", exact=True).select_option("partial")
        expect(page.locator("#book-caution")).to_contain_text("No ticks yet: TYPO.")
        expect(page.locator("#book-caution")).to_contain_text("Still warming up: LONG.")
        expect(page.locator("#book-caution")).to_contain_text("last known risk: NEW.")
        expect(page.locator("#book-figures dd").first).to_have_text("\N{EN DASH}")
        expect(page.locator("#shares tr", has_text="TYPO").locator(".status")).to_have_text("unknown")
        api.http.delete("/v1/portfolios/partial").raise_for_status()
        expect(page.locator("#book-caution")).to_have_text("The service has no portfolio partial.")
        expect(page.locator("#book-figures dd")).to_have_count(0)


def test_a_hundred_symbols_are_all_labelled_and_grouped_by_sector(browser, api):
    """The answers are given to the browser, since learning so large a book takes seconds."""
    risk = api.get("/v1/portfolios/hedged")
    risk["positions"] = {
        symbol: {"value": 1e4, "share": 0.01, "beta": 1, "status": "live"} for symbol in MANY
    }
    correlation = np.corrcoef(moves(len(MANY), 2)).tolist()
    matrix = {"symbols": MANY, "horizon": "1h", "correlation": correlation}
    with tab(browser, api.url, script=LABELS) as page:
        page.route(re.compile(r"/portfolios/hedged\?"), lambda route: route.fulfill(json=risk))
        page.route(re.compile("/hedged/covariance"), lambda route: route.fulfill(json=matrix))
        page.get_by_role("link", name="Portfolios").click()
        expect(page.locator("#heat .note")).to_contain_text("The highest is")
        places = page.evaluate("Object.fromEntries(drawn)")
        sectors = [int(symbol[1:]) % 2 for symbol in sorted(MANY, key=places.__getitem__)]
        assert np.count_nonzero(np.diff(sectors)) == 1
        assert np.diff(sorted(places[symbol] for symbol in MANY)).min() >= 10
        assert page.locator("#heat .scrolls").evaluate("(box) => box.scrollWidth === box.clientWidth")
