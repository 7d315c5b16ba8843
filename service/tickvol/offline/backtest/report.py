"""A backtest's findings, in the form that `--json` prints."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from msgspec import Struct

from tickvol.core.portfolios import LEVELS
from tickvol.core.spans import Horizon
from tickvol.offline.backtest import statistics
from tickvol.offline.backtest.schedule import Close
from tickvol.offline.backtest.statistics import BASEL_LEVEL, BASEL_SPANS, Coverage, Shortfall, Zone

# The key: its name in text and plots.
MODELS = {"tickvol": "tickvol", "riskmetrics": "RiskMetrics", "filtered_historical": "Filtered historical"}


class Breach(Struct, frozen=True):
    """A loss beyond the value at risk. Times are UTC."""

    start: str
    end: str
    loss: float
    value_at_risk: float


class Model(Struct, frozen=True):
    """One model's record. `value_at_risk` and `exceptions` are keyed by level."""

    spans: int
    value_at_risk: dict[str, Coverage]
    traffic_light: Zone
    traffic_light_last_250: Zone | None
    expected_shortfall_975: Shortfall
    exceptions: dict[str, list[Breach]]


class LeftOut(Struct, frozen=True):
    """A run of spans that were not scored, for one reason."""

    start: str
    end: str
    spans: int
    reason: str
    symbols: str | None
    beyond_99: int
    """How many of them lost more than tickvol's 99% value at risk, where it had one."""


class BadPrint(Struct, frozen=True):
    symbol: str
    time: str
    price: float


class Report(Struct, frozen=True):
    positions: dict[str, float]
    unit: str
    """Of every loss: `fraction` of a symbol's value, or a book's `currency`."""
    horizon: str
    close: str | None
    start: str | None
    end: str | None
    spans: int
    """Those that were scored, which are the same for every model."""
    enough_spans: bool
    models: dict[str, Model]
    """Empty if no span was scored."""
    tickvol_alone: Model | None
    """tickvol's record on the scored spans and those in which only the rivals were warming."""
    left_out: list[LeftOut]
    bad_prints: list[BadPrint]


def time_text(ts_ns: Any) -> str:
    return f"{np.datetime64(int(ts_ns), 'ns').astype('M8[s]')}Z"


def column(model: str, figure: str) -> str:
    """The name of a model's figure in the table of spans."""
    return figure if model == "tickvol" else f"{model}_{figure}"


def _model(scored: pl.DataFrame, model: str) -> Model:
    def figure(name: str) -> statistics.Floats:
        return scored[column(model, name)].to_numpy()

    profits, records, breaches = scored["profit"].to_numpy(), {}, {}
    for level in LEVELS:
        name = f"value_at_risk_{level * 100:.0f}"
        records[repr(level)] = statistics.coverage(profits, figure(name), level)
        rows = scored.filter(-profits > figure(name)).select(
            "ts_ns", "end_ts_ns", "profit", column(model, name)
        )
        breaches[repr(level)] = [
            Breach(time_text(start), time_text(end), -profit, limit)
            for start, end, profit, limit in rows.rows()
        ]
    recent = int((-profits > figure("value_at_risk_99"))[-BASEL_SPANS:].sum())
    return Model(
        len(profits),
        records,
        statistics.traffic_light(records[repr(BASEL_LEVEL)].exceptions, len(profits)),
        statistics.traffic_light(recent, BASEL_SPANS) if len(profits) >= BASEL_SPANS else None,
        statistics.shortfall(profits, figure("value_at_risk_975"), figure("expected_shortfall_975")),
        breaches,
    )


def _left_out(spans: pl.DataFrame) -> list[LeftOut]:
    runs = (
        spans.with_columns(run=pl.struct("left_out", "symbols").rle_id())
        .drop_nulls("left_out")
        .group_by("run", "left_out", "symbols", maintain_order=True)
        .agg(
            pl.first("ts_ns"),
            pl.last("end_ts_ns"),
            pl.len(),
            (-pl.col("profit") > pl.col("value_at_risk_99")).sum(),
        )
    )
    return [
        LeftOut(time_text(start), time_text(end), count, reason, symbols, beyond)
        for _, reason, symbols, start, end, count, beyond in runs.rows()
    ]


def summarise(
    spans: pl.DataFrame,
    positions: Mapping[str, float],
    is_symbol: bool,
    horizon: Horizon,
    close: Close | None,
    bad_prints: list[BadPrint],
) -> Report:
    """Tests every model on the spans that were not left out."""
    scored = spans.filter(pl.col("left_out").is_null())
    own = spans.filter(pl.col("left_out").is_null() | (pl.col("left_out") == "rivals warming"))
    return Report(
        dict(positions),
        "fraction" if is_symbol else "currency",
        str(horizon),
        None if close is None else str(close),
        time_text(scored["ts_ns"][0]) if len(scored) else None,
        time_text(scored["end_ts_ns"][-1]) if len(scored) else None,
        len(scored),
        len(scored) >= BASEL_SPANS,
        {model: _model(scored, model) for model in MODELS if len(scored)},
        _model(own, "tickvol") if len(own) else None,
        _left_out(spans),
        bad_prints,
    )
