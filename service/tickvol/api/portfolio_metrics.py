"""The gauges of portfolios."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from tickvol.api.portfolios import PortfolioReadings
from tickvol.core.spans import SECOND, format_span
from tickvol.errors import StateError
from tickvol.messages import Risk

Sample = tuple[str, tuple[str, ...], float | None]

_STATUSES = ("warming", "live", "stale", "closed")
_MEMBER_STATUSES = ("unknown", *_STATUSES, "failed")

# By name, less `tickvol_`: the help, and the labels.
GAUGES = {
    "portfolios": ("Portfolios.", ()),
    "portfolio_status": ("1 for the portfolio's status, and 0 for the others.", ("portfolio", "status")),
    "portfolio_members": ("The portfolio's members.", ("portfolio", "status")),
    "portfolio_age_seconds": ("Time since the portfolio's figures last changed.", ("portfolio",)),
    "portfolio_value_at_risk": ("In the positions' currency.", ("portfolio", "horizon", "level")),
    "portfolio_expected_shortfall": ("In the positions' currency.", ("portfolio", "horizon", "level")),
    "portfolio_limit": ("The limit on the 99% value at risk.", ("portfolio", "horizon", "level")),
    "portfolio_scorecard_forecasts": ("How many forecasts the scorecard rests on.", ("portfolio", "horizon")),
    "portfolio_scorecard_loss_vs_riskmetrics": (
        "QLIKE loss less a RiskMetrics EWMA's; below 0 is better.",
        ("portfolio", "horizon"),
    ),
    "portfolio_scorecard_breach_ratio": (
        "The share of losses beyond the value at risk.",
        ("portfolio", "horizon", "level"),
    ),
}


def _samples(risk: Risk) -> Iterator[Sample]:
    name, counts = risk.portfolio, Counter(position.status for position in risk.positions.values())
    for status in _STATUSES:
        yield "portfolio_status", (name, status), risk.status == status
    for status in _MEMBER_STATUSES:
        yield "portfolio_members", (name, status), counts[status]
    yield "portfolio_age_seconds", (name,), risk.age_seconds
    yield "portfolio_limit", (name, risk.horizon, "0.99"), risk.limit
    for level, value in risk.value_at_risk.items():
        yield "portfolio_value_at_risk", (name, risk.horizon, level), value
        yield "portfolio_expected_shortfall", (name, risk.horizon, level), risk.expected_shortfall[level]
    for score in risk.scorecard or ():
        labels = (name, format_span(round(score.seconds * SECOND)))
        yield "portfolio_scorecard_forecasts", labels, score.forecasts
        yield "portfolio_scorecard_loss_vs_riskmetrics", labels, score.loss_vs_riskmetrics
        yield "portfolio_scorecard_breach_ratio", (*labels, "0.95"), score.breaches_95
        yield "portfolio_scorecard_breach_ratio", (*labels, "0.99"), score.breaches_99


async def read_gauges(readings: PortfolioReadings) -> list[Sample]:
    """A damaged portfolio has none. Its owner's fault shows in readiness."""
    versions = await readings.versions()
    samples: list[Sample] = [("portfolios", (), len(versions))]
    for name, version in versions.items():
        with suppress(StateError):
            if portfolio := await readings.at_version(name, version):
                samples += _samples(await readings.risk(portfolio))
    return samples
