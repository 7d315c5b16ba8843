"""`jump-trend` given its jump times: the Kalman likelihood, and reversible-jump moves over those times.

A sweep moves the jumps of one short window at a time. The filter from the left and a message from the right
stand for the rest of the data exactly, so a move costs the window's length and not the series'.
"""

import copy
import math
from typing import NamedTuple, cast

import numpy as np

from tickvol_kernels.filters.jump_trend import shifts_of
from tickvol_kernels.models.jump_trend import (
    Dynamics,
    Triple,
    first_covariance,
    spread,
    transitions,
    with_jump,
)
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.numerics.random import normal, uniform
from tickvol_kernels.steps.variable_rate import Moments, observe

WINDOW = 8  # observations
_ZERO = cast(int, np.int64(0))  # numba would compile each callee again for a literal 0


class Series(NamedTuple):
    """Step t ends at `edges[t + 1]`. `moves` is from `transitions`, and `shifts` from `shifts_of`."""

    edges: Floats
    shifts: Floats
    moves: Floats
    first: Moments


# A list of jumps is an array with a row (time, kind) for each, in order of time.


@lean_kernel
def _covariances(
    dynamics: Dynamics, series: Series, jumps: Floats, start: int, stop: int, out: Floats
) -> None:
    """What each step from `start` to `stop` adds to the covariance, given the jumps within them."""
    edges, moves, j = series.edges, series.moves, 0
    for t in range(start, stop):
        q = (moves[t, 3], moves[t, 4], moves[t, 5])
        while j < len(jumps) and jumps[j, 0] <= edges[t + 1]:
            q = with_jump(dynamics, int(jumps[j, 1]), edges[t + 1] - jumps[j, 0], q)
            j += 1
        out[t, 0], out[t, 1], out[t, 2] = q


@lean_kernel
def _forward(
    series: Series, added: Floats, noise: float, moments: Moments, start: int, stop: int
) -> tuple[Moments, float]:
    moves, shifts, total = series.moves, series.shifts, 0.0
    for t in range(start, stop):
        f, q = (moves[t, 0], moves[t, 1], moves[t, 2]), (added[t, 0], added[t, 1], added[t, 2])
        moments, surprise, variance = observe(moments, f, q, shifts[t], noise)
        total -= (math.log(2 * math.pi * variance) + surprise * surprise / variance) / 2
    return moments, total


@lean_kernel
def _log_likelihood(dynamics: Dynamics, series: Series, jumps: Floats, added: Floats) -> float:
    """Of the observations, given the jump times. `added` is scratch: three columns, and a row a step."""
    start, stop = _ZERO, len(series.shifts)
    _covariances(dynamics, series, jumps, start, stop, added)
    return _forward(series, added, dynamics.noise_variance, series.first, start, stop)[1]


@lean_kernel
def _blur(message: Moments, p: Triple) -> tuple[Moments, float]:
    """Average exp(bᵀX − XᵀWX/2) over X ~ N(m, P): the same form in m, and the log of its factor."""
    b1, b2, (w11, w12, w22) = message
    size = max(w11 * w22 - w12 * w12, 0.0)
    scale = 1 + w11 * p[0] + 2 * w12 * p[1] + w22 * p[2] + size * max(p[0] * p[2] - p[1] * p[1], 0.0)
    u1, u2 = w22 * b1 - w12 * b2, w11 * b2 - w12 * b1
    c1, c2 = (b1 + p[2] * u1 - p[1] * u2) / scale, (b2 + p[0] * u2 - p[1] * u1) / scale
    w = ((w11 + size * p[2]) / scale, (w12 - size * p[1]) / scale, (w22 + size * p[0]) / scale)
    return (c1, c2, w), (b1 * (p[0] * c1 + p[1] * c2) + b2 * (p[1] * c1 + p[2] * c2) - math.log(scale)) / 2


@lean_kernel
def _message(messages: Floats, t: int) -> Moments:
    return messages[t, 0], messages[t, 1], (messages[t, 2], messages[t, 3], messages[t, 4])


@lean_kernel
def _backward(series: Series, added: Floats, noise: float, messages: Floats) -> None:
    """Row t is the likelihood of steps t onwards, as a function of the state before them."""
    moves, shifts = series.moves, series.shifts
    for t in range(len(shifts) - 1, -1, -1):
        b1, b2, w = _message(messages, t + 1)
        (b1, b2, w), _ = _blur(
            (b1, b2, (w[0] + 1 / noise, w[1], w[2])), (added[t, 0], added[t, 1], added[t, 2])
        )
        b1, b2 = b1 - w[0] * shifts[t], b2 - w[1] * shifts[t]
        f11, f12, f22 = moves[t, 0], moves[t, 1], moves[t, 2]
        messages[t, 0], messages[t, 1] = f11 * b1, f12 * b1 + f22 * b2
        # FᵀWF is F W Fᵀ with level and trend exchanged.
        messages[t, 4], messages[t, 3], messages[t, 2] = spread(
            (f22, f12, f11), (w[2], w[1], w[0]), (0.0, 0.0, 0.0)
        )


@lean_kernel
def _onward(moments: Moments, message: Moments) -> float:
    """The log-likelihood of the later observations, up to a constant."""
    x, m, p = moments
    (b1, b2, w), factor = _blur(message, p)
    return factor + x * (b1 - w[0] * x / 2 - w[1] * m) + m * (b2 - w[2] * m / 2)


@lean_kernel
def _edited(jumps: Floats, dropped: int, time: float, kind: float, out: Floats) -> int:
    """Copy the list less row `dropped`, if any, plus a jump at `time`, unless NaN; return its length."""
    count, pending = 0, not math.isnan(time)
    for j in range(len(jumps) + 1):
        if pending and (j == len(jumps) or jumps[j, 0] > time):
            out[count, 0], out[count, 1], pending = time, kind, False
            count += 1
        if j < len(jumps) and j != dropped:
            out[count, 0], out[count, 1] = jumps[j, 0], jumps[j, 1]
            count += 1
    return count


@lean_kernel
def _propose(
    dynamics: Dynamics, jumps: Floats, edges: Floats, seed: np.uint64, draw: int, out: Floats
) -> tuple[int, float]:
    """A birth, death or shift: the new list's length, and the ratio of priors and proposals (0 to refuse).

    A birth picks a step and then a time within it, so that the briefest step is tried as often as any.
    """
    count, steps, rate = len(jumps), len(edges) - 1, dynamics.rates[0] + dynamics.rates[1]
    move, where = uniform(seed, 8 * draw), uniform(seed, 8 * draw + 1)
    dropped, time, kind, ratio = int(where * count), math.nan, 0.0, 1.0
    if move < 0.4:
        t = int(where * steps)
        span = edges[t + 1] - edges[t]
        dropped, time = -1, edges[t + 1] - (where * steps - t) * span
        kind = 1.0 if uniform(seed, 8 * draw + 2) * rate > dynamics.rates[0] else 0.0
        ratio = rate * steps * span / (count + 1)
    elif count == 0:
        return 0, 0.0
    elif move < 0.8:
        t = 0
        while jumps[dropped, 0] > edges[t + 1]:
            t += 1
        ratio = count / (rate * steps * (edges[t + 1] - edges[t]))
    else:
        width = (edges[-1] - edges[0]) / steps * (2.0 if move < 0.9 else 0.5)
        time, kind = jumps[dropped, 0] + width * normal(seed, 4 * draw + 2), jumps[dropped, 1]
    if time <= edges[0] or time > edges[-1]:
        return 0, 0.0
    return _edited(jumps, dropped, time, kind, out), ratio


@lean_kernel
def _sweep(
    dynamics: Dynamics,
    series: Series,
    jumps: Floats,
    seed: np.uint64,
    added: Floats,
    messages: Floats,
    out: Floats,
) -> int:
    """Update the list of jumps into the first half of `out`, and return its length.

    That half needs a row for each jump and each step. `messages` is scratch that starts as zeros: five
    columns, and a row more than there are steps.
    """
    steps, edges, noise = len(series.shifts), series.edges, dynamics.noise_variance
    start, read, written, before = _ZERO, 0, 0, series.first
    _covariances(dynamics, series, jumps, start, steps, added)
    _backward(series, added, noise, messages)
    proposal = out[len(out) // 2 :]
    stop = min(1 + int(WINDOW * uniform(seed, -steps)), steps)  # Windows differ between sweeps.
    while start < steps:
        count = 0
        while read < len(jumps) and jumps[read, 0] <= edges[stop]:
            out[written + count, 0], out[written + count, 1] = jumps[read, 0], jumps[read, 1]
            read, count = read + 1, count + 1
        message = _message(messages, stop)
        after, score = _forward(series, added, noise, before, start, stop)
        score += _onward(after, message)
        for draw in range(start, stop):
            held = out[written : written + count]
            length, ratio = _propose(dynamics, held, edges[start : stop + 1], seed, draw, proposal)
            if ratio == 0:
                continue
            _covariances(dynamics, series, proposal[:length], start, stop, added)
            moments, rival = _forward(series, added, noise, before, start, stop)
            rival += _onward(moments, message)
            if uniform(seed, 8 * draw + 3) < ratio * math.exp(rival - score):
                after, score, count = moments, rival, length
                for j in range(count):
                    out[written + j, 0], out[written + j, 1] = proposal[j, 0], proposal[j, 1]
        written, before, start, stop = written + count, after, stop, min(stop + WINDOW, steps)
    return written


@lean_kernel
def _smooth(
    dynamics: Dynamics, series: Series, jumps: Floats, added: Floats, messages: Floats, out: Floats
) -> None:
    steps, moments = len(series.shifts), series.first
    _covariances(dynamics, series, jumps, _ZERO, steps, added)
    _backward(series, added, dynamics.noise_variance, messages)
    for t in range(steps):
        moments, _ = _forward(series, added, dynamics.noise_variance, moments, t, t + 1)
        x, m, (p11, p12, p22) = moments
        (b1, b2, (w11, w12, w22)), _ = _blur(_message(messages, t + 1), moments[2])
        b1, b2 = b1 - w11 * x - w12 * m, b2 - w12 * x - w22 * m
        x, m = x + p11 * b1 + p12 * b2, m + p12 * b1 + p22 * b2
        out[0, t], out[1, t] = x, m
        out[2, t] = x * x + p11 - (w11 * p11 * p11 + 2 * w12 * p11 * p12 + w22 * p12 * p12)
        out[3, t] = m * m + p22 - (w11 * p12 * p12 + 2 * w12 * p12 * p22 + w22 * p22 * p22)


class JumpTimes:
    """A series of returns, and one draw of its jump times."""

    def __init__(self, dynamics: Dynamics, returns: Floats, spans: Floats, jumps: Floats) -> None:
        self.jumps = jumps
        self.edges = np.append(0.0, spans.cumsum())
        self._returns, self._spans = returns, spans
        self._added, self._messages = np.empty((len(spans), 3)), np.zeros((len(spans) + 1, 5))
        self.dynamics, self.series = dynamics, self._series(dynamics)

    def _series(self, dynamics: Dynamics) -> Series:
        shifts, first = shifts_of(dynamics, self._returns, self._spans), first_covariance(dynamics)
        return Series(self.edges, shifts, transitions(dynamics, self._spans), (0.0, 0.0, first))

    def under(self, dynamics: Dynamics) -> "JumpTimes":
        """The same jumps with other parameters."""
        other = copy.copy(self)
        other.dynamics, other.series = dynamics, self._series(dynamics)
        return other

    def log_likelihood(self) -> float:
        return _log_likelihood(self.dynamics, self.series, self.jumps, self._added)

    def sweep(self, seed: int) -> None:
        out = np.empty((2 * (len(self.jumps) + len(self._spans)), 2))
        scratch = self._added, self._messages
        self.jumps = out[: _sweep(self.dynamics, self.series, self.jumps, np.uint64(seed), *scratch, out)]

    def smoothed(self) -> Floats:
        """Given all the data, rows of the expected level (less the observation), trend, and their squares."""
        out = np.empty((4, len(self._spans)))
        _smooth(self.dynamics, self.series, self.jumps, self._added, self._messages, out)
        return out

    def steps_with_jumps(self) -> np.ndarray:
        return np.unique(np.searchsorted(self.edges, self.jumps[:, 0])) - 1
