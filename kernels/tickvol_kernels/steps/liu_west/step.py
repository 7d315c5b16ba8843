"""One step of Liu and West's filter, on arrays that the caller owns.

1. Shrink each particle's parameters towards their mean.
2. Weight it by how well it then predicts the observation, and resample if under half the cloud counts.
3. Jitter the parameters, which restores their spread, and move the state.
4. Correct the weight for the difference that this made.

Left alone, such a cloud dies in three ways. Its parameters narrow to a point: a floor under their spread
prevents that. One observation leaves a few particles with all the weight: they are resampled and spread
out again. Or the level moves further than any particle can follow: a CUSUM notices, and the caller
starts afresh.
"""

import math
from typing import NamedTuple

import numpy as np

from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.numerics.random import Row, fill_normal, stream, uniform
from tickvol_kernels.numerics.simd import LANES, load, store
from tickvol_kernels.steps.cusum import add_score, rejects, size_score
from tickvol_kernels.steps.liu_west import cloud as clouds
from tickvol_kernels.steps.liu_west import memory as memories
from tickvol_kernels.steps.liu_west import sweeps
from tickvol_kernels.steps.liu_west.cloud import LOG_WEIGHT, STATE, Cloud, Observation, Rows
from tickvol_kernels.steps.liu_west.memory import Memory
from tickvol_kernels.steps.resampling import Indices, draw_ancestors

SV, HESTON, VASICEK = range(3)

WEIGHTS, _CENTRES, _VARIANCES, _COUNTED, _DRAWS, VARIANCES, LOGS = range(7)  # Rows of the working space.

# As int64, so that numba does not compile a callee for each literal.
LOOK, _UPDATE, _SKIP = np.array([sweeps.LOOK, sweeps.UPDATE, sweeps.SKIP])
START, _CELL, _SELECT, _JITTER, _MOVE, _RESCUE, _SPREAD = np.array(range(100, 107))

_LARGEST_OBSERVATION = 1e9  # Chosen: keeps float32 finite.
_LOST = 16.0  # Chosen: the CUSUM's threshold, for some fifty million steps between false alarms.
_COLLAPSED = 0.02  # Chosen: the share of the cloud that must still count.
_RESPREAD = 0.5  # Chosen: a share of the parameters' deviation before the collapse.


class Method(NamedTuple):
    """The model, and how its parameters are learnt and its particles resampled."""

    model: int
    learnt: Rows
    floors: Floats  # The least deviation of each row.
    kept: float  # The shrinkage a = (3δ − 1)/2δ; at 1 the parameters never move.
    resample_below: float  # A share of the cloud.
    scheme: int
    gate: float


class Work(NamedTuple):
    """Working space for a step.

    It carries nothing from one step to the next, but leaves the final weights in its row WEIGHTS.
    """

    rows: Cloud
    ancestors: Indices
    root: Floats


class Outcome(NamedTuple):
    """How the observation compared with its prediction, and how the cloud fared."""

    log_density: float
    predicted_mean: float
    predicted_variance: float
    tail_probability: float
    ess: float
    gated: bool
    collapsed: bool
    lost: bool


def new_work(particles: int, learnt: int) -> Work:
    rows = np.empty((LOGS + 1, particles), np.float32)
    return Work(rows, np.empty(particles + 1, np.int32), np.zeros((learnt + 1, learnt)))


@lean_kernel
def _fill(row: Row, value: float) -> None:
    for i in range(0, len(row), LANES):
        store(row, i, value)


@lean_kernel
def _sweep(model: int, cloud: Cloud, seen: Observation, phase: int, rows: Cloud) -> None:
    if model == SV:
        sweeps.sv(cloud, seen, phase, rows[_DRAWS], rows[_CENTRES], rows[_VARIANCES])
    elif model == HESTON:
        sweeps.heston(cloud, seen, phase, rows[_DRAWS], rows[_CENTRES], rows[_VARIANCES])
    else:
        sweeps.vasicek(cloud, seen, phase, rows[_CENTRES], rows[_VARIANCES])


@lean_kernel
def _resample(cloud: Cloud, memory: Memory, work: Work, scheme: int, seed: np.uint64) -> None:
    draw_ancestors(scheme, work.rows[WEIGHTS], seed, work.ancestors)
    for index in range(STATE, len(cloud) + 1):
        row = cloud[index] if index < len(cloud) else work.rows[_COUNTED]
        clouds.inherit(row, work.ancestors, work.rows[_DRAWS])
    memories.inherit(memory, work.ancestors)
    _fill(cloud[LOG_WEIGHT], -math.log(cloud.shape[1]))
    _fill(work.rows[WEIGHTS], 1 / cloud.shape[1])


@lean_kernel
def step(
    cloud: Cloud,
    cusum_state: Floats,
    memory: Memory,
    work: Work,
    seen: Observation,
    method: Method,
    key: np.uint64,
    t: int,
) -> Outcome:
    """Updates the cloud from one observation, by the four steps above."""
    rows, logs, count, remembers = work.rows, cloud[LOG_WEIGHT], cloud.shape[1], len(memory.returns) > 0
    weights, centres, variances, counted = rows[WEIGHTS], rows[_CENTRES], rows[_VARIANCES], rows[_COUNTED]
    moving = len(method.learnt) > 0 and method.kept < 1

    _, ess = clouds.normalise(logs, weights)
    if moving:
        clouds.shrink(cloud, method.learnt, weights, method.kept, method.floors, work.root)
    if remembers:
        memories.recall(cloud, seen, memory)
    _sweep(method.model, cloud, seen, LOOK, rows)
    mean = clouds.mean_of(centres, weights)
    variance = clouds.mean_of(variances, weights) + clouds.covariance_of(
        centres, mean, centres, mean, weights
    )

    # A price grid hides where in its cell the return fell. Without one, an exact zero says nothing of scale.
    tail = clouds.tail_of(
        weights, centres, variances, seen, seen.y + seen.cell * (uniform(stream(key, t, _CELL), t) - 0.5)
    )
    _, alarm = add_score(cusum_state, size_score(tail) if seen.y or seen.cell else 0.0, _LOST)
    gated = rejects(cusum_state, tail < method.gate)

    if gated:
        for i in range(0, count, LANES):
            store(rows[LOGS], i, load(logs, i))
        logs = rows[LOGS]  # A copy, to find the density by.
    _fill(counted, 0.0)
    clouds.reweight(logs, centres, variances, seen, counted)
    log_density, selected = clouds.normalise(logs, weights)
    if not gated and selected < count * method.resample_below:
        _resample(cloud, memory, work, method.scheme, stream(key, t, _SELECT))

    if moving:
        clouds.jitter(cloud, method.learnt, work.root, 1.0, stream(key, t, _JITTER), rows[_DRAWS])
        if remembers:
            memories.recall(cloud, seen, memory)
    fill_normal(rows[_DRAWS], count, stream(key, t, _MOVE))
    _sweep(method.model, cloud, seen, _SKIP if gated else _UPDATE, rows)
    if remembers:
        memories.record(cloud, mean if gated else seen.y, memory)
    if not gated:
        clouds.reweight(logs, centres, variances, seen, counted)
    correction, corrected = clouds.normalise(cloud[LOG_WEIGHT], weights)
    ess = ess if gated else min(selected, corrected)

    collapsed = ess < max(count * _COLLAPSED, 2)
    if collapsed and moving:
        _resample(cloud, memory, work, method.scheme, stream(key, t, _RESCUE))
        width = _RESPREAD / math.sqrt(1 - method.kept * method.kept)
        clouds.jitter(cloud, method.learnt, work.root, width, stream(key, t, _SPREAD), rows[_DRAWS])
    return Outcome(log_density + correction, mean, variance, tail, ess, gated, collapsed, alarm != 0)


@lean_kernel
def bounded(y: float) -> float:
    return min(max(y, -_LARGEST_OBSERVATION), _LARGEST_OBSERVATION)


@lean_kernel
def spread_of(row: Row, weights: Row) -> tuple[float, float]:
    """The mean and deviation."""
    mean = clouds.mean_of(row, weights)
    return mean, math.sqrt(clouds.covariance_of(row, mean, row, mean, weights))
