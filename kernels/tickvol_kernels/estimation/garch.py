"""Maximum likelihood for the GARCH models, by the arch package."""

import dataclasses
import math
import warnings
from typing import Any, cast

import numpy as np

from tickvol_kernels.estimation.extras import research
from tickvol_kernels.estimation.interface import Estimate, Estimator, Fit
from tickvol_kernels.estimation.likelihood import maximise
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.filters.registry import find_filter
from tickvol_kernels.models.garch import GarchModel, recursion_of
from tickvol_kernels.models.interface import Values
from tickvol_kernels.numerics.checks import Floats, checked_choice

_MODELS = ("garch", "gjr", "egarch")
_SHOCKS = {"normal": (), "t": ("nu",), "ged": ("shape",)}
_HEAVIEST = {"nu": 2.06, "shape": 1.011}  # just inside arch's bounds


def _chosen_shocks(shocks: str | None, fixed: Values) -> str:
    implied = [kind for kind, names in _SHOCKS.items() if fixed.keys() & names]
    chosen = checked_choice("shocks", shocks or next(iter(implied), "normal"), _SHOCKS)
    if other := [kind for kind in implied if kind != chosen]:
        raise ValueError(f"{_SHOCKS[other[0]][0]} belongs to {other[0]} shocks, not to {chosen}")
    return chosen


def _by_arch(problem: Problem, shocks: str, mean: bool) -> tuple[dict[str, Estimate], float, bool]:
    """The estimates, the first return's variance, and whether arch converged.

    Its optimiser wants returns near 1 in size, so it is given such returns and its results are scaled back.
    """
    model, arch = cast(GarchModel, problem.model), research("arch", "fitting GARCH models")
    errors = problem.returns - problem.values.get("mean", 0.0)
    scale = float(errors.std() if mean else np.sqrt(np.mean(errors**2)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = arch.arch_model(
            errors / scale,
            mean="Constant" if mean else "Zero",
            vol="EGARCH" if model.exponential else "GARCH",
            o=int(model.name != "garch"),
            dist=shocks,
            rescale=False,
        ).fit(disp="off", show_warning=False, options={"maxiter": 500})
        try:
            covariance = np.asarray(result.param_cov)
        except np.linalg.LinAlgError:
            covariance = np.full((len(result.params),) * 2, np.nan)

    own = ["omega", "alpha", *["gamma"] * (model.name != "garch"), "beta"]
    names = [*["mean"] * mean, *own, *_SHOCKS[shocks]]
    units = {"mean": scale, "omega": 1.0 if model.exponential else scale**2}
    change, offset = np.diag([units.get(name, 1.0) for name in names]), np.zeros(len(names))
    if model.exponential:  # ω gains (1 − β) ln scale².
        offset[names.index("omega")] = 2 * math.log(scale)
        change[names.index("omega"), names.index("beta")] = -2 * math.log(scale)
    point, sds = change @ np.asarray(result.params) + offset, np.sqrt(np.diag(change @ covariance @ change.T))

    domains = {each.name: each for each in model.parameters}
    estimates: dict[str, Estimate] = {}
    for name, value, sd in zip(names, point, sds, strict=True):
        low, high = domains[name].low, domains[name].high - 1e-9  # arch may stop on a limit, or just past it.
        if name == "gamma" and not model.exponential:
            value = max(value, -estimates["alpha"].estimate)
        value, below, above = np.clip([value, value - 1.96 * sd, value + 1.96 * sd], low, high).tolist()
        estimates[name] = Estimate(value, float(sd), below, above)
    return estimates, float(result.conditional_volatility[0] * scale) ** 2, result.convergence_flag == 0


def _log_densities(problem: Problem, values: Values) -> Floats:
    complete = dataclasses.replace(problem, values=problem.model.values(values))
    return find_filter(problem.model.name, None).run(complete).log_likelihood


def _calm_start(problem: Problem, values: Values) -> Values:
    """The same parameters, set where the likelihood is always finite."""
    variance = float(np.mean(problem.returns**2))
    if cast(GarchModel, problem.model).exponential:
        calm = {"omega": 0.1 * math.log(variance), "alpha": 0.02, "beta": 0.9}
    else:
        calm = {"omega": 0.05 * variance, "alpha": 0.05 - min(problem.values.get("gamma", 0), 0), "beta": 0.9}
    calm |= {"gamma": 0.0, "mean": float(np.median(problem.returns)), "nu": 8.0, "shape": 1.5}
    return {name: calm[name] for name in values}


def _fit(problem: Problem, *, shocks: str | None = None, mean: bool = False) -> Fit:
    shocks, exponential = _chosen_shocks(shocks, problem.values), cast(GarchModel, problem.model).exponential
    estimates, start, converged = _by_arch(problem, shocks, bool(mean) and "mean" not in problem.values)
    held = problem.values if "start" in problem.values else problem.values | {"start": start}
    values = {name: each.estimate for name, each in estimates.items()}
    calm, usable = _calm_start(problem, values), converged and problem.values.keys() <= {"mean"}
    if usable:
        log_likelihood, least = (float(_log_densities(problem, each | held).sum()) for each in (values, calm))
        usable = log_likelihood >= np.nan_to_num(least, nan=-np.inf)
    if usable:
        fit = Fit(parameters=estimates, log_likelihood=log_likelihood)
    else:  # arch cannot hold parameters fixed, and on rough data it can fail.
        inside = {name: max(values[name], 1e-4) for name in ("alpha", "beta") if not exponential}
        fixed = dataclasses.replace(problem, values=held)
        fit = maximise(
            fixed, lambda each: _log_densities(problem, each), [values | inside, calm], sandwich=True
        ).fit()

    recursion = recursion_of(fit.values | held, exponential)
    doubts = {
        "persistence is at its limit of 1, so the variance has no long-run level": recursion.persistence
        > 0.9999,
        "returns barely move the variance, so beta is not identified": (
            abs(recursion.alpha) + abs(recursion.gamma) < 1e-3 and "beta" in fit.parameters
        ),
        "the tails are at the heaviest that the fit allows: are many returns zero?": any(
            fit.parameters[name].estimate < limit
            for name, limit in _HEAVIEST.items()
            if name in fit.parameters
        ),
    }
    details: dict[str, Any] = {"shocks": shocks, "persistence": recursion.persistence}
    if 0 < recursion.persistence < 1:
        details["half_life"] = math.log(0.5) / math.log(recursion.persistence)
    found = tuple(text for text, applies in doubts.items() if applies)
    return dataclasses.replace(fit, fixed=held, details=details, warnings=fit.warnings + found)


def _qml(problem: Problem, *, mean: bool = False) -> Fit:
    """The normal likelihood with sandwich errors, which holds whatever the shocks' law."""
    return _fit(problem, shocks="normal", mean=mean)


ESTIMATORS = (Estimator("mle", _MODELS, _fit), Estimator("qml", _MODELS, _qml))
