"""Which column of a tick table is which: from its header, or from the shape of its values."""

import re
import time
from dataclasses import dataclass, field
from typing import cast

import numpy as np
import polars as pl

from tickvol.core.file_options import ROLES, FileOptions
from tickvol.core.spans import SECOND
from tickvol.sources.files import names
from tickvol.sources.files.bars import BAR_ROLES, bars_by_shape, named_bars, named_stamp
from tickvol.sources.files.epochs import in_nanoseconds, split_numbers
from tickvol.sources.files.numbers import is_counter, is_numeric, leading_numbers
from tickvol.sources.files.report import Report
from tickvol.sources.files.row_kinds import SIDES, is_taq, number, text
from tickvol.sources.files.table import Table
from tickvol.sources.files.times import time_kind

_YEAR_1985 = 473_385_600
_NEW_YORK = "America/New_York"
_HISTDATA_ZONE = "-05:00"
# The keys of ingest's JSON and the columns that `convert` writes. Such rows may be of any kind.
_OWN_NAMES = frozenset(("ts", "ts_ns", "volume", *ROLES)) - {"time", "date"}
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


@dataclass(slots=True)
class Layout:
    columns: dict[str, int]
    zone: str | None = None
    unit: str | None = None
    """Set where times count from midnight."""
    price_scale: int = 1
    symbol_suffixes: list[int] = field(default_factory=list)
    stamp: str | None = None
    """Whether a bar's time is its `start` or `end`, if the layout says."""
    bar_ns: int | None = None
    is_mixed: bool = False
    """Whether each row's own cells say if it is a trade, a quote or a bar."""
    skips: dict[str, pl.Expr] = field(default_factory=dict)
    """Rows that are sound but are not trades at the market, by reason."""


def _mostly(table: Table, column: int, pattern: str) -> bool:
    sample = table.sample(column).cast(pl.String)
    return sample.str.contains(pattern).sum() > len(sample) / 2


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
    is_still = price.drop_nulls().n_unique() == 1 < (bid + ask).drop_nulls().n_unique()
    return "close" in name or name in ("rate", "value") or (is_still and price.count() > _RUNNING_ROWS)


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
        layout.zone = _NEW_YORK
        layout.symbol_suffixes = [at["symsuffix"]] if "symsuffix" in at else []
        layout.skips["the closing record"] = text(0) == "END"
    return layout


def _unnamed_bars(table: Table, filled: list[int]) -> Layout | None:
    """Bars with no header: perhaps a symbol, then the time, four prices and the volume."""
    kinds = {column: time_kind(table.sample(column)) for column in filled[:4]}
    time = next((column for column in kinds if kinds[column] in ("stamp", "date")), None)
    if time is None:
        return None
    columns = {"time": time}
    if kinds[time] == "date" and (
        kinds.get(time + 1) == "clock" or _is_clock_in_digits(table, time + 1, r"(\d\d)?")
    ):
        columns = {"date": time, "time": time + 1}
    after = [column for column in filled if column > columns["time"]]
    if len(after) < 4 or not (prices := bars_by_shape(table, after[:4])):
        return None
    layout = Layout(columns | prices | dict(zip(["size"], after[4:], strict=False)))
    if time and not is_numeric(table.sample(0)):
        layout.columns["symbol"] = 0
    if len(after) > 5 and kinds[time] == "stamp":  # Binance gives each bar's last instant too.
        first, last = (in_nanoseconds(split_numbers(table.sample(c)[:1]), None)[0] for c in (time, after[5]))
        if first and last and 0 < last - first < 32 * 86_400 * SECOND:
            layout.stamp, layout.bar_ns = "start", round((last - first) / SECOND) * SECOND
    is_metatrader = _mostly(table, time, r"^\d{4}\.\d\d\.\d\d")
    if is_metatrader or table.separator is None:  # Exchanges and ccxt give JSON arrays.
        layout.stamp = "start"
    return layout


def _is_histdata(table: Table, layout: Layout) -> bool:
    """HistData's other files have NinjaTrader's layout, but no volumes."""
    if names.is_histdata_name(table.file_name) or layout.zone == _HISTDATA_ZONE:
        return True
    return (
        not table.header
        and table.width in (3, 6)
        and _mostly(table, 0, r"^\d{8} \d{6}$")
        and (leading_numbers(table, table.width - 1) == 0).all()
    )


def _vendor_layout(table: Table, width: int) -> Layout | None:
    """The files with no header whose units or zone only their vendor's documents tell."""

    def within(column: int, least: float, most: float, step: int | None = 1) -> bool:
        values = leading_numbers(table, column)
        fits = values.is_between(least, most) & (values % step == 0 if step else True)
        return fits.sum() > 0.7 * len(values)

    if width in (6, 7) and within(0, 0, 86_400, None) and within(1, 1, 7) and within(5, -1, 1):  # LOBSTER
        skips = {"orders, not trades": ~number(1).is_in([4.0, 5.0])}
        if within(2, 0, np.inf) and within(4, 100, np.inf):
            return Layout({"time": 0, "size": 3, "price": 4}, _NEW_YORK, "s", 10**4, skips=skips)
    if width == 6 and within(0, 0, 86_400_000, None) and within(1, 1, np.inf) and within(5, 0, 1):  # Lean
        skips = {"marked as suspicious": number(5) == 1}
        if _mostly(table, 3, "^[A-Z]+$") and not is_counter(leading_numbers(table, 0)):
            return Layout({"time": 0, "price": 1, "size": 2}, _NEW_YORK, "ms", 10**4, skips=skips)
    if (
        width in (3, 4)
        and _mostly(table, 0, r"^\d{8} \d{9}$")
        and _are_close(leading_numbers(table, 1), leading_numbers(table, 2))
    ):  # HistData
        return Layout({"time": 0, "bid": 1, "ask": 2}, _HISTDATA_ZONE)
    for at in range(4, min(6, width - 1)):  # Binance's trades and aggregated trades
        if (
            _mostly(table, at + 1, "(?i)^(true|false)$")
            and all(within(i, 0, np.inf, None) for i in range(at))
            and time_kind(table.sample(at)) == "stamp"
        ):
            return Layout({"time": at, "price": 1, "size": 2, "id": 0})
    return None


def _roughness(values: pl.Series) -> float:
    """The usual relative change from row to row: small for a price, and large for a size."""
    positive = values.filter(values > 0).to_numpy()
    return float(np.quantile(np.abs(np.diff(np.log(positive))), 0.75)) if len(positive) > 1 else 0.0


def _are_close(first: pl.Series, second: pl.Series) -> bool:
    close = ((first / second - 1).abs() < 0.02).drop_nulls()
    return close.sum() > 0.8 * len(close)


def _is_id(values: pl.Series, is_before_time: bool) -> bool:
    """Whether these whole numbers only rise, or only fall, and are not a price that happens to."""
    values = values.drop_nulls()
    steps = values.diff().drop_nulls()
    if not (values % 1 == 0).all() or max((steps > 0).sum(), (steps < 0).sum()) <= 0.95 * len(steps):
        return False
    return is_before_time or (values <= 1).any() or (values >= 10**5).all()


def _stamp_column(table: Table, columns: list[int]) -> int:
    """Ids and large prices can pass for epochs, but seldom for those of the years that have ticks."""
    if worded := [column for column in columns if not is_numeric(table.sample(column))]:
        return worded[0]
    usual = {column: in_nanoseconds(split_numbers(table.sample(column)), None).median() for column in columns}
    seconds = {column: cast(float, stamp) / SECOND for column, stamp in usual.items()}
    likely = [column for column in columns if _YEAR_1985 < seconds[column] < time.time() + 86_400] or columns
    likely = [column for column in likely if not is_counter(leading_numbers(table, column))] or likely
    if any(abs(seconds[column] - seconds[likely[0]]) > 86_400 for column in likely):
        choices = " or ".join(f"--columns time={column + 1}" for column in likely)
        raise table.error(f"there is no header, and several columns could be the time: pass {choices}")
    return likely[0]


def _prices_by_shape(numbers: dict[int, pl.Series], time_column: int) -> dict[str, int]:
    order = [column for column in numbers if not _is_id(numbers[column], column < time_column)] or list(
        numbers
    )
    if len(order) < 2:
        return dict(zip(["price"], order, strict=False))
    first, second, *others = order
    if _are_close(numbers[first], numbers[second]):
        if others and _are_close(numbers[first], numbers[others[0]]):  # A trade, then the quotes around it.
            return {"price": first} | dict(
                zip(["size"], others[1:2] if len(others) == 2 else [], strict=False)
            )
        return {"bid": first, "ask": second}
    if len(others) > 1 and _are_close(numbers[first], numbers[others[0]]):  # Each side, then its size.
        return {"bid": first, "ask": others[0]}
    if _roughness(numbers[first]) > 0.2 and 0 < _roughness(numbers[second]) < 0.02:
        return {"price": second, "size": first}
    return {"price": first, "size": second}


def _by_shape(table: Table, filled: list[int], given: dict[str, int]) -> Layout:
    free = [column for column in filled if column not in given.values()]
    kinds = {column: time_kind(table.sample(column)) for column in free}
    first_of = {kind: column for column, kind in reversed(kinds.items())}
    layout = Layout({}, unit="ms" if names.is_lean_name(table.file_name) and len(filled) <= 5 else None)
    columns = layout.columns
    if "time" in given:
        pass
    elif "date" in first_of and ("clock" in first_of or _is_clock_in_digits(table, first_of["date"] + 1)):
        columns |= {"date": first_of["date"], "time": first_of.get("clock", first_of["date"] + 1)}
    elif stamps := [column for column in free if kinds[column] == "stamp"]:
        columns["time"] = _stamp_column(table, stamps)
    elif others := [first_of[kind] for kind in ("date", "clock", "number") if kind in first_of]:
        columns["time"] = others[0]
    free = [column for column in free if column not in columns.values()]
    numbers = {column: leading_numbers(table, column) for column in free if is_numeric(table.sample(column))}
    if "time" in columns:  # A second time, such as that of receipt, is no price.
        own = leading_numbers(table, columns["time"])
        numbers = {c: each for c, each in numbers.items() if kinds[c] != "stamp" or not _are_close(each, own)}
    texts = [
        column
        for column in free
        if not kinds[column] and column not in numbers and not _mostly(table, column, SIDES)
    ]
    if not given.keys() & {"price", "bid", "ask"}:
        columns |= _prices_by_shape(numbers, (columns | given).get("time", 0))
    # Text after the price is more often a venue or a condition, unless it is all the text and never changes.
    price = min((columns | given).get(role, table.width) for role in ("price", "bid"))
    if texts and (texts[0] < price or (len(texts) == 1 and _mostly(table, texts[0], r"^[^\s]{3,20}$"))):
        sample = table.sample(texts[0])
        if len(sample) < 20 or sample.n_unique() < len(sample):
            columns["symbol"] = texts[0]
    return layout


def _is_clock_in_digits(table: Table, column: int, seconds: str = r"[0-5]\d(\d{3})?") -> bool:
    """Four digits could be a price, so they are a time only before a bar's four prices and volume."""
    if column >= table.width or (_mostly(table, column, r"^\d{4}$") and table.width - column < 6):
        return False
    return _mostly(table, column, rf"^[0-2]\d[0-5]\d{seconds}$")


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
    elif known := _vendor_layout(table, max(filled, default=-1) + 1):
        layout = known
    else:
        bars = None if given.keys() & {"price", "bid", "close"} else _unnamed_bars(table, filled)
        layout, guessed = bars or _by_shape(table, filled, given), True
    if _is_histdata(table, layout):
        layout.zone, layout.stamp = _HISTDATA_ZONE, "start"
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
    _note_passed_over(table, columns, given, report)
    _explain(table, {role: found[role] for role in found if role in columns}, guessed, report)
    return layout


def _note_passed_over(table: Table, columns: dict[str, int], given: dict[str, int], report: Report) -> None:
    """Tells of the unused columns that vary, and whose names suggest a price or a part of the time."""
    role = next(role for role in ("close", "price", "bid") if role in columns)
    used = leading_numbers(table, columns[role])
    prices = names.columns_named(table.header or [], "price")
    for column, name in enumerate(table.header or []):
        is_price = role not in given and (column in prices or re.search("(?i)adj.*close|close.*adj", name))
        is_fraction = re.fullmatch("(?i)(milli|micro|nano)(s|secs?|seconds?)?|[mun]s(ec)?", name)
        if column in columns.values() or not (is_price or is_fraction):
            continue
        values = leading_numbers(table, column)
        if values.drop_nulls().n_unique() < 2 or values.equals(used):
            continue
        if is_fraction:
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
