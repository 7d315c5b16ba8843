"""The columns that tell kinds of row apart: trades from other events, and one instrument from another."""

import os
import re

import numpy as np
import polars as pl

from tickvol.core.file_options import FileOptions
from tickvol.sources.files import names
from tickvol.sources.files.numbers import leading_numbers
from tickvol.sources.files.report import Report
from tickvol.sources.files.table import Table, cells

SIDES = r"(?i)^(b|s|a|buy|sell|bid|ask|true|false|t|f|m|l|market|limit|nan|n/a|null)$"

_TYPE_NAMES = frozenset(
    """type ticktype event eventtype ev e msgtype messagetype recordtype rowtype updatetype entrytype
    mdentrytype datatype kind action field""".split()  # noqa: SIM905
)
_CONTRACT_NAMES = frozenset(
    """expiry expiration expirationdate expirydate expdate exdate maturity maturitydate contractmonth
    deliverymonth lasttradedateorcontractmonth strike strikeprice right putcall callput cpflag optiontype
    contract localsymbol conid tenor interval timeframe""".split()  # noqa: SIM905
)
_BOOK_NAMES = frozenset(("issnapshot", "updateid", "firstupdateid", "lastupdateid", "level", "operation"))
_TRADE = r"(?i)^(t|trades?|trd|aggtrade|(delayed_?)?last(_?price)?|(last_)?match|fill|exec(ute|uted|ution)?)$"
_BOOK_EVENT = (
    r"(?i)^(q|quotes?|add|new|insert|modify|change|update|delete|remove|cancel|l2update|depthupdate|delta)$"
)
_BOOK_SIDE = r"(?i)^(bids?|asks?|offers?)$"
_ORDER_TYPE = r"(?i)^((buy|sell)[-_ ]?)?(market|limit)?$|^(-?1|0|2|b|s|bid|ask|buy|sell|maker|taker)$"
_IB_TRADES = (4.0, 68.0)  # Interactive Brokers' tick types for the last price, live and delayed.
_OFF_MARKET = "sale conditions put them off the market"
_CANCELLED = "cancelled trades and correction records"
# TAQ's sale conditions of prints that are not at the market's price, such as average-price and late reports.
_TAQ_OFF_MARKET = "[BCGHMNPQRUVWZ479]"

# All chosen, for telling that a column parts two series: the price must leap by this much, and this many
# times its usual move, each time that the column changes, on at least this share of rows.
_LEAST_LEAP, _LEAP_IN_MOVES, _LEAST_SWITCHING = 0.003, 8.0, 0.1
_LEADING_ROWS = 2_000


def text(column: int) -> pl.Expr:
    return pl.nth(column).cast(pl.String).str.strip_chars()


def number(column: int) -> pl.Expr:
    return text(column).cast(pl.Float64, strict=False)


def _values(table: Table, column: int) -> pl.Series:
    return cells(table.first, column).cast(pl.String).drop_nulls().unique(maintain_order=True)


def unwanted_rows(table: Table, options: FileOptions) -> dict[str, pl.Expr]:
    """The rows that `--where` leaves out, by reason."""
    rules = {}
    for name, wanted in options.where.items():
        column = table.find(name)
        if wanted != "*":
            spelt = text(column).str.to_lowercase().str.replace(r"^(\d+)\.0$", "${1}").fill_null("")
            rules[f"{table.name(column)} is not {wanted!r}"] = spelt != re.sub(r"\.0$", "", wanted.lower())
    return rules


def is_taq(at: dict[str, int]) -> bool:
    return bool(at.keys() & {"symroot", "timem", "trscond", "salecondition", "quotecondition"}) or (
        {"corr", "cond", "ex"} <= at.keys()
    )


def _feed_conditions(table: Table, column: int, tape: int | None) -> pl.Expr:
    """Marks the trades that the live connectors for Alpaca and Massive would not pass on."""
    from tickvol.sources.venues.conditions import kept_conditions

    kept, written = kept_conditions(os.environ), text(column).str.replace(r"^(None|nan|null)$", "")
    if _values(table, column).str.contains(r"[@A-Z]|' '").any():
        if tape is not None:  # B is "bunched" on tape C, and "average price" on the others.
            written = pl.when(text(tape) == "C").then(written.str.replace("B", "")).otherwise(written)
        return written.str.contains(f"[^{''.join(sorted(kept.letters))}\\[\\]'\",]")
    known = "|".join(map(str, sorted(kept.numbers)))
    return written.str.replace_all(rf"\b({known})(\.0)?\b", "").str.contains(r"\d")


def _refuse_book_updates(table: Table, at: dict[str, int], size: int | None) -> None:
    sides = [_values(table, at[name]) for name in ("side", "type") if name in at]
    has_book_sides = any(len(each) and each.str.contains(_BOOK_SIDE).all() for each in sides)
    has_removals = size is not None and (leading_numbers(table, size) == 0).any()
    if (sides and at.keys() & _BOOK_NAMES) or (has_book_sides and has_removals):
        raise table.error(
            "these are order-book updates, whose prices are levels of the book: use a file of trades or of "
            "best quotes, or pass --where to pick the rows that are trades"
        )


def _other_events(table: Table, name: str, column: int) -> pl.Expr | None:
    """Marks the rows that a column of types says are not trades, if its values are known."""
    values = _values(table, column)
    if name == "ticktype" and values.cast(pl.Float64, strict=False).is_in(_IB_TRADES).any():
        return ~number(column).is_in(_IB_TRADES)
    if values.str.contains(_TRADE).any():
        return ~text(column).str.contains(_TRADE)
    if values.str.contains(_BOOK_EVENT).any():
        raise table.error(
            f"the column {table.name(column)} has {values[0]!r}, so these are quotes or order-book updates, "
            f"not trades: pass --where {table.flag_name(column)}=VALUE to pick the rows that are trades"
        )
    return None


class RowKinds:
    """Finds the rows to leave out, and refuses a table whose rows may not be one series a symbol."""

    def __init__(self, table: Table, columns: dict[str, int], used: set[int], options: FileOptions) -> None:
        self.skips = unwanted_rows(table, options)
        """Rows that are sound but are not to be used, by reason."""
        self._table, self._columns = table, columns
        chosen = {table.find(name) for name in options.where}
        self._unused = [column for column in range(table.width) if column not in used | chosen]
        self._fixed: dict[int, pl.DataFrame] = {}  # Columns that must not vary, with each symbol's value.
        self._is_first_block, self._is_one_series = True, options.prices
        header = table.header or []
        at = {names.spellings(header[column])[0]: column for column in self._unused if header}
        if "price" in columns:
            self._heed_types(at, bool(chosen))
            self._heed_conditions(at)
        self._fixed |= {at[name]: pl.DataFrame() for name in at.keys() & _CONTRACT_NAMES}

    def _skip(self, reason: str, rule: pl.Expr, column: int) -> None:
        self.skips[reason] = self.skips[reason] | rule if reason in self.skips else rule
        self._unused.remove(column)

    def _heed_types(self, at: dict[str, int], is_chosen: bool) -> None:
        table, header = self._table, self._table.header or []
        types = {name: at[name] for name in sorted(at.keys() & _TYPE_NAMES) if header[at[name]] != "E"}
        if "T" in header and header.index("T") in self._unused:  # Alpaca
            types["type"] = header.index("T")
        if "rtype" in at and "action" in types:  # Databento
            self._skip("not trades", text(at["action"]).str.to_uppercase() != "T", types.pop("action"))
        for name, column in types.items():
            if (rule := _other_events(table, name, column)) is not None:
                self._skip("not trades", rule, column)
            elif name == "ticktype" or not _values(table, column).str.contains(_ORDER_TYPE).all():
                self._fixed[column] = pl.DataFrame()
        if "not trades" not in self.skips and not is_chosen:
            _refuse_book_updates(table, at, self._columns.get("size"))

    def _heed_conditions(self, at: dict[str, int]) -> None:
        def first(*spellings: str) -> int | None:
            return next((at[name] for name in spellings if name in at), None)

        header, tape = self._table.header or [], first("tape", "z")
        is_feed = tape is not None or "trfid" in at or {"T", "S"} <= {*header} or {"ev", "sym"} <= {*header}
        in_taq = is_taq({names.spellings(name)[0]: column for column, name in enumerate(header)})
        if in_taq and (column := first("trscond", "salecondition", "cond")) is not None:
            self._skip(_OFF_MARKET, text(column).str.contains(_TAQ_OFF_MARKET), column)
        elif is_feed and (column := first("conditions", "c")) is not None:
            reason = f"{_OFF_MARKET}, or they are odd lots or out of hours (see TICKVOL_KEEP_CONDITIONS)"
            self._skip(reason, _feed_conditions(self._table, column, tape), column)
        if (column := first("trcorr", "tradecorrectionindicator", "correction")) is not None or (
            in_taq and (column := first("corr")) is not None
        ):
            self._skip(_CANCELLED, number(column) > 1, column)
        if (column := first("cancelled", "canceled", "iscancelled", "iscanceled", "busted")) is not None:
            self._skip(_CANCELLED, text(column).str.contains(r"(?i)^(1(\.0)?|t|true|y|yes)$"), column)
        if (column := first("status", "tradestatus", "u")) is not None:
            self._skip(_CANCELLED, text(column).str.contains("(?i)^(cancel|bust|incorrect|reject)"), column)

    def check(
        self, block: pl.DataFrame, good: pl.Series, symbols: pl.Series, prices: pl.Series, report: Report
    ) -> None:
        """Refuses the table if an unused column shows that a symbol's good rows are of several kinds."""
        for column, seen in self._fixed.items():
            pairs = pl.DataFrame({"symbol": symbols, "value": cells(block, column).cast(pl.String)})
            pairs = pl.concat([seen, pairs.filter(good)], how="diagonal").drop_nulls()
            self._fixed[column] = pairs = pairs.unique(maintain_order=True)
            if len(varying := pairs.filter(pl.col("symbol").is_duplicated())):
                self._refuse(column, varying["value"], "varies")
        if not self._is_first_block:
            return
        self._is_first_block = False
        rows = good.arg_true().head(_LEADING_ROWS)
        frame = pl.DataFrame({"symbol": symbols.gather(rows), "level": prices.gather(rows).log()})
        for column in self._unused:
            values = cells(block[rows], column).cast(pl.String).fill_null("")
            name = self._table.header[column] if self._table.header else ""
            if "price" in self._columns and len(values) and values.str.contains(_BOOK_SIDE).all():
                report.note(
                    f"the column {self._table.name(column)} says bid or ask, which is taken for a trade's "
                    "side: if these are levels of the order book, they are not prices of the market"
                )
            if values.n_unique() < 2 or re.search("(?i)side|direction|maker|aggress", name):
                continue
            are_classes = name and values.str.contains("(?i)^[ab]$").all()
            are_sides = values.str.contains(SIDES).all() and not are_classes
            if not are_sides and _parts_series(frame.with_columns(value=values)):
                self._refuse(column, values, "parts the prices into several series")
            if re.search("(?i)(?<!se)cond|flag|qualifier|trade.?type", name) and "price" in self._columns:
                report.note(
                    f"the column {name!r} varies, but its codes are not known, so every row is used "
                    "(--where picks rows)"
                )

    def _refuse(self, column: int, values: pl.Series, finding: str) -> None:
        table, name = self._table, self._table.flag_name(column)
        first, second = values.unique(maintain_order=True).head(2)
        symbol = f"{table.flag_name(self._columns['symbol'])}+" if "symbol" in self._columns else ""
        each = f"--columns symbol={symbol}{name} for an instrument each, " * (not self._is_one_series)
        raise table.error(
            f"the column {table.name(column)} {finding} ({first[:30]!r}, {second[:30]!r}): pass --where "
            f"{name}={first[:30]} to pick one, {each}or "
            f"--where '{name}=*' if they are one series"
        )


def _parts_series(frame: pl.DataFrame) -> bool:
    """Whether the price leaps whenever `value` changes, but is steady from one row of a value to its next."""
    if frame["value"].n_unique() > len(frame) / 2:
        return False
    step = pl.col("level").diff().abs()
    switches = (pl.col("value") != pl.col("value").shift()).over("symbol")
    leaps = frame.select(step.over("symbol").filter(switches)).to_series().drop_nulls().to_numpy()
    moves = frame.select(step.over("symbol", "value")).to_series().drop_nulls().to_numpy()
    if len(leaps) < max(3, _LEAST_SWITCHING * len(frame)) or not moves.any():
        return False
    return bool(np.median(leaps) > max(_LEAST_LEAP, _LEAP_IN_MOVES * moves[moves > 0].mean()))
