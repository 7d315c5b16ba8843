"""Heston's parameters from implied volatilities."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import leastsq

from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.options.black import implied_sds
from tickvol_kernels.options.fourier import RESOLUTION, Bates, bates_values
from tickvol_kernels.options.pricing import MODELS, flat_arrays, is_positive

# Chosen: the range of v, kappa, theta, sigma and rho that is searched.
_LOWEST = np.array([1e-6, 1e-3, 1e-6, 1e-3, -0.995])
_HIGHEST = np.array([50, 200, 50, 50, 0.995])
_TOLERANCE = 1e-8  # Chosen: relative, of the parameters and of the sum of squares.
_STEP = 1e-6  # Chosen: of the Jacobian's differences, well above the integral's error.
_MOST_EVALUATIONS = 200  # Chosen.


@dataclass(frozen=True)
class HestonCalibration:
    """`parameters` are as `price_options` takes them. They include the market's risk premium."""

    parameters: dict[str, float]
    rmse_vol: float
    quotes: int
    feller_ratio: float  # 2κθ/σ². Below one, the variance can reach zero.
    converged: bool  # False if the search ran out of steps, or ended at the edge of its range.


def _free(parameters: Floats) -> Floats:
    return np.append(np.log(parameters[:4]), np.arctanh(parameters[4]))


@np.errstate(all="ignore")
def calibrate_heston(
    vol: ArrayLike, *, strike: ArrayLike, years: ArrayLike, forward: ArrayLike
) -> HestonCalibration:
    """Fit Heston's model to implied volatilities by least squares, leaving out those that are NaN."""
    arrays = np.array(flat_arrays(vol=vol, strike=strike, years=years, forward=forward)[1])
    arrays = arrays[:, is_positive(arrays).all(axis=0)]
    vols, strikes, times, forwards = np.ascontiguousarray(arrays[:, np.argsort(arrays[2], kind="stable")])
    if len(vols) < len(_LOWEST):
        raise ValueError(f"Heston's five parameters need five quotes or more, not {len(vols)}")
    k, root_years = np.log(strikes / forwards), np.sqrt(times)
    low, high = _free(_LOWEST), _free(_HIGHEST)

    def natural(free: Floats) -> list[float]:
        free = np.minimum(np.maximum(free, low), high)
        return [*np.exp(free[:4]).tolist(), float(np.tanh(free[4]))]

    def errors(free: Floats) -> Floats:
        values = np.fmax(bates_values(k, times, Bates(*natural(free))), RESOLUTION)
        return np.fmax(implied_sds(k, values), 0) / root_years - vols

    def jacobian(free: Floats) -> Floats:
        here = errors(free)
        return np.array([errors(free + step) - here for step in _STEP * np.eye(len(free))]) / _STEP

    # The search starts from the at-the-money variances of the first and last expiries.
    first, last = (vols[np.argmin(np.abs(k) + 1e9 * (times != each))] for each in times[[0, -1]])
    start = _free(np.clip([first**2, 2, last**2, 3 * last, -0.5], _LOWEST, _HIGHEST))
    best, _, details, _, status = leastsq(
        errors,
        start,
        Dfun=jacobian,
        col_deriv=True,
        full_output=True,
        ftol=_TOLERANCE,
        xtol=_TOLERANCE,
        maxfev=_MOST_EVALUATIONS,
        diag=np.ones(len(start)),
        factor=0.2,  # The first step is then about one unit long.
    )
    p = dict(zip(MODELS["heston"], natural(best), strict=True))
    return HestonCalibration(
        parameters=p,
        rmse_vol=float(np.sqrt(np.mean(details["fvec"] ** 2))),
        quotes=len(vols),
        feller_ratio=2 * p["kappa"] * p["theta"] / p["sigma"] ** 2,
        converged=bool(status in (1, 2, 3, 4) and np.all((low < best) & (best < high))),
    )
