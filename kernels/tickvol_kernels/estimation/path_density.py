"""The joint log density of returns y and a whole path x, in standard units, with jumps summed out.

A step links only two neighbouring states, so the curvature is tridiagonal. Each kernel writes three rows of
`out`: the gradient, and the diagonal and off-diagonal of a positive definite (Gauss-Newton) curvature.
"""

import math

from tickvol_kernels.models.log_variance import Steps
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import kernel

_LOG_TWO_PI = math.log(2 * math.pi)


@kernel
def _lagged(y: Floats, x: Floats, steps: Steps, out: Floats) -> float:
    precision = 1 / steps.stationary_variance
    height = (math.log(precision) - x[0] * x[0] * precision) / 2
    slope, curvature, variance, log_variance = -x[0] * precision, precision, 0.0, 0.0
    for t in range(len(y)):
        epsilon, leverage = y[t] * math.exp(-x[t] / 2), steps.rho[t] * steps.sigma[t]
        height -= (x[t] + epsilon * epsilon) / 2
        slope += (epsilon * epsilon - 1) / 2
        curvature += epsilon * epsilon / 2
        if t == len(y) - 1:
            out[0, t], out[1, t], out[2, t] = slope, curvature, 0.0
            break
        unexplained = steps.sigma[t] * steps.sigma[t] - leverage * leverage
        if unexplained != variance:  # Equal steps share one logarithm.
            variance, log_variance, precision = unexplained, math.log(unexplained), 1 / unexplained
        error, pull = (
            x[t + 1] - steps.phi[t] * x[t] - leverage * epsilon,
            steps.phi[t] - leverage * epsilon / 2,
        )
        height -= (log_variance + error * error * precision) / 2
        out[0, t], out[1, t] = slope + error * pull * precision, curvature + pull * pull * precision
        out[2, t], slope, curvature = -pull * precision, -error * precision, precision
    return height


@kernel
def _within_step(y: Floats, x: Floats, steps: Steps, out: Floats) -> float:
    height = variance = log_variance = precision = 0.0
    for t in range(len(y)):
        z, leverage = y[t] * math.exp(-x[t] / 2), steps.rho[t] * steps.sigma[t]
        move = steps.sigma[t] * steps.sigma[t] if t else steps.stationary_variance
        unexplained = move - leverage * leverage
        if unexplained != variance:
            variance, log_variance, precision = unexplained, math.log(unexplained), 1 / unexplained
        epsilon, phi = z + steps.shift[t], steps.phi[t]
        error, push = x[t] - (phi * x[t - 1] if t else 0.0) - leverage * epsilon, 1 + leverage * z / 2
        height -= (x[t] + epsilon * epsilon + log_variance + error * error * precision) / 2
        out[0, t] = (epsilon * z - 1) / 2 - error * push * precision
        out[1, t], out[2, t] = z * z / 2 + push * push * precision, 0.0
        if t:
            out[0, t - 1] += error * phi * precision
            out[1, t - 1] += phi * phi * precision
            out[2, t - 1] = -phi * push * precision
    return height


@kernel
def _branch(
    y: float, root: float, jump_variance: float, move: float, phi: float, sigma: float, rho: float
) -> tuple[float, float, float, float, float, float, float]:
    """One step of a lagged model, with or without a jump; `root` is e^{x/2} and `move` is x′ − φx.

    Gives its density as factor × e^exponent, its slopes in x and x′, and its three curvatures.
    """
    inverse = 1 / (root * root + jump_variance)
    signal, square = root * root * inverse, y * y * inverse
    drift, precision = sigma * rho * y * root * inverse, 1 / (sigma * sigma * (1 - rho * rho * signal))
    error, pull = move - drift, phi + drift * (0.5 - signal)
    narrowing = (sigma * rho) ** 2 * signal * (1 - signal) * precision / 2
    slope = signal * (square - 1) / 2 + error * pull * precision + narrowing * (1 - error * error * precision)
    return (
        math.sqrt(inverse * precision),
        -(square + error * error * precision) / 2,
        slope,
        -error * precision,
        signal * signal * square / 2 + pull * pull * precision,
        -pull * precision,
        precision,
    )


@kernel
def _with_jumps(y: Floats, x: Floats, steps: Steps, out: Floats) -> float:
    precision = 1 / steps.stationary_variance
    height = (math.log(precision) - x[0] * x[0] * precision) / 2
    slope, curvature = -x[0] * precision, precision
    for t in range(len(y)):
        root, probability = math.exp(x[t] / 2), steps.jump_probability[t]
        onward = (0.0, 0.0, 1.0, 0.0)  # The last state moves nowhere.
        if t < len(y) - 1:
            onward = (x[t + 1] - steps.phi[t] * x[t], steps.phi[t], steps.sigma[t], steps.rho[t])
        calm = _branch(y[t], root, 0.0, *onward)
        jump = _branch(y[t], root, steps.jump_variance[t], *onward)
        lesser, peak = math.exp(-abs(calm[1] - jump[1])), max(calm[1], jump[1])
        stay = (1 - probability) * calm[0] * (1.0 if calm[1] == peak else lesser)
        leap = probability * jump[0] * (1.0 if jump[1] == peak else lesser)
        height += peak + math.log(stay + leap)
        stay, leap = stay / (stay + leap), leap / (stay + leap)
        out[0, t] = slope + stay * calm[2] + leap * jump[2]
        out[1, t] = curvature + stay * calm[4] + leap * jump[4]
        out[2, t] = stay * calm[5] + leap * jump[5]
        slope, curvature = stay * calm[3] + leap * jump[3], stay * calm[6] + leap * jump[6]
    return height


def path_density(y: Floats, x: Floats, steps: Steps, out: Floats) -> float:
    by_model = _with_jumps if steps.jump_probability[0] else _lagged if steps.lagged else _within_step
    return by_model(y, x, steps, out) - len(y) * _LOG_TWO_PI
