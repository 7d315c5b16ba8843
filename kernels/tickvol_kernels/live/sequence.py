"""Numbers each instrument's estimates and events together, from 1 and with no holes."""

from tickvol_kernels.live.records import (
    BAD_PRICE,
    FLOAT,
    INT,
    JUMP,
    LATE,
    NEW_CLOCK,
    SOURCE_GAP,
    Record,
    Records,
    layout,
)
from tickvol_kernels.numerics.jit import lean_kernel

STATE = layout(
    ("seq", INT),  # the last number used
    ("published_ns", INT),  # Bars that end by this time were published by an earlier version; 0 for none.
    ("reported_ns", INT),  # Events stamped by this time were published by an earlier version; 0 for none.
    ("decided_price", FLOAT),  # A held price on which that version has published a verdict; 0 for none.
    ("decided_as_jump", INT),  # 1 if that verdict was a jump, and 0 if it was an outlier.
)


def resume(state: Record, seq: int, published_ns: int = 0) -> None:
    """Carries on from this number, and leaves out the estimates of bars that end by `published_ns`."""
    state["seq"], state["published_ns"] = seq, published_ns


def leave_out_events(state: Record, reported_ns: int, decided_price: float, decided_as_jump: bool) -> None:
    """Leaves out the events up to `reported_ns`, and the next verdict on a held price if it is this one."""
    state["reported_ns"] = reported_ns
    state["decided_price"], state["decided_as_jump"] = decided_price, decided_as_jump


@lean_kernel
def _is_repeat(state: Record, event: Record) -> bool:
    if event.kind in (LATE, NEW_CLOCK, SOURCE_GAP):  # These come from the record in hand, and are never held.
        return False
    repeat = event.ts_ns <= state.reported_ns
    if event.kind in (BAD_PRICE, JUMP):
        repeat |= event.price == state.decided_price and (event.kind == JUMP) == state.decided_as_jump
        state.decided_price = 0.0
    return repeat


@lean_kernel
def number(states: Records, results: Records, events: Records) -> int:
    """Gives each its `seq`. `events` must be in order of position.

    One that was already published gets 0 instead, and the caller must drop it. Returns how many did.
    """
    next_event = repeats = 0
    for i in range(len(results) + 1):
        while next_event < len(events) and events[next_event].position <= i:
            event = events[next_event]
            state = states[event.instrument]
            if _is_repeat(state, event):
                event.seq = 0
                repeats += 1
            else:
                state.seq += 1
                event.seq = state.seq
            next_event += 1
        if i < len(results):
            state = states[results[i].instrument]
            if results[i].ts_ns <= state.published_ns:
                results[i].seq = 0
                repeats += 1
            else:
                state.seq, state.published_ns = state.seq + 1, 0
                results[i].seq = state.seq
                if results[i].last_trade_ns > state.reported_ns:
                    state.reported_ns = 0
    return repeats
