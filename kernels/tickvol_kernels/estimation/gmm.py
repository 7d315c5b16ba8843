"""The generalised method of moments for `sv`.

It matches E|y|^k for k = 1..4, and E|y_t y_{t−j}|^k for k = 1, 2 and j = 1..10. With m and s² the mean and
variance of the log-variance, every product of such powers has a closed form:

    E Π|y_t|^{k_t} = Π E|ε|^{k_t} · exp(m Σk_t / 2 + s² ΣΣ k_t k_u φ^|t − u| / 8)
"""

import dataclasses
import math

import numpy as np
from scipy import optimize, special

from tickvol_kernels.estimation.interface import Estimator, Fit
from tickvol_kernels.estimation.moments import Match, match, moment_starts, whitening
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.models.interface import Values
from tickvol_kernels.numerics.checks import Floats

_LAGS = 10
_SETTLED = 0.1  # squared standard errors from a solution
_WIDEST_SPREAD = 6.0  # of the log-variance, beyond which the weights would overflow
_UNIT = np.eye(_LAGS + 1)
# A row a moment: the powers of |y_t|, |y_{t−1}|, ...
POWERS = np.vstack([np.outer([1, 2, 3, 4], _UNIT[0]), _UNIT[0] + _UNIT[1:], 2 * (_UNIT[0] + _UNIT[1:])])


def expected_products(powers: Floats, mean: float, phi: float, spread: float) -> Floats:
    lags = np.arange(powers.shape[-1])
    shocks = powers * math.log(2) / 2 + special.gammaln((powers + 1) / 2) - math.log(math.pi) / 2
    state = (powers @ phi ** np.abs(lags - lags[:, None]) * powers).sum(axis=-1)
    return np.exp(shocks.sum(axis=-1) + mean * powers.sum(axis=-1) / 2 + spread * state / 8)


def long_run_covariance(mean: float, phi: float, spread: float) -> Floats:
    """The model's own covariance of the products, summed over all leads and lags."""
    moments = expected_products(POWERS, mean, phi, spread)
    independent, later = np.outer(moments, moments), np.pad(POWERS, ((0, 0), (0, _LAGS)))
    near = [
        expected_products(later[:, None] + np.roll(later, lag, axis=1), mean, phi, spread) - independent
        for lag in range(_LAGS + 1)
    ]
    # Products that share no return have a relative covariance of exp(link φ^i) − 1: sum its series over i.
    decay = phi ** np.arange(_LAGS + 1)
    link = spread / 4 * phi * np.outer(POWERS @ decay[::-1], POWERS @ decay)
    orders = np.arange(1, 81)
    far = np.cumprod(link[..., None] / orders, axis=-1) @ (1 / (1 - phi**orders))
    one_way = sum(near[1:]) + independent * far
    return near[0] + one_way + one_way.T


def _fit(problem: Problem) -> Fit:
    if problem.elapsed is not None:
        raise ValueError("gmm needs equal steps, and takes no elapsed times")
    scale = float(np.abs(problem.returns).mean())
    windows = np.lib.stride_tricks.sliding_window_view(np.abs(problem.returns) / scale, _LAGS + 1)[:, ::-1]
    products = np.array([np.prod(windows[:, row > 0] ** row[row > 0], axis=1) for row in POWERS])
    observed, count = products.mean(axis=1), products.shape[1]

    starts = moment_starts(problem)

    def state(values: Values) -> tuple[float, float, float]:
        return (
            values["mu"] - 2 * math.log(scale),
            values["phi"],
            values["sigma"] ** 2 / (1 - values["phi"] ** 2),
        )

    def gaps(values: Values) -> Floats:
        return observed - expected_products(POWERS, *state(values))

    def covariance(values: Values) -> Floats:
        mean, phi, spread = state(values)
        return long_run_covariance(mean, min(phi, 0.9995), min(spread, _WIDEST_SPREAD)) / count

    # A first estimate leaves out the high powers, which a few returns can sway.
    low = POWERS.sum(axis=1) <= 2
    rough = whitening(covariance(starts[0] | problem.values)[np.ix_(low, low)])
    first = match(problem, lambda values: rough @ gaps(values)[low], len(rough), starts)

    def weighed(values: Values) -> Match:
        """Weights from the sample would share its errors and bias the estimates, so these are the model's."""
        weights, point = whitening(covariance(values)), first.space.point(values)
        slopes = optimize.approx_fprime(point, lambda at: gaps(first.space.values(at)), 1e-6)
        return Match(first.space, point, weights @ gaps(values), weights @ slopes, converged=True)

    def mendable(values: Values) -> Floats:
        """The part of the gaps that other parameters could close, with these weights."""
        here = weighed(values)
        left, _, right = np.linalg.svd(here.slopes, full_matrices=False)
        return here.gaps @ left @ right

    root = match(problem, mendable, len(first.point), [first.values])
    if root.distance > _SETTLED:
        root = match(problem, mendable, len(first.point), [first.values, *starts])
    return dataclasses.replace(weighed(root.values), converged=root.distance <= _SETTLED).fit(problem)


ESTIMATORS = (Estimator("gmm", ("sv",), _fit, least_returns=200),)
