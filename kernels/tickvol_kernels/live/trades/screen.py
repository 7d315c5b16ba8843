"""Holds a far print until later trades confirm or refute it, and learns the price grid."""

import math

from tickvol_kernels.live.records import (
    BAD_PRICE,
    FLOAT,
    INT,
    JUMP,
    SCREEN,
    SECOND,
    Record,
    Records,
    clamp,
    layout,
    new_event,
)
from tickvol_kernels.numerics.jit import lean_kernel

_FAR, _VERY_FAR = 8.0, 25.0  # Tuned, in usual moves.
_PRINTS_TO_CONFIRM, _PRINTS_TO_CONFIRM_VERY_FAR = 4, 7  # Tuned: most runs of bad prints are shorter.
# Tuned on SPY, whose stray runs last milliseconds. The count frees a feed whose stamps stand still.
_SHORTEST_JUMP_NS, _MOST_PRINTS_HELD = SECOND // 5, 500
_FIRST_GUESS = 2.5e-3**2  # Chosen: until prices have moved, 2% is far.
_MEMORY, _WAIT_MEMORY = 32, 128  # Tuned, in price changes.
_FAST_CHANGES = 6  # Chosen: the first guess must fade fast, so these first changes are not counted in memory.
_LARGEST_SQUARE, _LEAST_SQUARE = 12, 1e-24  # Chosen: a move teaches at most so many usual squares; a floor.
_LONGEST_WAIT, _LEAST_WAIT = 300.0, 1e-3  # Chosen, in seconds. Waiting longer makes no move more believable.
_SQUARES_A_WAIT, _MOST_WAITED_SQUARES = 0.5, 100.0  # Tuned: how a usual wait widens the usual square.
_WIDEST_RATIO = 1e300  # Derived: near the end of the range of floats.

_GRID_VOTES, _MOST_GRID_VOTES, _GRID_TOLERANCE = 10, 200, 1e-4  # Chosen; the last is relative.

# Chosen: a second level of price is remembered for this long, and matched within this share of its distance.
_RIVAL_NS, _RIVAL_TOLERANCE = 60 * SECOND, 0.15
# Chosen: after a jump to it was undone, the next must last this many times as many prints, or this long.
_PATIENCE, _LONGEST_HOLD_NS = 3, 30 * SECOND

STATE = layout(
    ("anchor", FLOAT),  # the first price
    ("price", FLOAT),  # the last accepted
    ("log_price", FLOAT),  # ln(price / anchor)
    ("accepted", INT),  # prints so far
    ("accepted_ns", INT),  # the last one's stamp
    ("outliers", INT),  # prints set aside so far
    ("changes", INT),  # of price, so far
    ("changed_ns", INT),  # the stamp of the last that was accepted
    ("usual_square", FLOAT),  # the mean square of a change in log-price
    ("usual_wait", FLOAT),  # the mean seconds between changes
    ("held", INT),  # far prints in the present run
    ("held_ns", INT),  # the first one's stamp
    ("held_price", FLOAT),  # the price that the run would become
    ("held_move", FLOAT),  # its log-return from the accepted price
    ("held_before", FLOAT),  # the same for the run's last print
    ("grid_step", FLOAT),  # the leading candidate for the tick size
    ("grid_votes", INT),  # its lead
    ("rival_move", FLOAT),  # the log-return to the level that was last set aside, or left by a jump
    ("rival_ns", INT),  # when that was
    ("rival_growth", FLOAT),  # the factor by which its prints have raised `usual_square`
    ("returning", INT),  # 1 if the present run began at that level
    ("jumped_at", INT),  # the value of `accepted` at the last jump
    ("patience", INT),  # prints needed to confirm a move to the rival level
)

# Verdicts. REBASED means that the instrument began on bad prints, so this is its first true price.
HELD, ACCEPTED, JUMPED, REBASED = range(4)


@lean_kernel
def _log_price(state: Record, price: float) -> float:
    """Dividing first keeps returns exact whatever the price's magnitude."""
    ratio = price / state.anchor
    if 1 / _WIDEST_RATIO < ratio < _WIDEST_RATIO:
        return math.log(ratio)
    return math.log(price) - math.log(state.anchor)


def grid_step(state: Record) -> float:
    """The tick size, or NaN where prices show none."""
    return float(f"{state['grid_step']:.4g}") if state["grid_votes"] >= _GRID_VOTES else math.nan


@lean_kernel
def grid_return(state: Record) -> float:
    """One step of the price grid as a log-return, or zero where moves are too large to show a grid."""
    return min(state.grid_step / state.price, 1.0) if state.grid_votes >= _GRID_VOTES else 0.0


@lean_kernel
def _vote_on_grid(state: Record, step: float) -> None:
    """Keeps any size of change that makes up over a third of them, so odd fractions cannot fool it."""
    if abs(step - state.grid_step) <= _GRID_TOLERANCE * step:
        state.grid_votes = min(state.grid_votes + 2, _MOST_GRID_VOTES)
    elif state.grid_votes > 0:
        state.grid_votes -= 1
    else:
        state.grid_step = step


@lean_kernel
def _learn_move(state: Record, move: float, far: bool) -> None:
    """Updates the usual square. Far prints count too, capped, so a wrong scale cannot lock the market out."""
    state.changes += 1
    before, weight = state.usual_square, 1 / min(max(state.changes - _FAST_CHANGES, 2), _MEMORY)
    state.usual_square += weight * (clamp(move * move, _LEAST_SQUARE, _LARGEST_SQUARE * before) - before)
    change = state.usual_square / before
    state.rival_growth = max(state.rival_growth * (change if far else min(change, 1.0)), 1.0)


@lean_kernel
def _accept(state: Record, ts_ns: int, price: float, log_price: float) -> None:
    if price != state.price:
        wait = min((ts_ns - state.changed_ns) / SECOND, _LONGEST_WAIT)
        state.usual_wait += (wait - state.usual_wait) / min(max(state.changes, 1), _WAIT_MEMORY)
        state.changed_ns = ts_ns
        _vote_on_grid(state, abs(price - state.price))
    state.price = price
    state.log_price = log_price
    state.accepted += 1
    state.accepted_ns = ts_ns


@lean_kernel
def _usual_move(state: Record, ts_ns: int, rate: float) -> float:
    """The size of a usual change, widened by the time since the last print.

    An order that sweeps the book is far larger than a usual change, but not than a usual second, whose
    variance is `rate`. So that is the floor.
    """
    waits = min((ts_ns - state.accepted_ns) / SECOND, _LONGEST_WAIT) / max(state.usual_wait, _LEAST_WAIT)
    return math.sqrt(max(state.usual_square * (1 + min(_SQUARES_A_WAIT * waits, _MOST_WAITED_SQUARES)), rate))


@lean_kernel
def _report(state: Record, events: Records, cursor: Record, kind: int, ts_ns: int, rate: float) -> None:
    """Ends the held run with an event: BAD_PRICE or JUMP."""
    event = new_event(events, cursor, kind, ts_ns)
    event.prints, event.price, event.reference_price = state.held, state.held_price, state.price
    event.log_return = state.held_move
    event.sigmas = abs(state.held_move) / _usual_move(state, state.held_ns, rate)
    if kind == BAD_PRICE:
        state.outliers += state.held
    state.held = 0


@lean_kernel
def _confirm(state: Record, events: Records, cursor: Record, ts_ns: int, rate: float) -> int:
    """Accepts the held run's price, and remembers the level that it leaves."""
    price, move = state.held_price, state.held_move
    lasted = state.accepted - state.jumped_at + state.held
    state.patience = _PATIENCE * lasted if state.returning else 0
    state.rival_move, state.rival_ns, state.jumped_at = -move, ts_ns, state.accepted
    verdict = JUMPED
    if state.accepted < _PRINTS_TO_CONFIRM:
        # More trades stand behind the new price than the old: the instrument began on a bad print.
        verdict = REBASED
        state.held, state.held_ns, state.held_move = state.accepted, state.accepted_ns, -move
        state.held_price, state.price = state.price, price
    _report(state, events, cursor, JUMP if verdict == JUMPED else BAD_PRICE, ts_ns, rate)
    _accept(state, ts_ns, price, _log_price(state, price))
    return verdict


@lean_kernel
def _is_rival(state: Record, ts_ns: int, move: float) -> bool:
    """Whether a print is at the level last set aside or left: the mark of two feeds under one symbol."""
    return (
        abs(move - state.rival_move) < _RIVAL_TOLERANCE * abs(state.rival_move)
        and abs(ts_ns - state.rival_ns) < _RIVAL_NS
        and move * move * state.rival_growth > _FAR * _FAR * state.usual_square
    )


@lean_kernel
def _begin_run(state: Record, ts_ns: int, move: float, at_rival: bool) -> None:
    state.held_ns, state.held_before, state.returning = ts_ns, move, at_rival
    if at_rival:  # The last run was no sign of a wider market, so what it taught is taken back.
        state.usual_square /= state.rival_growth
    else:
        state.rival_move, state.patience = 0.0, 0
    state.rival_growth = 1.0


@lean_kernel
def judge(state: Record, events: Records, cursor: Record, ts_ns: int, price: float, rate: float) -> int:
    """Gives the verdict on one print. Unless it is HELD, the state's price is then the one to use.

    `rate` is the variance of a usual second, or zero if that is not known.
    """
    if state.accepted == 0:
        state.anchor = state.price = price
        state.usual_square = state.usual_square if state.usual_square > 0 else _FIRST_GUESS
        state.changed_ns = ts_ns
    log_price = state.log_price if price == state.price else _log_price(state, price)
    move = log_price - state.log_price
    sigmas = abs(move) / _usual_move(state, ts_ns, rate) if move != 0 and not cursor.without & SCREEN else 0.0
    at_rival = _is_rival(state, ts_ns, move)
    nearer_held = state.held > 0 and move / state.held_move > 0.5
    if at_rival or nearer_held:
        sigmas = max(sigmas, 2 * _FAR)
    far = sigmas > _FAR
    if state.held and not nearer_held and (not far or move * state.held_move < 0):
        state.rival_move, state.rival_ns, at_rival = state.held_move, ts_ns, False
        _report(state, events, cursor, BAD_PRICE, ts_ns, rate)
    if far and state.held == 0:
        _begin_run(state, ts_ns, move, at_rival)
    if move != 0 and not at_rival:
        _learn_move(state, move, far)
    if not far:
        _accept(state, ts_ns, price, log_price)
        return ACCEPTED

    state.held += 1
    # A print far beyond the rest of its run must not become the new price.
    if state.held == 1 or abs(move) < 2 * max(abs(state.held_move), abs(state.held_before)):
        state.held_price, state.held_move = price, move
    state.held_before = move
    if state.held < (_PRINTS_TO_CONFIRM if sigmas < _VERY_FAR else _PRINTS_TO_CONFIRM_VERY_FAR):
        return HELD
    if ts_ns - state.held_ns < _SHORTEST_JUMP_NS and state.held < _MOST_PRINTS_HELD:
        return HELD
    if at_rival and state.held < state.patience and ts_ns - state.held_ns < _LONGEST_HOLD_NS:
        return HELD
    return _confirm(state, events, cursor, ts_ns, rate)


@lean_kernel
def go_back(state: Record, ts_ns: int) -> None:
    """Moves its times back, after a leap in time was refuted."""
    state.accepted_ns = state.changed_ns = state.held_ns = ts_ns


@lean_kernel
def discard_start(state: Record) -> None:
    """Sets aside every print so far, after their stamp was refuted. One of them has been counted already."""
    state.outliers += state.accepted + state.held - 1
    state.accepted = state.held = 0
    state.log_price = 0.0


@lean_kernel
def take(state: Record, ts_ns: int, price: float, usual_square: float) -> None:
    """Accepts a price that was judged elsewhere, and sets aside any held prints.

    It is not counted among the prints. `usual_square` serves until prints have shown their own.
    """
    if state.accepted == 0:
        state.anchor = state.price = price
    if state.changes == 0:
        state.usual_square = clamp(usual_square, _LEAST_SQUARE, _FIRST_GUESS)
    accepted = max(state.accepted, _PRINTS_TO_CONFIRM)
    _accept(state, ts_ns, price, _log_price(state, price))
    state.accepted, state.outliers, state.held = accepted, state.outliers + state.held, 0


@lean_kernel
def change_series(state: Record, price: float, log_price: float, usual_square: float) -> None:
    """Goes on with another series of prices, in which `price` stands for `log_price`."""
    state.anchor = price * math.exp(-log_price)
    state.price = state.anchor * math.exp(state.log_price)
    state.usual_square = max(state.usual_square, usual_square)
    state.outliers, state.held, state.grid_votes = state.outliers + state.held, 0, 0
