"""Numbers each instrument's estimates and events together, from 1 and with no holes."""

from tickvol_kernels.live.records import INT, Record, Records, layout
from tickvol_kernels.numerics.jit import lean_kernel

STATE = layout(
    ("seq", INT),  # the last number used
    ("published_ns", INT),  # Bars that end by this time were published by an earlier version; 0 for none.
)


def resume(state: Record, seq: int, published_ns: int = 0) -> None:
    """Carries on from this number, and leaves out the estimates of bars that end by `published_ns`."""
    state["seq"], state["published_ns"] = seq, published_ns


@lean_kernel
def number(states: Records, results: Records, events: Records) -> int:
    """Gives each its `seq`. `events` must be in order of position.

    A result that was already published gets 0 instead, and the caller must drop it. Returns how many did.
    """
    next_event = repeats = 0
    for i in range(len(results) + 1):
        while next_event < len(events) and events[next_event].position <= i:
            state = states[events[next_event].instrument]
            state.seq += 1
            events[next_event].seq = state.seq
            next_event += 1
        if i < len(results):
            state = states[results[i].instrument]
            if results[i].ts_ns <= state.published_ns:
                results[i].seq = 0
                repeats += 1
            else:
                state.seq, state.published_ns = state.seq + 1, 0
                results[i].seq = state.seq
    return repeats
