"""The live page's cost with many instruments, beside its cost with few: `python -m benchmarks.page`.

Each instrument gets an estimate a second. Times are CPU time on the browser's main thread.
"""

import itertools
import time

from playwright.sync_api import expect

from benchmarks.service.market import Market
from benchmarks.service.servers import started, wait_for_total
from tests.support.browser import chromium, tab
from tickvol.core.batch import TickBatch
from tickvol.core.wire import encode_frame

SECONDS = 10
FRAMES = 200
CONFIG = '[instruments."*"]\nclock = "time:1s"\nparticles = 64'
SCROLL = """async (frames) => {
  const list = document.querySelector("#scroller");
  for (let frame = 0; frame < frames; frame++) {
    list.scrollTop = (40 * frame) % (list.scrollHeight - list.clientHeight);
    await new Promise(requestAnimationFrame);
  }
}"""


def measure(browser, count):
    """The thread's busy share while estimates arrive, and its seconds for a frame of scrolling."""
    market = Market(count, trades_a_second=1)
    with started(config=CONFIG, fsync="no", stale_after="1h") as service:

        def trade(seconds):
            frame = encode_frame(TickBatch(market.symbols, market.records(seconds * count)), None)
            service.http.post("/v1/ticks", content=frame).raise_for_status()
            wait_for_total(service, market.made)

        trade(40)
        with tab(browser, service.url, viewport={"width": 1440, "height": 900}) as page:
            expect(page.locator("#forecasts tbody")).to_contain_text("%")
            session = page.context.new_cdp_session(page)
            session.send("Performance.enable", {"timeDomain": "threadTicks"})

            def busy():
                metrics = session.send("Performance.getMetrics")["metrics"]
                return next(each["value"] for each in metrics if each["name"] == "TaskDuration")

            marks = [busy()]
            for _ in range(SECONDS):
                due = time.monotonic() + 1
                trade(1)
                page.wait_for_timeout(max(0, 1000 * (due - time.monotonic())))
            marks.append(busy())
            page.evaluate(SCROLL, FRAMES)
            following, scrolling = (b - a for a, b in itertools.pairwise([*marks, busy()]))
    return following / SECONDS, scrolling / FRAMES


def main():
    print("| Instruments | Busy, following the feed | A frame of scrolling |\n|--:|--:|--:|")
    with chromium() as browser:
        for count in (50, 2_000):
            share, frame = measure(browser, count)
            print(f"| {count:,} | {share:.1%} | {1000 * frame:.1f} ms |")


if __name__ == "__main__":
    main()
