"""Prometheus metrics. Counters come from the store, so every API process gives the same rising values."""

import asyncio
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any, NamedTuple

import msgspec
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from tickvol.api import portfolio_metrics
from tickvol.api.feed.hub import Hub
from tickvol.api.ingest.fields import Cause
from tickvol.api.portfolios import PortfolioReadings
from tickvol.api.readiness import Readiness
from tickvol.core.spans import SECOND, format_span
from tickvol.errors import StateError
from tickvol.messages import Estimate, InstrumentReport
from tickvol.store import Message, Status, StoreError
from tickvol.store.health import STORE

VERSION = version("tickvol")
STATUSES = ("warming", "live", "stale", "closed", "failed")
EVENT_KINDS = ("outlier", "jump", "shift", "gap", "clock", "late")


class _Counter(NamedTuple):
    help: str
    stored_as: str
    """The store's name for it."""


class _LabelledCounter(NamedTuple):
    help: str
    prefix: str
    """The store keeps each count as `prefix:value`."""
    label: str
    declared: tuple[str, ...] = ()
    """The label's values that are shown from the start, at zero. If there are none, the live sources are."""


class _Histogram(NamedTuple):
    help: str
    stored_as: str


class _Gauge(NamedTuple):
    help: str
    labels: tuple[str, ...] = ()


# Each table is keyed by the metric's name, less `tickvol_`.
_COUNTERS = {
    "ticks_accepted": _Counter("Ticks accepted and stored.", stored_as="ticks_stored"),
    "ticks_processed": _Counter("Ticks that the engine has consumed.", stored_as="ticks_processed"),
    "ticks_late": _Counter("Ticks stamped before their instrument's latest.", stored_as="ticks_late"),
    "ticks_duplicate": _Counter("Ticks whose id had been seen.", stored_as="ticks_duplicate"),
    "ticks_set_aside": _Counter(
        "Ticks with a bad price or stamp, and crossed, one-sided or absurd quotes.",
        stored_as="ticks_set_aside",
    ),
    "ticks_dropped": _Counter("Ticks of failed instruments.", stored_as="ticks_dropped"),
    "frames_unreadable": _Counter("Ingest frames refused whole.", stored_as="frames_unreadable"),
    "estimates": _Counter("Estimates published.", stored_as="estimates"),
    "risk_messages": _Counter("Portfolios' messages published.", stored_as="risk_messages"),
    "portfolio_samples_late": _Counter(
        "Members' samples that came after their row was closed.", stored_as="portfolio_samples_late"
    ),
    "instrument_failures": _Counter(
        "Times that an instrument's state went bad.", stored_as="instrument_failures"
    ),
    "backpressure_seconds": _Counter("Time for which senders were slowed.", stored_as="backpressure_seconds"),
    "feed_messages_sent": _Counter(
        "Live and historical messages sent to subscribers.", stored_as="feed_sent"
    ),
    "feed_messages_lost": _Counter(
        "Messages that a subscriber was owed, but history no longer held.", stored_as="feed_lost"
    ),
    "feed_overflows": _Counter(
        "Times that a slow subscriber's queue was cut back.", stored_as="feed_overflows"
    ),
    "leases_lost": _Counter("Partition leases that a worker lost.", stored_as="leases_lost"),
    "store_errors": _Counter("Failed calls to the store.", stored_as="store_errors"),
    "store_losses": _Counter("Times that the store was found to have lost data.", stored_as="store_losses"),
    "faults": _Counter("Times that an activity of any process began to fail lastingly.", stored_as="faults"),
}
_LABELLED_COUNTERS = {
    "ticks_rejected": _LabelledCounter(
        "Ticks refused, by the field at fault.",
        prefix="rejected",
        label="reason",
        declared=tuple(cause.value for cause in Cause),
    ),
    "events": _LabelledCounter("Events published.", prefix="events", label="kind", declared=EVENT_KINDS),
    "requests_refused": _LabelledCounter(
        "Requests refused for their token, Host or Origin.",
        prefix="refused",
        label="code",
        declared=("401", "403"),
    ),
    "source_trades": _LabelledCounter("Trades taken from a source.", prefix="source_trades", label="source"),
    "source_quotes": _LabelledCounter("Quotes taken from a source.", prefix="source_quotes", label="source"),
    "source_duplicates": _LabelledCounter(
        "Trades that a source sent again.", prefix="source_duplicates", label="source"
    ),
    "source_filtered": _LabelledCounter(
        "Trades left out for their conditions.", prefix="source_filtered", label="source"
    ),
    "source_invalid": _LabelledCounter(
        "Trades and frames that could not be read.", prefix="source_invalid", label="source"
    ),
    "source_gaps": _LabelledCounter("Gaps in a source's trades.", prefix="source_gaps", label="source"),
    "source_missing_trades": _LabelledCounter(
        "Trades known to be missing in those gaps.", prefix="source_missing", label="source"
    ),
    "source_reconnects": _LabelledCounter(
        "Reconnections to a source.", prefix="source_reconnects", label="source"
    ),
}
_HISTOGRAMS = {
    "store_latency_seconds": _Histogram(
        "From a frame being read to its being stored.", stored_as="append_seconds"
    ),
    "processing_latency_seconds": _Histogram(
        "From ticks being stored to their messages being published.", stored_as="process_seconds"
    ),
}
_GAUGES = {
    "build_info": _Gauge("The running version.", labels=("version",)),
    "ready": _Gauge("Whether a tick sent now would come out, as /readyz says."),
    "failing": _Gauge(
        "1 for each activity that is failing in the process that answered.", labels=("activity",)
    ),
    "store_up": _Gauge("Whether the store answers."),
    "store_writable": _Gauge("Whether the store takes writes; 0 when it is full."),
    "lag_seconds": _Gauge("How far the workers are behind ingest."),
    "backlog_ticks": _Gauge("About how many stored ticks wait for a worker."),
    "partition_owned": _Gauge("Whether a worker holds the partition.", labels=("partition",)),
    "partition_lag_seconds": _Gauge(
        "The age of the partition's oldest unprocessed write.", labels=("partition",)
    ),
    "processes": _Gauge("Live processes.", labels=("role",)),
    "subscribers": _Gauge("Open feed connections to the process that answered."),
    "ingest_connections": _Gauge("Open ingest connections to the process that answered."),
    "source_up": _Gauge("Whether a source is connected.", labels=("source",)),
    "source_refused_symbols": _Gauge("Symbols that a venue would not subscribe to.", labels=("source",)),
    "instruments": _Gauge("Instruments.", labels=("status",)),
    "instruments_unlabelled": _Gauge("Instruments past metric_symbols, which have no metrics of their own."),
    "instrument_status": _Gauge(
        "1 for the instrument's status, and 0 for the others.", labels=("symbol", "status")
    ),
    "instrument_age_seconds": _Gauge(
        "Time since the instrument's ticks were last processed.", labels=("symbol",)
    ),
    "last_event_timestamp_seconds": _Gauge(
        "When this process last saw such an event.", labels=("symbol", "kind")
    ),
    "price": _Gauge("The price at the latest estimate.", labels=("symbol",)),
    "spread_ratio": _Gauge("The usual bid-ask spread, as a fraction of the mid.", ("symbol",)),
    "volatility": _Gauge("Annualised volatility, as a fraction.", labels=("symbol",)),
    "volatility_low": _Gauge("The lower end of its 90% band.", labels=("symbol",)),
    "volatility_high": _Gauge("The upper end of its 90% band.", labels=("symbol",)),
    "volatility_30d": _Gauge("The next 30 days' volatility, closures included.", labels=("symbol",)),
    "usual_volatility": _Gauge("What the volatility usually is at this time of week.", labels=("symbol",)),
    "filter_volatility": _Gauge("One filter's own annualised volatility.", labels=("symbol", "filter")),
    "forecast_volatility": _Gauge(
        "Forecast volatility, annualised. The horizon `next` is one step.", labels=("symbol", "horizon")
    ),
    "forecast_variance": _Gauge(
        "Forecast variance of the log-return, not annualised.", labels=("symbol", "horizon")
    ),
    "scorecard_forecasts": _Gauge("How many forecasts the scorecard rests on.", labels=("symbol", "horizon")),
    "scorecard_loss_vs_riskmetrics": _Gauge(
        "QLIKE loss less a RiskMetrics EWMA's; below 0 is better.", labels=("symbol", "horizon")
    ),
    "scorecard_outside_ratio": _Gauge(
        "The share of returns outside the 90 or 98% quantiles.", labels=("symbol", "horizon", "band")
    ),
    **{name: _Gauge(*gauge) for name, gauge in portfolio_metrics.GAUGES.items()},
}

_estimate = msgspec.json.Decoder(Estimate)
_Sample = tuple[str, tuple[str, ...], float | None]


@dataclass
class Snapshot(Collector):
    """Gathered on the event loop, and written out in a thread. What the store could not give stays empty."""

    gauges: list[_Sample] = field(default_factory=list)
    totals: Any = None
    estimates: dict[str, Message] = field(default_factory=dict)
    reports: dict[str, InstrumentReport] = field(default_factory=dict)

    def collect(self) -> Iterator[Metric]:
        yield from self._counters()
        for name, histogram in _HISTOGRAMS.items():
            family = HistogramMetricFamily(f"tickvol_{name}", histogram.help)
            if self.totals:
                buckets, total = self.totals.histogram(histogram.stored_as)
                family.add_metric([], [(floatToGoString(bound), count) for bound, count in buckets], total)
            yield family
        gauges = {
            name: GaugeMetricFamily(f"tickvol_{name}", gauge.help, labels=gauge.labels)
            for name, gauge in _GAUGES.items()
        }
        for name, labels, value in (*self.gauges, *self._estimates(), *self._scorecards()):
            if value is not None and math.isfinite(value):
                gauges[name].add_metric(labels, value)
        yield from gauges.values()

    def _counters(self) -> Iterator[Metric]:
        # Without the store there is no sample at all: a remembered one might be lower than another process's.
        values = self.totals.values if self.totals else {}
        for name, counter in _COUNTERS.items():
            yield CounterMetricFamily(
                f"tickvol_{name}", counter.help, values.get(counter.stored_as, 0) if self.totals else None
            )
        sources = [labels[0] for name, labels, _ in self.gauges if name == "source_up"]
        for name, labelled in _LABELLED_COUNTERS.items():
            family = CounterMetricFamily(f"tickvol_{name}", labelled.help, labels=[labelled.label])
            counted = {
                key.partition(":")[2]: count
                for key, count in values.items()
                if key.startswith(f"{labelled.prefix}:")
            }
            for value, count in (
                (dict.fromkeys(labelled.declared or sources, 0) | counted).items() if self.totals else ()
            ):
                family.add_metric([value], count)
            yield family

    def _estimates(self) -> Iterator[_Sample]:
        for symbol, message in self.estimates.items():
            estimate = _estimate.decode(message.text)
            yield "price", (symbol,), estimate.price
            yield "volatility", (symbol,), estimate.vol
            yield "volatility_low", (symbol,), estimate.vol_lo
            yield "volatility_high", (symbol,), estimate.vol_hi
            yield "spread_ratio", (symbol,), estimate.spread
            yield "volatility_30d", (symbol,), estimate.vol_30d
            yield "usual_volatility", (symbol,), estimate.usual_vol
            for name, figures in estimate.filters.items():
                yield "filter_volatility", (symbol, name), figures.get("vol")
            for horizon, step in {"next": estimate.next, **(estimate.forecasts or {})}.items():
                if step.variance is not None and step.seconds:
                    annual = step.variance * estimate.seconds_per_year / step.seconds
                    yield "forecast_variance", (symbol, horizon), step.variance
                    yield "forecast_volatility", (symbol, horizon), math.sqrt(annual)

    def _scorecards(self) -> Iterator[_Sample]:
        for symbol, report in self.reports.items():
            for horizon, score in {
                format_span(round(each.seconds * SECOND)): each for each in report.scorecard
            }.items():
                yield "scorecard_forecasts", (symbol, horizon), score.forecasts
                yield "scorecard_loss_vs_riskmetrics", (symbol, horizon), score.loss_vs_riskmetrics
                yield "scorecard_outside_ratio", (symbol, horizon, "90"), score.outside_90
                yield "scorecard_outside_ratio", (symbol, horizon, "98"), score.outside_98


def _store_gauges(status: Status) -> Iterator[_Sample]:
    yield "store_writable", (), status.refusal is None
    yield "lag_seconds", (), status.lag_seconds
    yield "backlog_ticks", (), status.backlog
    for partition in status.partitions:
        yield "partition_owned", (str(partition.index),), partition.owner is not None
        yield "partition_lag_seconds", (str(partition.index),), partition.lag_seconds


def _process_gauges(processes: list[Any]) -> Iterator[_Sample]:
    roles = Counter(process.role for process in processes)
    for role in ("all", "api", "worker", "source"):
        yield "processes", (role,), roles[role]
    for name in sorted({name for process in processes for name in process.sources}):
        states = [process.sources[name] for process in processes if name in process.sources]
        yield "source_up", (name,), all(state["up"] for state in states)
        yield "source_refused_symbols", (name,), sum(state["refused_symbols"] for state in states)


def _instrument_gauges(hub: Hub, labelled: int) -> Iterator[_Sample]:
    statuses = {symbol: hub.monitor.status(symbol) for symbol in sorted(hub.monitor.activity)}
    counts = Counter(statuses.values())
    for status in STATUSES:
        yield "instruments", (status,), counts[status]
    yield "instruments_unlabelled", (), max(0, len(statuses) - labelled)
    for symbol in list(statuses)[:labelled]:
        for status in STATUSES:
            yield "instrument_status", (symbol, status), statuses[symbol] == status
        yield "instrument_age_seconds", (symbol,), hub.monitor.age_seconds(symbol)
        for kind, seen_at in hub.topics[symbol].event_times.items() if symbol in hub.topics else ():
            yield "last_event_timestamp_seconds", (symbol, kind), seen_at


async def _read_store(hub: Hub, labelled: int, status: Status, snapshot: Snapshot) -> None:
    store = hub.store
    snapshot.gauges += (*_store_gauges(status), *_process_gauges(await store.processes()))
    await hub.monitor.refresh(exact=True)
    symbols = sorted(hub.monitor.activity)[:labelled]
    snapshot.estimates, snapshot.reports = await store.current(symbols), await store.reports(symbols)
    snapshot.totals = await store.counters.read()


async def render(
    hub: Hub,
    labelled: int,
    readiness: Readiness,
    *,
    ingest_connections: int,
    portfolios: PortfolioReadings | None = None,
) -> bytes:
    snapshot = Snapshot()
    status, unready = await readiness.check()
    if status:
        with suppress(StoreError, StateError, TimeoutError):
            await _read_store(hub, labelled, status, snapshot)
            snapshot.gauges += await portfolio_metrics.read_gauges(portfolios) if portfolios else ()
    up, faults = snapshot.totals is not None, hub.store.health.faults
    snapshot.gauges += (
        ("build_info", (VERSION,), 1),
        ("ready", (), unready is None),
        *(("failing", (activity,), activity in faults) for activity in sorted({STORE, *faults})),
        ("store_up", (), up),
        ("subscribers", (), len(hub.subscribers)),
        ("ingest_connections", (), ingest_connections),
        *_instrument_gauges(hub, labelled),
    )
    return await asyncio.to_thread(generate_latest, snapshot)
