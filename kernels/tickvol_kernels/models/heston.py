"""The two Heston models. Over a step Δ, with v the variance at its start and s = √(vΔ):

    r = μΔ − vΔ^{2H}/2 + s (ρ Zv + √(1 − ρ²) Zs)        v' = |v + κ(θ − v)Δ + σ s Zv|

H is `hurst_price`, one half in the plain model. The variance moves for at most 1/κ, by when it has
forgotten where it was: any further and this scheme would overshoot θ.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from tickvol_kernels.models.fractional_noise import draw_noise
from tickvol_kernels.models.interface import Model, Parameter, Simulation, Values
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel

PARAMETERS = (
    Parameter("mu", "drift of the price"),
    Parameter("kappa", "rate of reversion", 0),
    Parameter("theta", "long-run variance", 0),
    Parameter("sigma", "volatility of variance", 0),
    Parameter("rho", "leverage", -1, 1),
)
STEP = Parameter("dt", "length of a step", 0, default=1 / 252)

LEAST_VARIANCE = 1e-12  # As a share of θ; it keeps the logarithm finite.


def doubts_about(returns: Floats) -> tuple[str, ...]:
    """Unlike the other models, these depend on the returns' unit."""
    doubt = "these returns look like percentages, and Heston's drift of −v/2 needs plain log-returns"
    return (doubt,) if np.median(np.abs(returns)) > 0.2 else ()


def warn_of_unit(returns: Floats) -> None:
    for doubt in doubts_about(returns):
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)


def spans_of(values: Values, count: int, elapsed: Floats | None) -> Floats:
    """The length of each step in the parameters' unit of time."""
    return values["dt"] * (np.ones(count) if elapsed is None else elapsed)


def stationary_law(values: Values) -> tuple[float, float]:
    """The shape and scale of the variance's gamma law. It keeps clear of zero if the shape is above 1."""
    scale = np.float64(values["sigma"]) ** 2 / (2 * values["kappa"])
    return values["theta"] / scale, scale


def mean_return(values: Mapping[str, Any], variance: Floats, spans: Floats | float) -> Floats:
    return values["mu"] * spans - variance * spans ** (2 * values.get("hurst_price", 0.5)) / 2


def variance_move(
    values: Mapping[str, Any], variance: Floats, spans: Floats | float
) -> tuple[Floats, Floats]:
    """The mean and deviation of the next variance, before it is reflected at zero."""
    span = np.minimum(spans, 1 / values["kappa"])
    mean = variance + values["kappa"] * (values["theta"] - variance) * span
    return mean, values["sigma"] * np.sqrt(variance * span)


def recover_noises(
    values: Mapping[str, Any], returns: Floats, before: Floats, after: Floats, spans: Floats | float
) -> tuple[Floats, Floats]:
    """Zv and Zs of the steps that took the variance from `before` to `after`, which is not yet reflected."""
    mean, deviation = variance_move(values, before, spans)
    variance_noise = (after - mean) / deviation
    shock = (returns - mean_return(values, before, spans)) / np.sqrt(before * spans)
    return variance_noise, (shock - values["rho"] * variance_noise) / np.sqrt(1 - values["rho"] ** 2)


@lean_kernel
def _advance(laws: Floats, spans: Floats, noise: Floats, variances: Floats) -> None:
    for path in range(len(variances)):
        kappa, theta, sigma = laws[0, path], laws[1, path], laws[2, path]
        for t in range(len(spans)):
            v, span = variances[path, t], min(spans[t], 1 / kappa)
            moved = v + kappa * (theta - v) * span + sigma * math.sqrt(v * span) * noise[path, t]
            variances[path, t + 1] = max(abs(moved), theta * LEAST_VARIANCE)


def draw_paths(
    values: Mapping[str, Any], start: Floats, spans: Floats, variance_noise: Floats, price_noise: Floats
) -> tuple[Floats, Floats]:
    """Returns and the variance after each, a row a path. A parameter is a number, or a column of them."""
    laws = np.array(
        [np.broadcast_to(np.ravel(values[name]), len(start)) for name in ("kappa", "theta", "sigma")]
    )
    variances = np.empty((len(start), len(spans) + 1))
    variances[:, 0] = start
    _advance(laws.astype(np.float64), spans, np.ascontiguousarray(variance_noise), variances)
    before, rho = variances[:, :-1], values["rho"]
    shocks = rho * variance_noise + np.sqrt(1 - rho**2) * price_noise
    return mean_return(values, before, spans) + np.sqrt(before * spans) * shocks, variances[:, 1:]


def simulation_of(
    values: Values, elapsed: Floats | None, noises: Floats, rng: np.random.Generator
) -> Simulation:
    """One path from the stationary law, driven by two rows of `noises`: Zv and Zs."""
    start = np.maximum(rng.gamma(*stationary_law(values), size=1), values["theta"] * LEAST_VARIANCE)
    spans = spans_of(values, noises.shape[1], elapsed)
    (returns,), (variance,) = draw_paths(values, start, spans, noises[:1], noises[1:])
    extra = {} if elapsed is None else {"elapsed": elapsed}
    return Simulation(returns, np.log(variance), extra | {"variance": variance})


def _simulate(values: Values, count: int, elapsed: Floats | None, rng: np.random.Generator) -> Simulation:
    return simulation_of(values, elapsed, rng.standard_normal((2, count)), rng)


# dS/S = μ dt + √v dB and dv = κ(θ − v)dt + σ√v dW, with corr(dB, dW) = ρ.
HESTON = Model(
    name="heston",
    summary="square-root variance with leverage",
    parameters=(*PARAMETERS, STEP),
    simulate=_simulate,
    default_method="particle",
    elapsed="optional",
)


def _simulate_fractional(
    values: Values, count: int, elapsed: Floats | None, rng: np.random.Generator
) -> Simulation:
    noises = [draw_noise(values[name], count, rng) for name in ("hurst_variance", "hurst_price")]
    return simulation_of(values, elapsed, np.array(noises), rng)


# Heston's recursions, driven by two independent fractional Gaussian noises. Experimental.
FRACTIONAL_HESTON = Model(
    name="fractional-heston",
    summary="Heston with long memory (experimental)",
    parameters=(
        *PARAMETERS,
        Parameter("hurst_variance", "Hurst index of the variance's noise", 0, 1),
        Parameter("hurst_price", "Hurst index of the price's own noise", 0, 1),
        STEP,
    ),
    simulate=_simulate_fractional,
    default_method="particle",
)
