"""Prometheus metrics. Counters come from the store, so every API process gives the same rising values."""

import asyncio
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import msgspec
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from tickvol.api.feed.hub import Hub
from tickvol.api.ingest.sessions import REJECTION_CAUSES
from tickvol.api.readiness import Readiness
from tickvol.core.spans import SECOND, format_span
from tickvol.errors import StateError
from tickvol.messages import Estimate, InstrumentReport
from tickvol.store import Message, Status, StoreError
from tickvol.store.health import STORE

VERSION = version("tickvol")
STATUSES = ("warming", "live", "stale", "closed", "failed")
EVENT_KINDS = ("outlier", "jump", "shift", "gap", "clock", "late")

# Metric: (the store's name for it, help).
_COUNTERS = {
    "ticks_accepted": ("ticks_stored", "Ticks accepted and stored."),
    "ticks_processed": ("ticks_processed", "Ticks that the engine has consumed."),
    "ticks_late": ("ticks_late", "Ticks stamped before their instrument's latest."),
    "ticks_duplicate": ("ticks_duplicate", "Ticks whose id had been seen."),
    "ticks_dropped": ("ticks_dropped", "Ticks of failed instruments."),
    "frames_unreadable": ("frames_unreadable", "Ingest frames refused whole."),
    "estimates": ("estimates", "Estimates published."),
    "instrument_failures": ("instrument_failures", "Times that an instrument's state went bad."),
    "backpressure_seconds": ("backpressure_seconds", "Time for which senders were slowed."),
    "feed_messages_sent": ("feed_sent", "Live and historical messages sent to subscribers."),
    "feed_messages_lost": ("feed_lost", "Messages that a subscriber was owed, but history no longer held."),
    "feed_overflows": ("feed_overflows", "Times that a slow subscriber's queue was cut back."),
    "leases_lost": ("leases_lost", "Partition leases that a worker lost."),
    "store_errors": ("store_errors", "Failed calls to the store."),
    "store_losses": ("store_losses", "Times that the store was found to have lost data."),
    "faults": ("faults", "Times that an activity of any process began to fail lastingly."),
}
# Metric: (the store's prefix for it, label, the values declared from the start, help).
_LABELLED_COUNTERS = {
    "ticks_rejected": ("rejected", "reason", REJECTION_CAUSES, "Ticks refused, by the field at fault."),
    "events": ("events", "kind", EVENT_KINDS, "Events published."),
    "requests_refused": (
        "refused",
        "code",
        ("401", "403"),
        "Requests refused for their token, Host or Origin.",
    ),
    "source_trades": ("source_trades", "source", (), "Trades taken from a source."),
    "source_duplicates": ("source_duplicates", "source", (), "Trades that a source sent again."),
    "source_filtered": ("source_filtered", "source", (), "Trades left out for their conditions."),
    "source_invalid": ("source_invalid", "source", (), "Trades and frames that could not be read."),
    "source_gaps": ("source_gaps", "source", (), "Gaps in a source's trades."),
    "source_missing_trades": ("source_missing", "source", (), "Trades known to be missing in those gaps."),
    "source_reconnects": ("source_reconnects", "source", (), "Reconnections to a source."),
}
_HISTOGRAMS = {
    "store_latency_seconds": ("append_seconds", "From a frame being read to its being stored."),
    "processing_latency_seconds": (
        "process_seconds",
        "From ticks being stored to their messages being published.",
    ),
}
# Metric: (labels, help).
_GAUGES = {
    "build_info": ("version", "The running version."),
    "ready": ("", "Whether a tick sent now would come out, as /readyz says."),
    "failing": ("activity", "1 for each activity that is failing in the process that answered."),
    "store_up": ("", "Whether the store answers."),
    "store_writable": ("", "Whether the store takes writes; 0 when it is full."),
    "lag_seconds": ("", "How far the workers are behind ingest."),
    "backlog_ticks": ("", "About how many stored ticks wait for a worker."),
    "partition_owned": ("partition", "Whether a worker holds the partition."),
    "partition_lag_seconds": ("partition", "The age of the partition's oldest unprocessed write."),
    "processes": ("role", "Live processes."),
    "subscribers": ("", "Open feed connections to the process that answered."),
    "ingest_connections": ("", "Open ingest connections to the process that answered."),
    "source_up": ("source", "Whether a source is connected."),
    "source_refused_symbols": ("source", "Symbols that a venue would not subscribe to."),
    "instruments": ("status", "Instruments."),
    "instruments_unlabelled": ("", "Instruments past metric_symbols, which have no metrics of their own."),
    "instrument_status": ("symbol status", "1 for the instrument's status, and 0 for the others."),
    "instrument_age_seconds": ("symbol", "Time since the instrument's ticks were last processed."),
    "last_event_timestamp_seconds": ("symbol kind", "When this process last saw such an event."),
    "price": ("symbol", "The price at the latest estimate."),
    "volatility": ("symbol", "Annualised volatility, as a fraction."),
    "volatility_low": ("symbol", "The lower end of its 90% band."),
    "volatility_high": ("symbol", "The upper end of its 90% band."),
    "filter_volatility": ("symbol filter", "One filter's own annualised volatility."),
    "forecast_volatility": (
        "symbol horizon",
        "Forecast volatility, annualised. The horizon `next` is one step.",
    ),
    "forecast_variance": ("symbol horizon", "Forecast variance of the log-return, not annualised."),
    "scorecard_forecasts": ("symbol horizon", "How many forecasts the scorecard rests on."),
    "scorecard_loss_vs_riskmetrics": (
        "symbol horizon",
        "QLIKE loss less a RiskMetrics EWMA's; below 0 is better.",
    ),
    "scorecard_outside_ratio": (
        "symbol horizon band",
        "The share of returns outside the 90 or 98% quantiles.",
    ),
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
        for name, (stored, help_text) in _HISTOGRAMS.items():
            family = HistogramMetricFamily(f"tickvol_{name}", help_text)
            if self.totals:
                buckets, total = self.totals.histogram(stored)
                family.add_metric([], [(floatToGoString(bound), count) for bound, count in buckets], total)
            yield family
        gauges = {
            name: GaugeMetricFamily(f"tickvol_{name}", help_text, labels=labels.split())
            for name, (labels, help_text) in _GAUGES.items()
        }
        for name, labels, value in (*self.gauges, *self._estimates(), *self._scorecards()):
            if value is not None and math.isfinite(value):
                gauges[name].add_metric(labels, value)
        yield from gauges.values()

    def _counters(self) -> Iterator[Metric]:
        # Without the store there is no sample at all: a remembered one might be lower than another process's.
        values = self.totals.values if self.totals else {}
        for name, (stored, help_text) in _COUNTERS.items():
            yield CounterMetricFamily(
                f"tickvol_{name}", help_text, values.get(stored, 0) if self.totals else None
            )
        sources = [labels[0] for name, labels, _ in self.gauges if name == "source_up"]
        for name, (prefix, label, declared, help_text) in _LABELLED_COUNTERS.items():
            family = CounterMetricFamily(f"tickvol_{name}", help_text, labels=[label])
            counted = {
                key.partition(":")[2]: count for key, count in values.items() if key.startswith(f"{prefix}:")
            }
            for value, count in (
                (dict.fromkeys(declared or sources, 0) | counted).items() if self.totals else ()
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
    statuses = {symbol: hub.roster.status(symbol) for symbol in sorted(hub.roster.activity)}
    counts = Counter(statuses.values())
    for status in STATUSES:
        yield "instruments", (status,), counts[status]
    yield "instruments_unlabelled", (), max(0, len(statuses) - labelled)
    for symbol in list(statuses)[:labelled]:
        for status in STATUSES:
            yield "instrument_status", (symbol, status), statuses[symbol] == status
        yield "instrument_age_seconds", (symbol,), hub.roster.age_seconds(symbol)
        for kind, seen_at in hub.topics[symbol].event_times.items() if symbol in hub.topics else ():
            yield "last_event_timestamp_seconds", (symbol, kind), seen_at


async def _read_store(hub: Hub, labelled: int, status: Status, snapshot: Snapshot) -> None:
    store = hub.store
    snapshot.gauges += (*_store_gauges(status), *_process_gauges(await store.processes()))
    await hub.roster.refresh(exact=True)
    symbols = sorted(hub.roster.activity)[:labelled]
    snapshot.estimates, snapshot.reports = await store.current(symbols), await store.reports(symbols)
    snapshot.totals = await store.counters.read()


async def render(hub: Hub, labelled: int, readiness: Readiness, *, ingest_connections: int) -> bytes:
    snapshot = Snapshot()
    status, unready = await readiness.check()
    if status:
        with suppress(StoreError, StateError, TimeoutError):
            await _read_store(hub, labelled, status, snapshot)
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
