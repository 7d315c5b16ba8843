"""The standard tests of value at risk and expected shortfall, on spans that do not overlap."""

from typing import Any, Literal

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray
from scipy.special import chdtrc, gammaincc, xlogy
from scipy.stats import binom

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Zone = Literal["green", "yellow", "red"]
Verdict = Literal["pass", "understated", "overstated", "clustered", "too few"]

BASEL_LEVEL, BASEL_SPANS, SHORTFALL_LEVEL = 0.99, 250, 0.975  # The Basel Committee's.
_YELLOW, _RED = 0.95, 0.9999  # The Basel Committee's: the chance of no more exceptions, where a zone begins.
SIGNIFICANCE = 0.05  # Chosen, by convention.
ENOUGH_SPANS = {0.95: 100, SHORTFALL_LEVEL: BASEL_SPANS, BASEL_LEVEL: BASEL_SPANS}
"""Chosen: with fewer, a forecast can fail but cannot pass."""
# Derived: the squared coefficient of variation of a Student-t with 5 degrees, beyond its 97.5% point.
_TAIL_DISPERSION = 0.108


class Ratio(Struct, frozen=True):
    """A likelihood-ratio statistic, and its p-value by the chi-squared law."""

    statistic: float
    p_value: float

    @classmethod
    def of(cls, statistic: float, freedom: int) -> "Ratio":
        statistic = max(float(statistic), 0.0)
        return cls(statistic, float(chdtrc(freedom, statistic)))


class Coverage(Struct, frozen=True):
    """The record of a value at risk at one level."""

    exceptions: int
    expected: float
    rate: float
    binomial_p_value: float
    """Exact and two-sided: twice the smaller tail."""
    kupiec: Ratio
    independence: Ratio
    conditional_coverage: Ratio
    mean_value_at_risk: float
    quantile_loss: float
    """The mean pinball loss, in the unit of profit. Lower is better."""
    verdict: Verdict


class Shortfall(Struct, frozen=True):
    """The record of a 97.5% expected shortfall, by Acerbi and Szekely's second test."""

    exceptions: int
    expected: float
    loss_ratio: float | None
    """The mean of loss over expected shortfall, among losses beyond the 97.5% value at risk."""
    z2: float
    p_value: float
    """One-sided: small if the shortfall is understated."""
    verdict: Verdict


def _log_likelihood(misses: Any, hits: Any, rate: float | None = None) -> float:
    """Of Bernoulli trials, by default at their own rate."""
    rate = hits / max(misses + hits, 1) if rate is None else rate
    return float(xlogy(misses, 1 - rate) + xlogy(hits, rate))


def kupiec(exceptions: int, spans: int, level: float) -> Ratio:
    """Tests whether exceptions come at the stated rate."""
    counts = spans - exceptions, exceptions
    return Ratio.of(2 * (_log_likelihood(*counts) - _log_likelihood(*counts, 1 - level)), 1)


def independence(hits: Flags) -> Ratio:
    """Christoffersen's test of whether an exception changes the chance of one in the next span."""
    after_miss, after_hit = np.bincount(2 * hits[:-1] + hits[1:], minlength=4).reshape(2, 2)
    apart = _log_likelihood(*after_miss) + _log_likelihood(*after_hit)
    return Ratio.of(2 * (apart - _log_likelihood(*(after_miss + after_hit))), 1)


def traffic_light(exceptions: int, spans: int) -> Zone:
    """The Basel zone of a 99% value at risk. In 250 days, yellow begins at 5 exceptions and red at 10."""
    # In a handful of spans even no exception is likelier than the yellow zone's edge.
    chance = binom.cdf(exceptions, spans, 1 - BASEL_LEVEL) if exceptions else 0.0
    return "green" if chance < _YELLOW else "yellow" if chance < _RED else "red"


def coverage(profits: Floats, value_at_risk: Floats, level: float) -> Coverage:
    """Tests a value at risk, given as a positive loss, against at least one span's profit."""
    hits, share = -profits > value_at_risk, 1 - level
    count, spans = int(hits.sum()), len(hits)
    rate, clusters = kupiec(count, spans, level), independence(hits)
    exact = min(2 * float(min(binom.cdf(count, spans, share), binom.sf(count - 1, spans, share))), 1.0)
    verdict: Verdict = "pass" if spans >= ENOUGH_SPANS[level] else "too few"
    # The exact test decides, since Kupiec's rejects a right 99% figure in 9.5% of 250-day samples.
    if exact < SIGNIFICANCE:
        verdict = "understated" if count > spans * share else "overstated"
    elif clusters.p_value < SIGNIFICANCE and (hits[:-1] & hits[1:]).sum() > count**2 / spans:
        verdict = "clustered"
    return Coverage(
        count,
        round(spans * share, 9),
        count / spans,
        exact,
        rate,
        clusters,
        Ratio.of(rate.statistic + clusters.statistic, 2),
        float(value_at_risk.mean()),
        float(((share - hits) * (profits + value_at_risk)).mean()),
        verdict,
    )


def shortfall(profits: Floats, value_at_risk: Floats, expected_shortfall: Floats) -> Shortfall:
    """Tests a 97.5% expected shortfall, with the value at risk at that level, against at least one span.

    If the forecast is right, the number of exceptions is binomial, and each one's loss over the expected
    shortfall has a mean of 1. The p-value takes those ratios as gamma variables with a Student-t's spread.
    """
    hits, share, spans = -profits > value_at_risk, 1 - SHORTFALL_LEVEL, len(profits)
    # A forecast of no loss at all must give a very large ratio, and not an infinite one.
    losses = -profits[hits]
    ratios = losses / np.maximum(expected_shortfall[hits], np.abs(losses) * 1e-6 + np.finfo(float).tiny)
    total, counts = float(ratios.sum()), np.arange(1, spans + 1)
    beyond = gammaincc(counts / _TAIL_DISPERSION, max(total, 0.0) / _TAIL_DISPERSION)
    p_value = min(float(binom.pmf(counts, spans, share) @ beyond), 1.0) if total > 0 else 1.0
    verdict: Verdict = "pass" if spans >= ENOUGH_SPANS[SHORTFALL_LEVEL] else "too few"
    return Shortfall(
        len(ratios),
        round(spans * share, 9),
        total / len(ratios) if len(ratios) else None,
        1 - total / (spans * share),
        p_value,
        "understated" if p_value < SIGNIFICANCE else verdict,
    )
