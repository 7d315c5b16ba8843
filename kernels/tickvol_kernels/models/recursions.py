"""The compiled recursion of every GARCH model of one series. `garch.py` has their equations."""

import math
from typing import NamedTuple

import numpy as np

from tickvol_kernels.models.shocks import MEAN_SIZE
from tickvol_kernels.numerics.checks import Floats
from tickvol_kernels.numerics.jit import lean_kernel

# How an error enters the variance. The forms from SIGN on are plain GARCH and one more term.
THRESHOLD, EXPONENTIAL, POWER, SHIFT, SCALED_SHIFT, SIGN, SMOOTH, TIME, LEVEL, NEURAL = range(10)


class Recursion(NamedTuple):
    form: int
    omega: float
    power: float  # The recursion is in this power of the deviation: 2 for the variance.
    lags: Floats  # Rows of α, γ and β, with a column a lag.
    to: Floats  # The change in ω, α and β over a whole transition.
    units: Floats  # Rows of weight, slope and location; for LEVEL, of weight, shape and scale.


class History(NamedTuple):
    """The latest errors, and the variance of each and of the next, oldest first. NaN is an unseen error."""

    errors: Floats
    variances: Floats
    steps: int  # How many returns came before the next one.
    span: int  # The length of the sample, which is a time-varying model's unit of time.


@lean_kernel
def _raised(size: float, power: float) -> float:
    return size * size if power == 2 else size if power == 1 else size**power


@lean_kernel
def _news(form: int, alpha: float, gamma: float, power: float, error: float, variance: float) -> float:
    if form == EXPONENTIAL:
        z = error / math.sqrt(variance)
        return alpha * (abs(z) - MEAN_SIZE) + gamma * z
    if form == POWER:
        return alpha * _raised(abs(error) - gamma * error, power)
    if form in (SHIFT, SCALED_SHIFT):
        return alpha * (error - gamma * (1.0 if form == SHIFT else math.sqrt(variance))) ** 2
    return (alpha + gamma * (error < 0)) * _raised(abs(error), power)


@lean_kernel
def _gamma_distribution(shape: float, x: float) -> float:
    """The gamma distribution function, by its power series."""
    if not x < shape + 10 * math.sqrt(shape) + 40:  # Derived: from here it rounds to 1.
        return 1.0
    term = total = 1.0
    order = shape
    while term > 1e-16 * total:
        order += 1
        term *= x / order
        total += term
    return total * math.exp(shape * math.log(x) - x - math.lgamma(shape + 1))


@lean_kernel
def _transition(form: int, to: Floats, units: Floats, error: float, variance: float, time: float) -> float:
    """What the form adds to plain GARCH."""
    if form == LEVEL:
        return units[0, 0] * _gamma_distribution(units[1, 0], variance / units[2, 0])
    share = ((error > 0) + (error >= 0)) / 2 if form == SIGN else 0.0
    for k in range(units.shape[1]):
        share += units[0, k] / (
            1 + math.exp(-units[1, k] * ((time if form == TIME else error) - units[2, k]))
        )
    return share if form == NEURAL else share * (to[0] + to[1] * error * error + to[2] * variance)


@lean_kernel
def _recurse(
    recursion: Recursion, steps: int, span: int, standardised: bool, errors: Floats, h: Floats
) -> None:
    """Each row of `errors` and `h` begins with the history. Standardised errors are scaled in place."""
    form, omega, power, lags, to, units = recursion
    order = lags.shape[1]
    for row in range(len(errors)):
        for t in range(order - 1, errors.shape[1]):
            if standardised:
                errors[row, t] *= math.sqrt(h[row, t])
            total = omega
            for lag in range(order):
                alpha, gamma, error, past = lags[0, lag], lags[1, lag], errors[row, t - lag], h[row, t - lag]
                if math.isnan(error):  # Before the sample: one deviation, of either sign.
                    for side in (-1.0, 1.0):
                        total += _news(form, alpha, gamma, power, side * math.sqrt(past), past) / 2
                else:
                    total += _news(form, alpha, gamma, power, error, past)
                if form == EXPONENTIAL:
                    total += lags[2, lag] * math.log(past)
                else:
                    total += lags[2, lag] * (past if power == 2 else _raised(math.sqrt(past), power))
            if form >= SIGN:
                total += _transition(
                    form, to, units, errors[row, t], h[row, t], (steps + t - order + 3) / span
                )
            h[row, t + 1] = math.exp(total) if form == EXPONENTIAL else _raised(total, 2 / power)


def before_sample(recursion: Recursion, first: float, span: int, steps: int = 0) -> History:
    order = recursion.lags.shape[1]
    return History(np.full(order - 1, np.nan), np.full(order, first), steps, span)


def variances(
    recursion: Recursion, history: History, shocks: Floats, *, standardised: bool
) -> tuple[Floats, History]:
    """For each row of shocks, the variance of each and of the one after; and the first row's new history."""
    known, (rows, count) = len(history.errors), shocks.shape
    errors, h = np.empty((rows, known + count)), np.empty((rows, known + count + 1))
    errors[:, :known], errors[:, known:], h[:, : known + 1] = history.errors, shocks, history.variances
    _recurse(recursion, history.steps, history.span, standardised, errors, h)
    return h[:, known:], History(errors[0, count:], h[0, count:], history.steps + count, history.span)
