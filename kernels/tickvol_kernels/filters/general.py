"""Kalman-type filters and their smoother for a user's own model.

Each step treats (previous state, state, observation) as jointly normal and conditions on the observation.
The methods differ only in how they find those joint moments, so all allow correlated, non-additive noise.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from tickvol_kernels.filters.state_space import CheckedStateSpace, StateSpace, correlation_of, square_root
from tickvol_kernels.numerics.checks import Floats, checked_choice, checked_count, checked_gate
from tickvol_kernels.steps.cusum import CUSUM_STATE_SIZE, rejects

_METHODS = ("kalman", "extended", "unscented", "gaussian")
_DIFFERENCE = 1e-4  # Deviations, for the extended filter's Jacobians.
_MOST_NODES = 100_000


@dataclass(frozen=True)
class StateEstimates:
    """One entry a step.

    `mean` and `covariance` use the observations up to that step, and the smoothed ones use all.
    `predicted_*` describe the observation before it is seen; `distance` is its Mahalanobis distance from
    that prediction. A missing observation has zero `log_likelihood` and `distance`.
    """

    mean: Floats
    covariance: Floats
    smoothed_mean: Floats
    smoothed_covariance: Floats
    predicted_observation: Floats
    predicted_covariance: Floats
    log_likelihood: Floats
    distance: Floats
    gated: NDArray[np.bool_]


class _Rule(NamedTuple):
    """Points of a standard normal, and the weights that turn a function's values there into its moments."""

    points: Floats
    mean_weights: Floats
    covariance_weights: Floats


def _rule(method: str, size: int, nodes: int) -> _Rule:
    if method == "gaussian":
        if nodes**size > _MOST_NODES:
            raise ValueError(
                f"{nodes} nodes in each of {size} dimensions are too many: use fewer, or unscented"
            )
        places, masses = np.polynomial.hermite_e.hermegauss(nodes)
        choices = np.array(list(itertools.product(range(nodes), repeat=size)))
        weights = (masses / masses.sum())[choices].prod(axis=1)
        return _Rule(places[choices], weights, weights)
    reach = {"kalman": 1.0, "extended": _DIFFERENCE, "unscented": math.sqrt(max(size, 3))}[method]
    points = reach * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    weights = np.full(len(points), 1 / (2 * reach * reach))
    if method == "unscented":
        weights[0] = 1 - size / max(size, 3)
        return _Rule(points, weights, weights)
    return _Rule(points, np.eye(len(points))[0], weights)  # The value at the mean, and differences from it.


def _checked_observations(observations: ArrayLike) -> Floats:
    try:
        table = np.array(observations, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError("observations must be numbers, with NaN for missing ones") from None
    if table.ndim not in (1, 2) or not table.size or np.isinf(table).any():
        raise ValueError("observations must be one finite row a step, with NaN for missing values")
    return table.reshape(len(table), -1)


def _smooth(means: Floats, covariances: Floats, size: int) -> tuple[Floats, Floats]:
    """Rauch, Tung and Striebel's backward pass over the filtered laws of (previous state, state)."""
    old, new = slice(size), slice(size, None)
    mean, covariance = means[:, new].copy(), covariances[:, new, new].copy()
    correlation, sd = correlation_of(covariance)
    inverse_sd = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
    inverses = np.linalg.pinv(correlation, 1e-12) * inverse_sd[:, :, None] * inverse_sd[:, None, :]
    for t in range(len(means) - 1, 0, -1):
        gain = covariances[t, old, new] @ inverses[t]
        mean[t - 1] = means[t, old] + gain @ (mean[t] - means[t, new])
        covariance[t - 1] = (
            covariances[t, old, old] + gain @ (covariance[t] - covariances[t, new, new]) @ gain.T
        )
    return mean, covariance


def filter_state_space(
    observations: ArrayLike,
    model: StateSpace,
    *,
    method: str | None = None,
    gate: float | None = None,
    nodes: int = 5,
) -> StateEstimates:
    """Filter and smooth your own model. NaN is a missing value, so rows of NaN at the end give forecasts.

    `method` is `kalman` (the default for matrices), `extended`, `unscented` (the default for functions) or
    `gaussian`, with `nodes` Gauss-Hermite nodes for each state and noise. An observation whose Mahalanobis
    distance has a χ² tail probability below `gate` is set aside, unless such observations keep coming.
    """
    table, level = _checked_observations(observations), checked_gate(gate)
    steps, outputs = table.shape
    system = CheckedStateSpace(model, steps, outputs)
    method = checked_choice("method", method or ("kalman" if system.linear else "unscented"), _METHODS)
    if method == "kalman" and not system.linear:
        raise ValueError(f"kalman needs matrices: for functions choose from {', '.join(_METHODS[1:])}")
    size, both = system.size, 2 * system.size
    rule = _rule(method, size + system.noise.shape[1], checked_count("nodes", nodes, 2, 100))

    means, covariances = np.empty((steps, both)), np.empty((steps, both, both))
    predicted, spread = np.empty((steps, outputs)), np.empty((steps, outputs, outputs))
    log_likelihood, distance, gated = np.zeros(steps), np.zeros(steps), np.zeros(steps, bool)
    mean, covariance, cusum_state = system.mean, system.covariance, np.zeros(CUSUM_STATE_SIZE)
    for t, y in enumerate(table):
        states = mean + rule.points[:, :size] @ square_root(covariance).T
        values = system.step(np.hstack([states, rule.points[:, size:] @ square_root(system.noise[t]).T]), t)
        centre = rule.mean_weights @ values
        deviations = (values - centre) * np.sqrt(rule.covariance_weights)[:, None]
        if not np.isfinite(np.square(deviations).sum()):
            raise ValueError(f"the filter overflowed at step {t}")
        hidden, shown = deviations[:, :both], deviations[:, both:]
        means[t], predicted[t], spread[t] = centre[:both], centre[both:], shown.T @ shown
        if (seen := ~np.isnan(y)).any():
            try:
                root = np.linalg.cholesky(spread[t][np.ix_(seen, seen)])
            except np.linalg.LinAlgError:
                raise ValueError(f"the observation at step {t} is predicted with no uncertainty") from None
            surprise = np.linalg.solve(root, (y - predicted[t])[seen])
            square, count = surprise @ surprise, len(surprise)
            log_likelihood[t] = -(square + count * math.log(2 * math.pi)) / 2 - np.log(root.diagonal()).sum()
            distance[t] = math.sqrt(square)
            gated[t] = level > 0 and rejects(cusum_state, bool(special.chdtrc(count, square) < level))
            if not gated[t]:
                whitened = np.linalg.solve(root, shown[:, seen].T)
                gain = whitened @ hidden
                means[t] += surprise @ gain
                hidden = hidden - whitened.T @ gain  # Squaring what is left keeps the covariance positive.
        covariances[t] = hidden.T @ hidden
        mean, covariance = means[t, size:], covariances[t, size:, size:]
    filtered = means[:, size:], covariances[:, size:, size:]
    smoothed = _smooth(means, covariances, size)
    return StateEstimates(*filtered, *smoothed, predicted, spread, log_likelihood, distance, gated)
