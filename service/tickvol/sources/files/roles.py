"""Which column of a tick table is which: from its header, or from the shape of its values."""

import re

import polars as pl

from tickvol.core.file_options import ROLES, FileOptions
from tickvol.sources.files import names
from tickvol.sources.files.bars import BAR_ROLES, named_bars, named_stamp
from tickvol.sources.files.layout import HISTDATA_ZONE, NEW_YORK, Layout
from tickvol.sources.files.numbers import is_numeric, leading_numbers
from tickvol.sources.files.report import Report
from tickvol.sources.files.row_kinds import is_taq, text
from tickvol.sources.files.shapes import by_shape, is_histdata, unnamed_bars, vendor_layout
from tickvol.sources.files.table import Table
from tickvol.sources.files.times import time_kind

# The keys of ingest's JSON and the columns that `convert` writes. Such rows may be of any kind.
_OWN_NAMES = frozenset(("ts", "ts_ns", "volume", *ROLES)) - {"time", "date"}
_PART_OF_TIME = "(?i)(milli|micro|nano)(s|secs?|seconds?)?|[mun]s(ec)?|hour|hr|minute|second"
_TIMELY = r"(?i)time|tm$|clock|hhmm|zeit|heure|hora"
_GRADUAL_GROWTH = 0.1  # Chosen: in a few rows, only steps below this share of the size show a running total.
_RUNNING_ROWS = 20  # Chosen: sizes do not rise for so many rows by chance.
_EXCHANGE_KEYS = (
    {"time": "T", "symbol": "s", "price": "p", "size": "q", "id": "t"},  # Binance trades
    {"time": "T", "symbol": "s", "price": "p", "size": "q", "id": "a"},  # Binance aggregated trades
    {"time": "t", "symbol": "S", "price": "p", "size": "s"},  # Alpaca
    {"time": "t", "symbol": "sym", "price": "p", "size": "s"},  # Massive
    {"time": "t", "symbol": "S", "bid": "bp", "ask": "ap", "bid_size": "bs", "ask_size": "as"},  # Alpaca
    {"time": "t", "symbol": "S", "price": "c", "size": "v"},  # Alpaca's bars
    {"time": "t", "price": "p", "size": "s", "exchange": "x"},  # Alpaca's history
)


def _is_fixed_point(table: Table, column: int, least: float) -> bool:
    prices = leading_numbers(table, column).drop_nulls()
    return len(prices) > 0 and (prices % 1 == 0).all() and (prices >= least).sum() > len(prices) / 2


def _named_columns(table: Table, header: list[str]) -> dict[str, int]:
    for keys in _EXCHANGE_KEYS:
        if set(keys.values()) <= set(header):
            return {role: header.index(key) for role, key in keys.items() if role in ROLES}
    columns: dict[str, int] = {}
    for role in (role for role in ROLES if role not in BAR_ROLES):
        named = [column for column in names.columns_named(header, role) if column not in columns.values()]
        filled = [column for column in named if len(table.sample(column))]
        if role in ("time", "date"):
            filled = [column for column in filled if time_kind(table.sample(column))] or filled[
                : role == "time"
            ]
        if filled or (named and role == "price"):
            columns[role] = (filled or named)[0]
    if "time" not in columns and "date" not in columns:
        unnamed = [column for column in range(table.width) if column not in columns.values()]
        stamps = [column for column in unnamed if time_kind(table.sample(column)) == "stamp"]
        timely = [column for column in stamps if "time" in header[column].lower() or not header[column]]
        if len(timely or stamps) == 1:
            columns["time"] = (timely or stamps)[0]
    return columns


def _complete_time(table: Table, columns: dict[str, int], report: Report) -> None:
    """Finds the time of day that goes with a bare date, or the reverse, under whatever name."""
    header, known = table.header or [], columns.get("time", columns.get("date"))
    if known is None or {"time", "date"} <= columns.keys():
        return
    kind = time_kind(table.sample(known))
    if kind not in ("date", "clock", "number"):
        return
    kinds = {c: time_kind(table.sample(c)) for c in range(table.width) if c not in columns.values()}
    if kind == "clock":
        found = [c for c in kinds if kinds[c] == "date" and not re.search("(?i)exp|matur|settl", header[c])]
    else:
        found = [c for c in kinds if kinds[c] == "clock"] or [
            c
            for c in kinds
            if kind == "date"
            and kinds[c] != "date"
            and (re.search(_TIMELY, header[c]) or not is_numeric(table.sample(c)))
            and kinds[c]
            and table.sample(c).n_unique() > 1
        ]
    role = "date" if kind == "clock" else "time"
    if len(found) > 1:
        choices = " or ".join(f"--columns {role}={table.flag_name(column)}" for column in found)
        raise table.error(f"several columns could be the {role}: pass {choices}")
    if found:
        columns |= {"time": known, "date": known} | {role: found[0]}
        report.note(f"the {role} is from the column {table.name(found[0])} (--columns changes it)")


def _lone_series(table: Table, columns: dict[str, int]) -> dict[str, int]:
    """The price in a table of a time and one series, which is named after what it measures."""
    if table.width != 2 or list(columns) not in (["time"], ["date"]) or not table.header:
        return {}
    other = 1 - next(iter(columns.values()))
    values = leading_numbers(table, other).drop_nulls()
    is_price = len(values) and (values > 0).all() and not names.is_known(table.header[other])
    return {"price": other} if is_price else {}


def _is_stale_beside_quotes(table: Table, columns: dict[str, int]) -> bool:
    """Whether the price adds nothing to the quotes: it is empty, their mid, or an earlier close."""
    price, bid, ask = (leading_numbers(table, columns[role]) for role in ("price", "bid", "ask"))
    name = names.spellings(table.header[columns["price"]])[0] if table.header else ""
    if not (price > 0).any() or name.startswith("mid"):
        return True
    least = 2 if name == "last" else _RUNNING_ROWS
    is_still = price.drop_nulls().n_unique() == 1 < (bid + ask).drop_nulls().n_unique()
    return "close" in name or name in ("rate", "value") or (is_still and price.count() > least)


def _is_running_total(table: Table, columns: dict[str, int]) -> bool:
    """Whether the sizes only grow, but for a new day's start, as a session's volume so far does."""
    name = table.header[columns["size"]] if table.header else "volume"
    if not re.search("(?i)vol|成交量", name):
        return False
    sizes = leading_numbers(table, columns["size"])
    keys = table.first.to_series(columns["symbol"]).head(len(sizes)) if "symbol" in columns else 0
    frame = pl.DataFrame({"size": sizes}).with_columns(key=keys).drop_nulls("size")
    steps = frame.select(pl.col("size").log1p().diff().over("key")).to_series().drop_nulls()
    against, along = sorted((int((steps < 0).sum()), int((steps > 0).sum())))
    if along >= _RUNNING_ROWS:
        return against <= along / _RUNNING_ROWS
    is_gradual = (steps.abs() < _GRADUAL_GROWTH).all()
    return "close" not in columns and along >= 2 and not against and is_gradual


def _with_header(table: Table, header: list[str]) -> Layout:
    layout = Layout(_named_columns(table, header))
    layout.columns |= _lone_series(table, layout.columns)
    layout.is_mixed = set(header) <= _OWN_NAMES
    at = {names.spellings(name)[0]: column for column, name in enumerate(header)}
    if any(table.sample(at[name]).n_unique() > 1 for name in at.keys() & {"exchange", "ex", "venue"}):
        layout.columns.pop("id", None)  # Each exchange counts its own.
    if "tsevent" in at and at.keys() & {"rtype", "publisherid"}:  # Databento
        price = layout.columns.get("price", layout.columns.get("bid"))
        layout.price_scale = 10**9 if price is not None and _is_fixed_point(table, price, 10**6) else 1
    if is_taq(at):
        layout.zone = NEW_YORK
        layout.symbol_suffixes = [at["symsuffix"]] if "symsuffix" in at else []
        layout.skips["the closing record"] = text(0) == "END"
    return layout


def _given_columns(table: Table, options: FileOptions) -> tuple[dict[str, int], list[int]]:
    """The columns that the user named, and those after the first in `symbol=a+b`."""
    wanted = {role: name for role, name in options.columns.items() if name}
    suffixes: list[str] = []
    if "symbol" in wanted and wanted["symbol"] not in (table.header or ()):
        wanted["symbol"], *suffixes = wanted["symbol"].split("+")
    return {role: table.find(name) for role, name in wanted.items()}, list(map(table.find, suffixes))


def _settle_prices(table: Table, layout: Layout, given: dict[str, int], options: FileOptions) -> None:
    """Leaves the roles of one kind of row: bars, else trades, else quotes. Mixed rows keep them all."""
    columns = layout.columns
    if not given.keys() & {"price", "bid"} and (table.header or "close" in given):
        if layout.is_mixed and "seconds" in columns:
            header = table.header or []
            columns |= {role: header.index(role) for role in (*BAR_ROLES, "volume") if role in header}
        elif bars := named_bars(table, columns, given):
            columns |= {role: column for role, column in bars.items() if options.columns.get(role) != ""}
            layout.is_mixed = False
    if not layout.is_mixed:
        columns.pop("seconds", None)
    if "close" in columns and not layout.is_mixed:
        for role in ("price", "bid", "ask", "id"):
            columns.pop(role, None)
    if not {"bid", "ask"} <= columns.keys():
        for role in ("bid", "ask", "bid_size", "ask_size"):
            columns.pop(role, None)
    elif "price" in columns and not layout.is_mixed and _is_stale_beside_quotes(table, columns):
        del columns["price"]
    if not columns.keys() & {"price", "close"} and "size" not in given:
        columns.pop("size", None)  # A quote's volume is not a trade's size.


def find_layout(table: Table, options: FileOptions, report: Report) -> Layout:
    given, suffixes = _given_columns(table, options)
    filled = [column for column in range(table.width) if len(table.sample(column))]
    guessed = False
    if table.header:
        layout = _with_header(table, table.header)
    elif known := vendor_layout(table, max(filled, default=-1) + 1):
        layout = known
    else:
        bars = None if given.keys() & {"price", "bid", "close"} else unnamed_bars(table, filled)
        layout, guessed = bars or by_shape(table, filled, given), True
    if is_histdata(table, layout):
        layout.zone, layout.stamp = HISTDATA_ZONE, "start"
        if not options.timezone:
            report.note(
                "the times are read as UTC-5 all year, as HistData says, but its files have been seen to "
                "follow daylight saving: if these do, pass --timezone America/New_York"
            )
    dropped = {
        *options.columns,
        *(["price"] if "bid" in given else ["bid", "ask"] if "price" in given else []),
    }
    found = {r: c for r, c in layout.columns.items() if r not in dropped and c not in given.values()}
    columns = layout.columns = found | given
    layout.symbol_suffixes = suffixes or layout.symbol_suffixes
    if table.header and not options.columns.keys() & {"time", "date"}:
        _complete_time(table, columns, report)
    if "time" not in columns and "date" in columns:
        columns["time"] = columns.pop("date")
    _settle_prices(table, layout, given, options)
    has_price = columns.keys() & {"price", "bid", "close"}
    for role, present in (("time", "time" in columns), ("price", has_price)):
        if not present:
            undecoded = "\ufffd" in "".join(table.header or ())
            raise table.error(
                f"no {role} column among {table.listing()}: pass --columns {role}=NAME, or its number"
                + (", or --encoding if the file is not UTF-8" if undecoded else "")
            )
    layout.stamp = layout.stamp or named_stamp(table, columns["time"])
    if "size" in columns and "size" not in given and _is_running_total(table, columns):
        name = table.flag_name(column := columns.pop("size"))
        report.note(
            f"the column {table.name(column)} looks like a running total, so it is not taken for sizes "
            f"(--columns size={name} takes it)"
        )
    _note_passed_over(table, layout, given, report)
    _explain(table, {role: found[role] for role in found if role in columns}, guessed, report)
    return layout


def _note_passed_over(table: Table, layout: Layout, given: dict[str, int], report: Report) -> None:
    """Tells of the unused columns that vary, and whose names suggest a price or a part of the time."""
    columns, is_mixed = layout.columns, layout.is_mixed
    role = next(role for role in ("close", "price", "bid") if role in columns)
    used = leading_numbers(table, columns[role])
    if {"price", "bid"} <= columns.keys() and not given and not is_mixed:
        bid, ask = (table.flag_name(columns[side]) for side in ("bid", "ask"))
        report.note(f"the trades are read, not the quotes (--columns bid={bid},ask={ask} changes it)")
    prices = names.columns_named(table.header or [], "price")
    for column, name in enumerate(table.header or []):
        is_price = role not in given and (column in prices or re.search("(?i)adj.*close|close.*adj", name))
        is_timely = re.fullmatch(_PART_OF_TIME, name)
        if column in columns.values() or not (is_price or is_timely):
            continue
        values = leading_numbers(table, column)
        if values.drop_nulls().n_unique() < 2 or values.equals(used):
            continue
        if is_timely:
            report.note(f"the column {name!r} may be a part of the time, but it is not used")
        else:
            report.note(
                f"the price is from {table.name(columns[role])}, not from {name!r} "
                f"(--columns price={table.flag_name(column)} changes it)"
            )


def _explain(table: Table, found: dict[str, int], guessed: bool, report: Report) -> None:
    """Tells of the choices that the user did not make and might not expect."""
    if guessed and found:
        reading = ",".join(f"{role}={found[role] + 1}" for role in sorted(found, key=found.__getitem__))
        report.note(f"there is no header, so it is read as --columns {reading}")
    if not table.header:
        return
    if "symbol" in found and names.is_loose_symbol(table.header[found["symbol"]]):
        report.note(f"the symbol is from the column {table.name(found['symbol'])} (--columns changes it)")
