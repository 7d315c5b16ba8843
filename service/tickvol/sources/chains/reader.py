"""Reads a chain into one row an option."""

import datetime
import json
import sys
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tickvol.core.file_options import FileOptions
from tickvol.core.spans import SECOND
from tickvol.errors import TickvolError
from tickvol.sources.chains.columns import SIDES, find_columns
from tickvol.sources.chains.contracts import NEW_YORK, Contract, in_vix, last_quoted, parse_contract, saved_at
from tickvol.sources.files.formats import frame_table, read_tables
from tickvol.sources.files.numbers import decimal_mark, is_numeric, parse_numbers
from tickvol.sources.files.report import Note, Report
from tickvol.sources.files.streams import DAMAGE, line_blocks, on_disk, open_streams
from tickvol.sources.files.table import Table, cells
from tickvol.sources.files.times import TimeReader

Floats = NDArray[np.float64]

YEAR = 365 * 86_400 * SECOND
_UNITS_A_YEAR = {"years": 1, "minutes": 365 * 1_440, "days": 365}
_CLOSE = 16 * 3_600 * SECOND  # A date with no time of day stands for this time.
_LONGEST_SNAPSHOT = 3_600 * SECOND  # Chosen: rows further apart than this are not of one moment.
_PREAMBLE_LINES = 20  # Chosen.
_NO_VALUE = ["-", "--", "n/a", "na", "nan", "null", "none", "#n/a"]
_TYPES = {"c": 0.0, "call": 0.0, "calls": 0.0, "ce": 0.0, "p": 1.0, "put": 1.0, "puts": 1.0, "pe": 1.0}
_TRUTHS = {"0": 0.0, "0.0": 0.0, "false": 0.0, "1": 1.0, "1.0": 1.0, "true": 1.0}


@dataclass(frozen=True)
class Chain:
    columns: dict[str, Floats]  # The arguments of `fit_surface`.
    as_of_ns: int | None  # None if the file gives times to expiry, and no dates.


class _Reader:
    def __init__(self, table: Table, columns: Mapping[str, str], options: FileOptions) -> None:
        self.table, self.options, self.report = table, options, Report(table)
        rows = pl.concat(table.blocks(), how="vertical_relaxed")
        rows = rows.filter(~self.report.broken(rows))
        self.rows = rows.filter(~pl.all_horizontal(cells(rows, i).is_null() for i in range(table.width)))
        self.at = find_columns(table, columns)
        priced = [at for role, at in self.at.items() if role.endswith(("strike", "bid", "ask", "price"))]
        self.decimal = decimal_mark(table, priced, options.decimal, self.report)
        self.contracts = self._contracts()
        self.named = [each for each in self.contracts[0] if each] if self.contracts else []
        self.zone = NEW_YORK.key if self.named and self.named[0].in_new_york else None
        if len(underlyings := sorted({each.underlying for each in self.named})) > 1:
            raise table.error(f"it has options on {underlyings[0]} and {underlyings[1]}: keep one underlying")

    def _contracts(self) -> list[list[Contract | None]]:
        """The columns that hold options' symbols."""
        found = []
        for column in range(self.table.width):
            sample = self.table.sample(column).head(20).cast(pl.String)
            if sum(parse_contract(each) is not None for each in sample) > len(sample) / 2:
                found.append([parse_contract(each) for each in cells(self.rows, column)])
        return found

    def lacks(self, what: str, example: str) -> TickvolError:
        known = f"the columns are {self.table.listing()}" if self.table.header else "it has no header"
        return self.table.error(f"no column gives {what}; {known}; name one as in --columns {example}")

    def from_symbols(self, field: str) -> Floats:
        return np.array([getattr(each, field) if each else np.nan for each in self.contracts[0]], dtype=float)

    def numbers(self, role: str) -> Floats:
        """NaN where there is no such column, or no number in it."""
        if role not in self.at or (role == "spot" and not is_numeric(self.table.sample(self.at[role]))):
            return np.full(len(self.rows), np.nan)
        values = cells(self.rows, self.at[role])
        numbers, text = parse_numbers(values, self.decimal), values.cast(pl.String).str.to_lowercase()
        unread = numbers.is_null() & ~text.is_in(_NO_VALUE).fill_null(True)
        self.report.count("kept", f"the {role} is not a number", unread, self.rows["line"], values)
        return numbers.to_numpy() / np.where(text.str.ends_with("%").fill_null(False), 100, 1)

    def times(self, role: str) -> Floats:
        column = self.at[role]
        reader = TimeReader(self.table, column, None, self.options, self.report, zone=self.zone)
        stamps, text = reader.read(self.rows), cells(self.rows, column).cast(pl.String)
        self.report.count("bad", f"the {role} cannot be read", stamps.is_null(), self.rows["line"], text)
        if text.str.contains(r"[1-9]\d?:\d\d|:\d?[1-9]|^\d{9,}").any():
            return stamps.cast(pl.Float64).to_numpy()
        self.report.note(f"the {role} column has dates alone, so 16:00 is assumed")
        return stamps.cast(pl.Float64).to_numpy() + _CLOSE

    def as_of(self, preamble: str) -> int | None:
        if "time" in self.at and np.isfinite(times := self.times("time")).any():
            first, middle, last = np.nanquantile(times, [0.02, 0.5, 0.98], method="nearest")
            if last - first > _LONGEST_SNAPSHOT:
                raise self.table.error("its quotes span over an hour: keep one moment's, or pass --as-of")
            return int(middle)
        if saved := saved_at(preamble):
            if (quoted := last_quoted(saved)) < saved.timestamp() * SECOND:
                close = datetime.datetime.fromtimestamp(quoted // SECOND, NEW_YORK)
                self.report.note(
                    f"it was saved outside trading hours, so its quotes are dated {close:%Y-%m-%d %H:%M} "
                    "in New York (--as-of changes it)"
                )
            return quoted
        return None

    def years(self, as_of: int | None, preamble: str) -> tuple[Floats, int | None]:
        for role, units in _UNITS_A_YEAR.items():
            if role in self.at and not (self.named and as_of):
                return self.numbers(role) / units, as_of
        if not self.named and "expiry" not in self.at:
            raise self.lacks("the expiry, or the years, days or minutes to it", "expiry=NAME")
        if not self.named and (self.numbers("expiry") < 1_000).any():
            name = self.table.name(self.at["expiry"])
            raise self.table.error(f"{name} holds no dates: pass --columns years={name}, or days={name}")
        if (as_of := as_of or self.as_of(preamble)) is None:
            raise self.table.error("it does not say when it was quoted: pass --as-of, like 2024-01-05T21:15Z")
        expiries = self.from_symbols("expiry_ns") if self.named else self.times("expiry")
        return (expiries - as_of) / YEAR, as_of

    def puts(self) -> Floats:
        if self.named:
            return self.from_symbols("put")
        for role, meanings in ("type", _TYPES), ("put", _TRUTHS):
            if role in self.at:
                text = cells(self.rows, self.at[role]).cast(pl.String).str.to_lowercase()
                text = text.str.normalize("NFKC").str.strip_chars_end(".")
                puts = text.replace_strict(meanings, default=None, return_dtype=pl.Float64)
                self.report.count(
                    "bad", "it is neither call nor put", puts.is_null(), self.rows["line"], text
                )
                return puts.to_numpy()
        raise self.lacks("the type, call or put", "type=NAME")

    def quotes(self, prefix: str) -> dict[str, Floats] | None:
        if f"{prefix}bid" in self.at and f"{prefix}ask" in self.at:
            return {role: self.numbers(prefix + role) for role in ("bid", "ask")}
        if f"{prefix}price" in self.at:
            self.report.note(f"with no bid and ask, {self.table.name(self.at[f'{prefix}price'])} is fitted")
            return dict.fromkeys(("bid", "ask"), self.numbers(f"{prefix}price"))
        return None

    def chain(self, as_of: int | None, preamble: str) -> Chain:
        if not self.named and "strike" not in self.at:
            raise self.lacks("the strike", "strike=NAME")
        shared = {role: self.numbers(role) for role in ("forward", "spot", "rate")}
        if (np.abs(shared["rate"]) > 1).any():
            raise self.table.error("a rate is over 100%: write it as a fraction, like 0.05, or as 5%")
        shared["strike"] = self.from_symbols("strike") if self.named else self.numbers("strike")
        shared["years"], as_of = self.years(as_of, preamble)
        if self.zone:
            preferred = in_vix({each.expiry_ns for each in self.named})
            shared["in_index"] = np.isin(self.from_symbols("expiry_ns"), list(preferred)).astype(float)
        sides = [
            quotes | {"put": np.full(len(self.rows), float(side == "put"))}
            for side in SIDES
            if (quotes := self.quotes(f"{side}_"))
        ]
        if not sides:
            if not (quotes := self.quotes("")):
                raise self.lacks("a bid and an ask, or a price", "bid=NAME,ask=NAME")
            sides = [quotes | {"put": self.puts()}]
        found = {
            name: np.concatenate([(shared | side)[name] for side in sides]) for name in shared | sides[0]
        }
        if self.named and not self.named[0].in_new_york:
            # Deribit's `underlying_price` is each expiry's forward, and it discounts nothing.
            found["forward"] = np.where(np.isnan(found["forward"]), found["spot"], found["forward"])
            found["rate"] = np.nan_to_num(found["rate"])
            if self.named[0].in_coin:
                self._from_coin(found)
        self.report.finish(int(np.isfinite(found["years"] + found["put"]).sum()), "see --columns")
        return Chain(found, as_of)

    def _from_coin(self, found: dict[str, Floats]) -> None:
        if not np.isfinite(found["forward"]).any():
            raise self.lacks("the forward, which prices in coin need", "forward=NAME")
        if np.mean(found["ask"] > np.maximum(found["strike"] / found["forward"], 1)) > 0.5:
            self.report.note("the prices are too large to be in coin, so they are read as currency")
            return
        found["bid"], found["ask"] = found["bid"] * found["forward"], found["ask"] * found["forward"]


def _text(path: Path, options: FileOptions) -> str:
    """All of a JSON document, the first lines of other text, and nothing of a binary file."""
    with suppress(TickvolError, *DAMAGE, OSError):  # `read_tables` reports these.
        for stream in open_streams(path, None):
            if stream.start.lstrip().startswith(b"{"):
                return stream.content.read().decode(errors="replace")
            for block in line_blocks(stream, options.encoding):
                return "\n".join(block["text"].head(_PREAMBLE_LINES).str.slice(0, 1_000))
    return ""


def _wrapped_records(text: str) -> pl.LazyFrame | None:
    """The options in an answer of Deribit's API, or of Cboe's delayed quotes."""
    try:
        answer = json.loads(text, parse_float=str, parse_int=str)
        records = answer["result"] if "result" in answer else answer["data"]["options"]
        keys = dict.fromkeys(key for record in records for key in record)
        return pl.LazyFrame(
            {
                key: [value if isinstance(value := each.get(key), str) else None for each in records]
                for key in keys
            }
        ).cast(pl.String)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None


def read_chain(
    path: Path, columns: Mapping[str, str], options: FileOptions, as_of_ns: int | None, say: Note
) -> Chain:
    """Reads the chain at this path, where `-` is standard input. `say` is told what was assumed."""
    readers: list[_Reader] = []
    with ExitStack() as stack:
        # The lines above the table are read apart from it, which a pipe would not allow.
        source = path
        if str(path) == "-" or path.is_fifo():
            content = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            source = stack.enter_context(on_disk(content))

        def consume(table: Table) -> None:
            table.label = "standard input" if str(path) == "-" else str(path)
            readers.append(_Reader(table, columns, options))

        records = _wrapped_records(text := _text(source, options))
        if records is None:
            read_tables(source, options, consume)
        elif table := frame_table(str(path), path.name, records):
            consume(table)
        if len(readers) != 1:
            raise TickvolError(f"{path} holds {'several tables: unpack it' if readers else 'no quotes'}")
        chain = readers[0].chain(as_of_ns, text)
    for note in readers[0].report.notes:
        say(f"{readers[0].table.label}: {note}")
    return chain
