"""Turns a tick table's rows into records, and accounts for each row that gives none."""

import re
import time
import unicodedata
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tickvol.core.batch import MAX_BAR_SECONDS, RECORD, bar_records, id_key, quote_records, symbol_fault
from tickvol.core.file_options import FileOptions
from tickvol.core.spans import SECOND
from tickvol.sources.files import names
from tickvol.sources.files.bars import BAR_ROLES, BarTiming, bar_timing
from tickvol.sources.files.numbers import decimal_mark, parse_numbers
from tickvol.sources.files.report import Report
from tickvol.sources.files.roles import find_layout
from tickvol.sources.files.row_kinds import RowKinds
from tickvol.sources.files.table import Table, cells
from tickvol.sources.files.times import TimeReader, time_kind

_ABSENT = r"(?i)^(nan|null|none|na|n/a|-)$"
_LARGEST_PRICE = 2.0**62  # Vendors write the largest integer for "no price".
_NO_LIMIT = 2**62
_RANGE_SLACK = 1e-6  # Chosen: adjusted prices are rounded one by one, so a close may pass its high by this.
_MOST_CLASHES = 0.02  # Chosen: a larger share of bars that share a time means that there are several series.

QUOTE_FIELDS = ("bid", "ask", "bid_size", "ask_size")
BAR_FIELDS = ("seconds", *BAR_ROLES)
# A quote or a bar as it was written, since a record keeps only seven digits of some fields.
EXACT = np.dtype(
    [("ts_ns", "<i8"), ("symbol", "<u4")]
    + [(name, "<f8") for name in ("price", "size", *QUOTE_FIELDS, *BAR_FIELDS)]
)


class Rows(NamedTuple):
    records: NDArray[np.void]
    """A block's sound ticks, in its own order."""
    exact: NDArray[np.void]
    """Those of them that are quotes or bars."""


def _id_keys(values: pl.Series) -> NDArray[np.uint64]:
    text = values.cast(pl.String).str.replace(r"^([0-9]+)\.0$", "${1}")
    is_number = text.str.contains("^[0-9]{1,18}$").fill_null(False)
    keys = (text.cast(pl.UInt64, strict=False) + 1).set(~is_number, 0).to_numpy(writable=True)
    others = (~is_number & ~text.str.contains(_ABSENT)).arg_true()
    keys[others.to_numpy()] = np.array([id_key(other) for other in text.gather(others).to_list()], np.uint64)
    return keys


def _mid(bids: pl.Series, asks: pl.Series) -> pl.Series:
    """Rounded to 14 figures, so that the mid of 1.1212 and 1.12172 is the same float as 1.12146."""
    mids = (bids / 2 + asks / 2).to_numpy()
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(13 - np.floor(np.log10(mids)), 0, 300)
        return pl.Series(np.rint(mids * scale) / scale).fill_nan(None)


def _with_quotes_and_bars(records: NDArray[np.void], columns: dict[str, NDArray[np.float64]]) -> Rows:
    """Rewrites the records of the rows that have a `bid` as quotes, and of those with `seconds` as bars."""
    if not columns.keys() & {"bid", "seconds"}:
        return Rows(records, np.empty(0, EXACT))
    exact = np.empty(len(records), EXACT)
    exact["ts_ns"], exact["symbol"] = records["ts_ns"], records["symbol"]
    for name in ("price", "size", *QUOTE_FIELDS, *BAR_FIELDS):
        exact[name] = columns.get(name, np.nan)
    are_quotes, are_bars = ~np.isnan(exact["bid"]), ~np.isnan(exact["seconds"])
    quotes, bars = exact.compress(are_quotes), exact.compress(are_bars)
    quote_fields = {name: quotes[name] for name in ("ts_ns", "symbol", *QUOTE_FIELDS)}
    bar_fields = {name: bars[name] for name in ("ts_ns", "symbol", *BAR_FIELDS)}
    as_bytes = records.view(f"V{RECORD.itemsize}")  # NumPy copies bytes many times faster than fields.
    as_bytes[are_quotes] = quote_records(**quote_fields).view(as_bytes.dtype)
    as_bytes[are_bars] = bar_records(**bar_fields, volume=bars["size"]).view(as_bytes.dtype)
    return Rows(records, exact.compress(are_quotes | are_bars))


class RowReader:
    def __init__(self, table: Table, options: FileOptions, report: Report) -> None:
        self._table, self._options, self._report = table, options, report
        self._layout = layout = find_layout(table, options, report)
        self._columns = columns = layout.columns
        self._times = TimeReader(
            table, columns["time"], columns.get("date"), options, report, zone=layout.zone, unit=layout.unit
        )
        used = {*columns.values(), *layout.symbol_suffixes}
        self._kinds = RowKinds(table, columns, used, options)
        self._timing: BarTiming | None = None
        numeric = [columns[r] for r in ("price", "close", "bid", "ask", "size") if r in columns]
        self._decimal = decimal_mark(table, numeric, options.decimal, report)
        self.symbols: dict[str, int] = {}
        self._quotes = pl.DataFrame(schema={"symbol": pl.Int64, "bid": pl.Float64, "ask": pl.Float64})
        self._latest_ns: int | None = None
        self._rising = 0
        self._last_ns: int | None = None
        if "symbol" not in columns:
            self.symbols[options.symbol or names.symbol_in(table.file_name)] = 0
            if not options.symbol:
                report.note(
                    f"no column names the symbol, so it is {next(iter(self.symbols))} (--symbol changes it)"
                )
        if not columns.keys() & {"price", "close"}:
            report.note("these are quotes, so the price is the mid")
        name = table.header[columns["price"]] if table.header and "price" in columns else ""
        # Closes alone stay trades, but they too are known only when their bars end.
        self._are_closes = "price" in columns and not layout.is_mixed and "close" in name.lower()

    @property
    def newest_first(self) -> bool:
        return self._rising < 0

    def read(self, block: pl.DataFrame) -> Rows:
        self._lines, self._good = block["line"], ~self._report.broken(block)
        for reason, rule in (self._layout.skips | self._kinds.skips).items():
            self._refuse(reason, block.select(rule).to_series(), outcome="skipped")
        stamps = self._stamps(block)
        symbols = self._symbols(block)
        values = self._values(block, symbols)
        self._kinds.check(block, self._good, symbols, values["price"], self._report)
        if not self._layout.is_mixed or "seconds" not in values:
            stamps = self._bar_ends(stamps, symbols, values)
        good = self._good
        records = np.zeros(int(good.sum()), RECORD)
        records["ts_ns"], records["symbol"] = stamps.filter(good), symbols.filter(good)
        columns = {name: each.filter(good).to_numpy() for name, each in values.items()}
        for name in columns.keys() & {"price", "bid", "ask", *BAR_ROLES}:
            columns[name] = columns[name] / self._layout.price_scale
        records["price"], records["size"] = columns["price"], columns.get("size", np.nan)
        if "id" in self._columns:
            records["id"] = _id_keys(cells(block, self._columns["id"]).filter(good))
        return _with_quotes_and_bars(records, columns)

    def _values(self, block: pl.DataFrame, symbols: pl.Series) -> dict[str, pl.Series]:
        """Each row's price and size, with the fields of the rows that are quotes or bars."""
        columns = self._columns
        if self._layout.is_mixed and "price" in columns and columns.keys() & {"bid", "close"}:
            return self._mixed(block, symbols)
        if self._layout.is_mixed and {"bid", "close"} <= columns.keys():
            return self._mixed(block, symbols)
        if "close" in columns:
            values = self._bar_values(block)
            self._refuse("the close is missing", values["close"].is_null())
            return values | {"price": values["close"]}
        if "price" in columns:
            return {"price": self._trade_prices(block)} | self._sizes(block, "size")
        return self._quote_values(block, symbols, self._good) | self._sizes(block, "size")

    def _mixed(self, block: pl.DataFrame, symbols: pl.Series) -> dict[str, pl.Series]:
        """As at ingest, a row with a price is a trade, unless `convert` wrote it for a quote or a bar."""
        columns, nothing = self._columns, pl.repeat(None, len(block), dtype=pl.Float64, eager=True)
        price = self._positive(block, "price") if "price" in columns else nothing
        values = {"price": price, "size": self._sizes(block, "size").get("size", nothing)}
        if "close" in columns:
            bars = self._bar_values(block)
            is_bar = bars["close"].is_not_null() & (price == bars["close"]).fill_null(True)
            values |= {name: bars[name].zip_with(is_bar, nothing) for name in BAR_FIELDS if name in bars}
            values["price"] = price.fill_null(values["close"])
            values["size"] = values["size"].fill_null(bars.get("size", nothing))
        if "bid" in columns:
            bid, ask = (parse_numbers(cells(block, columns[r]), self._decimal) for r in ("bid", "ask"))
            is_mid = (price == _mid(bid, ask)).fill_null(False) & values["size"].is_null()
            is_quote = is_mid | (values["price"].is_null() & (bid.is_not_null() | ask.is_not_null()))
            quotes = self._quote_values(block, symbols, is_quote)
            values |= {
                name: each.zip_with(is_quote, values.get(name, nothing)) for name, each in quotes.items()
            }
        self._refuse("the price is missing", values["price"].is_null())
        return values

    def _bar_values(self, block: pl.DataFrame) -> dict[str, pl.Series]:
        """A bar whose range does not hold its open and close keeps only the close."""
        columns, close = self._columns, self._positive(block, "close")
        values: dict[str, pl.Series] = {
            role: parse_numbers(cells(block, columns[role]), self._decimal)
            for role in ("open", "high", "low", "seconds")
            if role in columns
        }
        prices = [close, *(values[role] for role in BAR_ROLES if role in values)]
        highest, lowest = (each(prices) for each in (pl.max_horizontal, pl.min_horizontal))
        is_wrong = lowest <= 0
        if "high" in values:
            is_wrong |= highest > values["high"] * (1 + _RANGE_SLACK)
        if "low" in values:
            is_wrong |= lowest < values["low"] * (1 - _RANGE_SLACK)
        wrong = pl.select(is_wrong.fill_null(False)).to_series()
        reason = "the high and low do not bound the open and close, so only the close is used"
        self._report.count("kept", reason, wrong & self._good, self._lines)
        values |= {role: values[role].set(wrong, None) for role in BAR_ROLES if role in values}
        if (seconds := values.get("seconds")) is not None:
            is_whole = (seconds.is_between(1, MAX_BAR_SECONDS) & (seconds % 1 == 0)).fill_null(False)
            self._refuse(
                "the bar's seconds are not a whole number up to a day", close.is_not_null() & ~is_whole
            )
        role = "volume" if "volume" in columns else "size"
        if role in columns:
            values["size"] = self._sizes(block, role)[role]
        return values | {"close": close}

    def _bar_ends(self, stamps: pl.Series, symbols: pl.Series, values: dict[str, pl.Series]) -> pl.Series:
        """Moves bars to their ends, gives `values` their length, and leaves out those that repeat."""
        options, good, are_bars = self._options, self._good, "close" in values
        if not are_bars and not ("price" in self._columns and options.stamp == "start"):
            if not self._are_closes or options.stamp:
                return stamps
            if self._layout.stamp != "start":
                self._report.note(
                    "these look like bars: each close is read as a trade at its row's time "
                    "(pass --stamp start if that is the bar's start)"
                )
                return stamps
        if not good.any():
            return stamps
        if self._timing is None:
            self._timing = bar_timing(
                self._table,
                stamps.filter(good),
                symbols.filter(good),
                options,
                self._report,
                stamp=self._layout.stamp,
                length_ns=self._layout.bar_ns,
                are_dates=time_kind(self._table.sample(self._columns["time"])) == "date",
            )
        ends = stamps + self._timing.to_end_ns
        if are_bars and self._timing.seconds:
            self._refuse_repeats(stamps, symbols, values["price"])
            values["seconds"] = pl.repeat(self._timing.seconds, len(ends), dtype=pl.Float64, eager=True)
            ends = ends.zip_with(
                (ends % SECOND < SECOND - 10**6).fill_null(True), (ends // SECOND + 1) * SECOND
            )
        if self._timing.to_end_ns and self._latest_ns != _NO_LIMIT:
            self._refuse("the bar has not ended yet", ends > time.time_ns(), outcome="skipped")
        return ends

    def _refuse_repeats(self, stamps: pl.Series, symbols: pl.Series, closes: pl.Series) -> None:
        """A symbol has one bar a time. Of two that differ the later row stands, as the fuller one."""
        if (stamps.diff() > 0).all():
            return
        frame = pl.DataFrame({"at": stamps.set(~self._good, None), "symbol": symbols, "close": closes})
        repeats = frame.select(~pl.struct(pl.all()).is_first_distinct()).to_series()
        self._refuse("they repeat an earlier bar", repeats, outcome="skipped")
        frame = frame.with_columns(at=stamps.set(~self._good, None))
        clashes = frame.select(~pl.struct("at", "symbol").is_last_distinct()).to_series() & self._good
        if clashes.sum() > max(_MOST_CLASHES * len(frame), 1):
            raise self._table.error(
                f"bars with different closes share a time, as at {self._table.counts_in} "
                f"{self._lines.filter(clashes)[0]}: pass --columns symbol=COLUMN or --where COLUMN=VALUE if "
                "there are several series, or --timezone if the clocks went back"
            )
        self._refuse("a later row has another bar for the same time", clashes)

    def _refuse(
        self, reason: str, rows: pl.Series, values: pl.Series | None = None, outcome: str = "bad"
    ) -> None:
        """A row is counted once, for the first of its faults."""
        rows = rows.fill_null(False) & self._good
        self._report.count(outcome, reason, rows, self._lines, values)
        self._good &= ~rows

    def _stamps(self, block: pl.DataFrame) -> pl.Series:
        stamps = self._times.read(block)
        written = (
            cells(block, self._columns["time"])
            if stamps.has_nulls()
            else block.to_series(self._columns["time"])
        )
        if stamps.has_nulls():
            self._refuse("the time is missing", written.is_null())
            if "date" in self._columns:
                written = cells(block, self._columns["date"]).cast(pl.String) + " " + written.cast(pl.String)
            self._refuse("the time cannot be read, or does not exist", stamps.is_null(), written)
        self._refuse("the time is not after 1970", stamps <= 0, written)
        sound = stamps.filter(self._good)
        if self._latest_ns is None and len(sound):
            self._latest_ns = time.time_ns() + 3_600 * SECOND
            if (sound > self._latest_ns).sum() > len(sound) / 2:
                self._report.note("the times are in the future, so a service would refuse them")
                self._latest_ns = _NO_LIMIT
        if len(sound):
            self._refuse("the time is in the future", stamps > self._latest_ns, written)
            self._rising += int(sound.diff().sign().sum())
            self._rising += 0 if self._last_ns is None else int(np.sign(sound[0] - self._last_ns))
            self._last_ns = sound[-1]
        return stamps

    def _code(self, written: str) -> int | str:
        """The symbol's number, or why it cannot be a symbol."""
        symbol = unicodedata.normalize("NFC", written)
        if symbol.startswith(("'=", "'+", "'-", "'@")):  # As tickvol writes it, to be safe in a spreadsheet.
            symbol = symbol[1:]
        symbol = re.sub(r"^([0-9]+)\.0$", r"\1", symbol)  # A data frame turns the code 7203 into 7203.0.
        fault = "symbol cannot be decoded" if "\ufffd" in symbol else symbol_fault(symbol)
        return f"the {fault}" if fault else self.symbols.setdefault(symbol, len(self.symbols))

    def _symbols(self, block: pl.DataFrame) -> pl.Series:
        if "symbol" not in self._columns:
            return pl.zeros(len(block), pl.Int64, eager=True)
        written = cells(block, self._columns["symbol"]).cast(pl.String)
        for suffix in self._layout.symbol_suffixes:
            written += ("." + cells(block, suffix).cast(pl.String)).fill_null("")
        self._refuse("the symbol is missing", written.is_null())
        distinct = written.filter(self._good).unique(maintain_order=True).to_list()
        codes = {text: self._code(text) for text in distinct}
        for fault in dict.fromkeys(code for code in codes.values() if isinstance(code, str)):
            self._refuse(fault, written.is_in([text for text in codes if codes[text] == fault]), written)
        numbered = {text: code for text, code in codes.items() if isinstance(code, int)}
        if len(numbered) <= 1:
            return pl.repeat(next(iter(numbered.values()), 0), len(block), dtype=pl.Int64, eager=True)
        return written.replace_strict(numbered, default=0, return_dtype=pl.Int64)

    def _positive(self, block: pl.DataFrame, role: str) -> pl.Series:
        """A column of prices, with null where the cell is empty or the row is refused."""
        written = cells(block, self._columns[role])
        prices = parse_numbers(written, self._decimal)
        if role == "price" and "bid" in self._columns and not self._layout.is_mixed:
            self._refuse("quotes with no trade", written.is_null() | (prices == 0), outcome="skipped")
        unreadable = (prices.is_null() & written.is_not_null()) | (prices > _LARGEST_PRICE)
        self._refuse(f"the {role} is not a finite number", unreadable, written)
        self._refuse(f"the {role} is not positive", prices <= 0, written)
        return prices

    def _trade_prices(self, block: pl.DataFrame) -> pl.Series:
        prices = self._positive(block, "price")
        self._refuse("the price is missing", prices.is_null())
        return prices

    def _quote_values(self, block: pl.DataFrame, symbols: pl.Series, rows: pl.Series) -> dict[str, pl.Series]:
        """Reads these rows as quotes. An empty side is unchanged since the symbol's last quote."""
        others, self._good = self._good & ~rows, self._good & rows
        sides = {role: self._positive(block, role) for role in ("bid", "ask")}
        self._refuse("both bid and ask are missing", sides["bid"].is_null() & sides["ask"].is_null())
        quotes = pl.DataFrame(
            {"symbol": symbols} | {r: side.set(~self._good, None) for r, side in sides.items()}
        )
        if not self.newest_first:
            quotes = pl.concat([self._quotes, quotes]).with_columns(
                pl.col("bid", "ask").forward_fill().over("symbol")
            )
            self._quotes = quotes.unique("symbol", keep="last")
            quotes = quotes.tail(len(block))
        one_sided = quotes["bid"].is_null() | quotes["ask"].is_null()
        self._refuse("one side of the quote is not known", one_sided, outcome="skipped")
        sizes = self._sizes(block, "bid_size") | self._sizes(block, "ask_size")
        self._good |= others
        return {
            "price": _mid(quotes["bid"], quotes["ask"]),
            "bid": quotes["bid"],
            "ask": quotes["ask"],
        } | sizes

    def _sizes(self, block: pl.DataFrame, role: str) -> dict[str, pl.Series]:
        if role not in self._columns:
            return {}
        written = cells(block, self._columns[role])
        sizes = parse_numbers(written, "," if self._decimal == "," else ".")
        if sizes.null_count() > written.null_count():
            unreadable = sizes.is_null() & ~written.cast(pl.String).str.contains(_ABSENT).fill_null(True)
            reason = "the size is not a finite number and is left empty"
            self._report.count("kept", reason, unreadable & self._good, self._lines, written)
        return {role: sizes.abs()}  # Some venues sign a size to show its side.
