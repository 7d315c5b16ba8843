"""The kernels' event rows as messages."""

from typing import Any

from tickvol.core.instruments import MAX_REORDER_WINDOW_NS, Clock
from tickvol.core.spans import SECOND, parse_span
from tickvol.engine.state import Instrument
from tickvol.messages import Event
from tickvol_kernels.live import records

CLOCK_KINDS: tuple[Any, ...] = ("auto", "time", "ticks", "trade")  # in the kernels' order
_WINDOWS = ("10ms", "50ms", "200ms", "500ms", "1s", "2s", "5s", "15s", "1m")


def clock_in_use(kind: int, size: int) -> str:
    return str(Clock(CLOCK_KINDS[max(kind, records.WALL_TIME)], size))


def _remedy(seconds: float) -> str:
    """What to do about ticks that came so many seconds too late."""
    if seconds * SECOND > MAX_REORDER_WINDOW_NS:
        return "they are older than the instrument: delete it before sending them, or use another symbol"
    window = next((span for span in _WINDOWS if parse_span(span) >= 1.5 * seconds * SECOND), _WINDOWS[-1])
    return f"send each symbol from one producer, or widen its reorder_window by {window}"


def _evidence(row: Any) -> dict[str, Any]:
    kind, count, stamp_ns = int(row["kind"]), int(row["count"]), int(row["stamp_ns"])
    price, reference, move, evidence = (
        float(row[name]) for name in ("price", "reference", "log_return", "evidence")
    )
    moved = {"price": price, "log_return": move, "sigmas": evidence}
    gap = {"kind": "gap", "from_ts_ns": stamp_ns, "seconds": max(int(row["ts_ns"]) - stamp_ns, 0) / SECOND}
    match kind:
        case records.BAD_PRICE:
            return {
                "kind": "outlier",
                "cause": "price",
                "reference_price": reference,
                "prints": count,
            } | moved
        case records.BAD_TIME:
            return {"kind": "outlier", "cause": "time", "price": price, "prints": count, "stamp_ns": stamp_ns}
        case records.BAD_RETURN:
            return {"kind": "outlier", "cause": "return", "tail_probability": reference} | moved
        case records.JUMP:
            return {"kind": "jump", "reference_price": reference, "prints": count} | moved
        case records.SHIFT:
            direction = "up" if evidence > 0 else "down"
            return {"kind": "shift", "direction": direction, "cusum": evidence, "threshold": reference}
        case records.SOURCE_GAP:
            return gap | {"cause": "source", "missing": int(evidence) if 0 <= evidence < 2**63 else None}
        case records.SILENCE:
            return gap | {"cause": "silence"}
        case records.LATE:
            return {"kind": "late", "prints": count, "seconds": evidence, "remedy": _remedy(evidence)}
    before = clock_in_use(int(reference), stamp_ns)
    return {"kind": "clock", "clock": clock_in_use(int(price), count), "previous_clock": before}


def to_event(instrument: Instrument, row: Any) -> Event:
    return Event(instrument.symbol, instrument.epoch, int(row["seq"]), int(row["ts_ns"]), **_evidence(row))
