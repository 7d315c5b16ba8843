"""Maximum likelihood for the GARCH models: by the arch package, or from its plain GARCH where it has none."""

import dataclasses
import math
from typing import Any, cast

import numpy as np

from tickvol_kernels.estimation.by_arch import SHOCKS, Specification, by_arch
from tickvol_kernels.estimation.interface import Estimator, Fit
from tickvol_kernels.estimation.likelihood import maximise, within
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.filters.recursion import log_densities
from tickvol_kernels.models import recursions as forms
from tickvol_kernels.models.garch import ARCH_FAMILY, FAMILY, GARCH, GarchModel, persistence_of
from tickvol_kernels.models.interface import Values
from tickvol_kernels.models.lags import MOST_LAGS, lag_names
from tickvol_kernels.numerics.checks import Floats, checked_choice, checked_count

_HEAVIEST = {"nu": 2.06, "shape": 1.011}  # just inside arch's bounds
# Chosen: a transition's greatest slope, per deviation of the returns or per sample. Steeper, the likelihood
# is flat.
_STEEPEST = 100.0
_MOST_UNITS = 5  # Chosen.
_OFF_LIMIT = 1e-4  # Chosen: a search starts at least this far from a weight's limit of zero.


def chosen_shocks(shocks: str | None, fixed: Values, default: str = "normal") -> str:
    implied = [kind for kind, names in SHOCKS.items() if fixed.keys() & names]
    chosen = checked_choice("shocks", shocks or next(iter(implied), default), SHOCKS)
    if other := [kind for kind in implied if kind != chosen]:
        raise ValueError(f"{SHOCKS[other[0]][0]} belongs to {other[0]} shocks, not to {chosen}")
    return chosen


def _specification(
    problem: Problem, shocks: str | None, mean: bool, p: int, q: int, ar: int, start: str
) -> Specification:
    return Specification(
        chosen_shocks(shocks, problem.values),
        bool(mean) and "mean" not in problem.values,
        checked_count("p", p, 1, MOST_LAGS),
        checked_count("q", q, 0, MOST_LAGS),
        checked_count("ar", ar, 0, MOST_LAGS),
        checked_choice("start", start, ("backcast", "sample")) == "sample",
    )


def _log_densities(problem: Problem, values: Values) -> Floats:
    return log_densities(dataclasses.replace(problem, values=values))


def _calm_start(problem: Problem, values: Values) -> Values:
    """The same parameters, set where the likelihood is always finite."""
    model, variance = cast(GarchModel, problem.model), float(np.mean(problem.returns**2))
    if model.exponential:
        calm = {"omega": 0.1 * math.log(variance), "alpha": 0.02, "beta": 0.9}
    else:
        omega = 0.05 * variance ** (problem.values.get("delta", model.power) / 2)
        calm = {"omega": omega, "alpha": 0.05 - min(problem.values.get("gamma", 0), 0), "beta": 0.9}
    calm |= {"gamma": 0.0, "mean": float(np.median(problem.returns)), "nu": 8.0, "shape": 1.5, "delta": 2.0}
    return {name: calm.get(name, _OFF_LIMIT) for name in values}


def _off_limits(values: Values) -> Values:
    weights = {name: each for name, each in values.items() if name.startswith(("alpha", "beta"))}
    return values | {name: max(each, _OFF_LIMIT) for name, each in weights.items()}


def _assessed(problem: Problem, fit: Fit, held: Values, shocks: str) -> Fit:
    """Adds the persistence, and warns of what makes the estimates doubtful."""
    values = problem.model.values(fit.values | held)
    recursion = cast(GarchModel, problem.model).recursion(values)
    persistence = persistence_of(values, recursion)
    doubts = {
        "persistence is at its limit of 1, so the variance has no long-run level": persistence > 0.9999,
        "returns barely move the variance, so beta is not identified": (
            np.abs(recursion.lags[:2]).sum() + abs(recursion.to[1]) < 1e-3 and "beta" in fit.parameters
        ),
        "the tails are at the heaviest that the fit allows: are many returns zero?": any(
            fit.parameters[name].estimate < limit
            for name, limit in _HEAVIEST.items()
            if name in fit.parameters
        ),
        "most returns are exactly zero, so heavy tails make the likelihood rise without limit": (
            shocks != "normal" and np.mean(problem.returns == 0) > 0.5
        ),
    }
    details: dict[str, Any] = {"shocks": shocks, "persistence": persistence}
    # With more lags, or a transition, a shock does not fade at one rate.
    if 0 < persistence < 1 and recursion.lags.shape[1] == 1 and recursion.form <= forms.SIGN:
        details["half_life"] = math.log(0.5) / math.log(persistence)
    found = tuple(text for text, applies in doubts.items() if applies)
    return dataclasses.replace(fit, fixed=held, details=details, warnings=fit.warnings + found)


def _fit(
    problem: Problem,
    *,
    shocks: str | None = None,
    mean: bool = False,
    p: int = 1,
    q: int = 1,
    ar: int = 0,
    start: str = "backcast",
) -> Fit:
    model, wanted = cast(GarchModel, problem.model), _specification(problem, shocks, mean, p, q, ar, start)
    estimates, first, converged = by_arch(problem, wanted)
    held = {"start": first} | ({} if q else {"beta": 0.0}) | problem.values
    values = {name: each.estimate for name, each in estimates.items()}
    calm, usable = _calm_start(problem, values), converged and problem.values.keys() <= {"mean"}
    if usable:
        log_likelihood, least = (
            float(_log_densities(problem, model.values(each | held)).sum()) for each in (values, calm)
        )
        usable = log_likelihood >= np.nan_to_num(least, nan=-np.inf)
    if usable:
        fit = Fit(parameters=estimates, log_likelihood=log_likelihood)
    else:  # arch cannot hold parameters fixed, and on rough data it can fail.
        starts = [values if model.exponential else _off_limits(values), calm]
        fixed = dataclasses.replace(problem, values=held)
        fit = maximise(fixed, lambda each: _log_densities(problem, each), starts, sandwich=True).fit()
    return _assessed(problem, fit, held, wanted.shocks)


def _qml(
    problem: Problem, *, mean: bool = False, p: int = 1, q: int = 1, ar: int = 0, start: str = "backcast"
) -> Fit:
    """The normal likelihood with sandwich errors, which holds whatever the shocks' law."""
    return _fit(problem, shocks="normal", mean=mean, p=p, q=q, ar=ar, start=start)


def _departures(form: int, plain: Values, size: float, units: int) -> list[Values]:
    """Starting values for a form's own parameters, near plain GARCH. `size` is the returns' deviation."""
    omega = plain["omega"]
    same = {f"{name}_to": plain[name] for name in ("omega", "alpha", "beta")}
    if form == forms.SHIFT:
        return [{"gamma": 0.0}]
    if form == forms.SIGN:
        return [same]
    if form == forms.TIME:
        return [same | {"slope": 20.0, "location": at, "omega_to": 1.2 * omega} for at in (0.2, 0.5, 0.8)]
    if form == forms.SMOOTH:
        after = {"omega_to": omega, "alpha_to": plain["alpha"] / 2, "slope": 2 / size}
        return [after | {"location": at * size} for at in (-1, 0, 1)]
    if form == forms.LEVEL:
        return [
            {"weight": omega / 2, "level_shape": 3.0, "level_scale": at * size**2} for at in (0.2, 0.5, 1)
        ]
    return [
        dict.fromkeys(lag_names("weight", units), omega / units)
        | dict.fromkeys(lag_names("slope", units), slope / size)
        | {name: (at + k) * size for k, name in enumerate(lag_names("location", units))}
        for slope, at in ((-2, -2), (-2, -0.5), (2, 1))
    ]


def _fit_nonlinear(
    problem: Problem,
    *,
    shocks: str | None = None,
    mean: bool = False,
    ar: int = 0,
    start: str = "backcast",
    units: int = 1,
) -> Fit:
    """Climbs from plain GARCH, which each of these models contains. `units` counts `nn-garch`'s."""
    form, size = cast(GarchModel, problem.model).form, float(problem.returns.std())
    wanted = _specification(problem, shocks, mean, 1, 1, ar, start)
    estimates, first, _ = by_arch(dataclasses.replace(problem, model=GARCH), wanted)
    plain = _off_limits({name: each.estimate for name, each in estimates.items()})
    departures = _departures(form, plain, size, checked_count("units", units, 1, _MOST_UNITS))
    reach = max(float(np.abs(problem.returns).max()), 10 * size)
    limits = {"slope": (0.0, _STEEPEST), "location": (0.0, 1.0)}
    if form != forms.TIME:
        limits = dict.fromkeys([*lag_names("location", units), "gamma"], (-reach, reach))
        steepest = _STEEPEST / size
        limits |= dict.fromkeys(lag_names("slope", units), (-steepest * (form == forms.NEURAL), steepest))
    held = {"start": first} | problem.values
    best = maximise(
        within(dataclasses.replace(problem, values=held), limits),
        lambda each: _log_densities(problem, each),
        [plain | each for each in departures],
        sandwich=True,
        correlated=True,
    )
    return _assessed(problem, best.fit(), held, wanted.shocks)


_BY_ARCH = tuple(each.name for each in ARCH_FAMILY)
ESTIMATORS = (
    Estimator("mle", _BY_ARCH, _fit),
    Estimator("qml", _BY_ARCH, _qml),
    Estimator("mle", tuple(each.name for each in FAMILY if each.name not in _BY_ARCH), _fit_nonlinear),
)
