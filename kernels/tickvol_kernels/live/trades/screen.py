"""Holding a far print until later trades confirm or refute it, and learning the price grid."""

import math

import numpy as np
from numpy.typing import NDArray

from tickvol_kernels.live.records import (
    BAD_PRICE,
    JUMP,
    SCREEN,
    SECOND,
    Record,
    Records,
    clamp,
    floats,
    integers,
    layout,
    new_event,
)
from tickvol_kernels.numerics.jit import lean_kernel

_FAR = 8.0  # usual moves
_VERY_FAR = 25.0
_PRINTS_TO_CONFIRM = 4
_PRINTS_TO_CONFIRM_VERY_FAR = 7
_FIRST_GUESS = 2.5e-3**2  # Until prices have moved, 2% is far.
_MEMORY = 32  # price changes
_LONGEST_WAIT = 300.0  # Past this, waiting longer makes no move more believable.
GRID_VOTES = 10

FIELDS = [
    *floats("anchor price log_price"),
    *floats("usual_square usual_wait"),  # of a change in price
    *integers("accepted accepted_ns changed_ns changes outliers held held_ns"),
    *floats("held_price held_move held_before"),
    ("grid_step", "<f8"),
    ("grid_votes", "<i8"),
]

_RIVAL_NS = 60 * SECOND  # for which a second level of price is remembered
_LONGEST_HOLD_NS = 30 * SECOND  # of prints at that level

RIVAL = layout(
    ("move", "<f8"),  # from the accepted price to the level last set aside or left by a jump
    ("growth", "<f8"),  # the factor by which that run of prints raised `usual_square`
    ("seen_ns", "<i8"),
    ("returning", "<i8"),  # 1 if the run being held is at that level
    ("accepted", "<i8"),  # the count of accepted prints at the last jump
    ("patience", "<i8"),  # prints needed to confirm a move to it
)

HELD, ACCEPTED, JUMPED, REBASED = range(4)


@lean_kernel
def _log_price(state: Record, price: float) -> float:
    # Dividing first keeps returns exact whatever the price's magnitude.
    ratio = price / state.anchor
    return math.log(ratio) if 1e-300 < ratio < 1e300 else math.log(price) - math.log(state.anchor)


@lean_kernel
def grid_return(state: Record) -> float:
    """One step of the price grid as a log-return, or zero where moves are too large to show a grid."""
    return min(state.grid_step / state.price, 1.0) if state.grid_votes >= GRID_VOTES else 0.0


@lean_kernel
def _vote_on_grid(state: Record, step: float) -> None:
    """Keeps any size of change that makes up over a third of them, so odd fractions cannot fool it."""
    if abs(step - state.grid_step) <= 1e-4 * step:
        state.grid_votes = min(state.grid_votes + 2, 200)
    elif state.grid_votes > 0:
        state.grid_votes -= 1
    else:
        state.grid_step = step


@lean_kernel
def _learn_move(state: Record, move: float) -> None:
    """Far prints count too, capped, so that a wrong scale cannot lock the market out."""
    state.changes += 1
    weight = 1 / min(max(state.changes - 6, 2), _MEMORY)  # The first guess must fade fast.
    state.usual_square += weight * (clamp(move * move, 1e-24, 12 * state.usual_square) - state.usual_square)


@lean_kernel
def _accept(state: Record, ts_ns: int, price: float, log_price: float) -> None:
    if price != state.price:
        wait = min((ts_ns - state.changed_ns) / SECOND, _LONGEST_WAIT)
        state.usual_wait += (wait - state.usual_wait) / min(max(state.changes, 1), 4 * _MEMORY)
        state.changed_ns = ts_ns
        _vote_on_grid(state, abs(price - state.price))
    state.price = price
    state.log_price = log_price
    state.accepted += 1
    state.accepted_ns = ts_ns


@lean_kernel
def _usual_move(state: Record, ts_ns: int) -> float:
    waits = min((ts_ns - state.accepted_ns) / SECOND, _LONGEST_WAIT) / max(state.usual_wait, 1e-3)
    # An order that sweeps the book is far larger than a usual change, but not than a usual second.
    second = state.mean_square / max(state.mean_seconds, state.pool_target, 1.0)
    return math.sqrt(max(state.usual_square * (1 + min(0.5 * waits, 100.0)), second))


@lean_kernel
def _report(state: Record, events: Records, written: NDArray[np.int64], kind: int, ts_ns: int) -> None:
    event = new_event(events, written, state.instrument, kind, ts_ns)
    event.count = state.held
    event.stamp_ns = state.held_ns
    event.price = state.held_price
    event.reference = state.price
    event.log_return = state.held_move
    event.evidence = abs(state.held_move) / _usual_move(state, state.held_ns)
    if kind == BAD_PRICE:
        state.outliers += state.held
    state.held = 0


@lean_kernel
def _confirm(state: Record, events: Records, written: NDArray[np.int64], ts_ns: int) -> int:
    price, move = state.held_price, state.held_move
    verdict = JUMPED
    if state.accepted < _PRINTS_TO_CONFIRM:
        # More trades stand behind the new price than the old: the instrument began on a bad print.
        verdict = REBASED
        state.held, state.held_ns, state.held_move = state.accepted, state.accepted_ns, -move
        state.held_price, state.price = state.price, price
    _report(state, events, written, JUMP if verdict == JUMPED else BAD_PRICE, ts_ns)
    _accept(state, ts_ns, price, _log_price(state, price))
    return verdict


@lean_kernel
def _is_rival(state: Record, rival: Record, ts_ns: int, move: float) -> bool:
    """Whether a print is at the level last set aside or left: the mark of two feeds under one symbol."""
    return (
        abs(move - rival.move) < 0.15 * abs(rival.move)
        and abs(ts_ns - rival.seen_ns) < _RIVAL_NS
        and move * move * rival.growth > _FAR * _FAR * state.usual_square
    )


@lean_kernel
def screen(
    state: Record, rival: Record, events: Records, written: NDArray[np.int64], ts_ns: int, price: float
) -> int:
    """Judge one print. Unless it is HELD, the state's price is then the one to use."""
    if state.accepted == 0:
        state.anchor = state.price = price
        state.usual_square = state.usual_square if state.usual_square > 0 else _FIRST_GUESS
        state.changed_ns = ts_ns
    log_price = state.log_price if price == state.price else _log_price(state, price)
    move = log_price - state.log_price
    sigmas = abs(move) / _usual_move(state, ts_ns) if move != 0 and not state.without & SCREEN else 0.0
    at_rival = _is_rival(state, rival, ts_ns, move)
    if at_rival or (state.held and move / state.held_move > 0.5):  # It is nearer the held price than the old.
        sigmas = max(sigmas, 2 * _FAR)
    if state.held and not move / state.held_move > 0.5 and (sigmas <= _FAR or move * state.held_move < 0):
        rival.move, rival.seen_ns = state.held_move, ts_ns
        at_rival = False
        _report(state, events, written, BAD_PRICE, ts_ns)
    if sigmas > _FAR and state.held == 0:
        rival.returning = at_rival
        if at_rival:  # The last run was no sign of a wider market, so what it taught is taken back.
            state.usual_square /= rival.growth
        else:
            rival.move, rival.patience = 0.0, 0
        rival.growth = 1.0
    if move != 0 and not at_rival:
        before = state.usual_square
        _learn_move(state, move)
        change = state.usual_square / before
        rival.growth = max(rival.growth * (change if sigmas > _FAR else min(change, 1.0)), 1.0)
    if sigmas <= _FAR:
        _accept(state, ts_ns, price, log_price)
        return ACCEPTED

    if state.held == 0:
        state.held_ns = ts_ns
        state.held_before = move
    state.held += 1
    # A print far beyond the rest of its run must not become the new price.
    if state.held == 1 or abs(move) < 2 * max(abs(state.held_move), abs(state.held_before)):
        state.held_price, state.held_move = price, move
    state.held_before = move
    if state.held < (_PRINTS_TO_CONFIRM if sigmas < _VERY_FAR else _PRINTS_TO_CONFIRM_VERY_FAR):
        return HELD
    if at_rival and state.held < rival.patience and ts_ns - state.held_ns < _LONGEST_HOLD_NS:
        return HELD
    # A jump that is undone was a run from another feed, and the next must last three times as long.
    rival.patience = 3 * (state.accepted - rival.accepted + state.held) if rival.returning else 0
    rival.move, rival.seen_ns, rival.accepted = -state.held_move, ts_ns, state.accepted
    return _confirm(state, events, written, ts_ns)
