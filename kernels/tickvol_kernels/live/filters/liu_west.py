"""The filters `liu-west` and `heston`: Liu and West's step on bars, started afresh when it fails.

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
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.numerics.random import stream
from tickvol_kernels.numerics.simd import LANES, load, store
from tickvol_kernels.steps.cusum import CUSUM_STATE_SIZE
from tickvol_kernels.steps.liu_west import cloud, priors, step, sweeps
from tickvol_kernels.steps.liu_west.cloud import PARAMETERS, STATE, Cloud, Observation
from tickvol_kernels.steps.liu_west.memory import Memory, new_memory
from tickvol_kernels.steps.liu_west.step import Method, Work
from tickvol_kernels.steps.resampling import SYSTEMATIC

_KEPT = 0.99  # Chosen: Liu and West's shrinkage a.
_FLOOR = 0.35  # Chosen, as a share of a prior's deviation: markets change, so learning never stops.
_MEMORY = 10_000  # Chosen, in observations.
_LOST = 4.0  # Chosen: it restarts this far from the Gaussian filter, in log-variance.
_FARTHEST = 10.0  # Chosen: the same from its own unit.
_LONGEST_SILENCE = 1_800.0  # Chosen, in seconds: the variance is drawn again after a longer closure.
_TEMPO_MEMORY = 200  # Chosen, in observations.
# Chosen, in usual gaps. Volatility moves with trading, so a lull moves it less than the clock says.
_LONGEST_STEP = 4.0

_LOST_SIGMAS = 3  # Chosen: this many of the Gaussian filter's deviations are added to _LOST.
_SHORTEST_GAP = 1e-9  # Derived: a nanosecond.
_LONGEST_GAP = 86_400.0  # Chosen, in seconds.
_RESAMPLE_BELOW = 0.5  # Chosen: the effective share of the particles.

_CELL_STEPS = 2  # Chosen: the steps of the price grid within which a return is known.

_STATE = layout(
    ("started", INT),  # observations since the last start
    ("in_tick_time", INT),  # 1 if exposure is counted in bars
    ("collapses", INT),  # steps that left a few particles with all the weight
    ("restarts", INT),  # so far
    ("log_unit", FLOAT),  # the log-variance that the particles are relative to
    ("log_level", FLOAT),  # ln E[variance], per unit of exposure
    ("tempo", FLOAT),  # the usual seconds between observations
    ("cusum_state", FLOAT, (CUSUM_STATE_SIZE,)),  # the CUSUM's sums and the gate's count
)
_EXTRAS = ("ess", "collapses", "restarts", "half_life_seconds", "vol_of_vol", "rho")
_ESS, _COLLAPSES, _RESTARTS, _HALF_LIFE, _VOL_OF_VOL, _RHO = range(EXTRAS, EXTRAS + len(_EXTRAS))


@lean_kernel
def _place(state: Record, particles: Cloud, bar: Record, kind: int, prior: Floats, spare: Floats) -> None:
    """Start afresh if need be. After a closure, keep the parameters and draw only the variance again."""
    seed, apart = stream(bar.key, bar.step, step.START), abs(state.log_level - bar.prior_mean)
    if bar.reopened > _LONGEST_SILENCE:
        apart = 0.0
    near = (
        apart < _LOST + _LOST_SIGMAS * math.sqrt(bar.prior_variance)
        and abs(bar.prior_mean - state.log_unit) < _FARTHEST
    )
    if not state.started or state.in_tick_time != bar.in_tick_time or not near:
        state.restarts += state.tempo > 0
        state.started, state.in_tick_time, state.log_unit = 0, bar.in_tick_time, bar.prior_mean
        for index in range(CUSUM_STATE_SIZE):
            state.cusum_state[index] = 0.0
        cloud.scatter(particles, prior[0], prior[1], seed)
    elif bar.reopened > _LONGEST_SILENCE:
        level, spread = bar.prior_mean - state.log_unit, prior[1, STATE]
        spare[0, STATE] = level if kind == step.SV else math.exp(level)
        spare[1, STATE] = spread if kind == step.SV else spread * math.exp(level)
        cloud.scatter(particles[:PARAMETERS], spare[0], spare[1], seed)
    state.started += 1


@lean_kernel
def _forget(particles: Cloud, prior: Floats) -> None:
    """Draw the dynamics slowly back to their prior, or chance would carry them off where data say little."""
    for index in range(PARAMETERS, len(particles)):
        if index != sweeps.LEVEL:
            row = particles[index]
            for i in range(0, len(row), LANES):
                store(row, i, load(row, i) + (prior[0, index] - load(row, i)) * (1 / _MEMORY))


@lean_kernel
def _report(state: Record, particles: Cloud, bar: Record, kind: int, rows: Cloud, out: Floats) -> None:
    """Fills a bar's output from the cloud, and asks for a restart if that has spread too far."""
    weights, variances, logs = rows[step.WEIGHTS], rows[step.VARIANCES], rows[step.LOGS]
    sweeps.variances_of(particles[STATE], kind == step.SV, variances, logs)
    level, spread = cloud.mean_of(variances, weights), step.spread_of(logs, weights)[1]
    state.log_level = state.log_unit + math.log(level)
    if spread > _LOST:
        state.started = 0
    out[LEVEL] = out[STEP] = bar.scale * (1 + bar.tail_weight * (TAIL_SCALE - 1)) * math.exp(state.log_level)
    out[LEVEL_SD] = spread

    log_rate = clamp(cloud.mean_of(particles[sweeps.RATE], weights), -sweeps.WIDEST_LOG, sweeps.WIDEST_LOG)
    log_spread = cloud.mean_of(particles[sweeps.SIGMA], weights) - (log_rate + math.log(2)) / 2
    if kind == step.SV:
        sweeps.sv(
            particles,
            Observation(
                y=0.0,
                exposure=1.0,
                noise=0.0,
                elapsed=1.0,
                cell=0.0,
                drag=0.0,
                log_dt=0.0,
                tail_weight=0.0,
                tail_scale=1.0,
            ),
            step.LOOK,
            logs,
            logs,
            variances,
        )
        out[STEP] *= cloud.mean_of(variances, weights) / level
    else:
        log_spread -= cloud.mean_of(particles[sweeps.LEVEL], weights) / 2
        out[_RHO] = math.tanh(cloud.mean_of(particles[sweeps.RHO], weights))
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
    """Takes each bar through one step of Liu and West's filter."""
    kind = shared.model
    for i in range(len(bars)):
        if rows[i] < 0:
            continue
        bar, state, particles = bars[i], states[rows[i]], clouds[rows[i]]
        _place(state, particles, bar, kind, prior, spare)
        _forget(particles, prior)
        elapsed = clamp(bar.elapsed, _SHORTEST_GAP, _LONGEST_GAP)
        state.tempo += (elapsed - state.tempo) / min(state.started, _TEMPO_MEMORY)
        unit = bar.exposure * bar.season * math.exp(state.log_unit)
        y, cell = (
            step.bounded(bar.move / math.sqrt(unit)),
            step.bounded(_CELL_STEPS * bar.grid / math.sqrt(unit)),
        )
        noise, span = step.bounded(bar.noise / unit), min(elapsed / state.tempo, _LONGEST_STEP)
        seen = Observation(
            y=y,
            exposure=1.0,
            noise=noise,
            elapsed=span,
            cell=cell,
            drag=0.0,
            log_dt=0.0,
            tail_weight=bar.tail_weight,
            tail_scale=TAIL_SCALE,
        )
        gate = options[bar.instrument].gate
        method = Method(
            model=kind,
            learnt=shared.learnt,
            floors=shared.floors,
            kept=shared.kept,
            resample_below=shared.resample_below,
            scheme=shared.scheme,
            gate=gate,
        )
        found = step.step(particles, state.cusum_state, memory, work, seen, method, bar.key, bar.step)
        state.collapses += found.collapsed
        _report(state, particles, bar, kind, work.rows, out[i])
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
    work, spare = step.new_work(clouds.shape[2], len(method.learnt)), np.zeros((2, PARAMETERS))
    _follow(states, clouds, rows, bars, options, out, method, prior, memory, work, spare)


def _filter(kind: int, prior: Floats) -> LiveFilter:
    """A filter that learns each parameter whose prior has a spread."""
    learnt = PARAMETERS + np.flatnonzero(prior[1, PARAMETERS:])
    method = Method(
        model=kind,
        learnt=learnt,
        floors=prior[1] * _FLOOR,
        kept=_KEPT,
        resample_below=_RESAMPLE_BELOW,
        scheme=SYSTEMATIC,
        gate=0.0,
    )
    return LiveFilter(
        state=_STATE,
        run=functools.partial(_run, method, prior, new_memory(0, 0)),
        extras=_EXTRAS if kind == step.HESTON else _EXTRAS[:-1],
        cloud_rows=prior.shape[1],
    )


_HESTON_PRIOR = priors.HESTON.copy()
_HESTON_PRIOR[:, sweeps.DRIFT] = 0  # A bar cannot show the drift.

LIU_WEST = _filter(step.SV, priors.SV)  # It learns the level, persistence and volatility of volatility.
HESTON = _filter(step.HESTON, _HESTON_PRIOR)
