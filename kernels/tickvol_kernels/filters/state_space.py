"""A user's own state-space model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tickvol_kernels.numerics.checks import Floats

Equation = Callable[[Floats, Floats, int], ArrayLike]


@dataclass(frozen=True, kw_only=True)
class StateSpace:
    """x = transition(previous x, w, t) and y = observation(x, v, t), for t = 0, 1, ...

    `mean` and `covariance` describe the state before the first step. The noises w and v are normal, with
    covariances `transition_noise` and `observation_noise`; `cross_covariance` is E[w vᵀ] within one step.

    A matrix in place of a function means x = F x + w + `transition_offset`, or y = H x + v +
    `observation_offset`. A number stands for a 1 × 1 matrix. Anything but `mean` and `covariance` may
    change over time: give it one more leading axis, with an entry for each step.
    """

    mean: ArrayLike
    covariance: ArrayLike
    transition: ArrayLike | Equation
    observation: ArrayLike | Equation
    transition_noise: ArrayLike
    observation_noise: ArrayLike
    cross_covariance: ArrayLike | None = None
    transition_offset: ArrayLike | None = None
    observation_offset: ArrayLike | None = None


def _numbers(name: str, value: object, axes: int) -> Floats:
    try:
        array = np.array(value, dtype=np.float64, ndmin=axes)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers") from None
    if not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} is empty, or has missing or infinite values")
    return array


def _shaped(name: str, value: object, steps: int | None, *shape: int) -> Floats:
    """An array of this shape, or with `steps` a stack of them. None is zero."""
    array = np.zeros(shape) if value is None else _numbers(name, value, len(shape))
    full = shape if steps is None else (steps, *shape)
    if array.shape not in (shape, full):
        wanted = " or ".join(map(str, dict.fromkeys([shape, full])))
        raise ValueError(f"{name} must have shape {wanted}, not {array.shape}")
    return np.broadcast_to(array, full)


def square_root(covariance: Floats) -> np.ndarray:
    """L with L Lᵀ = covariance, which may be singular."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        correlation, sd = correlation_of(covariance)
        values, vectors = np.linalg.eigh(correlation)
        return sd[:, None] * vectors * np.sqrt(values.clip(0))


def correlation_of(covariance: Floats) -> tuple[Floats, Floats]:
    """Correlations and deviations. Working on these keeps components of very different scales apart."""
    sd = np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))
    unit = np.where(sd > 0, sd, 1.0)
    return covariance / unit[..., :, None] / unit[..., None, :], sd


def _checked_covariance(name: str, covariance: Floats) -> Floats:
    correlation, _ = correlation_of(covariance)
    symmetric = np.allclose(correlation, np.swapaxes(correlation, -1, -2))
    if not symmetric or np.linalg.eigvalsh(correlation).min() < -1e-8:
        raise ValueError(f"{name} must be symmetric and positive semi-definite")
    return covariance


class _Map:
    """One of the model's two equations, applied to many points at once."""

    def __init__(self, name: str, model: StateSpace, steps: int, states: int, size: int, noises: int) -> None:
        given, offset = getattr(model, name), getattr(model, f"{name}_offset")
        self.name, self.size, self.function = name, size, given if callable(given) else None
        self.offset = _shaped(f"{name}_offset", offset, steps, size)
        if self.function is None:
            self.matrix = _shaped(name, given, steps, size, states)
            if noises != size:
                raise ValueError(f"{name}_noise must have shape {(size, size)} when {name} is a matrix")

    def __call__(self, states: Floats, noises: Floats, t: int) -> Floats:
        if self.function is None:
            return states @ self.matrix[t].T + noises + self.offset[t]
        values = [self.function(x, noise, t) for x, noise in zip(states.copy(), noises, strict=True)]
        results = _numbers(f"{self.name}'s result at step {t}", values, 1).reshape(len(states), -1)
        if results.shape[1] != self.size:
            raise ValueError(f"{self.name} must give {self.size} numbers, not {results.shape[1]}")
        return results + self.offset[t]


class CheckedStateSpace:
    """A `StateSpace` whose shapes agree with one another and with the observations."""

    def __init__(self, model: StateSpace, steps: int, outputs: int) -> None:
        self.mean = _numbers("mean", model.mean, 1)
        if self.mean.ndim != 1:
            raise ValueError(f"mean must be a vector, not an array of shape {self.mean.shape}")
        size = self.size = len(self.mean)
        self.covariance = _checked_covariance(
            "covariance", _shaped("covariance", model.covariance, None, size, size)
        )
        w, v = (self._noise(name, model, steps) for name in ("transition_noise", "observation_noise"))
        cross = _shaped("cross_covariance", model.cross_covariance, steps, w.shape[1], v.shape[1])
        joint = np.block([[w, cross], [cross.swapaxes(1, 2), v]])
        self.noise = _checked_covariance("the noises' joint covariance, with cross_covariance,", joint)
        self._first_v = size + w.shape[1]
        self._transition = _Map("transition", model, steps, size, size, w.shape[1])
        self._observation = _Map("observation", model, steps, size, outputs, v.shape[1])
        self.linear = self._transition.function is None and self._observation.function is None

    @staticmethod
    def _noise(name: str, model: StateSpace, steps: int) -> Floats:
        array = _numbers(name, getattr(model, name), 2)
        return _checked_covariance(name, _shaped(name, array, steps, array.shape[-1], array.shape[-1]))

    def step(self, points: Floats, t: int) -> Floats:
        """Rows of (previous state, w, v) to rows of (previous state, state, observation)."""
        previous = points[:, : self.size]
        states = self._transition(previous, points[:, self.size : self._first_v], t)
        return np.hstack([previous, states, self._observation(states, points[:, self._first_v :], t)])
