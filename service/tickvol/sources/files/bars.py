"""Bars in a table: which columns hold them, how long they are, and which end their times mark."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from tickvol.core.batch import MAX_BAR_SECONDS
from tickvol.core.file_options import FileOptions
from tickvol.core.spans import SECOND, format_span, parse_span
from tickvol.sources.files import names
from tickvol.sources.files.dates import DAY
from tickvol.sources.files.numbers import leading_numbers
from tickvol.sources.files.report import Report
from tickvol.sources.files.table import Table

BAR_ROLES = ("open", "high", "low", "close")
# The orders in which vendors write them: nearly everyone's, Bitfinex's and KuCoin's, and Coinbase's.
_ORDERS = (BAR_ROLES, ("open", "close", "high", "low"), ("low", "high", "open", "close"))
# Columns that show a vendor whose times are bars' starts: MetaTrader, Dukascopy, Interactive Brokers,
# Alpaca, Massive, Databento, Yahoo and Binance.
_STAMPED_AT_START = (
    {"tickvol"},
    {"tickvolume"},
    {"gmttime"},
    {"barcount"},
    {"tradecount", "vwap"},
    {"t", "o", "h", "l", "c"},
    {"tsevent", "rtype"},
    {"stocksplits"},
    {"datetime", "adjclose"},
    {"closetime"},
)
_HOUR = 3_600 * SECOND
_BOUNDED_SHARE = 0.7  # Chosen: with fewer rows than this inside their range, the reading is wrong.
_MOVING_SHARE = 0.05  # Chosen: an open that changes on fewer rows is the day's, shown beside each trade.
_SHORTER_SHARE = 0.2  # Chosen: more gaps than this below the commonest mean that bars are missing.


def _are_bounded(table: Table, columns: dict[str, int]) -> bool:
    """Whether the highs and lows bound the opens and closes, as far as there are any."""
    frame = pl.DataFrame({role: leading_numbers(table, column) for role, column in columns.items()})
    frame = frame.filter(pl.all_horizontal(pl.all() > 0))
    inside = pl.col([r for r in ("open", "close") if r in columns]).is_between(pl.col("low"), pl.col("high"))
    return len(frame.filter(pl.all_horizontal(inside))) >= _BOUNDED_SHARE * len(frame)


def _moves(values: pl.Series) -> bool:
    steps = values.drop_nulls().diff().drop_nulls()
    return (steps != 0).sum() > _MOVING_SHARE * len(steps)


def named_bars(table: Table, columns: dict[str, int], given: dict[str, int]) -> dict[str, int]:
    """The columns of a table's bars, or none. `columns` are the roles found so far.

    A ticker's snapshots also have an open, a high and a low, but those are the day's and seldom change.
    """
    header = table.header or []
    found = {role: at[0] for role in BAR_ROLES if (at := names.columns_named(header, role))}
    found |= {role: given[role] for role in BAR_ROLES if role in given}
    price = columns.get("price")
    if "close" in given:
        pass
    elif not {"high", "low"} <= found.keys() or (price is None and "close" not in found):
        return {}
    elif price is not None and "close" not in names.spellings(header[price])[0]:
        if not any(_moves(leading_numbers(table, found[role])) for role in ("open", "low") if role in found):
            return {}
        if "close" not in found or not _moves(leading_numbers(table, found["close"])):
            found["close"] = price
    elif price is not None and "close" not in found:
        found["close"] = price
        if not _are_bounded(table, found):  # An adjusted close, beside a range that is not adjusted.
            return {"close": price}
    if {"high", "low"} <= found.keys() and not _are_bounded(table, found):
        raise table.error(
            f"the highs in {table.name(found['high'])} and the lows in {table.name(found['low'])} do not "
            "bound the other prices: pass --columns open=N,high=N,low=N,close=N, or price=N for one price"
        )
    return found


def bars_by_shape(table: Table, four: list[int]) -> dict[str, int]:
    """The roles of four columns with no names, if they are a bar's prices in a known order."""
    prices = pl.DataFrame({str(column): leading_numbers(table, column) for column in four}).drop_nulls()
    ratio = prices.max_horizontal() / prices.min_horizontal()
    if not len(ratio) or ratio.is_between(1, 1.5).sum() < _BOUNDED_SHARE * len(ratio):
        return {}
    for order in _ORDERS:
        if _are_bounded(table, columns := dict(zip(order, four, strict=True))):
            return columns
    raise table.error(
        f"there is no header, and columns {four[0] + 1} to {four[-1] + 1} look like prices but not like "
        "bars in a known order: pass --columns open=N,high=N,low=N,close=N, or price=N for trades"
    )


def named_stamp(table: Table, time: int) -> str | None:
    """`start` or `end`, if the time's name or a vendor's columns say which it is."""
    header = table.header or []
    if header and re.search(r"(?i)open|start|begin", header[time]):
        return "start"
    if header and re.search(r"(?i)clos|end|^ts_ns$", header[time]):
        return "end"
    present = {names.spellings(name)[0] for name in header}
    return "start" if table.tickers or any(each <= present for each in _STAMPED_AT_START) else None


def _usual_gap(stamps: pl.Series, symbols: pl.Series) -> int | None:
    """The time from one of a symbol's bars to the next, where none is missing between them."""
    frame = pl.DataFrame({"symbol": symbols, "at": stamps}).sort("symbol", "at")
    gaps = frame.select(pl.col("at").diff().over("symbol")).to_series().drop_nulls().to_numpy()
    gaps = gaps[gaps > 0]
    while len(gaps):
        values, counts = np.unique(gaps, return_counts=True)
        usual = int(values[counts.argmax()])
        if np.mean(gaps < usual) <= _SHORTER_SHARE:
            return DAY if abs(usual - DAY) <= _HOUR else usual  # The clocks may have changed.
        gaps = gaps[gaps < usual]
    return None


@dataclass(frozen=True, slots=True)
class BarTiming:
    seconds: int
    """A bar's length, or 0 if the service cannot take such bars, so that their closes pass as trades."""
    to_end_ns: int
    """What to add to a row's time to get its bar's end."""


def bar_timing(
    table: Table,
    stamps: pl.Series,
    symbols: pl.Series,
    options: FileOptions,
    report: Report,
    *,
    stamp: str | None,
    length_ns: int | None,
    are_dates: bool,
) -> BarTiming:
    """Settles the bars' timing from the first of them. `stamp` and `length_ns` are what the layout says."""
    length = parse_span(options.bar_length) if options.bar_length else length_ns
    length = length or _usual_gap(stamps, symbols)
    if are_dates and not options.bar_length and (length or 0) < 5 * DAY:
        length = DAY
    stamp = options.stamp or ("start" if are_dates and length == DAY else stamp)
    if length is None and stamp == "start":
        raise table.error("one bar does not show how long it is: pass --bar-length, such as 1m")
    if length is None:
        report.note("one bar does not show how long it is, so its close is read as a trade (--bar-length)")
        return BarTiming(0, 0)
    meaning = {"start": "marks a bar's start, so it is moved to the end", "end": "marks a bar's end"}
    if length % SECOND or length > MAX_BAR_SECONDS * SECOND:
        report.note(
            "these bars are not a whole number of seconds up to a day apart, so each close is read as a "
            "trade (--bar-length changes it)"
        )
        return BarTiming(0, length if stamp == "start" else 0)
    report.note(
        f"these are bars of {format_span(length)} (--bar-length changes it), and each time "
        f"{meaning.get(stamp or '', 'is taken to mark the end of its bar')} (--stamp changes it)"
    )
    return BarTiming(length // SECOND, length if stamp == "start" else 0)
