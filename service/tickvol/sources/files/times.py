"""A table's times, in any usual spelling, as nanoseconds since 1970 in UTC."""

import re
from collections import Counter

import numpy as np
import polars as pl

from tickvol.core.file_options import DATE_ORDERS, TIME_UNITS, FileOptions
from tickvol.core.spans import SECOND
from tickvol.errors import TickvolError
from tickvol.sources.files import epochs, names
from tickvol.sources.files.dates import DAY, Zone, date_readings, midnight, parse_zone
from tickvol.sources.files.report import Report
from tickvol.sources.files.table import Table, cells

_HOUR = 3_600 * SECOND
_MOST_YEARS = 30  # Chosen: a block of hourly rows has no more repeated hours than this.
_CLOCK = (
    r"^(?<before>|.*?[^0-9])(?<h>[0-9]{1,2}):(?<m>[0-9]{2})(?::(?<s>[0-9]{2})(?:[.,:](?<f>[0-9]+))?)?"
    r"(?<after>.*)$"
)
_DIGITS = (
    r"^(?<before>[0-9]{8}|[0-9./-]{8,10}[ T_])[ T_-]?(?<h>[0-9]{2})[.-]?(?<m>[0-9]{2})"
    r"(?:\.?(?<s>[0-9]{2})[., ]?(?<f>[0-9]*))?(?<after>|[^0-9].*)$"
)
_DATE_IN_DIGITS = (
    r"^(19[7-9]|20[0-9])[0-9](0[1-9]|1[0-2])(0[1-9]|[12][0-9]|3[01])([0-9]{4}|[0-9]{6}[0-9.]*)?$"
)
# A time of day in digits alone: HHMMSS with 3, 6 or 9 more for its fraction, and HHMM.
_CLOCK_IN_DIGITS = r"^([01]?[0-9]|2[0-3])[0-5][0-9][0-5][0-9](([0-9]{3}){1,3}|\.[0-9]+)?$"
_MINUTE_IN_DIGITS = r"^(([01]?[0-9]|2[0-3])?[0-5])?[0-9]$"
_AFTER = re.compile(r"(?:([ap])\.?m\b\.?)?\s*(.*?)\s*((?<![-+\d])(?:19|20)\d\d)?", re.I | re.S)
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def _parts(text: pl.Series) -> pl.DataFrame:
    """What stands `before` and `after` the time of day, its `hour`, and the `rest` of it in nanoseconds."""
    parts = text.str.extract_groups(_CLOCK).struct.unnest()
    if parts["h"].null_count() > text.null_count():
        digits = text.str.extract_groups(_DIGITS).struct.unnest()
        parts = pl.DataFrame(parts[c].zip_with(parts["h"].is_not_null(), digits[c]) for c in parts.columns)
    hour, minute, second = (pl.col(name).cast(pl.Int64).fill_null(0) for name in "hms")
    fraction = pl.col("f").str.slice(0, 9).str.pad_end(9, "0").cast(pl.Int64).fill_null(0)
    return parts.select(
        before=pl.col("before").fill_null(text),
        after=pl.col("after").fill_null(""),
        timed=pl.col("h").is_not_null(),
        hour=hour,
        rest=pl.when((minute < 60) & (second <= 60)).then((minute * 60 + second) * SECOND + fraction),
    )


def _is_date_in_digits(values: pl.Series) -> bool:
    return values.cast(pl.String).str.contains(_DATE_IN_DIGITS).sum() > 0.9 * len(values)


def time_kind(sample: pl.Series) -> str | None:
    """`stamp`, `date`, `clock` or `number` if most values are one, where a stamp tells both day and time."""
    if sample.is_empty() or sample.dtype == pl.Datetime:
        return "stamp" if len(sample) else None
    sample = sample.gather_every(len(sample) // 50 + 1)
    half, numbers = len(sample) / 2, epochs.split_numbers(sample)
    if numbers["whole"].count() >= half and not _is_date_in_digits(sample):
        return "stamp" if epochs.in_nanoseconds(numbers, None).count() >= half else "number"
    kinds: Counter[str | None] = Counter()
    for before, after, timed, _, _ in _parts(sample.cast(pl.String)).iter_rows():
        dated = bool(date_readings(before) or (timed and date_readings(f"{before} {after[-4:]}")))
        kinds["stamp" if dated and timed else "date" if dated else "clock" if timed else None] += 1
    return max(kinds, key=lambda kind: (kinds[kind], kind is not None))


def _is_no_epoch(clocks: pl.Series, has_date: bool) -> bool:
    """Whether numbers that all fit HHMMSS must be that: as epochs, they would be in the 1970s."""
    lengths = clocks.str.replace(r"\..*", "").str.len_bytes()
    is_padded = clocks.str.starts_with("0").any() and lengths.n_unique() == 1
    return is_padded or ((has_date or len(clocks) > 10) and (lengths >= 9).any())


class TimeReader:
    """Decides from the first block how a table writes time, and refuses to guess where that is in doubt."""

    def __init__(
        self,
        table: Table,
        column: int,
        date_column: int | None,
        options: FileOptions,
        report: Report,
        *,
        zone: str | None = None,
        unit: str | None = None,
    ) -> None:
        """`zone` and `unit` are what the layout implies; the user's options come first."""
        self._table, self._column, self._options, self._report = table, column, options, report
        name = table.header[column] if table.header else ""
        date_name = table.header[date_column] if table.header and date_column is not None else ""
        zone = options.timezone or names.zone_in(name) or names.zone_in(date_name) or zone
        self._zone = None if zone is None else parse_zone(zone)
        if zone is not None and self._zone is None:
            raise TickvolError(
                f"{zone!r} is not a time zone, or names several: pass --timezone America/New_York, or +02:00"
            )
        self._order = options.time_format if options.time_format in DATE_ORDERS else None
        self._pattern = options.time_format if "%" in (options.time_format or "") else None
        self._sample = sample = table.sample(column)
        self._date_column = date_column
        self._is_undated = False
        self._has_no_seconds = False
        self._unit: int | None = None
        self._numbers: str | None = "epoch"
        self._repeated_hour: tuple[int, bool] | None = None
        if sample.dtype == pl.Datetime or sample.is_empty():
            self._date_column = None
        elif self._pattern or (_is_date_in_digits(sample) and options.time_format not in TIME_UNITS):
            self._numbers = None
        elif (numbers := epochs.split_numbers(sample).drop_nulls()).height >= len(sample) / 2:
            self._settle_numbers(numbers, unit, names.unit_in(name))
        elif time_kind(sample) == "stamp":
            self._date_column = None

    def _settle_numbers(self, numbers: pl.DataFrame, implied: str | None, named: str | None) -> None:
        table, sample, given = self._table, self._sample, self._options.time_format
        if epochs.were_rounded(sample):
            raise table.error(
                f"times like {sample[0]!r} were rounded by a spreadsheet: use the original file"
            )
        wholes = numbers["whole"].sort()
        usual = wholes[len(wholes) // 2]
        unit = TIME_UNITS.get(given or "") or TIME_UNITS.get(implied or named or "")
        is_epoch = epochs.in_nanoseconds(numbers, None).count() >= len(numbers) / 2
        has_date = self._date_column is not None or self._options.date or names.date_in(table.file_name)
        digits = sample.cast(pl.String)
        is_clock = given not in TIME_UNITS and not unit and digits.str.contains(_CLOCK_IN_DIGITS).all()
        if given == "excel":
            self._numbers = "serial"
            if usual == 0:  # A fraction of a day.
                return
        elif is_clock and _is_no_epoch(digits, has_date=bool(has_date)):
            self._numbers = None
            return
        elif unit and usual * unit < 2 * DAY and (implied or (has_date and (given or not is_epoch))):
            self._numbers, self._unit = "from midnight", unit
            return
        elif given in TIME_UNITS:
            self._unit = unit
        elif unit and usual * unit < epochs.EARLIEST_EPOCH * SECOND:
            if is_epoch and wholes[-1] - wholes[0] < usual / 10:
                self._report.note(f"the times are not in {named}, as their name says; read by their size")
            else:
                self._unit = unit
        elif self._date_column is not None and (is_clock or digits.str.contains(_MINUTE_IN_DIGITS).all()):
            if not is_clock and wholes[-1] < 100:
                raise table.error(
                    f"times like {digits[0]!r} may be hours, minutes or seconds: pass --time-format, "
                    "such as '%Y-%m-%d %H' for the date and the time together"
                )
            self._numbers, self._has_no_seconds = None, not is_clock
            return
        elif not is_epoch:
            raise table.error(
                f"times like {str(sample[0])[:30]!r} are ambiguous: pass --time-format excel for a "
                "spreadsheet's days, or s, ms, us or ns for a count from 1970 or (with --date) from midnight"
            )
        self._date_column = None

    def read(self, block: pl.DataFrame) -> pl.Series:
        """Int64, with null for a time that cannot be read or does not exist."""
        values = cells(block, self._column)
        if isinstance(values.dtype, pl.Datetime):
            per_unit = TIME_UNITS[values.dtype.time_unit]
            counts = values.to_physical()
            stamps = counts.set((counts.abs() > 9 * 10**18 // per_unit).fill_null(True), None) * per_unit
            return stamps if values.dtype.time_zone else self._from_local(stamps)
        if self._numbers is None:
            return self._from_text(self._with_dates(values, block))
        if self._date_column is not None and self._numbers == "epoch":
            return self._from_text(self._with_dates(values, block))
        numbers = epochs.split_numbers(values)
        if self._numbers == "serial":
            stamps = epochs.serial_days(numbers)
            if self._date_column is not None:
                days = self._resolved(_parts(self._dates(block)))["local"]
                stamps = stamps % DAY + days
            elif (numbers["whole"] == 0).all():
                stamps = stamps % DAY + self._day()
            return self._from_local(stamps)
        stamps = epochs.in_nanoseconds(numbers, self._unit)
        if self._numbers == "from midnight":
            stamps = stamps.set((stamps >= 2 * DAY).fill_null(True), None)
            if self._date_column is None:
                return self._from_local(stamps + self._day())
            return self._from_local(stamps + self._resolved(_parts(self._dates(block)))["local"])
        words = (numbers["whole"].is_null() & values.is_not_null()).arg_true()
        return stamps.scatter(words, self._from_text(values.gather(words))) if len(words) else stamps

    def _dates(self, block: pl.DataFrame) -> pl.Series:
        assert self._date_column is not None
        dates = cells(block, self._date_column).cast(pl.String)
        if self._options.time_format == "excel":
            days = epochs.serial_days(epochs.split_numbers(dates)).cast(pl.Datetime("ns"))
            dates = days.dt.to_string("%F").fill_null(dates)
        return dates.str.replace(r"[ T]0?0:00(:00[.0]*)?$|\.0$", "")

    def _with_dates(self, values: pl.Series, block: pl.DataFrame) -> pl.Series:
        text = values.cast(pl.String)
        if self._date_column is None and (self._pattern or _is_date_in_digits(self._sample)):
            return text
        if self._has_no_seconds:
            text = text.str.zfill(4)
        elif not self._pattern:  # As a number, 09:30:00 has lost its first digit.
            text = text.str.replace(r"^([0-9]{5}(([0-9]{3}){1,3}|\.[0-9]+)?)$", "0${1}")
        if self._date_column is None:
            return text.str.replace(r"^([0-9]{2})([0-9]{2})([0-9]{2})\.?([0-9]*)$", "${1}:${2}:${3}.${4}0")
        return self._dates(block) + " " + text

    def _day(self) -> int:
        date = self._options.date or names.date_in(self._table.file_name)
        if date is None:
            example = str(self._sample[0])[:30]
            raise self._table.error(f"times like {example!r} have no date: pass --date YYYY-MM-DD")
        if not self._options.date:
            self._report.note("the date is from the file's name (--date changes it)")
        self._is_undated = True
        return midnight(date)

    def _from_text(self, text: pl.Series) -> pl.Series:
        text = text.cast(pl.String)
        if self._pattern:
            return self._from_pattern(text, self._pattern)
        times = self._resolved(_parts(text))
        stamps = times["local"].clone()
        if self._is_undated and (stamps.diff().abs() > 20 * _HOUR).any():
            self._report.note("the times pass midnight but have no dates, so all are taken to be of one day")
        for zone in times["zone"].unique():
            rows = times["zone"].eq_missing(zone).arg_true()
            if zone is None:
                stamps.scatter(rows, self._from_local(stamps.gather(rows)))
            elif (known := parse_zone(zone)) is not None:
                stamps.scatter(rows, self._from_zone(stamps.gather(rows), known))
        return stamps

    def _from_pattern(self, text: pl.Series, pattern: str) -> pl.Series:
        pattern = pattern.replace(".%f", "%.f")  # Python's spelling of a fraction.
        try:
            if not re.search("%[YyFDsc+]", pattern):
                return self._from_local(text.str.to_time(pattern, strict=False).to_physical() + self._day())
            times = text.str.to_datetime(pattern, time_unit="ns", strict=False)
        except pl.exceptions.PolarsError as error:
            raise TickvolError(f"--time-format {pattern!r}: {str(error).splitlines()[0]}") from None
        is_absolute = getattr(times.dtype, "time_zone", None) or "%s" in pattern
        return times.to_physical() if is_absolute else self._from_local(times.to_physical())

    def _resolved(self, parts: pl.DataFrame) -> pl.DataFrame:
        """The `local` time, and the `zone` that is written beside it."""
        wordings = parts.group_by("before", "after", maintain_order=True).agg(pl.col("timed").any(), pl.len())
        meanings, dates = [], []
        for before, after, timed, rows in wordings.drop_nulls().iter_rows():
            match = _AFTER.fullmatch(after.strip()[:80])
            assert match is not None
            am_or_pm, zone, year = match.groups("")
            zone = re.sub(r"(?<=\d) ?(\(.*\)|\[.*\]|[A-Z]{3,4})$", "", zone).strip("()[] ")
            known = not zone or parse_zone(zone) is not None
            if not known and self._options.timezone and re.fullmatch("[A-Z]{3,4}", zone):
                zone, known = "", True
            is_bare = timed and not before.strip() and self._date_column is None and rows > len(parts) / 2
            readings = {"": self._day()} if is_bare else date_readings(f"{before} {year}".strip())
            dates.append((before, readings if known else {}))
            meanings.append((before, after, am_or_pm.lower() or None, zone or None))
        self._settle_order(dates)
        days = [
            readings.get("", readings.get(self._order or next(iter(readings), ""))) for _, readings in dates
        ]
        schema = dict.fromkeys(("before", "after", "half", "zone"), pl.String)
        lookup = pl.DataFrame(meanings, schema, orient="row").with_columns(
            day=pl.Series(days, dtype=pl.Int64)
        )
        hour, half = pl.col("hour"), pl.col("half")
        hours = (
            pl.when(half.is_null() & (hour < 24))
            .then(hour)
            .when(half.is_not_null() & (hour <= 12))
            .then(hour % 12 + 12 * (half == "p").cast(pl.Int64))
        )
        joined = parts.join(lookup, on=["before", "after"], how="left", maintain_order="left")
        return joined.select("zone", local=pl.col("day") + hours * _HOUR + pl.col("rest"))

    def _settle_order(self, dates: list[tuple[str, dict[str, int]]]) -> None:
        """The order that fits the most dates. A tie is an error as soon as it matters."""
        if self._order:
            return
        fits = Counter(order for _, readings in dates for order in readings if order)
        if any("/" in text for text, _ in dates) and fits["ymd"] <= max(fits["dmy"], fits["mdy"]):
            del fits["ymd"]
        best = [order for order in DATE_ORDERS if fits[order] == max(fits.values(), default=0) > 0]
        if len(best) == 1:
            self._order = best[0]
        for text, readings in dates:
            if len({readings.get(order) for order in best}) > 1:
                choices = " or ".join(f"--time-format {order} ({_ORDER_WORDS[order]})" for order in best)
                raise self._table.error(f"the date {text.strip()[:30]!r} is ambiguous: pass {choices}")

    def _from_local(self, local: pl.Series) -> pl.Series:
        if self._zone is None and local.count():
            self._report.note("the times name no zone, so UTC is assumed (--timezone changes it)")
        return self._from_zone(local, self._zone or 0)

    def _from_zone(self, local: pl.Series, zone: Zone) -> pl.Series:
        if isinstance(zone, int):
            return local - zone
        times = local.cast(pl.Datetime("ns")).dt
        try:
            early = times.replace_time_zone(zone, ambiguous="earliest", non_existent="null").to_physical()
            late = times.replace_time_zone(zone, ambiguous="latest", non_existent="null").to_physical()
        except pl.exceptions.PolarsError:
            raise TickvolError(f"the time zone {zone!r} is not supported: pass another --timezone") from None
        is_repeated = early != late
        if is_repeated.any():
            self._report.note("an hour repeats as the clocks go back; the rows' order tells the two apart")
        return late.zip_with(self._second_pass(early, is_repeated), early)

    def _second_pass(self, stamps: pl.Series, is_repeated: pl.Series) -> pl.Series:
        """Marks the later of an hour's two passes: within a run of such rows, the clock steps back once."""
        later = np.zeros(len(stamps), bool)
        rows = is_repeated.arg_true()
        runs = (~is_repeated).fill_null(False).cum_sum()
        direction = -1 if stamps.diff().sign().sum() < 0 else 1
        current = 0
        for row, run, stamp in zip(rows, runs.gather(rows), stamps.gather(rows), strict=True):
            previous, turned = (run == current and self._repeated_hour) or (stamp, False)
            turned = turned or (stamp - previous) * direction < -60 * SECOND
            self._repeated_hour, current = (stamp, turned), run
            later[row] = turned == (direction > 0)
        for stamp in stamps.gather(rows).unique() if stamps.gather(rows).n_unique() <= _MOST_YEARS else ():
            # Hourly rows never step back: the repeated hour just has twice the rows of its neighbours.
            same = (stamps == stamp).arg_true()
            near = stamps.is_between(stamp - _HOUR, stamp + 2 * _HOUR).sum() - len(same)
            beside = max((stamps == stamp - _HOUR).sum(), (stamps == stamp + 2 * _HOUR).sum())
            if len(same) == 2 * beside and near <= len(same):
                pairs = same.to_numpy()
                is_run = pairs[-1] - pairs[0] == len(pairs) - 1  # Else each symbol's rows are together.
                second = np.arange(len(pairs)) >= beside if is_run else np.arange(len(pairs)) % 2 == 1
                later[pairs] = second == (direction > 0)
        if len(runs) and runs[-1] != current:
            self._repeated_hour = None
        return pl.Series(later)
