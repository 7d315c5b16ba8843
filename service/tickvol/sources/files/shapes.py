"""The roles of columns that have no names, from the shape of their values."""

import time
from typing import cast

import numpy as np
import polars as pl

from tickvol.core.spans import SECOND
from tickvol.sources.files import names
from tickvol.sources.files.bars import bars_by_shape
from tickvol.sources.files.epochs import in_nanoseconds, split_numbers
from tickvol.sources.files.layout import HISTDATA_ZONE, NEW_YORK, Layout
from tickvol.sources.files.numbers import is_counter, is_numeric, leading_numbers
from tickvol.sources.files.row_kinds import SIDES, number
from tickvol.sources.files.table import Table
from tickvol.sources.files.times import time_kind

_YEAR_1985 = 473_385_600


def _mostly(table: Table, column: int, pattern: str) -> bool:
    sample = table.sample(column).cast(pl.String)
    return sample.str.contains(pattern).sum() > len(sample) / 2


def unnamed_bars(table: Table, filled: list[int]) -> Layout | None:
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
    low, high = (leading_numbers(table, prices[role]) for role in ("low", "high"))
    sizes = after[4:]
    if len(sizes) > 1 and leading_numbers(table, sizes[0]).is_between(low, high).sum() > len(low) / 2:
        sizes = sizes[1:]  # Kraken puts the average price before the volume.
    layout = Layout(columns | prices | dict(zip(["size"], sizes, strict=False)))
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


def is_histdata(table: Table, layout: Layout) -> bool:
    """HistData's other files have NinjaTrader's layout, but no volumes."""
    if names.is_histdata_name(table.file_name) or layout.zone == HISTDATA_ZONE:
        return True
    return (
        not table.header
        and table.width in (3, 6)
        and _mostly(table, 0, r"^\d{8} \d{6}$")
        and (leading_numbers(table, table.width - 1) == 0).all()
    )


def vendor_layout(table: Table, width: int) -> Layout | None:
    """The files with no header whose units or zone only their vendor's documents tell."""

    def within(column: int, least: float, most: float, step: int | None = 1) -> bool:
        values = leading_numbers(table, column)
        fits = values.is_between(least, most) & (values % step == 0 if step else True)
        return fits.sum() > 0.7 * len(values)

    if width in (6, 7) and within(0, 0, 86_400, None) and within(1, 1, 7) and within(5, -1, 1):  # LOBSTER
        skips = {"orders, not trades": ~number(1).is_in([4.0, 5.0])}
        if within(2, 0, np.inf) and within(4, 100, np.inf):
            return Layout({"time": 0, "size": 3, "price": 4}, NEW_YORK, "s", 10**4, skips=skips)
    if width == 6 and within(0, 0, 86_400_000, None) and within(1, 1, np.inf) and within(5, 0, 1):  # Lean
        skips = {"marked as suspicious": number(5) == 1}
        if _mostly(table, 3, "^[A-Z]+$") and not is_counter(leading_numbers(table, 0)):
            return Layout({"time": 0, "price": 1, "size": 2}, NEW_YORK, "ms", 10**4, skips=skips)
    if (
        width in (3, 4)
        and _mostly(table, 0, r"^\d{8} \d{9}$")
        and _are_close(leading_numbers(table, 1), leading_numbers(table, 2))
    ):  # HistData
        return Layout({"time": 0, "bid": 1, "ask": 2}, HISTDATA_ZONE)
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


def by_shape(table: Table, filled: list[int], given: dict[str, int]) -> Layout:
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
