"""Maximum likelihood for the two-regime GARCH models.

The likelihood has many maxima, so a quick search with exact gradients runs from several seeded starts. The
common optimiser then finishes the best of them, and gives the standard errors.
"""

import dataclasses
import functools
import math
from typing import NamedTuple, cast

import numpy as np
from scipy import optimize, special

from tickvol_kernels.estimation.garch import chosen_shocks
from tickvol_kernels.estimation.interface import Estimator, Fit
from tickvol_kernels.estimation.likelihood import maximise, within
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.filters.regimes import MODELS, track_for
from tickvol_kernels.filters.registry import run_filter, smooth
from tickvol_kernels.models.interface import Values
from tickvol_kernels.models.regimes import (
    CALM,
    DEGREES,
    DENSITY,
    FILTERED,
    NAMES,
    P11,
    P22,
    PREDICTED,
    TURBULENT,
    RegimeModel,
    Switching,
    shock_cost,
    track_of,
    turbulent_share,
)
from tickvol_kernels.models.shocks import shock_log_density
from tickvol_kernels.numerics.checks import Floats, checked_choice, checked_count
from tickvol_kernels.numerics.jit import lean_kernel

_LEAST_OMEGA = (
    1e-5  # Chosen, as a share of the variance: at zero, zero returns make the likelihood unbounded.
)
_LEAST_DURATION = 5.0  # Chosen, in steps: a briefer regime is a bin for outliers.
_LEAST_CONTRAST = 1.2  # Chosen: the ratio of the regimes' variances below which they cannot be told apart.
_MOST_ZEROS = 0.05  # Chosen: the share of zero returns that can make a regime of their own.
_EDGE = 1e-4  # Chosen: how far the quick search keeps from the limits of α, β and the probabilities.
_OMEGAS, _ALPHAS, _BETAS = (slice(first, P11, 3) for first in range(3))
# The search holds β as a share of 1 − α, so that simple limits keep their sum below 1.
_LOW = np.array([*[2 * _LEAST_OMEGA, _EDGE, _EDGE] * 2, _EDGE, _EDGE, 2.1])
_HIGH = np.array([*[100, 1 - _EDGE, 1 - _EDGE] * 2, 1 - _EDGE, 1 - _EDGE, 500])
# The search is over √|parameter − origin|, in which the likelihood's curvature is about even.
_ORIGIN = np.array([0, 0, 1, 0, 0, 1, 1, 1, 2.0])
_UNIT = np.array([1, 1, -1, 1, 1, -1, -1, -1, 400.0])


@lean_kernel
def _differentiate(
    at: Floats, gray: bool, squares: Floats, skipped: int, track: Floats, slopes: Floats
) -> tuple[float, float]:
    """Adds the gradient of the track's log densities to `slopes`, by running the filter backwards.

    Returns their derivatives by the two first variances.
    """
    nu, by_chance, by_calm, by_turbulent = at[DEGREES], 0.0, 0.0, 0.0  # By the next row's values.
    for t in range(len(squares) - 1, -1, -1):
        calm, turbulent = track[t, CALM], track[t, TURBULENT]
        predicted, filtered, square = track[t, PREDICTED], track[t, FILTERED], squares[t]
        slopes[P11] -= (1 - filtered) * by_chance
        slopes[P22] += filtered * by_chance
        by_odds = by_chance * (at[P11] + at[P22] - 1) * filtered * (1 - filtered)
        by_chance = (filtered - predicted + by_odds) / (predicted * (1 - predicted))
        shared = at[2] * by_calm + at[5] * by_turbulent
        if gray:
            by_chance += shared * (turbulent - calm)
        for j in range(2):
            h, later = track[t, j], by_turbulent if j else by_calm
            slopes[3 * j] += later
            slopes[3 * j + 1] += later * square
            slopes[3 * j + 2] += later * (calm + predicted * (turbulent - calm) if gray else h)
            weight, pull = filtered + by_odds if j else 1 - filtered - by_odds, square / h
            weight *= t >= skipped
            if not math.isinf(nu):
                pull *= (nu + 1) / (nu - 2 + pull)
                slopes[DEGREES] += weight * (pull / (2 * (nu - 2)) - shock_cost(square / h, nu) / (nu + 1))
            carried = shared * (predicted if j else 1 - predicted) if gray else at[3 * j + 2] * later
            if j:
                by_turbulent = carried + weight * (pull - 1) / (2 * h)
            else:
                by_calm = carried + weight * (pull - 1) / (2 * h)
    leaving = 2 - at[P11] - at[P22]  # The first probability is the stationary one.
    slopes[P11] -= by_chance * (1 - at[P22]) / leaving**2
    slopes[P22] += by_chance * (1 - at[P11]) / leaving**2
    return by_calm, by_turbulent


class Sample(NamedTuple):
    """What the quick search fits."""

    squares: Floats  # of the errors, scaled to average 1
    gray: bool
    start: float  # the first variance in that scale; 0 for each regime's long-run level
    skipped: int

    def track(self, at: Floats) -> Floats:
        levels = np.full(2, self.start) if self.start else at[_OMEGAS] / _fading(at)
        first = np.append(levels, turbulent_share(at[P11], at[P22]))
        return track_of(Switching(at, self.gray), first, self.squares, self.skipped)


def _fading(at: Floats) -> Floats:
    return 1 - at[_ALPHAS] - at[_BETAS]


def likelihood_and_gradient(sample: Sample, at: Floats) -> tuple[float, Floats]:
    """At the parameters `at`, in the order of NAMES."""
    slopes, track, nu = np.zeros(len(NAMES)), sample.track(at), at[DEGREES]
    by_first = _differentiate(at, sample.gray, sample.squares, sample.skipped, track, slopes)
    for j, fading in enumerate(() if sample.start else _fading(at)):
        slopes[3 * j : 3 * j + 3] += by_first[j] / fading * np.array([1, track[0, j], track[0, j]])
    count = len(sample.squares) - sample.skipped
    if math.isfinite(nu):
        slopes[DEGREES] += (
            count * (special.digamma((nu + 1) / 2) - special.digamma(nu / 2) - 1 / (nu - 2)) / 2
        )
    return track[:, DENSITY].sum() + count * shock_log_density({"nu": nu}, np.zeros(1))[0], slopes


def _random_start(rng: np.random.Generator) -> Floats:
    """A calm and a turbulent regime, each with its own level, memory and duration. The ranges are chosen."""
    levels, fading = np.exp(rng.uniform([-1.5, 0], [0, 2.5])), np.exp(rng.uniform(-6, -0.7, 2))
    alpha = np.exp(rng.uniform(-5, -1.6, 2))
    regimes = np.column_stack([levels * fading, alpha, 1 - fading])
    return np.array([*regimes.ravel(), *(1 - np.exp(rng.uniform(-6, [-2, 0]))), rng.uniform(5, 12)])


def _search(sample: Sample, held: Values, start: Floats) -> tuple[float, Floats]:
    """The height and place of the maximum that this start leads to."""
    at = np.array([held.get(name, each) for name, each in zip(NAMES, start, strict=True)])
    free = np.array([name not in held for name in NAMES])
    origin, unit, steepness = _ORIGIN[free], _UNIT[free], math.sqrt(len(sample.squares))
    shared, high = free[_BETAS], _HIGH.copy()
    high[_ALPHAS] *= np.where(shared, 1, 1 - at[_BETAS])

    def loss(point: Floats) -> tuple[float, Floats]:
        at[free] = origin + unit * (point / steepness) ** 2
        shares, room = at[_BETAS] * shared, np.where(shared, 1 - at[_ALPHAS], 1)
        at[_BETAS] *= room
        height, slopes = likelihood_and_gradient(sample, at)
        slopes[_ALPHAS] -= shares * slopes[_BETAS]
        slopes[_BETAS] *= room
        slopes = slopes[free] * 2 * unit * point / steepness**2
        return (-height, -slopes) if np.isfinite(height + slopes.sum()) else (1e12, 0 * point)

    first, *limits = (steepness * np.sqrt((each[free] - origin) / unit) for each in (start, _LOW, high))
    options = {"ftol": 1e-8, "maxiter": 150, "maxcor": 20}
    found = optimize.minimize(
        loss, first, jac=True, method="L-BFGS-B", bounds=np.sort(limits, axis=0).T, options=options
    )
    return -loss(found.x)[0], at


def _best_start(problem: Problem, heavy: bool, skip_first: bool, starts: int, seed: int) -> Values:
    """The quick search's best result, with the calm regime first unless the user has fixed which is which."""
    gray, fixed, rng = cast(RegimeModel, problem.model).gray, problem.values, np.random.default_rng(seed)
    squares = (problem.returns - fixed["mean"]) ** 2
    variance = float(squares.mean())
    sample = Sample(squares / variance, gray, fixed["start"] / variance, int(bool(skip_first)))
    units = dict.fromkeys(NAMES, 1.0) | {"omega1": variance, "omega2": variance}
    held = ({} if heavy else {"nu": math.inf}) | {
        name: fixed[name] / units[name] for name in fixed.keys() & NAMES
    }
    if len(held) == len(NAMES):
        return {}
    _, at = max((_search(sample, held, _random_start(rng)) for _ in range(starts)), key=lambda each: each[0])
    means = sample.track(at).mean(axis=0)
    if means[CALM] > means[TURBULENT] and held.keys() <= {"nu"}:
        at = at[[3, 4, 5, 0, 1, 2, P22, P11, DEGREES]]
    return {name: float(each) * units[name] for name, each in zip(NAMES, at, strict=True) if name not in held}


def _doubts(problem: Problem, track: Floats, durations: dict[str, float]) -> tuple[str, ...]:
    found = [
        f"the {name} regime lasts only {steps:.1f} steps, so it sorts single returns and marks no period"
        for name, steps in durations.items()
        if steps < _LEAST_DURATION
    ]
    if np.abs(np.log(track[:, TURBULENT] / track[:, CALM])).mean() < math.log(_LEAST_CONTRAST):
        found.append("the regimes' variances are nearly the same: one regime may be enough")
    if (zeros := np.mean(problem.returns == 0)) > _MOST_ZEROS:
        found.append(f"{zeros:.0%} of the returns are exactly zero, and the calm regime may be made of them")
    return tuple(found)


def _fit(
    problem: Problem,
    *,
    shocks: str | None = None,
    mean: bool = False,
    starts: int = 20,
    start: str = "sample",
    skip_first: bool = False,
    seed: int = 0,
) -> Fit:
    shocks = checked_choice("shocks", chosen_shocks(shocks, problem.values, "t"), ("normal", "t"))
    centre = problem.values.get("mean", float(problem.returns.mean()) if mean else 0.0)
    variance = float(np.mean((problem.returns - centre) ** 2))
    from_sample = checked_choice("start", start, ("sample", "long-run")) == "sample"
    held = {"start": variance * from_sample} | problem.values
    centred = dataclasses.replace(problem, values=held | {"mean": centre})
    found = _best_start(centred, shocks == "t", skip_first, checked_count("starts", starts, 1, 1000), seed)

    def track(values: Values) -> Floats:
        return track_for(dataclasses.replace(problem, values=values), skip_first)[:-1]

    floors = dict.fromkeys(("omega1", "omega2"), (_LEAST_OMEGA * variance, math.inf))
    best = maximise(
        within(dataclasses.replace(problem, values=held), floors),
        lambda values: track(values)[:, DENSITY],
        [found | ({"mean": centre} if mean else {})],
        sandwich=True,
    )
    values = best.values
    durations = {"calm": 1 / (1 - values["p11"]), "turbulent": 1 / (1 - values["p22"])}
    details = {f"{name}_duration": steps for name, steps in durations.items()}
    details["turbulent_share"] = turbulent_share(values["p11"], values["p22"])
    given = (problem.returns, problem.model.name, values)
    return best.fit(
        fixed=held,
        details={"shocks": shocks, **details},
        warnings=best.warnings + _doubts(problem, track(values), durations),
        path=smooth(*given, skip_first=skip_first),
        _filtered=functools.partial(run_filter, *given, skip_first=skip_first),
    )


ESTIMATORS = (Estimator("mle", MODELS, _fit, least_returns=200),)
