"""The published one-factor models on ticks, each as a normal belief about the log-variance.

They take μ, φ, σ and ρ from what the default Gaussian filter has learnt, and keep their own state and scale.
"""

import functools
import math

from tickvol_kernels.live.factors import scale as model
from tickvol_kernels.live.filters.interface import Clouds, LiveFilter, Rows
from tickvol_kernels.live.records import (
    EXTRAS,
    LEVEL,
    LEVEL_SD,
    STEP,
    Record,
    Records,
    Table,
    clamp,
    floats,
    integers,
    layout,
)
from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.steps.quadrature import condition_lagged, condition_linear

LINEAR, LAGGED, WITH_JUMPS = range(3)

_LOST = 4.0  # in log-variance, from the default filter
_LONGEST_SILENCE = 1_800.0
_LARGEST_RETURN = 30.0  # deviations; normal shocks would take a larger one for a change of scale
_PRIOR_JUMPS, _PRIOR_RETURNS, _PRIOR_JUMP_SIZE = 2.0, 200.0, 16.0  # The size is in long-run variances.
_KEPT = 1 - 1 / 10_000

_STATE = layout(
    *integers("started in_tick_time"),
    *floats("mean variance"),  # of the log-variance that the next step starts from
    *floats("returns jumps jump_squares"),  # fading sums
    *model.FIELDS,
)


@lean_kernel
def _jump_law(state: Record) -> tuple[float, float]:
    """The probability and size of a jump, learnt by online EM."""
    jumps = state.jumps + _PRIOR_JUMPS
    probability = min(jumps / (state.returns + _PRIOR_RETURNS), 0.1)
    return probability, (state.jump_squares + _PRIOR_JUMPS * _PRIOR_JUMP_SIZE) / jumps


@lean_kernel
def _observe(kind: int, state: Record, bar: Record, out: Table) -> None:
    # The default filter's x leaves its heavy tails out. Normal shocks must carry them; jumps stand for them.
    tails = 0.0 if kind == WITH_JUMPS else math.log1p(bar.tail_weight * (model.TAIL_SCALE - 1))
    lost = not abs(state.mean - bar.prior_mean) < _LOST + 3 * math.sqrt(bar.prior_variance)
    if lost or not state.started or state.in_tick_time != bar.in_tick_time or bar.reopened > _LONGEST_SILENCE:
        state.mean, state.variance = bar.prior_mean + tails, bar.prior_variance
        state.started, state.in_tick_time, state.usual = 1, bar.in_tick_time, 0.0

    mu, phi, sigma = bar.mu + tails, bar.phi, bar.sigma
    mean, variance = state.mean - mu, state.variance
    if kind == LINEAR:
        mean, variance = phi * mean, phi * phi * variance + sigma * sigma
    probability, size = _jump_law(state) if kind == WITH_JUMPS else (0.0, 0.0)
    unit, diffusion = bar.exposure * bar.season * math.exp(mu), math.exp(mean + variance / 2)
    noise = bar.noise / unit
    reach = _LARGEST_RETURN * math.sqrt(diffusion + noise)
    y = clamp(bar.move / math.sqrt(unit), -reach, reach)
    model.learn_scale(state, bar, unit * (diffusion + probability * size))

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
            square = clamp(part * part * y * y + size * (1 - part), 4.0, 400.0)
            state.returns = _KEPT * state.returns + 1
            state.jumps = _KEPT * state.jumps + jumped
            state.jump_squares = _KEPT * state.jump_squares + jumped * square
            out[EXTRAS] = jumped

    scale, doubt = model.scale(state, bar)
    out[LEVEL], out[LEVEL_SD] = scale * math.exp(mu + mean + variance / 2), math.sqrt(variance + doubt)
    out[STEP] = scale * math.exp(mu) * (math.exp(ahead + ahead_variance / 2) + probability * size)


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
