"""The particle filter over a whole series, on the step that the live engine uses, and its smoother."""

import math
import numbers

import numpy as np
from scipy import special

from tickvol_kernels.filters.backward import smooth_history
from tickvol_kernels.filters.interface import Filter, FilterResult, Problem, Smoothed
from tickvol_kernels.filters.standard import SV_MODELS, Mixture, Track, finish, standardise
from tickvol_kernels.models.log_variance import Steps
from tickvol_kernels.numerics.checks import Floats, checked_choice, checked_count, checked_gate
from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.numerics.random import Row, stream
from tickvol_kernels.numerics.simd import LANES
from tickvol_kernels.steps import sv_particles
from tickvol_kernels.steps.cusum import CUSUM_STATE_SIZE, cusum_threshold
from tickvol_kernels.steps.resampling import SCHEMES, resample
from tickvol_kernels.steps.sv_particles import RESAMPLE, GateOptions, Scratch, StepParameters

_MOST_HISTORY = 200_000_000  # Particle-steps, at eight bytes each.


def checked_particles(particles: int) -> int:
    """The count, rounded up to whole SIMD vectors."""
    return math.ceil(checked_count("particles", particles, 1, 10_000_000) / LANES) * LANES


def checked_scheme(resampling: str) -> int:
    return SCHEMES.index(checked_choice("resampling", resampling, SCHEMES))


@lean_kernel
def _filter(
    y: Floats,
    steps: Steps,
    track: Track,
    cloud: Row,
    cusum_state: Floats,
    scratch: Scratch,
    gate_options: GateOptions,
    scheme: int,
    key: np.uint64,
    extra: Floats,
    history: Row,
) -> None:
    particles, weights = cloud[0], cloud[1]
    for t in range(len(y)):
        phi, sigma, rho, shift = steps.phi[t], steps.sigma[t], steps.rho[t], steps.shift[t]
        probability, jump_variance = steps.jump_probability[t], steps.jump_variance[t]
        parameters = StepParameters(
            mu=0.0,
            phi=phi,
            sigma=sigma,
            rho=rho,
            noise_variance=0.0,
            tail_weight=probability,
            tail_scale=1.0,
            jump_variance=jump_variance,
            shift=shift,
            lagged=steps.lagged,
        )
        seen = sv_particles.observe(
            particles, weights, cusum_state, scratch, y[t], 0.0, parameters, gate_options, key, t
        )
        track.mean[t], track.variance[t], track.log_density[t] = seen.mean, seen.variance, seen.log_density
        track.predicted_mean[t], track.predicted_variance[t] = seen.predicted_mean, seen.predicted_variance
        track.jump_probability[t] = seen.tail_share
        extra[0, t], extra[1, t], extra[2, t] = seen.ess, seen.tail_probability, seen.below
        extra[3, t], extra[4, t], extra[5, t] = seen.gated, seen.cusum, seen.alarm
        if len(history):
            for i in range(len(particles)):
                history[t, 0, i], history[t, 1, i] = particles[i], weights[i]
        seed = stream(key, t, RESAMPLE)
        resample(scheme, particles, weights, seen.ess, seen.mean, seen.variance, seed, scratch[1:])
        sv_particles.finish_step(particles, scratch, y[t], seen.gated, parameters, key, t)


def _run_keeping(
    problem: Problem, history: Row, count: int, seed: int, resampling: str, gate_options: GateOptions
) -> FilterResult:
    scheme, (y, steps, track) = checked_scheme(resampling), standardise(problem)
    key, cloud, extra = np.uint64(seed), sv_particles.new_rows(2, count), np.empty((6, len(y)))
    cusum_state, scratch = np.zeros(CUSUM_STATE_SIZE), sv_particles.new_scratch(count)
    sv_particles.start(cloud[0], cloud[1], 0.0, math.sqrt(steps.stationary_variance), key, 0)
    _filter(y, steps, track, cloud, cusum_state, scratch, gate_options, scheme, key, extra, history)
    ess, tail_probability, below, gated, cusum, alarm = extra
    return finish(
        problem,
        steps,
        track,
        Mixture(cloud[0].astype(float), cloud[1].astype(float), 0.0),
        ess=ess,
        tail_probability=tail_probability,
        normal_score=np.clip(special.ndtri(np.clip(below, 0, 1)), -8, 8),
        gated=gated.astype(np.int8),
        cusum=cusum,
        alarm=alarm.astype(np.int8),
    )


def _gate_options(gate: float | None, gate_kernel: str, false_alarm_steps: float) -> GateOptions:
    if not (isinstance(false_alarm_steps, numbers.Real) and 100 <= false_alarm_steps < math.inf):
        raise ValueError(f"false_alarm_steps must be at least 100, not {false_alarm_steps!r}")
    silverman = checked_choice("gate_kernel", gate_kernel, ("adaptive", "silverman")) == "silverman"
    return GateOptions(checked_gate(gate), cusum_threshold(float(false_alarm_steps)), silverman, False)


def _run(
    problem: Problem,
    *,
    particles: int = 1024,
    seed: int = 0,
    resampling: str = "systematic",
    gate: float | None = None,
    gate_kernel: str = "adaptive",
    false_alarm_steps: float = 10_000,
) -> FilterResult:
    gate_options, nothing = (
        _gate_options(gate, gate_kernel, false_alarm_steps),
        np.empty((0, 2, 0), np.float32),
    )
    return _run_keeping(problem, nothing, checked_particles(particles), seed, resampling, gate_options)


def _smooth(
    problem: Problem,
    *,
    particles: int = 1024,
    seed: int = 0,
    resampling: str = "systematic",
    gate: float | None = None,
    gate_kernel: str = "adaptive",
    false_alarm_steps: float = 10_000,
) -> Smoothed:
    count = checked_particles(particles)
    if count * len(problem.returns) > _MOST_HISTORY:
        raise ValueError(f"smoothing keeps every particle, and returns × particles exceeds {_MOST_HISTORY:,}")
    history = np.empty((len(problem.returns), 2, count), np.float32)
    gate_options = _gate_options(gate, gate_kernel, false_alarm_steps)
    filtered = _run_keeping(problem, history, count, seed, resampling, gate_options)
    y, steps, _ = standardise(problem)
    mean, variance = smooth_history(history, y, steps, filtered.extra["gated"], np.random.default_rng(seed))
    return Smoothed(mean + problem.values["mu"], np.sqrt(variance))


FILTERS = (Filter("particle", SV_MODELS, _run, smooth=_smooth),)
