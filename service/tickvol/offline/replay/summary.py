"""The lines with which a replay ends: what became of the ticks, and how the forecasts fared."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from tickvol.core.spans import SECOND, format_span
from tickvol.engine import Engine
from tickvol.messages import InstrumentReport, Score
from tickvol.sources.files import Span, Ticks
from tickvol.sources.files.report import counted

_SYMBOLS_SHOWN = 10
_SCORE = "  {:>8}{:>11}{:>22}{:>15}{:>15}".format


def busiest(spans: Mapping[str, Span], count: int) -> list[str]:
    return sorted(sorted(spans, key=lambda symbol: -spans[symbol].ticks)[:count])


def _moment(ts_ns: int) -> str:
    return str(np.datetime64(ts_ns // SECOND, "s")).replace("T", " ")


def _score(score: Score) -> str:
    figures = (score.loss_vs_riskmetrics, "+.3f"), (score.outside_90, ".1%"), (score.outside_98, ".1%")
    horizon = format_span(round(score.seconds * 1_000) * 10**6)
    return _SCORE(
        horizon, f"{score.forecasts:,}", *("-" if x is None else format(x, form) for x, form in figures)
    )


def _instrument(report: InstrumentReport) -> Iterator[str]:
    status = f"warming, {report.progress:.0%} done" if report.status == "warming" else report.status
    yield (
        f"{report.symbol}: {status}; clock {report.clock or 'not chosen yet'}; "
        f"{counted(report.ticks, 'tick')}, of which {report.outliers:,} set aside, "
        f"{report.duplicates:,} repeated, {report.late:,} late and {report.held:,} still held"
    )
    if scores := [score for score in report.scorecard if score.forecasts]:
        yield _SCORE("horizon", "forecasts", "loss vs RiskMetrics", "outside 5-95%", "outside 1-99%")
        yield from map(_score, scores)


def summary(ticks: Ticks, engine: Engine, estimates: int, events: Counter[str]) -> Iterator[str]:
    spans = ticks.spans
    first, last = min(span.first_ns for span in spans.values()), max(span.last_ns for span in spans.values())
    yield (
        f"Replayed {counted(len(ticks), 'tick')} of {counted(len(spans), 'symbol')}, "
        f"from {_moment(first)} to {_moment(last)} UTC; {counted(ticks.bad_rows, 'bad row')} left out"
    )
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in sorted(events.items()))
    totals = f"{counted(estimates, 'estimate')} and {counted(events.total(), 'event')}"
    yield f"{totals}: {kinds}" if kinds else totals
    reports = [engine.report(symbol) for symbol in busiest(spans, _SYMBOLS_SHOWN)]
    for report in reports:
        yield from _instrument(report)
    if len(spans) > len(reports):
        yield f"These are the {len(reports)} busiest symbols of {len(spans):,}."
    if any(score.forecasts for report in reports for score in report.scorecard):
        yield "Scores are of recent forecasts. A loss below zero is better; shares should be near 10% and 2%."
