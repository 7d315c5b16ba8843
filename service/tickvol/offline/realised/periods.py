"""Cleans each symbol's ticks, and cuts them into periods."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tickvol.core.batch import Kind, kinds, quote_columns
from tickvol.core.calendars import session_edges
from tickvol.core.spans import SECOND, parse_span
from tickvol.errors import TickvolError
from tickvol.offline.frames import Note
from tickvol.sources.files import Ticks
from tickvol.sources.files.report import counted
from tickvol_kernels.estimation.realised import bad_prints

Stamps = NDArray[np.int64]
Floats = NDArray[np.float64]

_USUAL_SAMPLE_NS = 300 * SECOND  # Chosen: five minutes, the convention.
_LEAST_SAMPLES = 60  # Chosen: by default a period has at least this many intervals.
# Chosen: a silence longer than both of these is a closure.
_CLOSURE_NS, _CLOSURE_MEDIAN_GAPS = 1_800 * SECOND, 100
# Chosen: so is one longer than both of these, which finds the nights between bars of up to an hour.
_NIGHT_NS, _NIGHT_MEDIAN_GAPS = 6 * 3_600 * SECOND, 6


def _span(option: str, text: str) -> int:
    try:
        return parse_span(str(text))
    except ValueError as error:
        raise TickvolError(f"--{option}: {error}") from None


@dataclass(frozen=True, slots=True)
class Plan:
    every_ns: int
    sample_ns: int
    calendar: str | None
    raw: bool

    @classmethod
    def checked(cls, every: str, sample: str | None, calendar: str | None, raw: bool) -> Self:
        every_ns = _span("every", every)
        usual_ns = max(min(_USUAL_SAMPLE_NS, every_ns // _LEAST_SAMPLES), 1)
        sample_ns = usual_ns if sample is None else _span("sample", sample)
        if sample_ns > every_ns:
            raise TickvolError(f"--sample {sample} is longer than --every {every}")
        try:
            if calendar is not None:
                session_edges(calendar)
        except ValueError as error:
            raise TickvolError(f"--calendar: {error}") from None
        return cls(every_ns, sample_ns, calendar, raw)


class Period(NamedTuple):
    symbol: str
    end_ns: int
    ts_ns: Stamps
    log_prices: Floats
    """From the last price before the period, if there is one. Moves over closures are taken out."""
    closed_variance: float
    """The sum of those moves' squares."""
    set_aside: int


def _prices(ticks: Ticks, note: Note) -> Iterator[tuple[str, Stamps, Floats]]:
    """Each symbol's median log price at each stamp: of its trades, or else its quotes, or else its bars."""
    parts: dict[str, list[pl.DataFrame]] = defaultdict(list)
    for batch in ticks:
        records, kind = batch.records, kinds(batch.records)
        prices, is_quote = records["price"].copy(), kind == Kind.QUOTE.value
        quotes = quote_columns(records[is_quote])
        is_sound = (quotes["bid"] > 0) & (quotes["bid"] <= quotes["ask"]) & np.isfinite(quotes["ask"])
        prices[is_quote] = np.where(is_sound, (quotes["bid"] + quotes["ask"]) / 2, np.nan)
        frame = pl.DataFrame(
            {"ts_ns": records["ts_ns"], "price": prices, "kind": kind, "symbol": records["symbol"]}
        )
        for (number,), part in frame.partition_by("symbol", as_dict=True, include_key=False).items():
            parts[batch.symbols[number]].append(part)
    for symbol in sorted(parts):
        rows = pl.concat(parts.pop(symbol))
        used = rows.filter(pl.col("price").is_finite()).filter(pl.col("kind") == pl.col("kind").min())
        if unused := len(rows) - len(used):
            note(f"{symbol}: left out {counted(unused, 'tick')}: unsound quotes, or ticks of a second kind")
        if len(used):
            medians = used.group_by("ts_ns").agg(pl.col("price").log().median()).sort("ts_ns")
            yield symbol, medians["ts_ns"].to_numpy(), medians["price"].to_numpy()


def _sessions(ts_ns: Stamps, calendar: str | None) -> Stamps:
    """Each tick's session, as a rising number; -1 while the calendar's market is shut."""
    if calendar is not None:
        edges = session_edges(calendar)
        # A tick at the very open or close, such as the last bar's, belongs to the session.
        passed = np.searchsorted(edges, ts_ns, "right") - np.isin(ts_ns, edges[1::2])
        return np.where(passed % 2 == 1, passed, -1)
    gaps = np.diff(ts_ns)
    usual = float(np.median(gaps)) if len(gaps) else 0.0
    longest = min(max(_CLOSURE_NS, _CLOSURE_MEDIAN_GAPS * usual), max(_NIGHT_NS, _NIGHT_MEDIAN_GAPS * usual))
    return np.r_[0, np.cumsum(gaps > longest)]


def periods(ticks: Ticks, plan: Plan, note: Note) -> Iterator[Period]:
    """Each symbol's periods that hold a return, in time order. A period includes its end."""
    for symbol, ts_ns, prices in _prices(ticks, note):
        sessions = _sessions(ts_ns, plan.calendar)
        if shut := int((sessions < 0).sum()):
            note(f"{symbol}: left out {counted(shut, 'price')} from when {plan.calendar} was shut")
        ts_ns, prices, sessions = ts_ns[sessions >= 0], prices[sessions >= 0], sessions[sessions >= 0]
        is_bad = np.zeros(len(prices), bool)
        if not plan.raw:
            each_session = np.split(prices, np.flatnonzero(np.diff(sessions)) + 1)
            is_bad = np.concatenate([bad_prints(each) for each in each_session])
        if is_bad.any():
            note(f"{symbol}: set aside {counted(int(is_bad.sum()), 'bad print')} (--raw keeps them)")
        marks = -(-ts_ns // plan.every_ns)
        bad_marks = marks[is_bad]
        ts_ns, prices, sessions, marks = ts_ns[~is_bad], prices[~is_bad], sessions[~is_bad], marks[~is_bad]
        if len(prices) < 2:
            note(f"{symbol}: there are too few prices for a return")
            continue
        moves, is_open = np.diff(prices, prepend=prices[0]), np.r_[False, np.diff(sessions) == 0]
        starts = np.r_[0, np.flatnonzero(np.diff(marks)) + 1, len(marks)]
        for start, stop in itertools.pairwise(starts):
            within, own, mark = is_open[start:stop], moves[start:stop], int(marks[start])
            closed = float(np.square(own[~within]).sum())
            if within.any() or closed:
                stamps = ts_ns[start:stop][within]
                yield Period(
                    symbol,
                    mark * plan.every_ns,
                    np.r_[ts_ns[max(start - 1, 0)], stamps],
                    np.r_[0.0, own[within].cumsum()],
                    closed,
                    int(np.searchsorted(bad_marks, mark, "right") - np.searchsorted(bad_marks, mark)),
                )
