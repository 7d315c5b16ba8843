"""One step of the particle filter, on rows that the caller owns. Nothing here allocates or keeps state.

`particles` and `weights` are contiguous float32 rows whose length is a multiple of LANES. The step draws
its random numbers from (key, step) alone. Returns must be finite, and scaled to about one.
"""

import math
from typing import NamedTuple

import numpy as np

from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.numerics.random import Row, fill_antithetic, fill_normal, stream, uniform
from tickvol_kernels.numerics.simd import LANES, load, store
from tickvol_kernels.steps.cusum import add_score, rejects, size_score
from tickvol_kernels.steps.resampling import adopt, regularise, systematic
from tickvol_kernels.steps.sv_sweeps import (
    DRAWS,
    SCRATCH_ROWS,
    SPARE,
    UPDATED,
    Law,
    Scratch,
    discount,
    draw_returns,
    moments,
    move_on,
    propose,
    settle,
    tails,
    unexplained,
    weigh,
)

__all__ = ["Law", "Outcome", "Rules", "moments", "new_scratch", "start", "step"]

# What random numbers are for.
_START, _MOVE, _TAIL, _CELL, _PREDICTION, RESAMPLE, _JITTER = np.arange(7)

_LARGEST_RETURN = 1e9
_LARGEST_GUESS = 4.0
_SCALE_DOUBT = 0.05  # A usual variance of x/2 across the cloud.


class Rules(NamedTuple):
    gate: float  # Returns with a smaller tail probability are set aside; 0 for none.
    cusum_threshold: float
    silverman: bool  # Predict by one draw a particle and Silverman's bandwidth, not by the adaptive kernel.
    regularised: bool


class Outcome(NamedTuple):
    mean: float
    variance: float
    level: float  # E[e^x]
    ess: float
    log_density: float
    tail_probability: float  # P(|Y| ≥ |y|)
    below: float  # P(Y ≤ y)
    tail_share: float  # The posterior probability of the law's tail component.
    predicted_mean: float
    predicted_variance: float
    score: float
    gated: bool
    cusum: float
    alarm: int


def new_rows(rows: int, length: int) -> Scratch:
    """Zeros that begin on a cache line: vectors that straddle two are slower."""
    block = np.zeros(rows * length + LANES, np.float32)
    first = -(block.ctypes.data // block.itemsize) % LANES
    return block[first : first + rows * length].reshape(rows, length)


def new_scratch(count: int) -> Scratch:
    """Working space for clouds of up to `count` particles; it carries nothing from one call to the next."""
    return new_rows(SCRATCH_ROWS, count + LANES)


@lean_kernel
def start(particles: Row, weights: Row, mean: float, sd: float, key: np.uint64, step: int) -> None:
    fill_normal(particles, len(particles), stream(key, step, _START))
    for i in range(0, len(particles), LANES):
        store(particles, i, load(particles, i) * sd + mean)
        store(weights, i, 1 / len(particles))


@lean_kernel
def _guide(law: Law, y: float, square: float) -> tuple[float, float]:
    """Roughly the mean and deviation of η given y. Drawn so, weights stay even at strong leverage."""
    usual = square + law.noise_variance
    wide = square * law.tail_scale + law.noise_variance + law.jump_variance
    odds = 0.0
    if law.tail_weight > 0:
        evidence = math.exp(min(y * y * (1 / usual - 1 / wide) / 2, 50.0)) * math.sqrt(usual / wide)
        odds = evidence * law.tail_weight / (1 - law.tail_weight)
    share = odds / (1 + odds)
    near = min(max(y * math.sqrt(square) / usual, -_LARGEST_GUESS), _LARGEST_GUESS)
    far = min(max(y * math.sqrt(square * law.tail_scale) / wide, -_LARGEST_GUESS), _LARGEST_GUESS)
    epsilon = near + share * (far - near)
    signal = square * ((1 - share) / usual + share * law.tail_scale / wide)
    doubt = 1 - signal + share * (1 - share) * (far - near) * (far - near) + epsilon * epsilon * _SCALE_DOUBT
    return law.rho * epsilon, math.sqrt(unexplained(law) + law.rho * law.rho * doubt)


@lean_kernel
def _return_moments(law: Law, root: float, level: float) -> tuple[float, float]:
    """The return's mean and variance, from the means of e^{x/2} and e^x."""
    leverage = 0.0 if law.lagged else law.rho * law.sigma
    mean = root * (leverage / 2 - law.shift) * (1 + law.tail_weight * (math.sqrt(law.tail_scale) - 1))
    square = level * (1 + (leverage - law.shift) * (leverage - law.shift))
    square += law.tail_weight * (square * (law.tail_scale - 1) + law.jump_variance) + law.noise_variance
    return mean, square - mean * mean


@lean_kernel
def _judge(
    count: int, scratch: Scratch, law: Law, mass: float, bandwidth: float, y: float
) -> tuple[float, float]:
    """P(|Y| ≥ |y|) and P(Y ≤ y) by the kernel estimate, which is adaptive unless it has a bandwidth."""
    share, floor = (0.0, bandwidth * bandwidth) if bandwidth > 0 else (unexplained(law), law.noise_variance)
    centred = bandwidth == 0 and law.shift == 0 and (law.lagged or law.rho == 0)
    low, high = tails(count, scratch, abs(y), 0.0 if centred else 1.0, share, floor)
    if law.tail_weight > 0 and bandwidth == 0:
        scale, floor = 0.0 if centred else math.sqrt(law.tail_scale), floor + law.jump_variance
        far_low, far_high = tails(count, scratch, abs(y), scale, share * law.tail_scale, floor)
        low, high = low + law.tail_weight * (far_low - low), high + law.tail_weight * (far_high - high)
    return min((low + high) / mass, 1.0), low / mass if y < 0 else 1 - high / mass


@lean_kernel
def observe(
    particles: Row,
    weights: Row,
    watch: Floats,
    scratch: Scratch,
    y: float,
    cell: float,
    law: Law,
    rules: Rules,
    key: np.uint64,
    step: int,
) -> Outcome:
    """Predict the return, judge it, and unless it is gated weight the particles by it."""
    count, y = len(particles), min(max(y, -_LARGEST_RETURN), _LARGEST_RETURN)
    fill_antithetic(scratch[DRAWS], count, stream(key, step, _MOVE))

    # Under leverage a far return needs a far η, which a few hundred honest draws seldom hold: draw wide.
    spread = 1.0 if law.lagged or rules.silverman else 1 + law.rho * law.rho
    propose(particles, scratch, law, 0.0, spread)
    mass, root, level = discount(weights, scratch, spread)
    centre, predicted = _return_moments(law, root, level)
    bandwidth = 0.0
    if rules.silverman:
        predicted, size = draw_returns(count, scratch, law, stream(key, step, _PREDICTION))
        bandwidth = 1.06 * math.sqrt(max(predicted, level * 1e-6)) * size**-0.2
        predicted += bandwidth * bandwidth

    # A price grid hides where in its cell the return fell: the score guesses, the gate assumes the least.
    guess = y + cell * (uniform(stream(key, step, _CELL), step) - 0.5)
    tail, below = _judge(count, scratch, law, mass, bandwidth, guess)
    score = size_score(tail)
    cusum, alarm = add_score(watch, score, rules.cusum_threshold)
    if tail < rules.gate and cell > 0:
        tail, _ = _judge(count, scratch, law, mass, bandwidth, max(abs(y) - cell / 2, 0.0))
    gated = rejects(watch, tail < rules.gate)

    guide, spread = (0.0, 1.0) if law.lagged or gated else _guide(law, y, level)
    if rules.silverman or not law.lagged:
        propose(particles, scratch, law, guide, spread)
    density, share, before, after = weigh(weights, scratch, law, guide, spread, y)
    updated, mass = (weights, before) if gated else (scratch[UPDATED], after)
    mean, variance, level, ess = settle(particles, weights, scratch, updated, mass)
    return Outcome(
        mean, variance, level, ess, density, tail, below, share, centre, predicted, score, gated, cusum, alarm
    )


@lean_kernel
def finish_step(
    particles: Row, scratch: Scratch, y: float, gated: bool, law: Law, key: np.uint64, step: int
) -> None:
    """Move a lagged model on, with the normals that `observe` left in the first row of `scratch`."""
    if law.lagged:
        y = min(max(y, -_LARGEST_RETURN), _LARGEST_RETURN)
        move_on(particles, scratch[DRAWS], law, y, 0.0 if gated else law.rho, stream(key, step, _TAIL))


@lean_kernel
def step(
    particles: Row,
    weights: Row,
    watch: Floats,
    scratch: Scratch,
    y: float,
    cell: float,
    law: Law,
    rules: Rules,
    key: np.uint64,
    step: int,
) -> Outcome:
    """Take in one return, known to within a price-grid `cell`, resampling if under half the cloud counts."""
    outcome = observe(particles, weights, watch, scratch, y, cell, law, rules, key, step)
    if outcome.ess < len(particles) / 2:
        ancestors = scratch[SPARE].view(np.int32)
        systematic(weights, uniform(stream(key, step, RESAMPLE), step), ancestors)
        adopt(particles, weights, ancestors)
        if rules.regularised:
            regularise(particles, outcome.mean, outcome.variance, stream(key, step, _JITTER), scratch[SPARE])
    finish_step(particles, scratch, y, outcome.gated, law, key, step)
    return outcome
