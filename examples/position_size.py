"""Holds a position whose volatility is a fixed share of capital, and none while the estimate is in doubt.

It sizes by `vol_30d`, which is steady. `vol` moves by the minute, and following it would trade all day.

Usage: python position_size.py SYMBOL [URL]. It prints each new position; it places no orders.
"""

import os
import sys
from collections.abc import Iterable, Iterator

from tickvol.client import Client, Disconnected, Estimate, Heartbeat, Message, Reset, Status

CAPITAL = 100_000
TARGET_VOL = 0.10
MAX_LEVERAGE = 2.0
MAX_LAG_SECONDS = 5.0
LEAST_CHANGE = 0.05  # of the position


def size(estimate: Estimate | None, stale: bool, lag_seconds: float | None) -> tuple[float, str]:
    """How many units to hold, and why."""
    if stale:
        return 0, "stale"
    if lag_seconds is None or lag_seconds > MAX_LAG_SECONDS:
        return 0, "the service is behind"
    if estimate is None or estimate.status != "live":
        return 0, "no live estimate"
    if not estimate.vol_30d:
        return 0, "no vol_30d yet: it needs a day's trading, a calendar or a warm start"
    leverage = min(TARGET_VOL / estimate.vol_30d, MAX_LEVERAGE)
    return CAPITAL * leverage / estimate.price, f"vol_30d {estimate.vol_30d:.1%}"


def positions(feed: Iterable[Message]) -> Iterator[tuple[float, str]]:
    """Stands down at once, but takes a position only on a heartbeat, when any bad news has arrived."""
    estimate, stale = None, False
    for message in feed:
        match message:
            case Estimate():
                estimate = message
            case Status(status=status):
                if stale := status not in ("live", "warming"):
                    yield 0, status
            case Disconnected() | Reset():
                estimate, stale = None, False
                yield 0, "no live estimate"
            case Heartbeat(lag_seconds=lag_seconds):
                yield size(estimate, stale, lag_seconds)


def changes(wanted: Iterable[tuple[float, str]]) -> Iterator[tuple[float, str]]:
    """Leaves out small changes, since each trade costs fees. A new reason to hold nothing is kept."""
    held, why = None, ""
    for units, reason in wanted:
        if held is None or abs(units - held) > LEAST_CHANGE * held or (not units and reason != why):
            held, why = units, reason
            yield held, why


def main(symbol: str, url: str = "ws://127.0.0.1:8000") -> None:
    with Client(url, token=os.environ.get("TICKVOL_TOKEN")) as client, client.subscribe(symbol) as feed:
        for units, reason in changes(positions(feed)):
            print(f"hold {units:.6g} {symbol} ({reason})", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
