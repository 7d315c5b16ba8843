"""Fits a GARCH model by the arch package, and restates the result in our names and the returns' unit."""

import math
import warnings
from typing import Any, NamedTuple, cast

import numpy as np

from tickvol_kernels.estimation.extras import research
from tickvol_kernels.estimation.interface import Estimate
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.models.garch import GarchModel
from tickvol_kernels.models.lags import lag_names
from tickvol_kernels.models.recursions import THRESHOLD
from tickvol_kernels.numerics.checks import Floats

SHOCKS = {"normal": (), "t": ("nu",), "ged": ("shape",)}


class Specification(NamedTuple):
    shocks: str
    mean: bool  # Whether to estimate it.
    p: int  # lags of the error
    q: int  # lags of the variance
    ar: int  # lags in the mean
    from_sample: bool  # Whether the recursion starts from the sample's variance, and not arch's backcast.

    def names(self, model: GarchModel) -> list[str]:
        """The parameters to estimate, in arch's order."""
        own = [each.name for each in model.parameters]
        gamma, delta = lag_names("gamma", self.p * ("gamma" in own)), ["delta"] * ("delta" in own)
        variance = ["omega", *lag_names("alpha", self.p), *gamma, *lag_names("beta", self.q), *delta]
        return [*["mean"] * self.mean, *lag_names("ar", self.ar), *variance, *SHOCKS[self.shocks]]


def _run_arch(model: GarchModel, errors: Floats, wanted: Specification) -> Any:
    arch = research("arch", "fitting GARCH models").univariate
    orders = {"p": wanted.p, "o": wanted.p * (model.name != "garch"), "q": wanted.q}
    if model.form == THRESHOLD:
        volatility = arch.GARCH(**orders, power=model.power)
    else:
        volatility = getattr(arch, model.name.upper())(**orders)
    law = {"normal": arch.Normal, "t": arch.StudentsT, "ged": arch.GeneralizedError}[wanted.shocks]()
    shared = {"volatility": volatility, "distribution": law, "rescale": False}
    if wanted.ar:  # arch leaves the first returns out, so it is given the mean in their place.
        padded = np.append(np.full(wanted.ar, errors.mean() * wanted.mean), errors)
        built = arch.ARX(padded, lags=wanted.ar, constant=wanted.mean, **shared)
    else:
        built = (arch.ConstantMean if wanted.mean else arch.ZeroMean)(errors, **shared)
    settings = {"disp": "off", "show_warning": False, "options": {"maxiter": 500}}
    result = built.fit(**settings)
    if wanted.from_sample:  # The sample's variance is that about the fitted mean.
        result = built.fit(backcast=float(np.nanmean(result.resid**2)), **settings)
    return result


def _restated(model: GarchModel, names: list[str], given: Floats, scale: float) -> tuple[Floats, Floats]:
    """The parameters for returns `scale` times as large, and their derivatives by arch's."""
    point, slopes, omega = given.copy(), np.eye(len(names)), names.index("omega")
    betas, ars = ([at for at, name in enumerate(names) if name.startswith(stem)] for stem in ("beta", "ar"))
    if model.exponential:  # ω gains (1 − Σβ) ln scale².
        point[omega] += 2 * math.log(scale) * (1 - given[betas].sum())
        slopes[omega, betas] = -2 * math.log(scale)
    else:  # ω has the unit of a return to the recursion's power.
        slopes[omega, omega] = scale ** (given[names.index("delta")] if "delta" in names else model.power)
        point[omega] *= slopes[omega, omega]
        if "delta" in names:
            slopes[omega, names.index("delta")] = point[omega] * math.log(scale)
    if "mean" in names:  # arch's constant is the mean times 1 − Σar.
        slopes[0, 0] = scale / (1 - given[ars].sum())
        point[0] *= slopes[0, 0]
        slopes[0, ars] = point[0] / (1 - given[ars].sum())
    return point, slopes


def by_arch(problem: Problem, wanted: Specification) -> tuple[dict[str, Estimate], float, bool]:
    """The estimates, the first return's variance, and whether arch converged.

    Its optimiser wants returns near 1 in size, so it is given such returns and its results are scaled back.
    """
    model = cast(GarchModel, problem.model)
    errors, names = problem.returns - problem.values.get("mean", 0.0), wanted.names(model)
    scale = float(errors.std() if wanted.mean else np.sqrt(np.mean(errors**2)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = _run_arch(model, errors / scale, wanted)
        try:
            covariance = np.asarray(result.param_cov)
        except np.linalg.LinAlgError:
            covariance = np.full((len(names),) * 2, np.nan)
    point, slopes = _restated(model, names, np.asarray(result.params), scale)
    sds = np.sqrt(np.diag(slopes @ covariance @ slopes.T))

    domains = {each.name: each for each in model.parameters_for(names)}
    estimates: dict[str, Estimate] = {}
    for name, value, sd in zip(names, point, sds, strict=True):
        low, high = domains[name].low, domains[name].high - 1e-9  # arch may stop on a limit, or just past it.
        if name.startswith("gamma") and model.form == THRESHOLD:
            value = max(value, -estimates[name.replace("gamma", "alpha")].estimate)
        if value <= low and not domains[name].closed:
            value = low + 1e-12 * (abs(low) or scale**2)
        value, below, above = np.clip([value, value - 1.96 * sd, value + 1.96 * sd], low, high).tolist()
        estimates[name] = Estimate(value, float(sd), below, above)
    start = float(result.conditional_volatility[wanted.ar] * scale) ** 2
    return estimates, start, result.convergence_flag == 0
