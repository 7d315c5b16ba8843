"""Learns how recent variance compares with the pattern, and the size of the moves across closures.

Each memory averages square roots, which one jump cannot dominate. One slow ratio turns them back into a
variance with jumps in it. A forecast's levels are weighted means of the memories, raised after a fall or a
long run either way.
"""

import math

from tickvol_kernels.live.local_time import DAY_SLOTS
from tickvol_kernels.live.records import Record, clamp
from tickvol_kernels.live.week.calibration import log_correction
from tickvol_kernels.live.week.hours import closure_kind, units
from tickvol_kernels.live.week.state import DAYS_AHEAD, HALF_LIVES, LEVELS, MEMORIES
from tickvol_kernels.live.week.weights import MEMORY_WEIGHTS, TREND_WEIGHTS
from tickvol_kernels.numerics.jit import lean_kernel

PRIOR_GAPS = (2.0, 20.0, 30.0)  # Chosen, in units: the move across a break, a night and a weekend.
PRIOR_SCALE = 1.3  # Chosen: a mean variance over the square of a mean root.
SLOWEST = MEMORIES - 1

_KEPT = tuple(0.5 ** (1 / life) for life in HALF_LIVES)
_TREND_KEPT = (0.5 ** (1 / 48), 0.5 ** (1 / 600))  # Tuned half-lives, in open slots.
_TREND_MEMORIES = (3, 5)  # Tuned: the memories that give each trend's usual size.
_SCALE_MEMORY = 2  # Tuned: the memory that the slow ratio is measured against.
_SCALE_PRIOR_UNITS = 30.0  # Chosen.
_MEAN_SIZE, _LARGEST_TREND = math.sqrt(2 / math.pi), 4.0  # Derived: E|z|. Chosen, in deviations.
_MOST_STEPS = 8  # Chosen: one observation counts for at most this many slots, as a day's bar is one return.
_LARGEST = 3_000.0  # Tuned: an observation counts for at most this many times what was expected.
_LARGEST_SHARE = 0.3  # Chosen: it also raises the slow ratio by at most this share.
_LEAST_SIGNAL = 0.3  # Chosen: taking out noise leaves at least this share of the squares.
_PRIOR_OBSERVATIONS = 18.0  # Chosen: the weight of the forecast stage's rate in a young instrument's levels.
_YOUNG_OBSERVATIONS, _FALSE_START_RATIO = 24, 50.0  # Chosen.
_GAP_PRIOR, _GAP_MEMORY, _LARGEST_GAP = 2.0, 100.0, 20.0  # Chosen: in closures; in usual ones.
_TINY = 1e-150  # Derived: its square is still a float.


@lean_kernel
def memory(state: Record, index: int) -> float:
    """The square of the mean root that one memory holds, for a unit."""
    return float((state.roots[index] / (state.root_units[index] + _TINY)) ** 2)


@lean_kernel
def scale(state: Record) -> float:
    """The variance of five-minute returns, less noise, over what the memories imply."""
    prior = _SCALE_PRIOR_UNITS * memory(state, SLOWEST) + _TINY
    signal = max(state.squares - state.noise, _LEAST_SIGNAL * state.squares)
    return float((signal + PRIOR_SCALE * prior) / (state.expected + prior))


@lean_kernel
def trend(state: Record, index: int) -> float:
    """A fading sum of returns, in its own standard deviations."""
    variance = state.trend_units[index] * memory(state, _TREND_MEMORIES[index]) * scale(state)
    return clamp(state.trends[index] / (math.sqrt(variance) + _TINY), -_LARGEST_TREND, _LARGEST_TREND)


@lean_kernel
def add(state: Record, variance: float, move: float, noise: float, usual: float, slots: int) -> None:
    """Adds an observation: its measured variance, its return, the noise in that, and its units."""
    steps = min(slots, _MOST_STEPS)
    share = steps / slots
    expected = max(state.now.levels[0], memory(state, 1)) * max(usual, 1.0)
    if expected > 0:
        variance = min(variance, _LARGEST * expected)
        most = min(_LARGEST * expected, max(_LARGEST_SHARE * state.squares / share, _LARGEST_GAP * expected))
        move = clamp(move, -math.sqrt(most), math.sqrt(most))
    root, root_units = math.sqrt(variance / slots) * steps, math.sqrt(usual / slots) * steps
    for i in range(MEMORIES):
        kept = _KEPT[i] ** steps
        state.roots[i] = kept * state.roots[i] + root
        state.root_units[i] = kept * state.root_units[i] + root_units
    state.squares = kept * state.squares + share * move * move
    state.noise = kept * state.noise + share * noise
    state.expected = kept * state.expected + share * usual * memory(state, _SCALE_MEMORY)
    for i in range(len(_TREND_KEPT)):
        kept = _TREND_KEPT[i] ** steps
        state.trends[i] = kept * state.trends[i] + move
        state.trend_units[i] = kept * kept * state.trend_units[i] + usual
    state.observations += steps


@lean_kernel
def add_gap_to_trends(state: Record, move: float, slots: int) -> None:
    kind, worth = closure_kind(slots)
    for i in range(len(_TREND_KEPT)):
        state.trends[i] += move
        state.trend_units[i] += state.now.gaps[kind] * worth


@lean_kernel
def usual_gap(now: Record, slots: int) -> float:
    """The variance expected across a closure this long."""
    kind, worth = closure_kind(slots)
    return float(now.gaps[kind] * worth * now.levels[DAYS_AHEAD])


@lean_kernel
def learn_gap(state: Record, square: float, slots: int) -> None:
    """Learns from the squared return across a closure."""
    usual = usual_gap(state.now, slots)
    if usual > 0:
        kind, _ = closure_kind(slots)
        state.gap_counts[kind] = min(state.gap_counts[kind] + 1, _GAP_MEMORY)
        surprise = min(square / usual, _LARGEST_GAP) - 1
        state.now.gaps[kind] *= 1 + surprise / (state.gap_counts[kind] + _GAP_PRIOR)


@lean_kernel
def drop_false_start(state: Record, short_level: float) -> bool:
    """Forgets a young instrument's memories if they dwarf its level now, as bad first prices make them."""
    if (
        state.observations > _YOUNG_OBSERVATIONS
        or not memory(state, SLOWEST) > _FALSE_START_RATIO * short_level
    ):
        return False
    for i in range(MEMORIES):
        state.roots[i] = state.root_units[i] = 0.0
    for i in range(len(_TREND_KEPT)):
        state.trends[i] = state.trend_units[i] = 0.0
    state.squares = state.noise = state.expected = state.observations = state.usual_count = 0.0
    return True


@lean_kernel
def rebase(state: Record) -> None:
    """Measures the first day again by the pattern that it has just taught. Until then there was none."""
    roots = root_units = total = logs = count = 0.0
    for i in range(DAY_SLOTS):
        if state.today[i] >= 0:
            usual = units(state.plan, state.today_slot + i)
            roots, root_units = roots + state.today[i], root_units + math.sqrt(usual)
            total, logs, count = total + usual, logs + math.log(usual), count + 1
    if roots > 0 and state.observations <= DAY_SLOTS + _MOST_STEPS:
        for i in range(MEMORIES):
            state.roots[i] = state.root_units[i] * roots / root_units
        state.expected = total * (roots / root_units) ** 2 * min(state.observations / count, 1.0)
        state.log_usual -= logs / count


@lean_kernel
def update(state: Record, short_level: float) -> None:
    """Computes the forecast's levels. `short_level` is the forecast stage's, or NaN if it has none."""
    ratio, fast, slow = scale(state), trend(state, 0), trend(state, 1)
    own = state.observations / (
        state.observations + _PRIOR_OBSERVATIONS * math.exp(-state.observations / DAY_SLOTS)
    )
    for j in range(LEVELS):
        level = 0.0
        for i in range(MEMORIES):
            level += MEMORY_WEIGHTS[j, i] * memory(state, i)
        tilt = TREND_WEIGHTS[j, 0] * fast + TREND_WEIGHTS[j, 1] * slow
        tilt += TREND_WEIGHTS[j, 2] * (abs(fast) - _MEAN_SIZE) + TREND_WEIGHTS[j, 3] * (
            abs(slow) - _MEAN_SIZE
        )
        level *= ratio * math.exp(tilt + log_correction(state, j))
        if short_level > 0:
            level = own * level + (1 - own) * short_level if level > 0 else short_level
        state.now.levels[j] = level
