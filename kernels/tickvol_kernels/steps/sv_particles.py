"""One step of the SV particle filter, whose parameters are given. `liu_west` is the one that learns them.

It works on rows that the caller owns, and keeps no state.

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
    Scratch,
    StepParameters,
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

__all__ = ["GateOptions", "Outcome", "StepParameters", "moments", "new_scratch", "start", "step"]

# What random numbers are for.
_START, _MOVE, _TAIL, _CELL, _PREDICTION, RESAMPLE, _JITTER = np.arange(7)

_LARGEST_RETURN = 1e9  # Chosen: keeps float32 finite.
_LARGEST_GUESS = 4.0  # Chosen: caps the proposal's estimate of ε.
_SCALE_VARIANCE = 0.05  # Chosen: a usual variance of x/2 across the cloud.

_MOST_LOG_ODDS = 50.0  # Chosen: keeps the odds of the tail finite.
_SILVERMAN = 1.06  # Derived: the factor in Silverman's rule of thumb.
_LEAST_PREDICTED = 1e-6  # Chosen: a floor on the predicted variance, as a share of the level.


class GateOptions(NamedTuple):
    """How a step gates outliers, raises alarms and resamples."""

    gate: float  # Returns with a smaller tail probability are set aside; 0 for none.
    cusum_threshold: float
    silverman: bool  # Predict by one draw a particle and Silverman's bandwidth, not by the adaptive kernel.
    regularised: bool


class Outcome(NamedTuple):
    """What a step found: the posterior of x, and how the return compared with its prediction."""

    mean: float
    variance: float
    level: float  # E[e^x]
    ess: float
    log_density: float
    tail_probability: float  # P(|Y| ≥ |y|)
    below: float  # P(Y ≤ y)
    tail_share: float  # The posterior probability of the tail component.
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
    """Draws equally weighted particles from a normal distribution."""
    fill_normal(particles, len(particles), stream(key, step, _START))
    for i in range(0, len(particles), LANES):
        store(particles, i, load(particles, i) * sd + mean)
        store(weights, i, 1 / len(particles))


@lean_kernel
def _guide(parameters: StepParameters, y: float, square: float) -> tuple[float, float]:
    """Roughly the mean and deviation of η given y. Drawn so, weights stay even at strong leverage."""
    usual = square + parameters.noise_variance
    wide = square * parameters.tail_scale + parameters.noise_variance + parameters.jump_variance
    odds = 0.0
    if parameters.tail_weight > 0:
        evidence = math.exp(min(y * y * (1 / usual - 1 / wide) / 2, _MOST_LOG_ODDS)) * math.sqrt(usual / wide)
        odds = evidence * parameters.tail_weight / (1 - parameters.tail_weight)
    share = odds / (1 + odds)
    near = min(max(y * math.sqrt(square) / usual, -_LARGEST_GUESS), _LARGEST_GUESS)
    far = min(max(y * math.sqrt(square * parameters.tail_scale) / wide, -_LARGEST_GUESS), _LARGEST_GUESS)
    epsilon = near + share * (far - near)
    signal = square * ((1 - share) / usual + share * parameters.tail_scale / wide)
    epsilon_variance = (
        1 - signal + share * (1 - share) * (far - near) * (far - near) + epsilon * epsilon * _SCALE_VARIANCE
    )
    return parameters.rho * epsilon, math.sqrt(
        unexplained(parameters) + parameters.rho * parameters.rho * epsilon_variance
    )


@lean_kernel
def _return_moments(parameters: StepParameters, root: float, level: float) -> tuple[float, float]:
    """The return's mean and variance, from the means of e^{x/2} and e^x."""
    leverage = 0.0 if parameters.lagged else parameters.rho * parameters.sigma
    mean = (
        root
        * (leverage / 2 - parameters.shift)
        * (1 + parameters.tail_weight * (math.sqrt(parameters.tail_scale) - 1))
    )
    square = level * (1 + (leverage - parameters.shift) * (leverage - parameters.shift))
    square += (
        parameters.tail_weight * (square * (parameters.tail_scale - 1) + parameters.jump_variance)
        + parameters.noise_variance
    )
    return mean, square - mean * mean


@lean_kernel
def _tail_probability(
    count: int, scratch: Scratch, parameters: StepParameters, mass: float, bandwidth: float, y: float
) -> tuple[float, float]:
    """P(|Y| ≥ |y|) and P(Y ≤ y) by the kernel estimate, which is adaptive unless it has a bandwidth."""
    share, floor = (
        (0.0, bandwidth * bandwidth)
        if bandwidth > 0
        else (unexplained(parameters), parameters.noise_variance)
    )
    centred = bandwidth == 0 and parameters.shift == 0 and (parameters.lagged or parameters.rho == 0)
    low, high = tails(count, scratch, abs(y), 0.0 if centred else 1.0, share, floor)
    if parameters.tail_weight > 0 and bandwidth == 0:
        scale, floor = 0.0 if centred else math.sqrt(parameters.tail_scale), floor + parameters.jump_variance
        far_low, far_high = tails(count, scratch, abs(y), scale, share * parameters.tail_scale, floor)
        low, high = (
            low + parameters.tail_weight * (far_low - low),
            high + parameters.tail_weight * (far_high - high),
        )
    return min((low + high) / mass, 1.0), low / mass if y < 0 else 1 - high / mass


@lean_kernel
def observe(
    particles: Row,
    weights: Row,
    cusum_state: Floats,
    scratch: Scratch,
    y: float,
    cell: float,
    parameters: StepParameters,
    gate_options: GateOptions,
    key: np.uint64,
    step: int,
) -> Outcome:
    """Predict the return, judge it, and unless it is gated weight the particles by it."""
    count, y = len(particles), min(max(y, -_LARGEST_RETURN), _LARGEST_RETURN)
    fill_antithetic(scratch[DRAWS], count, stream(key, step, _MOVE))

    # Under leverage a far return needs a far η, which a few hundred honest draws seldom hold: draw wide.
    spread = 1.0 if parameters.lagged or gate_options.silverman else 1 + parameters.rho * parameters.rho
    propose(particles, scratch, parameters, 0.0, spread)
    mass, root, level = discount(weights, scratch, spread)
    centre, predicted = _return_moments(parameters, root, level)
    bandwidth = 0.0
    if gate_options.silverman:
        predicted, size = draw_returns(count, scratch, parameters, stream(key, step, _PREDICTION))
        bandwidth = _SILVERMAN * math.sqrt(max(predicted, level * _LEAST_PREDICTED)) * size**-0.2
        predicted += bandwidth * bandwidth

    # A price grid hides where in its cell the return fell: the score guesses, the gate assumes the least.
    guess = y + cell * (uniform(stream(key, step, _CELL), step) - 0.5)
    tail, below = _tail_probability(count, scratch, parameters, mass, bandwidth, guess)
    score = size_score(tail)
    cusum, alarm = add_score(cusum_state, score, gate_options.cusum_threshold)
    if tail < gate_options.gate and cell > 0:
        tail, _ = _tail_probability(count, scratch, parameters, mass, bandwidth, max(abs(y) - cell / 2, 0.0))
    gated = rejects(cusum_state, tail < gate_options.gate)

    guide, spread = (0.0, 1.0) if parameters.lagged or gated else _guide(parameters, y, level)
    if gate_options.silverman or not parameters.lagged:
        propose(particles, scratch, parameters, guide, spread)
    density, share, before, after = weigh(weights, scratch, parameters, guide, spread, y)
    updated, mass = (weights, before) if gated else (scratch[UPDATED], after)
    mean, variance, level, ess = settle(particles, weights, scratch, updated, mass)
    return Outcome(
        mean, variance, level, ess, density, tail, below, share, centre, predicted, score, gated, cusum, alarm
    )


@lean_kernel
def finish_step(
    particles: Row,
    scratch: Scratch,
    y: float,
    gated: bool,
    parameters: StepParameters,
    key: np.uint64,
    step: int,
) -> None:
    """Move a lagged model on, with the normals that `observe` left in the first row of `scratch`."""
    if parameters.lagged:
        y = min(max(y, -_LARGEST_RETURN), _LARGEST_RETURN)
        move_on(
            particles,
            scratch[DRAWS],
            parameters,
            y,
            0.0 if gated else parameters.rho,
            stream(key, step, _TAIL),
        )


@lean_kernel
def step(
    particles: Row,
    weights: Row,
    cusum_state: Floats,
    scratch: Scratch,
    y: float,
    cell: float,
    parameters: StepParameters,
    gate_options: GateOptions,
    key: np.uint64,
    step: int,
) -> Outcome:
    """Take in one return, known to within a price-grid `cell`, resampling if under half the cloud counts."""
    outcome = observe(particles, weights, cusum_state, scratch, y, cell, parameters, gate_options, key, step)
    if outcome.ess < len(particles) / 2:
        ancestors = scratch[SPARE].view(np.int32)
        systematic(weights, uniform(stream(key, step, RESAMPLE), step), ancestors)
        adopt(particles, weights, ancestors)
        if gate_options.regularised:
            regularise(particles, outcome.mean, outcome.variance, stream(key, step, _JITTER), scratch[SPARE])
    finish_step(particles, scratch, y, outcome.gated, parameters, key, step)
    return outcome
