"""Return series that are easy to misread. Each kind has a sample in cases/, and others written here."""

from pathlib import Path

import numpy as np
import pytest

from tests.support.files import saved
from tickvol.errors import TickvolError
from tickvol.sources.files import FileOptions, read_dated_series

CASES = Path(__file__).parent / "cases"
PRICES = [100, 102, 101, 105]


def read(folder, content, **options):
    notes, path = [], saved(folder, content) if "\n" in content else CASES / content
    return read_dated_series(path, FileOptions(**options), notes.append), "\n".join(notes)


def newest_first(*dates, header="Date"):
    return f"{header};Close\n" + "".join(f"{d};{p}\n" for d, p in zip(dates[::-1], PRICES[::-1], strict=True))


@pytest.mark.parametrize(
    ("content", "options", "told"),
    [
        ("two-digit-years.csv", {}, "reversed"),
        ("newest-first-month-year.csv", {}, "reversed"),
        ("newest-first-serial.csv", {}, "1 repeated row"),
        ("german-months.csv", {}, "reversed"),
        ("repeated-dates.csv", {}, "2 repeated rows"),
        ("yfinance-two-tickers.csv", {"column": "MSFT"}, "'Close'"),
        ("fred-observation-date.csv", {}, "missing"),
        (newest_first("15-Jan-65", "15-Jan-69", "15-Jan-99", "15-Jan-03"), {}, "reversed"),
        (newest_first("1/15/20", "1/15/55", "1/15/90", "1/15/21"), {}, "reversed"),
        (newest_first("Nov-23", "Dec-23", "Jan-24", "Feb-24"), {}, "reversed"),
        (newest_first("11/2023", "12/2023", "01/2024", "02/2024"), {}, "reversed"),
        (newest_first("Q3 2023", "Q4 2023", "Q1 2024", "Q2 2024"), {}, "reversed"),
        (newest_first("202311", "202312", "202401", "202402", header=""), {}, "reversed"),
        (newest_first("2020", "2021", "2022", "2023", header="Year"), {}, "reversed"),
        (newest_first("2023;11", "2023;12", "2024;1", "2024;2", header="Year;Month"), {}, "reversed"),
        (newest_first("1 févr. 2024", "3 juin 2024", "1er juil. 2024", "2 août 2024"), {}, "reversed"),
        (newest_first("3 de enero de 2024", "1 abr 2024", "2 ago 2024", "2 dic 2024"), {}, "reversed"),
        (newest_first("Mo., 4. März 2024", "2. Mai 2024", "1 okt 2024", "2 gen 2025"), {}, "reversed"),
        (newest_first(*(f"2024x00{day}" for day in "1234")), {"time_format": "%Yx%j"}, "reversed"),
        ("Date,Close\nw1,100\nw2,102\nw3,101\nw4,105\n", {"time_format": "none"}, "'Close'"),
        (
            "date,id,px\n" + "".join(f"2024-01-1{i},7,{p}\n2024-01-1{i},8,5\n" for i, p in enumerate(PRICES)),
            {"where": {"id": "7"}},
            "left out 4 rows",
        ),
    ],
    ids=lambda value: str(value)[:30],
)
def test_prices_are_put_in_order_and_counted_once(tmp_path, content, options, told):
    series, notes = read(tmp_path, content, prices=True, **options)
    assert series.returns == pytest.approx(np.diff(np.log(PRICES)))
    assert told in notes


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        ("panel-tic.csv", "'AAA' and 'BBB'.*--symbol AAA"),
        ("yfinance-two-tickers.csv", "AAPL, MSFT: pass --column"),
        ("two-expiries.csv", "'expiry' varies"),
        (
            "date,fund,close\n2024-01-02,X,5\n2024-01-03,X,6\n2024-01-02,Y,7\n2024-01-03,Y,8\n",
            "--where fund=X",
        ),
        ("date,close\n2024-01-02,5\n2024-01-03,6\n2024-01-03,7\n", "different values, as at lines 3 and 4"),
        (newest_first("1 tammi 2024", "2 tammi 2024", "3 tammi 2024", "4 tammi 2024"), "cannot be read"),
        (newest_first("FY2021", "FY2022", "FY2023", "FY2024", header="x"), "cannot be read"),
    ],
    ids=lambda value: value[:30],
)
def test_a_file_that_is_not_one_series_in_a_known_order_is_refused(tmp_path, content, advice):
    with pytest.raises(TickvolError, match=advice):
        read(tmp_path, content, prices=True)


def test_each_return_has_its_date_and_its_lines(tmp_path):
    series, _ = read(tmp_path, "two-digit-years.csv", prices=True)
    assert series.ts_ns.astype("M8[ns]").astype("M8[Y]").astype(str).tolist() == ["1968", "1969", "1970"]
    assert (series.name, series.lines.tolist()) == ("Close", [5, 4, 3, 2])
    assert read(tmp_path, "0.1\n-0.2\n")[0].ts_ns is None


def test_a_second_table_is_not_read_but_a_header_between_two_downloads_is_passed_over(tmp_path):
    series, notes = read(tmp_path, "french-two-tables.csv", column="Mkt-RF")
    assert (series.returns.tolist(), "a second table follows" in notes) == ([-5.24, -3.19, 8.84, 4.87], True)
    first = "date,A,B\n2024-01-02,1,2\n2024-01-03,-1,3\n"
    for between in ("Equal weighted\ndate,A,B\n", "\ndate,C,D\n"):
        series, notes = read(tmp_path, first + between + "2024-01-04,7,8\n", column="A")
        assert (series.returns.tolist(), "second table" in notes) == ([1, -1], True)
    assert read(tmp_path, first + "date,A,B\n2024-01-04,7,8\n", column="A")[0].returns.tolist() == [1, -1, 7]


def test_codes_for_missing_returns_are_left_out_and_named(tmp_path):
    series, notes = read(tmp_path, "french-missing-code.csv", column="Soda")
    assert series.returns.tolist() == [1.1, -0.4, 0.2]
    assert "a code for missing data, at line 4 ('-99.99 on 20240311')" in notes
    assert read(tmp_path, "r\n0.01\n-99\n-0.02\n-9999\n")[0].returns.tolist() == [0.01, -0.02]
    assert read(tmp_path, "r\n120\n-99\n-40\n")[0].returns.tolist() == [120, -99, -40]


@pytest.mark.parametrize(
    ("rows", "factor", "told"),
    [
        (slice(300, 301), 100, "times its neighbours'"),
        (slice(300, 301), 0.01, "times its neighbours'"),
        (slice(300, None), 0.5, "split"),
        (slice(300, None), 2 / 3, "split"),
        (slice(300, None), 0.8, None),
    ],
)
def test_a_price_in_another_unit_is_named_by_its_line_and_date(tmp_path, rows, factor, told):
    prices = 490 * np.exp(np.random.default_rng(1).normal(0, 0.015, 500).cumsum())
    prices[rows] *= factor
    text = "".join(f"{np.datetime64('2022-01-01') + i},{price:.2f}\n" for i, price in enumerate(prices))
    notes = read(tmp_path, "Date,Close\n" + text, prices=True)[1]
    assert notes.count("warning") == bool(told)
    assert not told or ("line 302 (2022-10-28)" in notes and told in notes)
