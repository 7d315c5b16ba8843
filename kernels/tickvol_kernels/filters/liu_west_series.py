"""Runs the step over a whole series, starting afresh wherever a learning cloud loses track of it."""

import math
from dataclasses import dataclass

import numpy as np

from tickvol_kernels.filters.interface import FilterResult, Forecast, Problem
from tickvol_kernels.filters.liu_west_learners import LEARNERS, Learner
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.steps.cusum import CUSUM_STATE_SIZE
from tickvol_kernels.steps.liu_west import cloud as clouds
from tickvol_kernels.steps.liu_west import step as steps
from tickvol_kernels.steps.liu_west import sweeps
from tickvol_kernels.steps.liu_west.cloud import STATE, Cloud, Observation
from tickvol_kernels.steps.liu_west.memory import Memory, new_memory
from tickvol_kernels.steps.liu_west.step import Method, Work

Ranges = dict[str, tuple[float, float]]

_OPENING = 20  # The priors take their scale from this many observations,
_RECENT = 5  # and from this many after a restart: the fewest that can raise the alarm.
_FLOOR = 0.05  # Of a default prior's deviation.

_MEAN, _SD, _DENSITY, _CENTRE, _VARIANCE, _TAIL, _ESS, _GATED, _COLLAPSED = range(9)  # Columns of a track.
_LEVEL, _LOW, _HIGH, _LEARNT = range(9, 13)  # Then a mean and a deviation for each learnt parameter.


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Options, all validated."""

    particles: int
    seed: int
    scheme: int
    gate: float
    lags: int
    kept: float = 1.0
    resample_below: float = 0.5
    ranges: Ranges


@lean_kernel
def _describe(cloud: Cloud, rows: Cloud, method: Method, out: Floats) -> None:
    weights = rows[steps.WEIGHTS]
    if method.model == steps.VASICEK:
        out[_MEAN], apart = steps.spread_of(cloud[STATE], weights)
        out[_SD] = math.sqrt(apart * apart + clouds.mean_of(cloud[sweeps.STATE_VARIANCE], weights))
    else:
        variances, logs = rows[steps.VARIANCES], rows[steps.LOGS]
        sweeps.variances_of(cloud[STATE], method.model == steps.SV, variances, logs)
        out[_MEAN], out[_SD] = steps.spread_of(logs, weights)
        if method.model == steps.HESTON:
            out[_LEVEL] = clouds.mean_of(variances, weights)
            out[_LOW] = clouds.quantile_of(logs, weights, out[_MEAN], out[_SD], 0.05)
            out[_HIGH] = clouds.quantile_of(logs, weights, out[_MEAN], out[_SD], 0.95)
    for j in range(len(method.learnt)):
        out[_LEARNT + 2 * j], out[_LEARNT + 2 * j + 1] = steps.spread_of(cloud[method.learnt[j]], weights)


@lean_kernel
def _follow(
    cloud: Cloud,
    cusum_state: Floats,
    memory: Memory,
    work: Work,
    method: Method,
    data: Floats,
    units: tuple[float, float, float, float],
    key: np.uint64,
    first: int,
    track: Floats,
) -> int:
    """Go on from row `first` until the cloud is lost or the data end. Gives the next row."""
    origin, scale, drag, log_dt = units
    for t in range(first, len(track)):
        y, elapsed, out = steps.bounded((data[0, t] - origin) / scale), data[1, t], track[t]
        noise = steps.bounded(data[2, t] / scale) ** 2
        found = steps.step(
            cloud,
            cusum_state,
            memory,
            work,
            Observation(y, elapsed, noise, data[3, t], 0.0, drag, log_dt, 0.0, 1.0),
            method,
            key,
            t,
        )
        out[_DENSITY], out[_CENTRE], out[_VARIANCE] = found[:3]
        out[_TAIL], out[_ESS], out[_GATED], out[_COLLAPSED] = (
            found[3],
            found.ess,
            found.gated,
            found.collapsed,
        )
        _describe(cloud, work.rows, method, out)
        if found.lost and len(method.learnt) and method.kept < 1:
            return t + 1
    return len(track)


def _begin(learner: Learner, plan: Plan, memory: Memory, first: int) -> Cloud:
    """Draw a cloud from the priors."""
    values, coordinates = learner.problem.values, learner.coordinates()
    cloud, rng = (
        np.empty((learner.prior.shape[1], plan.particles), np.float32),
        np.random.default_rng([plan.seed, first]),
    )
    clouds.scatter(cloud, learner.prior[0], learner.prior[1], rng.integers(2**64, dtype=np.uint64))
    if learner.model == steps.HESTON:
        cloud[sweeps.DRIFT] += learner.drag  # So that returns are expected to have no mean.
    for name, each in coordinates.items():
        if name in values:
            cloud[each.row] = each.into(values[name])
        elif name in plan.ranges:
            cloud[each.row] = each.into(rng.uniform(*plan.ranges[name], plan.particles))
    learner.start(cloud, all(name in values for name in coordinates), rng)
    memory.marks[:] = 0
    memory.variances[0, :, 0] = cloud[STATE, : memory.variances.shape[1]]
    return cloud


def _columns(learner: Learner, learnt: list[str], returns: Floats, track: Floats) -> dict[str, np.ndarray]:
    """One stretch's results, in the caller's units."""
    mean, deviation = learner.state(track[:, _MEAN], track[:, _SD])
    surprise = (returns - learner.origin) / learner.scale - track[:, _CENTRE]
    columns = {
        "log_variance": mean,
        "log_variance_sd": deviation,
        "log_likelihood": track[:, _DENSITY] - np.log(learner.scale),
        "predicted_variance": track[:, _VARIANCE] * np.square(learner.scale),
        "residual": surprise / np.sqrt(track[:, _VARIANCE]),
    }
    if learner.model == steps.HESTON:
        for name, logs in ("", np.log(track[:, _LEVEL])), ("_q05", track[:, _LOW]), ("_q95", track[:, _HIGH]):
            columns[f"variance{name}"] = np.exp(learner.state(logs, deviation)[0])
    for j, name in enumerate(learnt):
        back, (middle, spread) = learner.coordinates()[name].back, track[:, _LEARNT + 2 * j :][:, :2].T
        columns[name] = back(middle)
        columns[f"{name}_sd"] = np.abs(back(middle + spread) - back(middle - spread)) / 2
    flags = {"gated": _GATED, "collapsed": _COLLAPSED}
    columns |= {"ess": track[:, _ESS], "tail_probability": track[:, _TAIL]}
    return columns | {name: track[:, column].astype(np.int8) for name, column in flags.items()}


def _first_learner(problem: Problem, telling: np.ndarray) -> Learner:
    family, values = LEARNERS[problem.model.name], problem.values
    tempo = 1.0 if problem.elapsed is None else float(problem.elapsed[:_OPENING].mean())
    if family.model == steps.HESTON and "theta" in values:
        return family(problem, tempo, math.sqrt(values["theta"]) * math.sqrt(values["dt"] * tempo), 0.0)
    if not len(telling):
        raise ValueError("the series never moves, so there is no scale to learn from")
    return family.suited_to(problem, telling[:_OPENING], tempo)


def _rounding(returns: Floats, telling: np.ndarray) -> Floats:
    """The deviation of noise that makes each exact zero a return rounded to the least move seen so far.

    Taken at its word, a zero is likelier the smaller the variance, without limit, and σ would run away.
    """
    least = np.minimum.accumulate(np.where(returns == 0, np.inf, np.abs(returns)))
    return (
        (returns == 0) * np.minimum(least, np.abs(returns[telling[:_OPENING]]).min()) / math.sqrt(2 * math.pi)
    )


def run_series(problem: Problem, plan: Plan) -> FilterResult:
    count = len(problem.returns)
    telling = np.flatnonzero(LEARNERS[problem.model.name].surprises(problem.returns))
    learner = _first_learner(problem, telling)
    if not 1e-150 < learner.scale < 1e150:
        raise ValueError(f"the series' scale, {learner.scale:g}, is too extreme to compute with")
    learnt = {name: each.row for name, each in learner.coordinates().items() if name not in problem.values}
    method = Method(
        learner.model,
        np.array(list(learnt.values()), np.int64),
        learner.prior[1] * _FLOOR,
        plan.kept,
        plan.resample_below,
        plan.scheme,
        plan.gate,
    )
    memory, work = new_memory(plan.particles, plan.lags), steps.new_work(plan.particles, len(learnt))
    elapsed = (
        np.ones(count) if problem.elapsed is None else np.clip(problem.elapsed / learner.tempo, 1e-9, 1e9)
    )
    rounded = learnt and learner.model != steps.VASICEK and len(telling)
    noise = _rounding(problem.returns, telling) if rounded else np.zeros(count)
    # The sv model's state reaches a return by moving over the time of the one before.
    moves = np.append(elapsed[0], elapsed[:-1]) if learner.model == steps.SV else elapsed
    data = np.array([problem.returns, elapsed, noise, moves])
    track = np.zeros((count, _LEARNT + 2 * len(learnt)))
    restarted, stretches, first = np.zeros(count, np.int8), [], 0
    while first < count:
        if first:
            recent = telling[: np.searchsorted(telling, first)][-_RECENT:]
            learner = learner.suited_to(problem, recent, learner.tempo) if len(recent) else learner
            restarted[first] = 1
        cloud = _begin(learner, plan, memory, first)
        units = learner.origin, learner.scale, learner.drag, math.log(learner.dt)
        end = _follow(
            cloud,
            np.zeros(CUSUM_STATE_SIZE),
            memory,
            work,
            method,
            data,
            units,
            np.uint64(plan.seed),
            first,
            track,
        )
        stretches.append(_columns(learner, list(learnt), problem.returns[first:end], track[first:end]))
        first = end

    def project(horizon: int, paths: int, rng: np.random.Generator) -> Forecast:
        weights = work.rows[steps.WEIGHTS].astype(np.float64)
        chosen = rng.choice(len(weights), paths, p=weights / weights.sum())
        return learner.forecast(cloud, chosen, memory, horizon, rng)

    columns = {name: np.concatenate([each[name] for each in stretches]) for name in stretches[0]}
    main = [columns.pop(name) for name in list(columns)[:5]]
    extra = columns | ({"restarted": restarted} if learnt and plan.kept < 1 else {})
    return FilterResult(main[0], main[1], main[2], main[3], main[4], extra, _forecast=project)
