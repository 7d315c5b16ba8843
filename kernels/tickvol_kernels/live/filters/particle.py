"""The particle filter for SVL2 on ticks, with its outlier gate and CUSUM.

It follows one factor, around the slow level and with the parameters that the Gaussian filter has learnt.
Its posterior may take any shape, and its tails and scale are its own.
"""

import math

from tickvol_kernels.live.factors import scale as model
from tickvol_kernels.live.filters.interface import Clouds, LiveFilter, Rows
from tickvol_kernels.live.records import (
    BAD_RETURN,
    EXTRAS,
    LEVEL,
    LEVEL_SD,
    SHIFT,
    STEP,
    Record,
    Records,
    Table,
    floats,
    integers,
    layout,
    new_event,
)
from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.steps import sv_particles as cloud
from tickvol_kernels.steps.cusum import WATCH_SIZE

_LOST = 4.0  # in log-variance, from the Gaussian filter
_TINY = 0.1  # usual returns
_ZEROS_MEMORY, _TINY_MEMORY = 20, 500
_LONGEST_SILENCE = 1_800.0

STATE = layout(
    *integers("started in_tick_time"),
    *floats(
        "centre mean zeros tiny"
    ),  # Particles are x less the centre, which keeps float32 exact at any scale.
    ("watch", "<f8", (WATCH_SIZE,)),
    *model.FIELDS,
)
ESS, CUSUM, ALARM, GATED, TAIL_PROBABILITY, SIGMAS = range(EXTRAS, EXTRAS + 6)


@lean_kernel
def _place(state: Record, particles: cloud.Row, weights: cloud.Row, bar: Record, afresh: bool) -> None:
    if afresh:
        state.centre = state.mean = bar.prior_mean
        state.started, state.in_tick_time = 1, bar.in_tick_time
        cloud.start(particles, weights, 0.0, math.sqrt(bar.prior_variance), bar.key, bar.step)
    elif abs(state.mean - state.centre) > 2:
        for i in range(len(particles)):
            particles[i] -= state.mean - state.centre
        state.centre = state.mean


@lean_kernel
def _cell(state: Record, bar: Record, usual: float) -> float:
    """How loosely to read the return. Where many are near zero, each stands for that share of the least."""
    is_zero, is_tiny = bar.move == 0, abs(bar.move) < _TINY * usual
    state.zeros += (is_zero - state.zeros) / min(bar.started, _ZEROS_MEMORY)
    state.tiny += (is_tiny - state.tiny) / min(bar.started, _TINY_MEMORY)
    return max(bar.grid, 3 * usual * max(is_zero * state.zeros, is_tiny * state.tiny))


@lean_kernel
def _sweep(
    states: Records,
    clouds: Clouds,
    rows: Rows,
    bars: Records,
    options: Records,
    out: Table,
    scratch: cloud.Scratch,
) -> None:
    for i in range(len(bars)):
        if rows[i] < 0:
            continue
        bar, state, option = bars[i], states[rows[i]], options[bars[i].instrument]
        particles, weights = clouds[rows[i], 0], clouds[rows[i], 1]
        lost = not abs(state.mean - bar.prior_mean) < _LOST + 3 * math.sqrt(bar.prior_variance)
        changed = not state.started or state.in_tick_time != bar.in_tick_time
        _place(state, particles, weights, bar, lost or changed or bar.reopened > _LONGEST_SILENCE)

        unit = bar.exposure * bar.season * math.exp(state.centre)
        y = bar.move / math.sqrt(unit)
        cell = _cell(state, bar, math.sqrt(bar.exposure * bar.season * math.exp(state.mean) + bar.noise))
        tails = model.tail_weight(state, bar)
        law = cloud.Law(
            bar.mu - state.centre, bar.phi, bar.sigma, bar.rho, bar.noise / unit,
            tails, model.TAIL_SCALE, 0.0, bar.rho * bar.sigma / 2, False,
        )  # fmt: skip
        rules = cloud.Rules(
            option.gate, option.cusum_threshold, option.silverman != 0, option.regularised != 0
        )
        step = cloud.step(
            particles, weights, state.watch, scratch, y, cell / math.sqrt(unit), law, rules, bar.key, bar.step
        )
        model.learn_scale(state, bar, max(step.predicted_variance * unit - bar.noise, 1e-3 * bar.noise))
        model.learn_tails(state, bar, step.tail_share)
        state.mean = state.centre + step.mean

        scale, doubt = model.scale(state, bar)
        level = scale * model.with_tails(state, bar) * step.level * math.exp(state.centre)
        out[i, LEVEL], out[i, LEVEL_SD] = level, math.sqrt(step.variance + doubt)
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
    _sweep(states, clouds, rows, bars, options, out, cloud.new_scratch(clouds.shape[2]))


@lean_kernel
def add_events(bars: Records, out: Table, options: Records, events: Records, cursors: Records) -> None:
    """Appends the gate's and CUSUM's events, each placed before its bar's estimate."""
    cursor = cursors[0]
    for i in range(len(bars)):
        bar = bars[i]
        cursor.bars, cursor.instrument = i, bar.instrument
        if bar.exposure > 0 and bar.started and out[i, GATED] > 0:
            event = new_event(events, cursor, BAD_RETURN, bar.end_ns)
            event.price, event.log_return = bar.price, bar.move
            event.sigmas, event.tail_probability = out[i, SIGMAS], out[i, TAIL_PROBABILITY]
        if bar.exposure > 0 and bar.started and abs(out[i, ALARM]) > 0:
            event = new_event(events, cursor, SHIFT, bar.end_ns)
            event.cusum, event.threshold = out[i, CUSUM], options[bar.instrument].cusum_threshold
    cursor.bars = len(bars)


FILTER = LiveFilter(
    state=STATE,
    run=_run,
    extras=("ess", "cusum"),
    unpublished=SIGMAS - CUSUM,
    cloud_rows=2,
    start_warm=model.start_warm,
)
