"""The particle filter for SVL2 on ticks, with its outlier gate and CUSUM.

It follows one factor, around the slow level and with the parameters that the Gaussian filter has learnt.
Its posterior may take any shape, and its tails and scale are its own.
"""

import math

from tickvol_kernels.live.factors import scale
from tickvol_kernels.live.filters.interface import Clouds, LiveFilter, Rows
from tickvol_kernels.live.records import (
    BAD_RETURN,
    EXTRAS,
    FLOAT,
    INT,
    LEVEL,
    LEVEL_SD,
    STEP,
    Record,
    Records,
    Table,
    layout,
    new_event,
)
from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.steps import sv_particles
from tickvol_kernels.steps.cusum import CUSUM_STATE_SIZE

_LOST = 4.0  # Chosen: it restarts this far from the Gaussian filter, in log-variance.
_TINY = 0.1  # Chosen, in usual returns.
_ZEROS_MEMORY, _TINY_MEMORY = 20, 500  # Chosen, in returns.
_LONGEST_SILENCE = 1_800.0  # Chosen, in seconds: it restarts after a longer closure.

_LOST_SIGMAS = 3  # Chosen: this many of that filter's deviations are added to _LOST.
_FURTHEST_FROM_CENTRE = 2  # Chosen, in log-variance.
_CELL_WIDTH = 3  # Chosen: the cell, in usual returns, if every return is near zero.
_LEAST_SIGNAL = 1e-3  # Chosen: a floor on the predicted variance, as a share of the noise.

STATE = layout(
    ("started", INT),  # 1 once the particles are drawn
    ("in_tick_time", INT),  # 1 if exposure is counted in bars
    ("centre", FLOAT),  # particles are x less this, which keeps float32 exact at any scale
    ("mean", FLOAT),  # of x
    ("zeros", FLOAT),  # the recent share of returns that were zero
    ("tiny", FLOAT),  # the same of those near zero
    ("cusum_state", FLOAT, (CUSUM_STATE_SIZE,)),  # the CUSUM's sums and the gate's count
    *scale.FIELDS,
)
ESS, CUSUM, ALARM, GATED, TAIL_PROBABILITY, SIGMAS = range(EXTRAS, EXTRAS + 6)


@lean_kernel
def _place(
    state: Record, particles: sv_particles.Row, weights: sv_particles.Row, bar: Record, afresh: bool
) -> None:
    """Draws the particles from the Gaussian belief if `afresh`, or else keeps them centred."""
    if afresh:
        state.centre = state.mean = bar.prior_mean
        state.started, state.in_tick_time = 1, bar.in_tick_time
        sv_particles.start(particles, weights, 0.0, math.sqrt(bar.prior_variance), bar.key, bar.step)
    elif abs(state.mean - state.centre) > _FURTHEST_FROM_CENTRE:
        for i in range(len(particles)):
            particles[i] -= state.mean - state.centre
        state.centre = state.mean


@lean_kernel
def _cell(state: Record, bar: Record, usual: float) -> float:
    """Gives the width of the interval within which the return is taken to be known.

    Where many returns are near zero, each stands for that share of the least.
    """
    is_zero, is_tiny = bar.move == 0, abs(bar.move) < _TINY * usual
    state.zeros += (is_zero - state.zeros) / min(bar.started, _ZEROS_MEMORY)
    state.tiny += (is_tiny - state.tiny) / min(bar.started, _TINY_MEMORY)
    return max(bar.grid, _CELL_WIDTH * usual * max(is_zero * state.zeros, is_tiny * state.tiny))


@lean_kernel
def _sweep(
    states: Records,
    clouds: Clouds,
    rows: Rows,
    bars: Records,
    options: Records,
    out: Table,
    scratch: sv_particles.Scratch,
) -> None:
    """Takes each bar through one particle step, and fills its row of `out`."""
    for i in range(len(bars)):
        if rows[i] < 0:
            continue
        bar, state, option = bars[i], states[rows[i]], options[bars[i].instrument]
        particles, weights = clouds[rows[i], 0], clouds[rows[i], 1]
        lost = not abs(state.mean - bar.prior_mean) < _LOST + _LOST_SIGMAS * math.sqrt(bar.prior_variance)
        changed = not state.started or state.in_tick_time != bar.in_tick_time
        _place(state, particles, weights, bar, lost or changed or bar.reopened > _LONGEST_SILENCE)

        unit = bar.exposure * bar.season * math.exp(state.centre)
        y = bar.move / math.sqrt(unit)
        cell = _cell(state, bar, math.sqrt(bar.exposure * bar.season * math.exp(state.mean) + bar.noise))
        tails = scale.tail_weight(state, bar)
        parameters = sv_particles.StepParameters(
            mu=bar.mu - state.centre,
            phi=bar.phi,
            sigma=bar.sigma,
            rho=bar.rho,
            noise_variance=bar.noise / unit,
            tail_weight=tails,
            tail_scale=scale.TAIL_SCALE,
            jump_variance=0.0,
            shift=bar.rho * bar.sigma / 2,
            lagged=False,
        )
        gate_options = sv_particles.GateOptions(
            gate=option.gate,
            cusum_threshold=option.cusum_threshold,
            silverman=option.silverman != 0,
            regularised=option.regularised != 0,
        )
        step = sv_particles.step(
            particles,
            weights,
            state.cusum_state,
            scratch,
            y,
            cell / math.sqrt(unit),
            parameters,
            gate_options,
            bar.key,
            bar.step,
        )
        scale.learn_scale(
            state, bar, max(step.predicted_variance * unit - bar.noise, _LEAST_SIGNAL * bar.noise)
        )
        scale.learn_tails(state, bar, step.tail_share)
        state.mean = state.centre + step.mean

        correction, scale_variance = scale.correction(state, bar)
        level = correction * scale.with_tails(state, bar) * step.level * math.exp(state.centre)
        out[i, LEVEL], out[i, LEVEL_SD] = level, math.sqrt(step.variance + scale_variance)
        out[i, STEP] = level * math.exp((1 - bar.phi) * (bar.mu - state.mean) + bar.sigma * bar.sigma / 2)
        out[i, ESS], out[i, CUSUM], out[i, ALARM], out[i, GATED] = (
            step.ess,
            step.cusum,
            step.alarm,
            step.gated,
        )
        out[i, TAIL_PROBABILITY] = step.tail_probability
        out[i, SIGMAS] = abs(y) / math.sqrt(step.predicted_variance)
        if step.alarm:  # The model has failed: start again from the filter that has more factors.
            state.started = 0


def _run(states: Records, clouds: Clouds, rows: Rows, bars: Records, options: Records, out: Table) -> None:
    _sweep(states, clouds, rows, bars, options, out, sv_particles.new_scratch(clouds.shape[2]))


@lean_kernel
def add_events(bars: Records, out: Table, events: Records, cursors: Records) -> None:
    """Appends the gate's events, each placed before its bar's estimate."""
    cursor = cursors[0]
    for i in range(len(bars)):
        bar = bars[i]
        cursor.bars, cursor.instrument = i, bar.instrument
        if bar.exposure > 0 and bar.started and out[i, GATED] > 0:
            event = new_event(events, cursor, BAD_RETURN, bar.end_ns)
            event.price, event.log_return = bar.price, bar.move
            event.sigmas, event.tail_probability = out[i, SIGMAS], out[i, TAIL_PROBABILITY]
    cursor.bars = len(bars)


FILTER = LiveFilter(
    state=STATE,
    run=_run,
    extras=("ess", "cusum"),
    unpublished=SIGMAS - CUSUM,
    cloud_rows=2,
    start_warm=scale.start_warm,
)
