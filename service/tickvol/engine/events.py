"""Turns the kernels' event rows into messages."""

import math
from typing import Any

from tickvol.core.instruments import MAX_REORDER_WINDOW_NS, Clock
from tickvol.core.spans import SECOND, parse_span
from tickvol.engine.state import Instrument
from tickvol.messages import Event
from tickvol_kernels.live import records

CLOCK_KINDS: tuple[Any, ...] = ("auto", "time", "ticks", "trade")  # in the kernels' order
_WINDOWS = ("10ms", "50ms", "200ms", "500ms", "1s", "2s", "5s", "15s", "1m")

# The kernels' kind: the message's kind and cause, and the evidence that is copied as it is.
_KINDS: dict[int, tuple[str, str | None, tuple[str, ...]]] = {
    records.BAD_PRICE: ("outlier", "price", ("price", "reference_price", "log_return", "sigmas", "prints")),
    records.BAD_TIME: ("outlier", "time", ("price", "prints", "stamp_ns")),
    records.BAD_RETURN: ("outlier", "return", ("price", "log_return", "sigmas", "tail_probability")),
    records.JUMP: ("jump", None, ("price", "reference_price", "log_return", "sigmas", "prints")),
    records.SHIFT: ("shift", None, ("cusum", "threshold")),
    records.SOURCE_GAP: ("gap", "source", ("from_ts_ns", "seconds")),
    records.SILENCE: ("gap", "silence", ("from_ts_ns", "seconds")),
    records.NEW_CLOCK: ("clock", None, ()),
    records.LATE: ("late", None, ("prints", "seconds")),
}


def clock_in_use(kind: int, size: int) -> str:
    return str(Clock(CLOCK_KINDS[max(kind, records.WALL_TIME)], size))


def _remedy(seconds: float) -> str:
    """What to do about ticks that came so many seconds too late."""
    if seconds * SECOND > MAX_REORDER_WINDOW_NS:
        return "they are older than the instrument: delete it before sending them, or use another symbol"
    window = next((span for span in _WINDOWS if parse_span(span) >= 1.5 * seconds * SECOND), _WINDOWS[-1])
    return f"send each symbol from one producer, or widen its reorder_window by {window}"


def to_event(instrument: Instrument, row: Any) -> Event:
    kind, cause, names = _KINDS[int(row["kind"])]
    evidence = {name: row[name].item() for name in names}
    event = Event(
        instrument.symbol, instrument.epoch, int(row["seq"]), int(row["ts_ns"]), kind, cause, **evidence
    )
    if kind == "shift":
        event.direction = "up" if row["cusum"] > 0 else "down"
        event.vol_before, event.vol_after = (
            math.sqrt(row[name] * instrument.seconds_per_year) for name in ("rate_before", "rate_after")
        )
    elif kind == "late":
        event.remedy = _remedy(float(row["seconds"]))
    elif kind == "clock":
        event.clock = clock_in_use(int(row["clock"]), int(row["bar_size"]))
        event.previous_clock = clock_in_use(int(row["previous_clock"]), int(row["previous_bar_size"]))
    elif cause == "source" and 0 <= row["missing"] < 2**63:
        event.missing = int(row["missing"])
    return event
