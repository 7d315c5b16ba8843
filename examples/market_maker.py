"""Quotes a bid and an ask that widen with the forecast, and pulls them while the feed is in doubt.

Usage: python market_maker.py SYMBOL [URL]. It prints each new quote; it places no orders.
"""

import math
import os
import sys
from collections.abc import Iterable, Iterator

from tickvol.client import Client, Disconnected, Estimate, Event, Heartbeat, Message, Reset, Status

HOLDING_SECONDS = 5.0  # How long a fill is expected to stay unhedged.
SIGMAS = 1.0  # Each side stands this many standard deviations of that time from the price.
MAX_LAG_SECONDS = 1.0


def quote(estimate: Estimate) -> tuple[float, float] | None:
    """A bid and an ask, never inside the market's usual spread. None without a live forecast."""
    step = estimate.next
    if estimate.status != "live" or not step.variance or not step.seconds:
        return None
    risk = SIGMAS * math.sqrt(step.variance * HOLDING_SECONDS / step.seconds)
    half_spread = max(risk, (estimate.spread or 0.0) / 2)
    return estimate.price * (1 - half_spread), estimate.price * (1 + half_spread)


def quotes(feed: Iterable[Message]) -> Iterator[tuple[float, float] | str]:
    """Yields a quote, or the reason to have none. It quotes only once a heartbeat has shown no lag."""
    stale, behind = False, True
    for message in feed:
        match message:
            case Estimate() if not (stale or behind):
                yield quote(message) or "no live estimate"
            case Event(kind="jump" | "gap"):  # The last estimate's price is out of date.
                yield message.kind
            case Status(status=status):
                if stale := status not in ("live", "warming"):
                    yield status
            case Heartbeat(lag_seconds=lag_seconds):
                if behind := lag_seconds is None or lag_seconds > MAX_LAG_SECONDS:
                    yield "the service is behind"
            case Disconnected() | Reset():
                stale, behind = False, True
                yield "no live estimate"


def main(symbol: str, url: str = "ws://127.0.0.1:8000") -> None:
    with Client(url, token=os.environ.get("TICKVOL_TOKEN")) as client, client.subscribe(symbol) as feed:
        shown = None
        for each in quotes(feed):
            text = f"pulled ({each})" if isinstance(each, str) else f"bid {each[0]:.8g} ask {each[1]:.8g}"
            if text != shown:
                print(symbol, shown := text, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
