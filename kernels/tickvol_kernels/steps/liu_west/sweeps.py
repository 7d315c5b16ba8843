"""Each model's pass over its cloud, in units that make an observation's surprise about one in size.

A pass writes every particle's normal law for the observation. In the phase LOOK that is all. In the phase
UPDATE it also moves the state on given the observation, and in SKIP it moves it on blindly. Rates are per
usual step. Parameters are held within bounds that keep float32 finite, however far they wander.
"""

import math

from tickvol_kernels.numerics.jit import fast_inline, lean_kernel
from tickvol_kernels.numerics.random import Row
from tickvol_kernels.numerics.simd import (
    LANES,
    Vector,
    absolute,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
)
from tickvol_kernels.numerics.simd_math import exp32, log32
from tickvol_kernels.steps.liu_west.cloud import PARAMETERS, STATE, Cloud, Observation, held

LOOK, UPDATE, SKIP = range(3)

# Rows of a cloud. Every model has the first three: ln κ, its long-run level, and ln σ.
RATE, LEVEL, SIGMA = range(PARAMETERS, PARAMETERS + 3)
SV_ROWS = SIGMA + 1
RHO, DRIFT, HESTON_ROWS = range(SV_ROWS, SV_ROWS + 3)  # atanh ρ, and μ
HURST_VARIANCE, HURST_PRICE = range(HESTON_ROWS, HESTON_ROWS + 2)  # atanh(2H − 1)
# Of the next Zv and Zs, given those before.
VARIANCE_NOISE_MEAN, PRICE_NOISE_MEAN = range(HURST_PRICE + 1, HURST_PRICE + 3)
VARIANCE_NOISE_VARIANCE, PRICE_NOISE_VARIANCE, FRACTIONAL_ROWS = range(
    PRICE_NOISE_MEAN + 1, PRICE_NOISE_MEAN + 4
)
NOISE, STATE_VARIANCE, VASICEK_ROWS = range(
    SV_ROWS, SV_ROWS + 3
)  # ln noise, and the Kalman filter's variance

WIDEST_LOG = 25.0
WIDEST_ATANH = 6.0
_LEAST_VARIANCE, _MOST_VARIANCE = math.exp(-WIDEST_LOG), math.exp(WIDEST_LOG)


@fast_inline
def _raised(row: Row, i: int) -> Vector:
    return exp32(held(load(row, i), WIDEST_LOG))


@fast_inline
def tanh_at(row: Row, i: int) -> Vector:
    return 1 - 2 / (exp32(held(load(row, i), WIDEST_ATANH) * 2) + 1)


@fast_inline
def _faded(k: Vector) -> Vector:
    """1 − e^{−k}, with its digits kept for small k."""
    return where(k < 0.05, k * (1 - k * (1 / 2 - k * (1 / 6))), 1 - exp32(0 - minimum(k, 50.0)))


@fast_inline
def variance_at(row: Row, i: int) -> Vector:
    """Heston's state is kept as it was before reflection, from which its noise can be recovered."""
    return minimum(maximum(absolute(load(row, i)), _LEAST_VARIANCE), _MOST_VARIANCE)


@lean_kernel
def sv(cloud: Cloud, seen: Observation, phase: int, draws: Row, centres: Row, variances: Row) -> None:
    """x' = μ + φ(x − μ) + ση with φ = e^{−κ}, and then y ~ N(0, e^{x'}). It looks ahead to E[e^{x'}]."""
    unit = math.exp(-seen.log_dt)  # The model defines σ over one unit of the caller's time.
    for i in range(0, len(draws), LANES):
        rate, sigma = _raised(cloud[RATE], i), _raised(cloud[SIGMA], i)
        faded = _faded(rate * seen.elapsed)
        added = minimum(sigma * sigma * (faded * (2 - faded) * unit / _faded(rate * (2 * unit))), 100.0)
        x = load(cloud[STATE], i)
        x += (load(cloud[LEVEL], i) - x) * faded
        if phase == LOOK:
            x = held(x + minimum(added * 0.5, 2.0), WIDEST_LOG)
        else:
            x = held(x + sqrt(added) * load(draws, i), WIDEST_LOG)
            store(cloud[STATE], i, x)
        store(centres, i, 0.0)
        store(variances, i, exp32(x) * seen.exposure + seen.noise)


@fast_inline
def heston_law(cloud: Cloud, i: int) -> tuple[Vector, Vector, Vector, Vector]:
    """κ, θ, σ and ρ."""
    return _raised(cloud[RATE], i), _raised(cloud[LEVEL], i), _raised(cloud[SIGMA], i), tanh_at(cloud[RHO], i)


@fast_inline
def fractional_drag(cloud: Cloud, i: int, seen: Observation) -> Vector:
    return exp32(held(tanh_at(cloud[HURST_PRICE], i) * seen.log_dt, WIDEST_LOG)) * seen.drag


@lean_kernel
def heston(cloud: Cloud, seen: Observation, phase: int, draws: Row, centres: Row, variances: Row) -> None:
    """The return's law needs only the old variance, so Zv is drawn given the return: the optimal proposal."""
    fractional = len(cloud) == FRACTIONAL_ROWS
    for i in range(0, len(draws), LANES):
        v = variance_at(cloud[STATE], i)
        rate, level, sigma, rho = heston_law(cloud, i)
        root, rest = sqrt(v * seen.exposure), 1 - rho * rho
        noise, noise_variance, shock, spread, drag = (
            splat(0.0),
            splat(1.0),
            splat(0.0),
            splat(1.0),
            splat(seen.drag),
        )
        if fractional:
            noise, noise_variance = (
                load(cloud[VARIANCE_NOISE_MEAN], i),
                load(cloud[VARIANCE_NOISE_VARIANCE], i),
            )
            shock = rho * noise + sqrt(rest) * load(cloud[PRICE_NOISE_MEAN], i)
            spread = rho * rho * noise_variance + rest * load(cloud[PRICE_NOISE_VARIANCE], i)
            drag = fractional_drag(cloud, i, seen)
        centre = (load(cloud[DRIFT], i) - drag * v) * seen.exposure + root * shock
        variance = root * root * spread + seen.noise
        store(centres, i, centre)
        store(variances, i, variance)
        if phase == UPDATE:
            covariance = root * rho * noise_variance
            noise += held(covariance / variance * (seen.y - centre), 3.0 if seen.tail_weight else 1e3)
            noise_variance = maximum(noise_variance - covariance * covariance / variance, 0.0)
        if phase != LOOK:
            span = minimum(1 / rate, seen.elapsed)
            moved = (
                v
                + rate * span * (level - v)
                + sigma * sqrt(v * span) * (noise + sqrt(noise_variance) * load(draws, i))
            )
            store(cloud[STATE], i, held(moved, _MOST_VARIANCE))


@lean_kernel
def vasicek(cloud: Cloud, seen: Observation, phase: int, centres: Row, variances: Row) -> None:
    """Given its parameters the state is normal, so each particle runs a Kalman filter and draws nothing."""
    for i in range(0, len(centres), LANES):
        rate, sigma, noise = _raised(cloud[RATE], i), _raised(cloud[SIGMA], i), _raised(cloud[NOISE], i)
        faded, x = _faded(rate * seen.elapsed), load(cloud[STATE], i)
        x += (load(cloud[LEVEL], i) - x) * faded
        state_variance = load(cloud[STATE_VARIANCE], i) * (1 - faded) * (1 - faded)
        state_variance += sigma * sigma * (faded * (2 - faded) / (rate * 2))
        variance = maximum(state_variance + noise * noise, _LEAST_VARIANCE)
        store(centres, i, x)
        store(variances, i, variance)
        if phase == UPDATE:
            x += state_variance / variance * (seen.y - x)
            state_variance *= noise * noise / variance
        if phase != LOOK:
            store(cloud[STATE], i, x)
            store(cloud[STATE_VARIANCE], i, state_variance)


@lean_kernel
def variances_of(states: Row, logarithmic: bool, variances: Row, logs: Row) -> None:
    """Each particle's variance and its logarithm, from `sv` states if `logarithmic` or else Heston's."""
    for i in range(0, len(states), LANES):
        variance = _raised(states, i) if logarithmic else variance_at(states, i)
        store(variances, i, variance)
        store(logs, i, log32(variance))
