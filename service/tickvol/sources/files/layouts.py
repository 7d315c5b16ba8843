"""Which column of a tick table is which: from its header, or from the shape of its values."""

import time
from dataclasses import dataclass, field
from typing import cast

import numpy as np
import polars as pl

from tickvol.core.file_options import ROLES, FileOptions
from tickvol.core.spans import SECOND
from tickvol.sources.files import names
from tickvol.sources.files.epochs import in_nanoseconds, split_numbers
from tickvol.sources.files.numbers import is_counter, is_numeric, parse_numbers
from tickvol.sources.files.report import Report
from tickvol.sources.files.table import Table, cells
from tickvol.sources.files.times import time_kind

_YEAR_1985 = 473_385_600
_NEW_YORK = "America/New_York"
_SIDES = r"(?i)^(b|s|a|buy|sell|bid|ask|true|false|t|f|m|l|market|limit|nan|n/a|null)$"
# Sale conditions of prints that are not at the market's price, such as average-price and late reports.
_OFF_MARKET = "[BCGHMNPQRUVWZ479]"
_EXCHANGE_KEYS = (
    {"time": "T", "symbol": "s", "price": "p", "size": "q", "id": "t"},  # Binance trades
    {"time": "T", "symbol": "s", "price": "p", "size": "q", "id": "a"},  # Binance aggregated trades
    {"time": "t", "symbol": "S", "price": "p", "size": "s"},  # Alpaca
    {"time": "t", "symbol": "sym", "price": "p", "size": "s"},  # Massive
)


@dataclass(slots=True)
class Layout:
    columns: dict[str, int]
    zone: str | None = None
    unit: str | None = None
    """Set where times count from midnight."""
    price_scale: int = 1
    symbol_suffix: int | None = None
    skips: dict[str, pl.Expr] = field(default_factory=dict)
    """Rows that are sound but are not trades at the market, by reason."""


def _text(column: int) -> pl.Expr:
    return pl.nth(column).cast(pl.String).str.strip_chars()


def _number(column: int) -> pl.Expr:
    return _text(column).cast(pl.Float64, strict=False)


def _mostly(table: Table, column: int, pattern: str) -> bool:
    sample = table.sample(column).cast(pl.String)
    return sample.str.contains(pattern).sum() > len(sample) / 2


def _numbers(table: Table, column: int) -> pl.Series:
    values = cells(table.first.head(2_000), column)
    return max((parse_numbers(values, mark) for mark in ".,"), key=pl.Series.count)


def _is_fixed_point(table: Table, column: int, least: float) -> bool:
    prices = _numbers(table, column).drop_nulls()
    return len(prices) > 0 and (prices % 1 == 0).all() and (prices >= least).sum() > len(prices) / 2


def _named_columns(table: Table, header: list[str]) -> dict[str, int]:
    for keys in _EXCHANGE_KEYS:
        if set(keys.values()) <= set(header):
            return {role: header.index(key) for role, key in keys.items()}
    columns: dict[str, int] = {}
    for role in ROLES:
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


def _with_header(table: Table, header: list[str]) -> Layout:
    layout = Layout(_named_columns(table, header))
    at = {names.spellings(name)[0]: column for column, name in enumerate(header)}
    if any(table.sample(at[name]).n_unique() > 1 for name in at.keys() & {"exchange", "ex", "venue"}):
        layout.columns.pop("id", None)  # Each exchange counts its own.
    if "tsevent" in at and at.keys() & {"rtype", "publisherid"}:  # Databento
        price = layout.columns.get("price", layout.columns.get("bid"))
        layout.price_scale = 10**9 if price is not None and _is_fixed_point(table, price, 10**6) else 1
        if "action" in at:
            layout.skips["not trades"] = _text(at["action"]).str.to_uppercase() != "T"
    if at.keys() & {"symroot", "timem", "trscond"} or {"corr", "cond", "ex"} <= at.keys():  # TAQ
        layout.zone, layout.symbol_suffix = _NEW_YORK, at.get("symsuffix")
        if (conditions := at.get("trscond", at.get("cond"))) is not None:
            layout.skips["sale conditions put them off the market"] = _text(conditions).str.contains(
                _OFF_MARKET
            )
        if (correction := at.get("trcorr", at.get("corr"))) is not None:
            layout.skips["cancelled trades and correction records"] = _number(correction) > 1
    return layout


def _vendor_layout(table: Table, width: int) -> Layout | None:
    """The files with no header whose units or zone only their vendor's documents tell."""

    def within(column: int, least: float, most: float, step: int | None = 1) -> bool:
        values = _numbers(table, column)
        fits = values.is_between(least, most) & (values % step == 0 if step else True)
        return fits.sum() > 0.7 * len(values)

    if width in (6, 7) and within(0, 0, 86_400, None) and within(1, 1, 7) and within(5, -1, 1):  # LOBSTER
        skips = {"orders, not trades": ~_number(1).is_in([4.0, 5.0])}
        if within(2, 0, np.inf) and within(4, 100, np.inf):
            return Layout({"time": 0, "size": 3, "price": 4}, _NEW_YORK, "s", 10**4, skips=skips)
    if width == 6 and within(0, 0, 86_400_000, None) and within(1, 1, np.inf) and within(5, 0, 1):  # Lean
        skips = {"marked as suspicious": _number(5) == 1}
        if _mostly(table, 3, "^[A-Z]+$") and not is_counter(_numbers(table, 0)):
            return Layout({"time": 0, "price": 1, "size": 2}, _NEW_YORK, "ms", 10**4, skips=skips)
    if (
        width in (3, 4)
        and _mostly(table, 0, r"^\d{8} \d{9}$")
        and _are_close(_numbers(table, 1), _numbers(table, 2))
    ):  # HistData
        return Layout({"time": 0, "bid": 1, "ask": 2}, "-05:00")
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
    likely = [column for column in likely if not is_counter(_numbers(table, column))] or likely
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
    numbers = {column: _numbers(table, column) for column in free if is_numeric(table.sample(column))}
    if "time" in columns:  # A second time, such as that of receipt, is no price.
        own = _numbers(table, columns["time"])
        numbers = {c: each for c, each in numbers.items() if kinds[c] != "stamp" or not _are_close(each, own)}
    texts = [
        column
        for column in free
        if not kinds[column] and column not in numbers and not _mostly(table, column, _SIDES)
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


def _is_clock_in_digits(table: Table, column: int) -> bool:
    return column < table.width and _mostly(table, column, r"^[0-2]\d[0-5]\d[0-5]\d(\d{3})?$")


def find_layout(table: Table, options: FileOptions, report: Report) -> Layout:
    given = {role: table.find(wanted) for role, wanted in options.columns.items() if wanted}
    filled = [column for column in range(table.width) if len(table.sample(column))]
    guessed = False
    if table.header:
        layout = _with_header(table, table.header)
    elif known := _vendor_layout(table, max(filled, default=-1) + 1):
        layout = known
    else:
        layout, guessed = _by_shape(table, filled, given), True
    dropped = {
        *options.columns,
        *(["price"] if "bid" in given else ["bid", "ask"] if "price" in given else []),
    }
    found = {r: c for r, c in layout.columns.items() if r not in dropped and c not in given.values()}
    columns = layout.columns = found | given
    if "time" not in columns and "date" in columns:
        columns["time"] = columns.pop("date")
    if not {"bid", "ask"} <= columns.keys():
        columns.pop("bid", None), columns.pop("ask", None)
    elif "price" in columns and not (_numbers(table, columns["price"]) > 0).any():
        del columns["price"]
    if "price" not in columns and "size" not in given:
        columns.pop("size", None)  # A quote's volume is not a trade's size.
    for role, present in (("time", "time" in columns), ("price", columns.keys() & {"price", "bid"})):
        if not present:
            undecoded = "\ufffd" in "".join(table.header or ())
            raise table.error(
                f"no {role} column among {table.listing()}: pass --columns {role}=NAME, or its number"
                + (", or --encoding if the file is not UTF-8" if undecoded else "")
            )
    _explain(table, {role: found[role] for role in found if role in columns}, guessed, report)
    return layout


def _explain(table: Table, found: dict[str, int], guessed: bool, report: Report) -> None:
    """Tells of the choices that the user did not make and might not expect."""
    if guessed and found:
        reading = ",".join(f"{role}={found[role] + 1}" for role in sorted(found, key=found.__getitem__))
        report.note(f"there is no header, so it is read as --columns {reading}")
    if not table.header:
        return
    if "price" in found and "close" in table.header[found["price"]].lower():
        report.note("these look like bars: each close is read as a trade at its row's time")
    if "symbol" in found and names.is_loose_symbol(table.header[found["symbol"]]):
        report.note(f"the symbol is from the column {table.name(found['symbol'])} (--columns changes it)")
