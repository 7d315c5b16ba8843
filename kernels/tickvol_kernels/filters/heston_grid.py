"""Heston's filter by numerical integration: deterministic, and the likelihood that its estimators use.

Cells are evenly spaced in √v, where a step's move has the same width everywhere, and crowd together near
zero, where the variance is reflected: place j has √v = cell × j²/(j + crowding). Their size follows the
move's width, and only those that hold mass are visited, so a step costs little whatever the parameters.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from tickvol_kernels.filters.interface import Filter, FilterResult, Forecast, Problem, forecast_from_paths
from tickvol_kernels.models.heston import draw_paths, spans_of, stationary_law, warn_of_unit
from tickvol_kernels.models.interface import Values
from tickvol_kernels.numerics.checks import Floats, checked_count
from tickvol_kernels.numerics.jit import lean_kernel
from tickvol_kernels.numerics.simd import LANES, load, store, total
from tickvol_kernels.numerics.simd_math import exp64

_WIDTH = LANES // 2  # Of a float64 vector.
_REACH = 7.5  # Deviations of a move.
_NEGLIGIBLE = 1e-24
_MOST_CELLS = 4096
_CROWDING = 8.0
_DENSITY, _CENTRE, _VARIANCE, _LEVEL, _MEAN, _SD = range(6)  # Rows of a track.


class _Grid(NamedTuple):
    v: Floats
    logs: Floats
    widths: Floats  # In v.
    cell: float
    crowding: float


@lean_kernel
def _weigh(v: Floats, masses: Floats, r: float, mu: float, span: float, track: Floats, t: int) -> None:
    """Turn the masses of the old variance into those given the return."""
    first = second = 0.0
    for j in range(len(v)):
        first += masses[j] * v[j]
        second += masses[j] * v[j] * v[j]
    track[_CENTRE, t] = (mu - first / 2) * span
    track[_VARIANCE, t] = first * span + max(second - first * first, 0.0) * span * span / 4
    # The exponent is −(x²/v + x + v/4) × span/2, lifted by its largest value over these cells.
    x, whole = r / span - mu, 0.0
    best = min(max(2 * abs(x), v[0]), v[-1])
    for j in range(len(v)):
        masses[j] *= math.exp((x * x * (1 / best - 1 / v[j]) + (best - v[j]) / 4) * span / 2) / math.sqrt(
            v[j]
        )
        whole += masses[j]
    for j in range(len(v)):
        masses[j] /= whole
    track[_DENSITY, t] = (
        math.log(whole) - ((x + best / 2) ** 2 * span / best + math.log(2 * math.pi * span)) / 2
    )


@lean_kernel
def _place(v: float, grid: _Grid) -> int:
    root = math.sqrt(max(v, 0.0)) / grid.cell
    return int(min((root + math.sqrt(root * (root + 4 * grid.crowding))) / 2, len(grid.v) - 1))


@lean_kernel
def _spread(
    mass: float, mean: float, sd: float, grid: _Grid, shares: Floats, moved: Floats
) -> tuple[int, int]:
    """Add `mass`, spread as |N(mean, sd²)|, to `moved`. Gives the range of cells written."""
    mean = min(abs(mean), grid.v[-1])
    sd = max(sd, 0.3 * grid.widths[_place(mean, grid)])  # A narrower move would fall between the cells.
    first, scale = _place(mean - _REACH * sd, grid), -0.5 / (sd * sd)
    length = (_place(mean + _REACH * sd, grid) - first) // _WIDTH * _WIDTH + _WIDTH
    first, whole = min(first, len(grid.v) - length), load(grid.v, 0) * 0.0
    for i in range(0, length, _WIDTH):
        v = load(grid.v, first + i)
        share = exp64((v - mean) * (v - mean) * scale)
        if mean < _REACH * sd:
            share += exp64((v + mean) * (v + mean) * scale)
        share *= load(grid.widths, first + i)
        store(shares, i, share)
        whole += share
    mass /= total(whole)
    for i in range(0, length, _WIDTH):
        store(moved, first + i, load(moved, first + i) + load(shares, i) * mass)
    return first, first + length


@lean_kernel
def _filter(
    returns: Floats, spans: Floats, law: Floats, grid: _Grid, masses: Floats, work: Floats, track: Floats
) -> None:
    """Leaves in `masses` the law of the last variance."""
    mu, kappa, theta, sigma, rho = law[0], law[1], law[2], law[3], law[4]
    v, shares, moved = grid.v, work[0], work[1]
    low, high = 0, len(masses)
    for t in range(len(returns)):
        while masses[low] < _NEGLIGIBLE and low < high - 1:
            masses[low], low = 0.0, low + 1
        while masses[high - 1] < _NEGLIGIBLE and low < high - 1:
            masses[high - 1], high = 0.0, high - 1
        _weigh(v[low:high], masses[low:high], returns[t], mu, spans[t], track, t)
        if not math.isfinite(track[_DENSITY, t]):
            return
        span, sources = min(spans[t], 1 / kappa), range(low, high)
        spread, pull = sigma * sigma * span * (1 - rho * rho), sigma * rho * math.sqrt(span / spans[t])
        low, high = len(masses), 0
        for j in sources:
            if masses[j] >= _NEGLIGIBLE:
                mean = v[j] + kappa * (theta - v[j]) * span + pull * (returns[t] - (mu - v[j] / 2) * spans[t])
                if not math.isfinite(mean + spread * v[j]):
                    return
                first, last = _spread(masses[j], mean, math.sqrt(spread * v[j]), grid, shares, moved)
                low, high = min(low, first), max(high, last)
            masses[j] = 0.0
        level = mean = square = 0.0
        for j in range(low, high):
            masses[j], moved[j] = moved[j], 0.0
            level += masses[j] * v[j]
            mean += masses[j] * grid.logs[j]
            square += masses[j] * grid.logs[j] * grid.logs[j]
        track[_LEVEL, t], track[_MEAN, t], track[_SD, t] = (
            level,
            mean,
            math.sqrt(max(square - mean * mean, 0.0)),
        )


def _cells(values: Values, returns: Floats, spans: Floats, fineness: int) -> tuple[_Grid, Floats]:
    """The grid, and the stationary mass of each cell."""
    shape, scale = stationary_law(values)
    span = min(max(spans.min(), np.median(spans) / 25), 1 / values["kappa"])
    width = values["sigma"] * np.sqrt(span * (1 - values["rho"] ** 2)) / 2
    # Room for the largest return to be five deviations, even where the stationary law sees no need.
    room = min(np.sqrt(np.max(returns**2 / spans)) / 5, width * _MOST_CELLS)
    top = max(np.sqrt(2 * max(scale * special.gammainccinv(shape, 1e-12), values["theta"])), room)
    cell, crowding = min(max(width, top / _MOST_CELLS), top / 32) / fineness, _CROWDING * fineness
    if not 1e-70 < cell < 1e70:
        raise ValueError("the parameters or the returns are too extreme to compute with")
    places = np.arange(2 * math.ceil((top / cell + crowding) / _WIDTH) * _WIDTH + 1) / 2
    roots = cell * places**2 / (places + crowding)
    slopes = cell * (1 - (crowding / (places + crowding)) ** 2)
    grid = _Grid(roots[1::2] ** 2, 2 * np.log(roots[1::2]), (2 * roots * slopes)[1::2].copy(), cell, crowding)
    below, above = (tail(shape, roots[::2] ** 2 / scale) for tail in (special.gammainc, special.gammaincc))
    return grid, np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))


def _project(
    values: Values, variances: Floats, masses: Floats, horizon: int, paths: int, rng: np.random.Generator
) -> Forecast:
    start, noises = (
        rng.choice(variances, paths, p=masses / masses.sum()),
        rng.standard_normal((2, paths, horizon)),
    )
    returns, later = draw_paths(values, start, spans_of(values, horizon, None), *noises)
    return forecast_from_paths(returns, np.log(later), prices=True)


def by_grid(problem: Problem, *, fineness: int = 1) -> FilterResult:
    """`fineness` is the number of cells in one deviation of a step's move."""
    values, returns = problem.values, problem.returns
    spans = spans_of(values, len(returns), problem.elapsed)
    grid, masses = _cells(values, returns, spans, checked_count("fineness", fineness, 1, 16))
    work, track = np.zeros((2, len(masses))), np.full((_SD + 1, len(returns)), np.nan)
    law = np.array([values[name] for name in ("mu", "kappa", "theta", "sigma", "rho")], np.float64)
    _filter(returns, spans, law, grid, masses, work, track)
    return FilterResult(
        log_variance=track[_MEAN],
        log_variance_sd=track[_SD],
        log_likelihood=track[_DENSITY],
        predicted_variance=track[_VARIANCE],
        residual=(returns - track[_CENTRE]) / np.sqrt(track[_VARIANCE]),
        extra={"variance": track[_LEVEL]},
        _forecast=functools.partial(_project, values, grid.v, masses),
    )


def _run(problem: Problem, *, fineness: int = 1) -> FilterResult:
    warn_of_unit(problem.returns)
    return by_grid(problem, fineness=fineness)


FILTERS = (Filter("grid", ("heston",), _run),)
