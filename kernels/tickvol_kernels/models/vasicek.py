"""dx = κ(θ − x)dt + σ dW, seen as y = x + noise × ε.

The series is of levels, not returns, and x takes the place of the log-variance in every result.
"""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from tickvol_kernels.models.heston import STEP, spans_of
from tickvol_kernels.models.interface import Model, Parameter, Simulation, Values
from tickvol_kernels.numerics.checks import Floats


def transition(values: Mapping[str, Any], spans: Floats | float) -> tuple[Floats, Floats]:
    """The share of x − θ that is left after each span, and the variance that the span adds."""
    kappa = values["kappa"]
    return np.exp(-kappa * spans), np.square(values["sigma"]) * -np.expm1(-2 * kappa * spans) / (2 * kappa)


def _simulate(values: Values, count: int, elapsed: Floats | None, rng: np.random.Generator) -> Simulation:
    decay, added = transition(values, spans_of(values, count, elapsed))
    start = np.sqrt(transition(values, np.inf)[1]) * rng.standard_normal()
    moves = zip(decay, np.sqrt(added) * rng.standard_normal(count), strict=True)
    states = itertools.accumulate(moves, lambda x, move: move[0] * x + move[1], initial=start)
    level = np.fromiter(states, np.float64)[1:] + values["theta"]
    extra = {} if elapsed is None else {"elapsed": elapsed}
    return Simulation(level + values["noise"] * rng.standard_normal(count), level, extra)


MODEL = Model(
    name="vasicek",
    summary="a mean-reverting level, seen through noise",
    parameters=(
        Parameter("kappa", "rate of reversion", 0),
        Parameter("theta", "long-run level"),
        Parameter("sigma", "volatility of the level", 0),
        Parameter("noise", "deviation of the observation noise", 0, closed=True),
        dataclasses.replace(STEP, default=1.0),
    ),
    simulate=_simulate,
    default_method="kalman",
    elapsed="optional",
)
