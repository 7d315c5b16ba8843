"""The published one-factor models on ticks, each as a normal belief about the log-variance.

They take μ, φ, σ and ρ from what the default Gaussian filter has learnt, and keep their own state and scale.
"""

import functools
import math

from tickvol_kernels.live.factors import scale
from tickvol_kernels.live.filters.interface import Clouds, LiveFilter, Rows
from tickvol_kernels.live.records import (
    EXTRAS,
    FLOAT,
    INT,
    LEVEL,
    LEVEL_SD,
    STEP,
    Record,
    Records,
    Table,
    clamp,
    layout,
)
from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.steps.quadrature import condition_lagged, condition_linear

LINEAR, LAGGED, WITH_JUMPS = range(3)

_LOST = 4.0  # Chosen: it restarts this far from the Gaussian filter, in log-variance.
_LONGEST_SILENCE = 1_800.0  # Chosen, in seconds: it restarts after a longer closure.
_LARGEST_RETURN = 30.0  # Chosen, in deviations: normal shocks take a larger one for a change of scale.
# Chosen. The size is in long-run variances.
_PRIOR_JUMPS, _PRIOR_RETURNS, _PRIOR_JUMP_SIZE = 2.0, 200.0, 16.0
_KEPT = 1 - 1 / 10_000  # Chosen: a memory of 10,000 returns.

_LOST_SIGMAS = 3  # Chosen: this many of the Gaussian filter's deviations are added to _LOST.
_MOST_JUMP_PROBABILITY = 0.1  # Chosen.
_LEAST_JUMP_SQUARE = 4.0  # Chosen, in long-run variances.
_MOST_JUMP_SQUARE = 400.0  # Chosen, likewise.

_STATE = layout(
    ("started", INT),  # 1 once it has a belief
    ("in_tick_time", INT),  # 1 if exposure is counted in bars
    ("mean", FLOAT),  # of the log-variance that the next step starts from
    ("variance", FLOAT),  # of the same
    ("returns", FLOAT),  # their fading count
    ("jumps", FLOAT),  # the fading sum of their probabilities of a jump
    ("jump_squares", FLOAT),  # the same of squared jumps, in long-run variances
    *scale.FIELDS,
)


@lean_kernel
def _jump_parameters(state: Record) -> tuple[float, float]:
    """The probability and size of a jump, learnt by online EM."""
    jumps = state.jumps + _PRIOR_JUMPS
    probability = min(jumps / (state.returns + _PRIOR_RETURNS), _MOST_JUMP_PROBABILITY)
    return probability, (state.jump_squares + _PRIOR_JUMPS * _PRIOR_JUMP_SIZE) / jumps


@lean_kernel
def _observe(kind: int, state: Record, bar: Record, out: Table) -> None:
    """Updates the belief from one bar, by the model `kind`, and fills the bar's output."""
    # The default filter's x leaves its heavy tails out. Normal shocks must carry them; jumps stand for them.
    tails = 0.0 if kind == WITH_JUMPS else math.log1p(bar.tail_weight * (scale.TAIL_SCALE - 1))
    lost = not abs(state.mean - bar.prior_mean) < _LOST + _LOST_SIGMAS * math.sqrt(bar.prior_variance)
    if lost or not state.started or state.in_tick_time != bar.in_tick_time or bar.reopened > _LONGEST_SILENCE:
        state.mean, state.variance = bar.prior_mean + tails, bar.prior_variance
        state.started, state.in_tick_time, state.usual = 1, bar.in_tick_time, 0.0

    mu, phi, sigma = bar.mu + tails, bar.phi, bar.sigma
    mean, variance = state.mean - mu, state.variance
    if kind == LINEAR:
        mean, variance = phi * mean, phi * phi * variance + sigma * sigma
    probability, size = _jump_parameters(state) if kind == WITH_JUMPS else (0.0, 0.0)
    unit, diffusion = bar.exposure * bar.season * math.exp(mu), math.exp(mean + variance / 2)
    noise = bar.noise / unit
    reach = _LARGEST_RETURN * math.sqrt(diffusion + noise)
    y = clamp(bar.move / math.sqrt(unit), -reach, reach)
    scale.learn_scale(state, bar, unit * (diffusion + probability * size))

    if kind == LINEAR:
        mean, variance, _, _, _ = condition_linear(
            mean, variance, y, bar.rho * sigma, bar.rho * sigma / 2, noise
        )
        ahead, ahead_variance = phi * mean, phi * phi * variance + sigma * sigma
        state.mean, state.variance = mu + mean, variance
    else:
        mean, variance, _, ahead, ahead_variance, jumped = condition_lagged(
            mean, variance, y, phi, sigma, bar.rho, noise, probability, size
        )
        state.mean, state.variance = mu + ahead, ahead_variance
        if kind == WITH_JUMPS:
            part = size / (size + math.exp(mean) + noise)  # Given y, the jump is N(part y, size (1 − part)).
            square = clamp(part * part * y * y + size * (1 - part), _LEAST_JUMP_SQUARE, _MOST_JUMP_SQUARE)
            state.returns = _KEPT * state.returns + 1
            state.jumps = _KEPT * state.jumps + jumped
            state.jump_squares = _KEPT * state.jump_squares + jumped * square
            out[EXTRAS] = jumped

    correction, scale_variance = scale.correction(state, bar)
    out[LEVEL], out[LEVEL_SD] = (
        correction * math.exp(mu + mean + variance / 2),
        math.sqrt(variance + scale_variance),
    )
    out[STEP] = correction * math.exp(mu) * (math.exp(ahead + ahead_variance / 2) + probability * size)


@lean_kernel
def _sweep(kind: int, states: Records, rows: Rows, bars: Records, out: Table) -> None:
    for i in range(len(bars)):
        if rows[i] >= 0:
            _observe(kind, states[rows[i]], bars[i], out[i])


def _run(
    kind: int, states: Records, clouds: Clouds, rows: Rows, bars: Records, options: Records, out: Table
) -> None:
    _sweep(kind, states, rows, bars, out)


def _filter(kind: int) -> LiveFilter:
    extras = ("jump_probability",) if kind == WITH_JUMPS else ()
    return LiveFilter(state=_STATE, run=functools.partial(_run, kind), extras=extras)


GAUSSIAN_LINEAR = _filter(LINEAR)  # The published filter. Linear in the return, it learns only by leverage.
SVL = _filter(LAGGED)  # Leverage that acts on the next step, with normal shocks.
SVLJ = _filter(WITH_JUMPS)  # The same with jumps, whose rate and size it learns.
