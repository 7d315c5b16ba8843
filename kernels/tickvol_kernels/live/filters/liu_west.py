"""What the two learning filters share: Liu and West's step on bars, and starting afresh when it fails.

Rates are learnt per usual gap between observations, and variances as multiples of the Gaussian filter's at
the latest start, so the same priors suit every instrument and clock.
"""

import functools
import math

import numpy as np

from tickvol_kernels.live.factors.scale import TAIL_SCALE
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
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.numerics.random import stream
from tickvol_kernels.numerics.simd import LANES, load, store
from tickvol_kernels.steps.cusum import WATCH_SIZE
from tickvol_kernels.steps.liu_west import cloud as particles
from tickvol_kernels.steps.liu_west import priors, sweeps
from tickvol_kernels.steps.liu_west import step as steps
from tickvol_kernels.steps.liu_west.cloud import PARAMETERS, STATE, Cloud, Observation
from tickvol_kernels.steps.liu_west.memory import Memory, new_memory
from tickvol_kernels.steps.liu_west.step import Method, Work
from tickvol_kernels.steps.resampling import SYSTEMATIC

_KEPT = 0.99
_FLOOR = 0.35  # Of a prior's deviation: markets change, so learning never stops.
_MEMORY = 10_000  # Observations.
_LOST = 4.0  # In log-variance, from the Gaussian filter.
_FARTHEST = 10.0  # In log-variance, from the unit.
_LONGEST_SILENCE = 1_800.0
_TEMPO_MEMORY = 200
_LONGEST_STEP = 4.0  # Usual gaps. Volatility moves with trading, so a lull moves it less than the clock says.

_STATE = layout(
    *integers("started in_tick_time collapses restarts"),
    *floats("log_unit log_level tempo"),
    ("watch", "<f8", (WATCH_SIZE,)),
)
_EXTRAS = ("ess", "collapses", "restarts", "half_life_seconds", "vol_of_vol", "rho")
_ESS, _COLLAPSES, _RESTARTS, _HALF_LIFE, _VOL_OF_VOL, _RHO = range(EXTRAS, EXTRAS + len(_EXTRAS))


@lean_kernel
def _place(state: Record, cloud: Cloud, bar: Record, kind: int, prior: Floats, spare: Floats) -> None:
    """Start afresh if need be. After a closure, keep the parameters and draw only the variance again."""
    seed, apart = stream(bar.key, bar.step, steps.START), abs(state.log_level - bar.prior_mean)
    if bar.reopened > _LONGEST_SILENCE:
        apart = 0.0
    near = (
        apart < _LOST + 3 * math.sqrt(bar.prior_variance) and abs(bar.prior_mean - state.log_unit) < _FARTHEST
    )
    if not state.started or state.in_tick_time != bar.in_tick_time or not near:
        state.restarts += state.tempo > 0
        state.started, state.in_tick_time, state.log_unit = 0, bar.in_tick_time, bar.prior_mean
        for index in range(WATCH_SIZE):
            state.watch[index] = 0.0
        particles.scatter(cloud, prior[0], prior[1], seed)
    elif bar.reopened > _LONGEST_SILENCE:
        level, spread = bar.prior_mean - state.log_unit, prior[1, STATE]
        spare[0, STATE] = level if kind == steps.SV else math.exp(level)
        spare[1, STATE] = spread if kind == steps.SV else spread * math.exp(level)
        particles.scatter(cloud[:PARAMETERS], spare[0], spare[1], seed)
    state.started += 1


@lean_kernel
def _forget(cloud: Cloud, prior: Floats) -> None:
    """Draw the dynamics slowly back to their prior, or chance would carry them off where data say little."""
    for index in range(PARAMETERS, len(cloud)):
        if index != sweeps.LEVEL:
            row = cloud[index]
            for i in range(0, len(row), LANES):
                store(row, i, load(row, i) + (prior[0, index] - load(row, i)) * (1 / _MEMORY))


@lean_kernel
def _report(state: Record, cloud: Cloud, bar: Record, kind: int, rows: Cloud, out: Floats) -> None:
    weights, variances, logs = rows[steps.WEIGHTS], rows[steps.VARIANCES], rows[steps.LOGS]
    sweeps.variances_of(cloud[STATE], kind == steps.SV, variances, logs)
    level, spread = particles.mean_of(variances, weights), steps.spread_of(logs, weights)[1]
    state.log_level = state.log_unit + math.log(level)
    if spread > _LOST:
        state.started = 0
    out[LEVEL] = out[STEP] = bar.scale * (1 + bar.tail_weight * (TAIL_SCALE - 1)) * math.exp(state.log_level)
    out[LEVEL_SD] = spread

    log_rate = clamp(particles.mean_of(cloud[sweeps.RATE], weights), -sweeps.WIDEST_LOG, sweeps.WIDEST_LOG)
    log_spread = particles.mean_of(cloud[sweeps.SIGMA], weights) - (log_rate + math.log(2)) / 2
    if kind == steps.SV:
        sweeps.sv(
            cloud, Observation(0.0, 1.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 1.0), steps.LOOK, logs, logs, variances
        )
        out[STEP] *= particles.mean_of(variances, weights) / level
    else:
        log_spread -= particles.mean_of(cloud[sweeps.LEVEL], weights) / 2
        out[_RHO] = math.tanh(particles.mean_of(cloud[sweeps.RHO], weights))
    out[_COLLAPSES], out[_RESTARTS] = state.collapses, state.restarts
    out[_HALF_LIFE] = math.log(2) * state.tempo * math.exp(-log_rate)
    out[_VOL_OF_VOL] = math.exp(min(log_spread, sweeps.WIDEST_LOG)) / 2


@lean_kernel
def _follow(
    states: Records,
    clouds: Clouds,
    rows: Rows,
    bars: Records,
    options: Records,
    out: Table,
    shared: Method,
    prior: Floats,
    memory: Memory,
    work: Work,
    spare: Floats,
) -> None:
    kind = shared.model
    for i in range(len(bars)):
        if rows[i] < 0:
            continue
        bar, state, cloud = bars[i], states[rows[i]], clouds[rows[i]]
        _place(state, cloud, bar, kind, prior, spare)
        _forget(cloud, prior)
        elapsed = clamp(bar.elapsed, 1e-9, 86_400.0)
        state.tempo += (elapsed - state.tempo) / min(state.started, _TEMPO_MEMORY)
        unit = bar.exposure * bar.season * math.exp(state.log_unit)
        y, cell = steps.bounded(bar.move / math.sqrt(unit)), steps.bounded(2 * bar.grid / math.sqrt(unit))
        noise, span = steps.bounded(bar.noise / unit), min(elapsed / state.tempo, _LONGEST_STEP)
        seen = Observation(y, 1.0, noise, span, cell, 0.0, 0.0, bar.tail_weight, TAIL_SCALE)
        gate = options[bar.instrument].gate
        method = Method(
            kind, shared.learnt, shared.floors, shared.kept, shared.resample_below, shared.scheme, gate
        )
        found = steps.step(cloud, state.watch, memory, work, seen, method, bar.key, bar.step)
        state.collapses += found.collapsed
        _report(state, cloud, bar, kind, work.rows, out[i])
        out[i, _ESS] = found.ess
        if found.lost:
            state.started = 0


def _run(
    method: Method,
    prior: Floats,
    memory: Memory,
    states: Records,
    clouds: Clouds,
    rows: Rows,
    bars: Records,
    options: Records,
    out: Table,
) -> None:
    work, spare = steps.new_work(clouds.shape[2], len(method.learnt)), np.zeros((2, PARAMETERS))
    _follow(states, clouds, rows, bars, options, out, method, prior, memory, work, spare)


def _filter(kind: int, prior: Floats) -> LiveFilter:
    """A filter that learns each parameter whose prior has a spread."""
    learnt = PARAMETERS + np.flatnonzero(prior[1, PARAMETERS:])
    method = Method(kind, learnt, prior[1] * _FLOOR, _KEPT, 0.5, SYSTEMATIC, 0.0)
    return LiveFilter(
        state=_STATE,
        run=functools.partial(_run, method, prior, new_memory(0, 0)),
        extras=_EXTRAS if kind == steps.HESTON else _EXTRAS[:-1],
        cloud_rows=prior.shape[1],
    )


_HESTON_PRIOR = priors.HESTON.copy()
_HESTON_PRIOR[:, sweeps.DRIFT] = 0  # A bar cannot show the drift.

LIU_WEST = _filter(steps.SV, priors.SV)  # It learns the level, persistence and volatility of volatility.
HESTON = _filter(steps.HESTON, _HESTON_PRIOR)
