"""The messages and reports that the service publishes, as typed structures.

Decoding ignores unknown fields. `status` and `kind` are plain text, since later versions may add values.
"""

from typing import Any

from msgspec import Struct, field

__all__ = [
    "Covariance",
    "Estimate",
    "Event",
    "Forecast",
    "InstrumentReport",
    "PositionRisk",
    "Risk",
    "RiskScore",
    "Score",
    "Series",
    "SeriesRow",
    "StepForecast",
]


class StepForecast(Struct, gc=False):
    """The log-return over the coming `seconds`: its variance, not annualised, and its quantiles."""

    seconds: float | None = None
    variance: float | None = None
    q01: float | None = None
    q05: float | None = None
    q95: float | None = None
    q99: float | None = None


class Estimate(Struct, tag_field="type", tag="estimate", omit_defaults=True):
    symbol: str
    epoch: str
    seq: int
    ts_ns: int
    status: str
    last_trade_ts_ns: int
    price: float
    log_return: float | None
    vol: float | None
    vol_lo: float | None
    vol_hi: float | None
    seconds_per_year: int
    next: StepForecast
    filters: dict[str, dict[str, float | None]]
    progress: float | None = None
    """How far warming has got, from 0 to 1. Absent once it is over."""
    forecasts: dict[str, StepForecast] | None = None
    """One forecast for each span in the instrument's `horizons` setting."""
    age_seconds: float | None = None
    """Over REST only: the time since the symbol's ticks were last processed."""
    # A factory keeps a null in the JSON, where a plain default would leave the field out.
    vol_30d: float | None = field(default_factory=lambda: None)
    """The next 30 days' volatility, closures included, in a 365-day year. None until hours are known."""
    usual_vol: float | None = field(default_factory=lambda: None)
    """What `vol` usually is at this time of the week."""
    spread: float | None = None
    """The usual bid-ask spread now, as a fraction of the mid. Absent unless the instrument is quoted."""


class Event(Struct, tag_field="type", tag="event", omit_defaults=True):
    """Something that happened to an instrument. Each kind fills in only its own evidence."""

    symbol: str
    epoch: str
    seq: int
    ts_ns: int
    kind: str
    cause: str | None = None
    """outlier: `price`, `time` or `return`. gap: `source` or `silence`."""
    price: float | None = None
    """outlier, jump: the price that was set aside, or accepted."""
    reference_price: float | None = None
    """outlier, jump: the last accepted price before it."""
    log_return: float | None = None
    """outlier, jump: the move from the reference price."""
    sigmas: float | None = None
    """outlier, jump: that move, in usual moves."""
    prints: int | None = None
    """outlier: how many prints were set aside. jump: how many confirmed it. late: how many were dropped."""
    stamp_ns: int | None = None
    """outlier by time: the timestamp that later trades refuted."""
    tail_probability: float | None = None
    """outlier by return: its two-sided probability under the particle filter's prediction."""
    direction: str | None = None
    """shift: `up` or `down`."""
    cusum: float | None = None
    """shift: the statistic that raised the alarm."""
    threshold: float | None = None
    """shift: the level at which it does."""
    missing: int | None = None
    """gap: how many trades are missing, where the source can tell."""
    from_ts_ns: int | None = None
    """gap: the last trade before it."""
    seconds: float | None = None
    """gap: its length. late: how far behind the worst was."""
    clock: str | None = None
    """clock: the clock from now on, such as `time:5s`."""
    previous_clock: str | None = None
    """clock: the clock until now."""
    remedy: str | None = None
    """late: what to do about it."""
    vol_before: float | None = None
    """shift: the usual `vol` of the minutes before the change."""
    vol_after: float | None = None
    """shift: `vol` now."""


class Forecast(Struct):
    """The log-return over `seconds` from `from_ts_ns`. The risk figures are a long position's loss."""

    symbol: str
    ts_ns: int
    status: str
    seconds: float
    seconds_per_year: int
    variance: float | None
    vol: float | None
    q01: float | None
    q05: float | None
    q95: float | None
    q99: float | None
    value_at_risk: dict[str, float | None]
    expected_shortfall: dict[str, float | None]
    open_seconds: float | None = None
    """The trading time expected in it."""
    from_ts_ns: int | None = None
    """Where it starts. `ts_ns` is the last estimate's time."""


class Score(Struct, gc=False):
    """How an instrument's recent forecasts for one horizon fared."""

    seconds: float
    forecasts: int
    loss_vs_riskmetrics: float | None
    """Mean QLIKE loss less that of a RiskMetrics EWMA: below zero is better."""
    outside_90: float | None
    """The share of returns outside q05 to q95. It should be near 0.10."""
    outside_98: float | None
    """The share of returns outside q01 to q99. It should be near 0.02."""


class InstrumentReport(Struct):
    symbol: str
    status: str
    ticks: int
    """Every trade, quote and bar consumed, including those counted below."""
    late: int = 0
    duplicates: int = 0
    outliers: int = 0
    held: int = 0
    progress: float = 1.0
    clock: str | None = None
    """The clock in use, which `auto` picks."""
    settings: dict[str, Any] = field(default_factory=dict)
    parameters: dict[str, float | None] = field(default_factory=dict)
    scorecard: list[Score] = field(default_factory=list)


class SeriesRow(Struct, gc=False):
    """The last estimate that was known before `ts_ns`, and sums over the `seconds` up to it."""

    ts_ns: int
    price: float | None
    vol: float | None
    vol_lo: float | None
    vol_hi: float | None
    vol_30d: float | None
    realised_variance: float | None
    """The sum of squared one-minute changes in the smoothed log-price, without moves across gaps."""
    gap_variance: float | None
    """The squared log-returns across the closures and other silences that ended in the span."""
    bars: int | None
    """How many bars ended in the span. With none, the estimate is an older one, and the sums are zero."""
    seconds: int


class Series(Struct):
    """An instrument's rows by time, and how they differ from what was asked for."""

    rows: list[SeriesRow]
    every: str
    cut_before_ns: int | None = None
    """If earlier rows were asked for and are no longer kept, the first time that is."""
    coarse_until_ns: int | None = None
    """If minutes were asked for and are no longer kept, rows up to this time are every `coarse_every`."""
    coarse_every: str | None = None
    next_from_ns: int | None = None
    """If the answer reached its limit, where the next one should start."""
    notes: list[str] = field(default_factory=list)
    """All of that in words. It is empty if the rows are just those asked for."""


class PositionRisk(Struct, gc=False):
    """One position's part in a book's risk."""

    value: float
    share: float | None
    """Of the book's variance. The shares sum to 1, and a hedge's is negative."""
    beta: float | None
    """The slope of its log-return on the book's profit and loss over the book's gross value."""
    status: str
    """`unknown`, `warming`, `live`, `stale`, `closed` or `failed`."""


class RiskScore(Struct, gc=False):
    """How a portfolio's recent forecasts for one horizon fared."""

    seconds: float
    forecasts: int
    loss_vs_riskmetrics: float | None
    """Mean QLIKE loss less that of a RiskMetrics EWMA of the book's returns: below zero is better."""
    breaches_95: float
    """The share of losses beyond the 95% value at risk. It should be near 0.05."""
    breaches_99: float
    bias: float
    """The mean of squared profit and loss over the forecast variance. It should be near 1."""


class Risk(Struct, tag_field="type", tag="risk", omit_defaults=True):
    """A book's profit and loss over `horizon` from `ts_ns`, in the positions' currency.

    The figures are None while a symbol that it holds has no forecast.
    """

    portfolio: str
    epoch: str | None
    seq: int
    ts_ns: int | None
    status: str
    horizon: str
    variance: float | None
    value_at_risk: dict[str, float | None]
    expected_shortfall: dict[str, float | None]
    degrees_of_freedom: float | None
    """Of the Student-t law that was learnt for this book."""
    not_live: dict[str, str]
    """The status of each symbol that is not `live`."""
    positions: dict[str, PositionRisk]
    limit: float | None = None
    """The portfolio's limit on its 99% value at risk, if it has one for this horizon."""
    scorecard: list[RiskScore] | None = None
    """Over REST only."""
    age_seconds: float | None = None
    """Over REST only: the time since the portfolio's figures last changed."""


class Covariance(Struct):
    """The joint law of members' log-returns over `horizon` from `ts_ns`. An unknown member's are None."""

    portfolio: str
    ts_ns: int | None
    status: str
    horizon: str
    symbols: list[str]
    covariance: list[list[float | None]]
    correlation: list[list[float | None]]
    not_live: dict[str, str]
