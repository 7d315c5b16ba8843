"""The log-variance path as a latent variable, in coordinates where it hardly depends on the parameters.

Newton's method gives a normal approximation N(centre, (L D Lᵀ)⁻¹) to the path given the parameters, and the
chain's state is z in x = centre + L⁻ᵀ D^−½ z. Moving the parameters with z held carries the whole path along,
so they mix almost as if it had been integrated out. z moves by Hamiltonian Monte Carlo. The approximation is
only a change of variables: both moves are accepted on the model's exact density.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from tickvol_kernels.estimation.path_density import path_density
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.models.interface import Values
from tickvol_kernels.models.log_variance import LogVarianceModel, Steps
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import kernel

_NEWTON_STEPS = 2
_MOST_LEAPS = 40


@kernel
def _factor(rows: Floats) -> None:
    """Overwrite the curvature in rows 1 and 2 with D^−½ and with what lies below L's diagonal."""
    carried = 0.0
    for t in range(rows.shape[1]):
        inverse = 1 / (rows[1, t] - carried)
        carried = rows[2, t] * rows[2, t] * inverse
        rows[1, t], rows[2, t] = math.sqrt(inverse), rows[2, t] * inverse


@kernel
def _to_path(factors: Floats, centre: Floats, z: Floats, x: Floats) -> None:
    later = 0.0
    for t in range(len(z) - 1, -1, -1):
        later = z[t] * factors[1, t] - factors[2, t] * later
        x[t] = centre[t] + later


@kernel
def _to_white(factors: Floats, gradient: Floats, white: Floats) -> None:
    """A gradient in x, as one in z."""
    carried = 0.0
    for t in range(len(white)):
        solved = gradient[t] - carried
        white[t], carried = solved * factors[1, t], solved * factors[2, t]


@kernel
def _turn(z: Floats, momentum: Floats, angle: float) -> None:
    """The exact motion under a standard normal density."""
    cosine, sine = math.cos(angle), math.sin(angle)
    for t in range(len(z)):
        z[t], momentum[t] = cosine * z[t] + sine * momentum[t], cosine * momentum[t] - sine * z[t]


class _Frame(NamedTuple):
    """The change of variables at some parameters."""

    mu: float
    y: Floats
    steps: Steps
    centre: Floats
    factors: Floats
    log_jacobian: float


class PathTarget:
    """One chain's path: a `Target` for the Metropolis sampler."""

    def __init__(self, problem: Problem, values: Values, guess: Floats, rng: np.random.Generator) -> None:
        self._problem, self._rng, self._leaps = problem, rng, 3.0
        self._z, self._rows = rng.standard_normal(len(guess)), np.empty((3, len(guess)))
        # Newton's method starts here at every proposal, so that a frame depends on the parameters alone.
        self._anchor = guess
        for _ in range(30):
            frame = self._frame(values)
            self._anchor = self._anchor + (frame.mu + frame.centre - self._anchor).clip(-1, 1) / 2

    def _frame(self, values: Values) -> _Frame:
        problem, count = self._problem, len(self._z)
        steps = cast(LogVarianceModel, problem.model).steps(values, count, problem.elapsed)
        y, centre, factors = problem.returns / steps.scale, self._anchor - values["mu"], np.empty((3, count))
        for _ in range(_NEWTON_STEPS):
            path_density(y, centre, steps, factors)
            _factor(factors)
            _to_white(factors, factors[0], factors[0])
            _to_path(factors, centre, factors[0], centre)
        return _Frame(values["mu"], y, steps, centre, factors, float(np.log(factors[1] / steps.scale).sum()))

    def _height(self, frame: _Frame, z: Floats, x: Floats) -> float:
        _to_path(frame.factors, frame.centre, z, x)
        return path_density(frame.y, x, frame.steps, self._rows) + frame.log_jacobian

    def propose(self, values: Values) -> float:
        frame, x = self._frame(values), np.empty_like(self._z)
        self._proposed = frame, x, self._height(frame, self._z, x)
        return self._proposed[2]

    def accept(self) -> None:
        self._current = self._proposed

    def refresh(self, tuning: bool) -> float:
        """About a quarter turn, which would give an independent z if the approximation were exact."""
        (frame, _, before), rng = self._current, self._rng
        z, momentum, (x, force) = (
            self._z.copy(),
            rng.standard_normal(len(self._z)),
            np.empty((2, len(self._z))),
        )
        energy, leaps = np.square(momentum).sum() / 2 - before, math.ceil(self._leaps)
        angle = rng.uniform(0.7, 1.1) * math.pi / 2 / leaps
        if rng.random() < 0.1:
            angle /= 4  # Far out on a steep side of the density, only short steps are ever accepted.
        for leap in range(leaps):
            _turn(z, momentum, angle if leap else angle / 2)
            self._height(frame, z, x)
            _to_white(frame.factors, self._rows[0], force)
            momentum += angle * (force + z)
        _turn(z, momentum, angle / 2)
        after = self._height(frame, z, x)
        gain = energy - (np.square(momentum).sum() / 2 - after)
        chance = math.exp(min(gain, 0)) if math.isfinite(gain) else 0.0
        if tuning:
            self._leaps = min(max(self._leaps * math.exp((0.8 - chance) / 8), 1), _MOST_LEAPS)
        if rng.random() >= chance:
            return 0.0
        self._z, self._current = z, (frame, x, after)
        return after - before

    @property
    def log_variance(self) -> Floats:
        frame, x, _ = self._current
        return frame.mu + x
