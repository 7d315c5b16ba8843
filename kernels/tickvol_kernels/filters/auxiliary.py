"""The auxiliary particle filter: it chooses parents in the light of the return, then proposes near it.

A particle is the mean m of a normal prior N(m, q) for x. The return's log density is replaced by its
tangent at the posterior mode, which gives the proposal N(mode, q) and the first-stage weight. A tangent at
m itself would favour the worst particles after a large return. With jumps there is a tangent for each branch.
"""

import math
from typing import NamedTuple

import numpy as np

from tickvol_kernels.filters.interface import Filter, FilterResult, Problem
from tickvol_kernels.filters.particle import checked_particles, checked_scheme
from tickvol_kernels.filters.standard import SV_MODELS, Mixture, Track, finish, standardise
from tickvol_kernels.models.log_variance import Steps
from tickvol_kernels.numerics.checks import Floats, checked_gate
from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.numerics.random import Row, normal, stream, uniform
from tickvol_kernels.steps.cusum import CUSUM_STATE_SIZE, rejects
from tickvol_kernels.steps.quadrature import posterior_mode, return_moments
from tickvol_kernels.steps.resampling import resample
from tickvol_kernels.steps.sv_particles import new_rows
from tickvol_kernels.steps.sv_sweeps import LARGEST_SHOCK

_PREDICTION, _RESAMPLE, _BRANCH, _MOVE, _SHOCK = np.arange(5)  # What random numbers are for.
_LEAST_LOG_WEIGHT = -60.0


class _Prior(NamedTuple):
    """What all particles share at one step."""

    variance: float
    leverage: float  # cov(x, ε)
    shift: float
    jump_probability: float
    jump_variance: float


@lean_kernel
def _log_joint(m: float, x: float, y: float, prior: _Prior, noise: float) -> float:
    """ln p(x, y), plus the logarithm of the proposal's normalising constant."""
    slope, root = prior.leverage / prior.variance, math.exp(x / 2)
    rest = 1 - prior.leverage * slope
    error, variance = y - root * (slope * (x - m) - prior.shift), root * root * rest + noise
    squares = (x - m) * (x - m) / prior.variance + error * error / variance
    return -(squares + math.log(2 * math.pi * variance / rest)) / 2


@lean_kernel
def _tangents(m: float, y: float, prior: _Prior) -> tuple[float, float, float, float]:
    """The first-stage log weight, the probability of a jump, and the modes without and with one."""
    mode = usual_mode = log_weight = share = 0.0
    for jumps in range(2 if prior.jump_probability > 0 else 1):
        noise = jumps * prior.jump_variance
        mode = m + posterior_mode(m, prior.variance, y, prior.leverage, prior.shift, noise)[0]
        mass = _log_joint(m, mode, y, prior, noise)
        if jumps:
            mass += math.log(prior.jump_probability)
            log_weight = max(log_weight, mass) + math.log1p(math.exp(-abs(log_weight - mass)))
            share = math.exp(mass - log_weight)
        else:
            usual_mode, log_weight = mode, mass + math.log1p(-prior.jump_probability)
    return log_weight, share, usual_mode, mode


@lean_kernel
def _tail_probability(means: Row, weights: Row, y: float, prior: _Prior, seed: np.uint64) -> float:
    """P(|Y| ≥ |y|), from one x a particle, drawn wide so that the far tail is reached."""
    sd, mass, tail = math.sqrt(prior.variance), 0.0, 0.0
    rho = prior.leverage / sd
    for i in range(len(means)):
        draw = normal(seed, i)
        z = draw * (1 + rho * rho)
        weight, root = weights[i] * math.exp((draw * draw - z * z) / 2), math.exp((means[i] + sd * z) / 2)
        centre = root * (rho * z - prior.shift)
        mass += weight
        for jumps in range(2):
            width = math.sqrt(2 * (root * root * (1 - rho * rho) + jumps * prior.jump_variance))
            sides = math.erfc((abs(y) - centre) / width) + math.erfc((abs(y) + centre) / width)
            tail += weight * (prior.jump_probability if jumps else 1 - prior.jump_probability) * sides / 2
    return tail / mass


@lean_kernel
def _reweigh(states: Row, weights: Row, logs: Floats) -> tuple[float, float, float, float]:
    """Multiply the weights by e^logs. Gives the log of the mean factor, the effective size, and moments."""
    peak, before, mass, squares, mean, variance = -math.inf, 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(len(states)):
        before += weights[i]
        logs[i] += math.log(weights[i])
        peak = max(peak, logs[i])
    for i in range(len(states)):
        logs[i] = math.exp(max(logs[i] - peak, _LEAST_LOG_WEIGHT))
        mass += logs[i]
        squares += logs[i] * logs[i]
        mean += logs[i] * states[i]
    mean /= mass
    for i in range(len(states)):
        weights[i] = logs[i] / mass
        variance += weights[i] * (states[i] - mean) * (states[i] - mean)
    return peak + math.log(mass / before), mass * mass / squares, mean, variance


@lean_kernel
def _filter(
    y: Floats, steps: Steps, track: Track, rows: Row, work: Floats, gate: float, scheme: int, key: np.uint64,
    cusum_state: Floats, extra: Floats,
) -> float:  # fmt: skip
    """Leaves the particles that the next step starts from in `rows`, and gives the variance about each."""
    logs, shocks, jumped = work[0], work[1], work[2]
    count, variance = len(logs), steps.stationary_variance
    states, weights = rows[0][:count], rows[1][:count]
    for t in range(len(y)):
        phi, sigma, rho = steps.phi[t], steps.sigma[t], steps.rho[t]
        if not steps.lagged:
            variance = phi * phi * variance + sigma * sigma
        leverage = 0.0 if steps.lagged else rho * sigma
        prior = _Prior(variance, leverage, steps.shift[t], steps.jump_probability[t], steps.jump_variance[t])
        centre = square = 0.0
        for i in range(count):
            states[i] *= 1.0 if steps.lagged else phi
            mean, spread, _ = return_moments(np.float64(states[i]), variance, leverage, prior.shift)
            centre, square = centre + weights[i] * mean, square + weights[i] * (spread + mean * mean)
            logs[i] = _tangents(np.float64(states[i]), y[t], prior)[0]
        track.predicted_mean[t] = centre
        track.predicted_variance[t] = square - centre * centre + prior.jump_probability * prior.jump_variance
        seed = stream(key, t, _PREDICTION)
        gated = gate > 0 and rejects(
            cusum_state, _tail_probability(states, weights, y[t], prior, seed) < gate
        )

        for i in range(count):
            rows[2, i] = weights[i]  # A gated return is still scored, on a copy.
        first, ess, mean, spread = _reweigh(states, rows[2][:count] if gated else weights, logs)
        if not gated:
            resample(scheme, states, weights, ess, mean, spread, stream(key, t, _RESAMPLE), rows[2:])
        branch_seed, move_seed = stream(key, t, _BRANCH), stream(key, t, _MOVE)
        for i in range(count):
            m, draw = np.float64(states[i]), normal(move_seed, i)
            if gated:
                states[i], logs[i], jumped[i] = m + math.sqrt(variance) * draw, 0.0, 0.0
                continue
            _, share, mode, jump_mode = _tangents(m, y[t], prior)
            jumped[i] = uniform(branch_seed, i) < share
            mode, noise = (jump_mode, prior.jump_variance) if jumped[i] else (mode, 0.0)
            states[i] = x = mode + math.sqrt(variance - leverage * leverage) * draw
            logs[i] = _log_joint(m, x, y[t], prior, noise) - _log_joint(m, mode, y[t], prior, noise)
            logs[i] += draw * draw / 2
            shocks[i] = y[t] * math.exp(-x / 2)
            if jumped[i]:
                signal = 1 / (1 + noise * math.exp(-x))
                shocks[i] = shocks[i] * signal + math.sqrt(1 - signal) * normal(stream(key, t, _SHOCK), i)
        second, extra[0, t], track.mean[t], track.variance[t] = _reweigh(states, weights, logs)
        track.log_density[t], extra[1, t] = first + second, gated

        variance = 0.0
        if steps.lagged:
            rho = 0.0 if gated else rho
            variance = sigma * sigma * (1 - rho * rho)
            for i in range(count):
                track.jump_probability[t] += weights[i] * jumped[i]
                shock = min(max(shocks[i], -LARGEST_SHOCK), LARGEST_SHOCK)
                states[i] = phi * states[i] + sigma * rho * shock
    return variance


def _run(
    problem: Problem,
    *,
    particles: int = 1024,
    seed: int = 0,
    resampling: str = "systematic",
    gate: float | None = None,
) -> FilterResult:
    count, scheme, level = checked_particles(particles), checked_scheme(resampling), checked_gate(gate)
    y, steps, track = standardise(problem)
    rows, work, extra = new_rows(5, count + 1), np.zeros((3, count)), np.empty((2, len(y)))
    rows[1] = 1 / count
    variance = _filter(
        y, steps, track, rows, work, level, scheme, np.uint64(seed), np.zeros(CUSUM_STATE_SIZE), extra
    )
    state = Mixture(rows[0, :count].astype(float), rows[1, :count].astype(float), variance)
    return finish(problem, steps, track, state, ess=extra[0], gated=extra[1].astype(np.int8))


FILTERS = (Filter("auxiliary", SV_MODELS, _run),)
