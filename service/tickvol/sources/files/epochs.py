"""Times that are numbers: epochs in any unit, counts from midnight, and spreadsheets' serial days."""

import re
import unicodedata
from decimal import Decimal

import polars as pl

from tickvol.core.spans import SECOND
from tickvol.sources.files.dates import DAY

EARLIEST_EPOCH = 10**8  # March 1973, in seconds. Below it, size cannot tell the unit.
_LATEST_NS = 4_102_444_800 * SECOND  # 2100
_SERIAL_OF_1970 = 25_569
_RARE_SPELLING = (
    r"^[0-9.,]+[eE]\+?[0-9]+$|^[０-９．]+$"
    r"|^[0-9]{1,3}([\s'][0-9]{3}|[,.][0-9]{3}[,.][0-9]+)([\s',.][0-9]+)*$"
)


def _in_full(text: str) -> str | None:
    """A number with an exponent, wide digits or marks between thousands, in plain digits."""
    text = unicodedata.normalize("NFKC", text)
    if grouped := re.fullmatch(r"([0-9]{1,3}([,. '])[0-9]{3}(?:\2[0-9]{3})*)(?!\2)([.,][0-9]*)?", text):
        return grouped[1].replace(grouped[2], "") + (grouped[3] or "")
    if re.fullmatch(r"[0-9]{1,20}([.,][0-9]{0,30})?([eE]\+?[0-9]{1,2})?", text):
        return f"{Decimal(text.replace(',', '.')):f}"
    return None


def split_numbers(values: pl.Series) -> pl.DataFrame:
    """Each number's `whole` part and its fraction in `billionths`, exactly; null for other values."""
    if values.dtype != pl.Float64:
        whole = values.cast(pl.Int64, strict=False)
        if whole.null_count() == values.null_count():
            return whole.to_frame("whole").with_columns(billionths=pl.lit(0, pl.Int64))
    text = values.cast(pl.String)
    if (rare := text.str.contains(_RARE_SPELLING)).any():
        text = text.clone().scatter(
            rare.arg_true(), pl.Series(map(_in_full, text.filter(rare)), dtype=pl.String)
        )
    parts = text.str.replace(",", ".", literal=True).str.splitn(".", 2).struct.unnest()
    fraction = pl.nth(1).fill_null("")
    return parts.select(
        whole=pl.when(fraction.str.contains("^[0-9]*$")).then(pl.nth(0).cast(pl.Int64, strict=False)),
        billionths=fraction.str.slice(0, 9).str.pad_end(9, "0").cast(pl.Int64, strict=False),
    )


def in_nanoseconds(numbers: pl.DataFrame, unit: int | None) -> pl.Series:
    """Without a unit, each number's size tells its own, as at ingest."""
    whole = pl.col("whole")
    scale = pl.lit(unit, pl.Int64)
    if unit is None:
        by_size = pl.when(whole < EARLIEST_EPOCH).then(None).when(whole < 10**11).then(SECOND)
        scale = by_size.when(whole < 10**14).then(10**6).when(whole < 10**17).then(10**3).otherwise(1)
        scale = scale.cast(pl.Int64)
    stamps = whole * scale + pl.col("billionths") * scale // SECOND
    return numbers.select(pl.when(whole.is_between(0, _LATEST_NS // scale)).then(stamps)).to_series()


def serial_days(numbers: pl.DataFrame) -> pl.Series:
    """A spreadsheet's days, to the millisecond, which is all that it keeps."""
    days = pl.col("whole") - _SERIAL_OF_1970
    milliseconds = (pl.col("billionths") * 86_400 + 500_000) // 10**6
    stamps = pl.when(days.is_between(-_SERIAL_OF_1970, _LATEST_NS // DAY)).then(
        days * DAY + milliseconds * 10**6
    )
    return numbers.select(stamps).to_series()


def were_rounded(values: pl.Series) -> bool:
    """Whether these are epochs that a spreadsheet has saved as 1.38113E+18."""
    short = r"^[0-9]([.,][0-9]{0,6})?[eE]\+?(09|9|1[0-9])$"
    return values.dtype == pl.String and values.str.contains(short).sum() > max(len(values) / 2, 1)
