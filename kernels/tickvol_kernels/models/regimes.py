"""Markov-switching GARCH: a hidden chain picks regime 1, the calm one, or 2, and y = mean + √h_j z.

    ms-garch (Haas)    h'_j = ω_j + α_j e² + β_j h_j
    ms-garch-gray      h'_j = ω_j + α_j e² + β_j Σ π_i h_i

π holds the regimes' probabilities as predicted before the return. The chain stays in regime j with
probability p_jj, and starts from its stationary law.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tickvol_kernels.models.garch import ALPHA, BETA, BURN_IN, OMEGA, START
from tickvol_kernels.models.interface import Model, Parameter, Simulation, Values
from tickvol_kernels.models.lags import MEAN
from tickvol_kernels.models.shocks import NU, draw_shocks
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel

# The columns of a track, which has a row a step: the regimes' variances, regime 2's probability before the
# return and after it, and the return's log density less the constant of the shocks' law.
CALM, TURBULENT, PREDICTED, FILTERED, DENSITY = range(5)
# The order of the parameters in a kernel's array.
NAMES = ("omega1", "alpha1", "beta1", "omega2", "alpha2", "beta2", "p11", "p22", "nu")
P11, P22, DEGREES = range(6, 9)


class Switching(NamedTuple):
    parameters: Floats  # In the order of NAMES.
    gray: bool


@dataclass(frozen=True, kw_only=True)
class RegimeModel(Model):
    gray: bool


def switching_of(values: Values, gray: bool) -> Switching:
    return Switching(np.array([values[name] for name in NAMES]), gray)


@lean_kernel
def shock_cost(square: float, nu: float) -> float:
    """Minus the log density of a shock with this square, without its constant."""
    return square / 2 if math.isinf(nu) else (nu + 1) / 2 * math.log(1 + square / (nu - 2))


@lean_kernel
def _step(at: Floats, gray: bool, square: float, track: Floats, t: int, observed: bool) -> None:
    """Completes row `t` of the track from its squared error, and begins the next."""
    calm, turbulent, predicted = track[t, CALM], track[t, TURBULENT], track[t, PREDICTED]
    filtered, density = predicted, 0.0
    if observed:
        first, second = shock_cost(square / calm, at[DEGREES]), shock_cost(square / turbulent, at[DEGREES])
        ratio = math.exp(-abs(first - second))  # The lower cost is taken out, so that not both underflow.
        one = (1 - predicted) / math.sqrt(calm) * (ratio if first > second else 1.0)
        two = predicted / math.sqrt(turbulent) * (1.0 if first > second else ratio)
        filtered, density = two / (one + two), math.log(one + two) - min(first, second)
    track[t, FILTERED], track[t, DENSITY] = filtered, density
    if gray:
        calm = turbulent = calm + predicted * (turbulent - calm)
    track[t + 1, CALM] = at[0] + at[1] * square + at[2] * calm
    track[t + 1, TURBULENT] = at[3] + at[4] * square + at[5] * turbulent
    track[t + 1, PREDICTED] = (1 - filtered) * (1 - at[P11]) + filtered * at[P22]


@lean_kernel
def _filter(at: Floats, gray: bool, squares: Floats, skipped: int, track: Floats) -> None:
    for t in range(len(squares)):
        _step(at, gray, squares[t], track, t, t >= skipped)


def track_of(switching: Switching, first: Floats, squares: Floats, skipped: int = 0) -> Floats:
    """Hamilton's filter, with a last row for the next step. The first `skipped` errors only move h."""
    track = np.zeros((len(squares) + 1, DENSITY + 1))
    track[0, :FILTERED] = first
    _filter(*switching, squares, skipped, track)
    return track


@lean_kernel
def _draw(at: Floats, gray: bool, z: Floats, draws: Floats, track: Floats, h: Floats) -> None:
    """Turns the uniform `draws` into regimes, 0 or 1, and writes their variances."""
    for path in range(len(z)):
        chance = track[0, PREDICTED]
        for t in range(z.shape[1]):
            turbulent = draws[path, t] < chance
            draws[path, t], h[path, t] = turbulent, track[t, TURBULENT if turbulent else CALM]
            _step(at, gray, h[path, t] * z[path, t] ** 2, track, t, gray)
            chance = at[P22] if turbulent else 1 - at[P11]


def draw_paths(
    values: Values, gray: bool, first: Floats, size: tuple[int, int], rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Returns, their variances, and 1 where the regime is turbulent: a row a path."""
    z, regimes, h = draw_shocks(values, size, rng), rng.random(size), np.empty(size)
    track = np.zeros((size[1] + 1, DENSITY + 1))
    track[0, :FILTERED] = first
    _draw(*switching_of(values, gray), z, regimes, track, h)
    return values["mean"] + np.sqrt(h) * z, h, regimes


def turbulent_share(p11: float, p22: float) -> float:
    """The chain's stationary probability of regime 2."""
    return (1 - p11) / (2 - p11 - p22)


def first_row(values: Values) -> Floats:
    """The start of a track: `start` for both variances, or else each regime's long-run level on its own."""
    levels = [
        values["start"] or values[f"omega{j}"] / (1 - values[f"alpha{j}"] - values[f"beta{j}"]) for j in "12"
    ]
    return np.array([*levels, turbulent_share(values["p11"], values["p22"])])


def _simulate(
    values: Values, count: int, elapsed: Floats | None, rng: np.random.Generator, *, gray: bool
) -> Simulation:
    paths = draw_paths(values, gray, first_row(values), (1, count + BURN_IN * (not values["start"])), rng)
    returns, h, regimes = (each[0, -count:] for each in paths)
    return Simulation(returns, np.log(h), {"regime": regimes.astype(np.int64) + 1})


def _check(values: Values) -> None:
    for j in "12":
        if (persistence := values[f"alpha{j}"] + values[f"beta{j}"]) >= 1:
            raise ValueError(
                f"alpha{j} + beta{j} must be below 1, not {persistence:g}: the regime has no long-run level"
            )


def _model(name: str, summary: str, *, gray: bool) -> RegimeModel:
    regimes = [
        dataclasses.replace(each, name=f"{each.name}{j}", meaning=f"{each.meaning} in regime {j}")
        for j in "12"
        for each in (OMEGA, ALPHA, BETA)
    ]
    stays = [Parameter(f"p{j}{j}", f"probability of staying in regime {j}", 0, 1) for j in "12"]
    return RegimeModel(
        name=name,
        summary=summary,
        parameters=(*regimes, *stays, MEAN, NU, START),
        simulate=functools.partial(_simulate, gray=gray),
        default_method="recursion",
        check=_check,
        gray=gray,
    )


HAAS = _model("ms-garch", "GARCH with a calm and a turbulent regime", gray=False)
GRAY = _model("ms-garch-gray", "two regimes that share their past variance", gray=True)
