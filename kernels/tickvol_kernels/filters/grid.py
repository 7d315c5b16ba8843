"""The filter by numerical integration on a fixed grid: slow, practically exact, and the others' oracle."""

import math

import numpy as np

from tickvol_kernels.filters.gaussian import by_quadrature
from tickvol_kernels.filters.interface import Filter, FilterResult, Problem
from tickvol_kernels.filters.standard import SV_MODELS, Mixture, Track, finish, standardise
from tickvol_kernels.models.log_variance import Steps
from tickvol_kernels.numerics.checks import Floats, checked_count
from tickvol_kernels.numerics.jit import lean_kernel

_REACH = 12.0  # Deviations of a move. A crash makes moves of 8 or more likely after the fact.
_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_LEAST_MASS = 1e-300


@lean_kernel
def _band(centre: float, width: float, shares: Floats) -> tuple[int, int]:
    """Write the share of N(centre, width²), in cells, that falls on each; give the range written."""
    if not -_REACH * width - 1 < centre < len(shares) + _REACH * width:
        return 0, 0
    if width < 0.7:
        # Too narrow to sample: three cells with the same mean and, as nearly as they can, variance.
        middle = min(max(int(centre + 0.5), 1), len(shares) - 2)
        offset = min(max(centre - middle, -0.5), 0.5)
        square = max(width * width + offset * offset, abs(offset))
        shares[middle - 1], shares[middle + 1] = (square - offset) / 2, (square + offset) / 2
        shares[middle] = 1 - square
        return middle - 1, middle + 2
    first = int(max(centre - _REACH * width, 0.0))
    last = int(min(centre + _REACH * width + 1, float(len(shares))))
    # The ratio of neighbouring normal densities is itself geometric, which saves an exp a cell.
    precision, distance = 1 / (width * width), first - centre
    share = math.exp(-distance * distance * precision / 2) / (width * _ROOT_TWO_PI)
    ratio, decay = math.exp(-(distance + 0.5) * precision), math.exp(-precision)
    for cell in range(first, last):
        shares[cell] = share
        share *= ratio
        ratio *= decay
    return first, last


@lean_kernel
def _normalise(masses: Floats) -> float:
    """Turn log masses into probabilities, and give the log of their sum."""
    peak, mass = -math.inf, 0.0
    for each in masses:
        peak = max(peak, each)
    for i in range(len(masses)):
        masses[i] = math.exp(masses[i] - peak)
        mass += masses[i]
    for i in range(len(masses)):
        masses[i] /= mass
    return peak + math.log(mass)


@lean_kernel
def _record(x: Floats, masses: Floats, track: Track, t: int) -> None:
    mean = variance = 0.0
    for i in range(len(x)):
        mean += masses[i] * x[i]
    for i in range(len(x)):
        variance += masses[i] * (x[i] - mean) * (x[i] - mean)
    track.mean[t], track.variance[t] = mean, variance


@lean_kernel
def _lagged(y: Floats, steps: Steps, track: Track, x: Floats, masses: Floats, work: Floats) -> None:
    """Weight each cell by the return, then spread it over the next states, with and without a jump."""
    count, spacing = len(x), x[1] - x[0]
    joint, shares, posterior = work[: 2 * count], work[2 * count : 3 * count], work[3 * count :]
    for t in range(len(y)):
        phi, sigma, rho, probability = steps.phi[t], steps.sigma[t], steps.rho[t], steps.jump_probability[t]
        ways = 2 if probability > 0 else 1
        for way in range(ways):
            for i in range(count):
                variance = math.exp(x[i]) + way * steps.jump_variance[t]
                prior = masses[i] * (probability if way else 1 - probability)
                track.predicted_variance[t] += prior * variance
                joint[way * count + i] = math.log(prior / math.sqrt(variance)) - y[t] * y[t] / (2 * variance)
        track.log_density[t] = _normalise(joint[: ways * count]) - math.log(_ROOT_TWO_PI)
        for i in range(count):
            masses[i], posterior[i] = _LEAST_MASS, 0.0
        for way in range(ways):
            for i in range(count):
                mass, root = joint[way * count + i], math.exp(x[i] / 2)
                if mass < 1e-100:
                    continue
                posterior[i] += mass
                track.jump_probability[t] += way * mass
                signal = root * root / (root * root + way * steps.jump_variance[t])
                centre = phi * x[i] + sigma * rho * signal * y[t] / root
                width = sigma * math.sqrt(1 - rho * rho * signal)
                first, last = _band((centre - x[0]) / spacing, width / spacing, shares)
                for j in range(first, last):
                    masses[np.uint64(j)] += mass * shares[np.uint64(j)]
        _record(x, posterior, track, t)


@lean_kernel
def _within_step(y: Floats, steps: Steps, track: Track, x: Floats, masses: Floats, work: Floats) -> None:
    """A new state fixes ε, and given ε the old state is normal: gather each cell from the old ones."""
    count, spacing = len(x), x[1] - x[0]
    joint, shares = work[:count], work[count : 2 * count]
    for t in range(len(y)):
        sigma, rho, shift = steps.sigma[t], steps.rho[t], steps.shift[t]
        phi = steps.phi[t] if abs(steps.phi[t]) > 1e-9 else 1e-9
        width = sigma * math.sqrt(1 - rho * rho) / abs(phi * spacing)
        root = level = 0.0
        for j in range(count):
            moved = math.exp(phi * x[j] / 2)
            root += masses[j] * moved
            level += masses[j] * moved * moved
            epsilon = y[t] * math.exp(-x[j] / 2) + shift
            first, last = _band(((x[j] - sigma * rho * epsilon) / phi - x[0]) / spacing, width, shares)
            gathered = _LEAST_MASS
            for i in range(first, last):
                gathered += masses[np.uint64(i)] * shares[np.uint64(i)]
            joint[j] = math.log(gathered) - (x[j] + epsilon * epsilon) / 2
        centre = root * math.exp(sigma * sigma / 8) * (rho * sigma / 2 - shift)
        square = level * math.exp(sigma * sigma / 2) * (1 + (rho * sigma - shift) ** 2)
        track.predicted_mean[t], track.predicted_variance[t] = centre, square - centre * centre
        track.log_density[t] = _normalise(joint) - math.log(_ROOT_TWO_PI * abs(phi))
        for j in range(count):
            masses[j] = joint[j]
        _record(x, masses, track, t)


def _grid(y: Floats, steps: Steps, points: int | None) -> Floats:
    """Span the stationary law and wherever these returns lead, finely enough to resolve one step's move."""
    rough = Track(*np.zeros((len(Track._fields), len(y))))
    by_quadrature(y, steps, rough)
    deviation, reach = math.sqrt(steps.stationary_variance), 8 * np.sqrt(rough.variance)
    low = max(np.nanmin(rough.mean - reach, initial=-7 * deviation), -600)
    high = min(np.nanmax(rough.mean + reach, initial=9 * deviation), 600)
    if points is None:
        move = np.quantile(steps.sigma * np.sqrt(1 - steps.rho**2), 0.05)
        points = int(np.clip((high - low) / min(move, 0.3), 300, 3000))
    return np.linspace(low, high, checked_count("points", points, 20, 100_000))


def _run(problem: Problem, *, points: int | None = None) -> FilterResult:
    y, steps, track = standardise(problem)
    x = _grid(y, steps, points)
    masses = np.exp(-(x**2) / (2 * steps.stationary_variance))
    masses /= masses.sum()
    (_lagged if steps.lagged else _within_step)(y, steps, track, x, masses, np.empty(4 * len(x)))
    return finish(problem, steps, track, Mixture(x, masses, 0.0))


FILTERS = (Filter("grid", SV_MODELS, _run),)
