"""Kernel smoothers of implied volatility. They do not rule out arbitrage."""

import math
from dataclasses import dataclass

import numpy as np

from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.options.black import black_values
from tickvol_kernels.options.shapes import Shape

# The method: its polynomial's degree. None fits prices, and not volatilities.
SMOOTHERS = {"kernel": 0, "local-linear": 1, "local-quadratic": 2, "price-kernel": None}

_NEGLIGIBLE = 40.0  # Derived: a weight of exp(−40) is lost in rounding.
_RIDGE = 1e-10  # Chosen: it holds at zero a slope that the nearby quotes do not fix.
_PRICE_NODES = 64  # Chosen: the volatilities at which the error in prices is interpolated.
_SEARCH_NODES = 2_001  # Chosen: those at which its minimum is sought.


@dataclass(frozen=True)
class Smoother(Shape):
    """Gaussian weights around each point, with a bandwidth in k and one in years."""

    k: Floats
    years: Floats
    quoted: Floats
    degree: int | None
    bandwidth: tuple[float, float]

    def vols(self, k: Floats, years: float) -> Floats:
        t = (self.years - years) / self.bandwidth[1]
        near = t * t / 2 < np.min(t * t) / 2 + _NEGLIGIBLE
        x, t = (self.k[near] - k[:, None]) / self.bandwidth[0], t[near]
        squares = x * x + t * t
        weights = np.exp((squares.min(axis=1, keepdims=True) - squares) / 2)
        weights /= weights.sum(axis=1, keepdims=True)
        if self.degree is None:
            return self._best_for_prices(weights, near)
        powers = [(i, j) for i in range(self.degree + 1) for j in range(self.degree + 1 - i)]
        moments = [weights]
        for _ in range(2 * self.degree):
            moments.append(moments[-1] * x)
        normal = np.array([[moments[i + m] @ t ** (j + n) for i, j in powers] for m, n in powers]).T
        right = np.array([moments[i] @ (t**j * self.quoted[near]) for i, j in powers]).T
        ridge = _RIDGE * np.diag([i + j > 0 for i, j in powers])
        return (np.linalg.pinv(normal + ridge, hermitian=True) @ right[:, :, None])[:, 0, 0]

    def _best_for_prices(self, weights: Floats, near: np.ndarray) -> Floats:
        """At each point, the one volatility that best fits the weighted prices."""
        k, root_years, quoted = self.k[near], np.sqrt(self.years[near]), self.quoted[near]
        low, high = math.log(quoted.min() / 1.1), math.log(quoted.max() * 1.1)
        values, chebyshev = black_values(k, quoted * root_years), np.polynomial.chebyshev

        def vol(x: Floats) -> Floats:
            return np.exp(low + (high - low) * (x + 1) / 2)

        # The squared error is smooth in the volatility, so one polynomial a point stands in for it.
        nodes, grid = chebyshev.chebpts1(_PRICE_NODES), np.linspace(-1, 1, _SEARCH_NODES)
        errors = np.array([(black_values(k, each * root_years) - values) ** 2 for each in vol(nodes)])
        loss = chebyshev.chebfit(nodes, errors @ weights.T, _PRICE_NODES - 1)
        best = grid[np.argmin(chebyshev.chebvander(grid, _PRICE_NODES - 1) @ loss, axis=0)]
        slope, bend = chebyshev.chebder(loss), chebyshev.chebder(loss, 2)
        for _ in range(3):  # Newton's steps from the nearest node reach rounding.
            step = chebyshev.chebval(best, slope, tensor=False) / chebyshev.chebval(best, bend, tensor=False)
            best = best - np.clip(np.nan_to_num(step), grid[0] - grid[1], grid[1] - grid[0])
        return vol(best)
