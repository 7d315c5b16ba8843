"""The Rao-Blackwellised variable-rate particle filter for `jump-trend`.

Given its jump times the model is linear and normal, so a particle is a weight and Kalman moments. Levels
count from the latest observation, which keeps the numbers small however far the price travels.
"""

import math

import numpy as np

from tickvol_kernels.models.jump_trend import Dynamics, Triple, decay, diffusion, spread, with_jump
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.numerics.random import uniform

Moments = tuple[float, float, Triple]  # the level's mean, the trend's mean and their covariance
# Of an observation: its log predictive density and distribution function, and the probability of a jump.
Verdict = tuple[float, float, float]

WEIGHT, LEVEL, TREND, P11, P12, P22 = range(6)  # columns of a population
COLUMNS = 6
CHILDREN = 3  # of a particle, at most: one without a jump, and one for each kind of first jump

_MOST_JUMPS_DRAWN = 30.0  # expected in one span; more than that are as good as a diffusion


@lean_kernel
def observe(
    moments: Moments, f: Triple, q: Triple, shift: float, noise: float
) -> tuple[Moments, float, float]:
    """One Kalman step: the new moments, the surprise and its variance.

    `shift` is F₁₁ times the last observation, less the new one.
    """
    p11, p12, p22 = spread(f, moments[2], q)
    surprise, variance = -(f[0] * moments[0] + f[1] * moments[1] + shift), p11 + noise
    kept, gain = noise / variance, p12 / variance
    covariance = (p11 * kept, p12 * kept, max(p22 - gain * p12, 0.0))
    return (-kept * surprise, f[2] * moments[1] + gain * surprise, covariance), surprise, variance


@lean_kernel
def _with_jumps(dynamics: Dynamics, kind: int, span: float, q: Triple, seed: np.uint64, index: int) -> Triple:
    """Q with a draw of the span's jumps, given that there is one and that the first is of this kind."""
    rate = dynamics.rates[0] + dynamics.rates[1]
    index *= 1024
    age = span + math.log1p(uniform(seed, index) * math.expm1(-rate * span)) / rate
    q = with_jump(dynamics, kind, max(age, 0.0), q)
    while True:
        index += 2
        wait = uniform(seed, index)
        if wait >= rate * age:  # −ln(1 − u) ≥ u, which mostly spares the logarithm.
            return q
        age += math.log1p(-wait) / rate
        if age <= 0:
            return q
        q = with_jump(dynamics, int(uniform(seed, index + 1) * rate > dynamics.rates[0]), age, q)


@lean_kernel
def averaged(dynamics: Dynamics) -> Dynamics:
    """The diffusion with the same covariances as the model, and no jumps."""
    a, b, level, trend, noise, rates, level_jumps, trend_jumps = dynamics
    level += rates[0] * level_jumps[0] + rates[1] * level_jumps[1]
    trend += rates[0] * trend_jumps[0] + rates[1] * trend_jumps[1]
    return Dynamics(a, b, level, trend, noise, (0.0, 0.0), level_jumps, trend_jumps)


@lean_kernel
def branch(
    dynamics: Dynamics, span: float, shift: float, seed: np.uint64, parents: Floats, children: Floats
) -> tuple[int, Verdict]:
    """Fill `children`, and return their number.

    Every parent has a child that jumped, however rare jumps are: at tick rates none would be drawn by chance.
    """
    f, calm = decay(dynamics, span), diffusion(dynamics, span)
    rate = dynamics.rates[0] + dynamics.rates[1]
    crowded, any_jump = rate * span > _MOST_JUMPS_DRAWN, -math.expm1(-rate * span)
    count, best, below = 0, -math.inf, 0.0
    for kind in range(-1, 2):
        if kind >= 0 and dynamics.rates[kind] == 0:
            continue
        log_prior = -rate * span if kind < 0 else math.log(any_jump * dynamics.rates[kind] / rate)
        prior, q = math.exp(log_prior), diffusion(averaged(dynamics), span) if kind >= 0 and crowded else calm
        for i in range(len(parents)):
            parent, child = parents[i], children[count]
            if kind >= 0 and not crowded:
                q = _with_jumps(dynamics, kind, span, calm, seed, count)
            moments = (parent[LEVEL], parent[TREND], (parent[P11], parent[P12], parent[P22]))
            moments, surprise, variance = observe(moments, f, q, shift, dynamics.noise_variance)
            child[LEVEL], child[TREND], (child[P11], child[P12], child[P22]) = moments
            sd = math.sqrt(variance)
            child[WEIGHT] = log_prior + math.log(parent[WEIGHT] / sd) - surprise * surprise / (2 * variance)
            below += prior * parent[WEIGHT] * math.erfc(-surprise / (sd * math.sqrt(2))) / 2
            count, best = count + 1, max(best, child[WEIGHT])
    total = jumped = 0.0
    for i in range(count):
        children[i, WEIGHT] = math.exp(children[i, WEIGHT] - best)
        total += children[i, WEIGHT]
        jumped += children[i, WEIGHT] if i >= len(parents) else 0.0
    for i in range(count):
        children[i, WEIGHT] /= total
    return count, (best + math.log(total / math.sqrt(2 * math.pi)), below, jumped / total)


@lean_kernel
def prune(children: Floats, offset: float, population: Floats) -> int:
    """Keep as many children as `population` holds, none twice and each weight unbiased; return how many.

    After Fearnhead and Clifford: those above a threshold stay as they are, and the rest are sampled
    systematically and given the threshold as their weight.
    """
    threshold, heavy = math.inf, -1
    while True:
        above, light = 0, 0.0
        for i in range(len(children)):
            above += children[i, WEIGHT] >= threshold
            light += children[i, WEIGHT] if children[i, WEIGHT] < threshold else 0.0
        if above <= heavy or above >= len(population):
            break
        heavy, threshold = above, max(light / (len(population) - above), 1e-200)
    count, point = 0, offset * threshold
    for i in range(len(children)):
        weight = children[i, WEIGHT]
        if weight < threshold:
            point -= weight
            if point >= 0:
                continue
            point += threshold
        if count < len(population):
            for column in range(COLUMNS):
                population[count, column] = children[i, column]
            population[count, WEIGHT] = max(weight, threshold)
            count += 1
    return count


@lean_kernel
def mixture(particles: Floats) -> Moments:
    level = trend = p11 = p12 = p22 = 0.0
    for i in range(len(particles)):
        level += particles[i, WEIGHT] * particles[i, LEVEL]
        trend += particles[i, WEIGHT] * particles[i, TREND]
    for i in range(len(particles)):
        weight, x, m = particles[i, WEIGHT], particles[i, LEVEL] - level, particles[i, TREND] - trend
        p11 += weight * (particles[i, P11] + x * x)
        p12 += weight * (particles[i, P12] + x * m)
        p22 += weight * (particles[i, P22] + m * m)
    return level, trend, (p11, p12, p22)


@lean_kernel
def advance(
    dynamics: Dynamics,
    span: float,
    shift: float,
    seed: np.uint64,
    population: Floats,
    count: int,
    spare: Floats,
) -> tuple[int, Verdict, Moments]:
    """One observation: the new count, the verdict on it and the state's moments.

    The first `count` rows of `population` are in use. `spare` has CHILDREN times as many rows as it.
    """
    born, verdict = branch(dynamics, span, shift, seed, population[:count], spare)
    children = spare[:born]
    return prune(children, uniform(seed, -born), population), verdict, mixture(children)
