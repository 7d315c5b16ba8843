"""Gatheral and Jacquier's SSVI surface: two parameters, and the at-the-money variance of each expiry."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression, least_squares

from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.options.chain import Smile
from tickvol_kernels.options.shapes import Shape

_LEAST_GROWTH = 1e-4  # Chosen: total variance grows by at least this share of its mean rate.
_OUTLIER = 0.05  # Chosen: a relative error in volatility beyond which a quote loses weight.


def _total_variance(k: Floats, theta: Floats | float, eta: float, rho: float) -> Floats:
    x = eta / np.sqrt(theta * (1 + theta)) * k
    return theta / 2 * (1 + rho * x + np.sqrt((x + rho) ** 2 + 1 - rho**2))


@dataclass(frozen=True)
class Ssvi(Shape):
    """It has no arbitrage if `thetas` rise and eta × (1 + |rho|) is at most 2."""

    years: Floats
    thetas: Floats  # The total variance at the money.
    eta: float
    rho: float

    def theta(self, years: float) -> float:
        """Linear between expiries, and at a constant volatility outside them."""
        inside = min(max(years, self.years[0]), self.years[-1])
        return float(np.interp(inside, self.years, self.thetas) * years / inside)

    def vols(self, k: Floats, years: float) -> Floats:
        return np.sqrt(_total_variance(k, self.theta(years), self.eta, self.rho) / years)


def _atm_vol(smile: Smile) -> float:
    """Interpolated after a running median, so that one bad quote cannot set it."""
    vols, order = smile.vols.copy(), np.argsort(smile.k)
    middle = np.median([vols[:-2], vols[1:-1], vols[2:]], axis=0)
    vols[1:-1] = np.where(np.abs(vols[1:-1] / middle - 1) > _OUTLIER, middle, vols[1:-1])
    return float(np.interp(0, smile.k[order], vols[order]))


def fit_ssvi(smiles: list[Smile]) -> Ssvi:
    years, counts = np.array([s.years for s in smiles]), [len(s.k) for s in smiles]
    thetas = np.exp(isotonic_regression(np.log([_atm_vol(s) ** 2 * s.years for s in smiles])).x)
    thetas += _LEAST_GROWTH * years * np.min(thetas / years)
    k, theta = np.concatenate([s.k for s in smiles]), np.repeat(thetas, counts)
    quoted = np.concatenate([s.vols**2 * s.years for s in smiles])

    def shape(free: Floats) -> tuple[float, float]:
        return float(2 * free[0] / (1 + abs(free[1]))), float(free[1])

    def errors(free: Floats) -> Floats:
        return np.log(_total_variance(k, theta, *shape(free)) / quoted) / 2

    bounds = ([1e-4, -0.99], [1, 0.99])
    best = least_squares(errors, [0.5, -0.3], bounds=bounds, loss="soft_l1", f_scale=_OUTLIER)
    return Ssvi(years, thetas, *shape(best.x))
