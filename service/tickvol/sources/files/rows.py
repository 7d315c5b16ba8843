"""Turns a tick table's rows into records, and accounts for each row that gives none."""

import re
import time
import unicodedata

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tickvol.core.batch import RECORD, id_key, symbol_fault
from tickvol.core.file_options import FileOptions
from tickvol.core.spans import SECOND
from tickvol.sources.files import names
from tickvol.sources.files.layouts import find_layout
from tickvol.sources.files.numbers import decimal_mark, parse_numbers
from tickvol.sources.files.report import Report
from tickvol.sources.files.table import Table, cells
from tickvol.sources.files.times import TimeReader

_ABSENT = r"(?i)^(nan|null|none|na|n/a|-)$"
_LARGEST_PRICE = 2.0**62  # Vendors write the largest integer for "no price".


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


class RowReader:
    def __init__(self, table: Table, options: FileOptions, report: Report) -> None:
        self._report = report
        self._layout = layout = find_layout(table, options, report)
        self._columns = columns = layout.columns
        self._times = TimeReader(
            table, columns["time"], columns.get("date"), options, report, zone=layout.zone, unit=layout.unit
        )
        numeric = [columns[role] for role in ("price", "bid", "ask", "size") if role in columns]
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
        if "price" not in columns:
            report.note("these are quotes, so the price is the mid")

    @property
    def newest_first(self) -> bool:
        return self._rising < 0

    def read(self, block: pl.DataFrame) -> NDArray[np.void]:
        """The block's sound ticks, in its own order."""
        self._lines, self._good = block["line"], ~self._report.broken(block)
        for reason, rule in self._layout.skips.items():
            self._refuse(reason, block.select(rule).to_series(), outcome="skipped")
        stamps = self._stamps(block)
        symbols = self._symbols(block)
        prices = self._trade_prices(block) if "price" in self._columns else self._mids(block, symbols)
        sizes = self._sizes(block)
        good = self._good
        records = np.zeros(int(good.sum()), RECORD)
        records["ts_ns"], records["symbol"] = stamps.filter(good), symbols.filter(good)
        records["price"] = prices.filter(good).to_numpy() / self._layout.price_scale
        records["size"] = np.nan if sizes is None else sizes.filter(good).to_numpy()
        if "id" in self._columns:
            records["id"] = _id_keys(cells(block, self._columns["id"]).filter(good))
        return records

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
                self._latest_ns = 2**62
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
        if self._layout.symbol_suffix is not None:
            written += ("." + cells(block, self._layout.symbol_suffix).cast(pl.String)).fill_null("")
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
        if role == "price" and "bid" in self._columns:
            self._refuse("quotes with no trade", written.is_null() | (prices == 0), outcome="skipped")
        unreadable = (prices.is_null() & written.is_not_null()) | (prices > _LARGEST_PRICE)
        self._refuse(f"the {role} is not a finite number", unreadable, written)
        self._refuse(f"the {role} is not positive", prices <= 0, written)
        return prices

    def _trade_prices(self, block: pl.DataFrame) -> pl.Series:
        prices = self._positive(block, "price")
        self._refuse("the price is missing", prices.is_null())
        return prices

    def _mids(self, block: pl.DataFrame, symbols: pl.Series) -> pl.Series:
        """An empty side is unchanged since the symbol's last quote."""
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
        return _mid(quotes["bid"], quotes["ask"])

    def _sizes(self, block: pl.DataFrame) -> pl.Series | None:
        if "size" not in self._columns:
            return None
        written = cells(block, self._columns["size"])
        sizes = parse_numbers(written, self._decimal)
        if sizes.null_count() > written.null_count():
            unreadable = sizes.is_null() & ~written.cast(pl.String).str.contains(_ABSENT).fill_null(True)
            reason = "the size is not a finite number and is left empty"
            self._report.count("kept", reason, unreadable & self._good, self._lines, written)
        return sizes.abs()  # Some venues sign a size to show its side.
