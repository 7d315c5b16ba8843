"""RiskMetrics and filtered historical simulation, from the profits of earlier spans alone.

The positions' values are fixed, so smoothing the book's squared profit equals smoothing the covariances.
"""

import numpy as np
from scipy.special import ndtri

from tickvol.offline.backtest.statistics import SHORTFALL_LEVEL, Floats

LEVELS = (0.95, SHORTFALL_LEVEL, 0.99)
FIGURES = ("value_at_risk_95", "value_at_risk_975", "value_at_risk_99", "expected_shortfall_975")
"""The columns of every model's forecasts, each a positive loss."""

_DECAY = 0.94  # RiskMetrics' published value.
_SEED_SPANS = 10  # Chosen: the profits that are seen before a variance is used.
_LEAST_RESIDUALS = 30  # Chosen: more would leave little of a year's data to judge.
_MOST_RESIDUALS = 1_000  # Chosen: four years of days.
HISTORY = _SEED_SPANS + _LEAST_RESIDUALS
"""The spans that pass before both rivals have a forecast."""


def _deviations(profits: Floats) -> Floats:
    """Each span's forecast. It starts as a plain mean, so that the first profit has no undue weight."""
    variances, variance = np.empty(len(profits)), 0.0
    for count, profit in enumerate(profits.tolist()):
        variances[count] = variance if count >= _SEED_SPANS and variance else np.nan
        variance += max(1 - _DECAY, 1 / (count + 1)) * (profit**2 - variance)
    return np.sqrt(variances)


def riskmetrics(profits: Floats) -> Floats:
    """A row of FIGURES for each span, from a normal law with an exponentially weighted variance."""
    points = ndtri(LEVELS)
    beyond = np.exp(-(ndtri(SHORTFALL_LEVEL) ** 2) / 2) / np.sqrt(2 * np.pi) / (1 - SHORTFALL_LEVEL)
    return np.outer(_deviations(profits), [*points, beyond])


def filtered_historical(profits: Floats) -> Floats:
    """A row of FIGURES for each span, from earlier losses rescaled to RiskMetrics' present variance."""
    deviations = _deviations(profits)
    known = np.flatnonzero(np.isfinite(deviations))
    losses, figures = -profits[known] / deviations[known], np.full((len(profits), len(FIGURES)), np.nan)
    levels = np.array(LEVELS)
    for count in range(_LEAST_RESIDUALS, len(known)):
        past = np.sort(losses[max(count - _MOST_RESIDUALS, 0) : count])
        # A new loss passes the kth of n with a chance of 1 - k / (n + 1), so these ranks are unbiased.
        points = np.interp(levels * (len(past) + 1) - 1, np.arange(len(past)), past)
        tail = past[past >= points[LEVELS.index(SHORTFALL_LEVEL)]]
        figures[known[count]] = deviations[known[count]] * np.append(points, tail.mean())
    return figures
