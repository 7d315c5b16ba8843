"""The page's long windows, which come from the lasting series."""

import re

import numpy as np
from playwright.sync_api import expect

from tests.api.harness import START_MS, Api
from tests.page.test_live import SPY, plotted
from tests.support.browser import tab
from tests.support.service import wait_until

DAY = 86_400


def test_it_reaches_back_a_day_a_week_and_a_month_and_says_what_is_cut_or_coarsened(browser, tmp_path):
    ends = START_MS // 1_000 // DAY * DAY + 600 * np.arange(20 * 144)
    closes = 100 * np.exp(np.random.default_rng(1).normal(0, 1e-3, len(ends)).cumsum())
    bars = [
        {"symbol": "OLD", "ts": end, "seconds": 600, "close": close}
        for end, close in zip(ends.tolist(), closes.tolist(), strict=True)
    ]
    with Api(tmp_path, partitions=1, series_minutes="4h", series_hours="10d") as api:
        api.http.post("/v1/ticks", json=bars).raise_for_status()
        api.wait_for_ticks("OLD", len(bars))
        with tab(browser, api.url, script=SPY) as page:
            for name, days, every, note in (
                ("1d", 1, "1m", r"^One reading every 1m\.$"),
                ("1w", 7, "10m", r"Coarsened to one every 1h up to 2023-1"),
                ("30d", 30, "1h", r"Cut: nothing before 2023-11-\d\d \d\d:00 UTC is kept"),
            ):
                page.locator("#windows").get_by_role("button", name=name, exact=True).click()
                expect(page.locator("#reach")).to_contain_text(re.compile(note))
                rows = api.get("/v1/series/OLD", every=every, **{"from": int(ends[-1]) - days * DAY})["rows"]
                prices = [row["price"] for row in rows if row["bars"] != 0]
                assert len(prices) > 140
                wait_until(lambda prices=prices: plotted(page, "price-chart") == prices)
