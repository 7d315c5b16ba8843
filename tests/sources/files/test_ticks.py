import csv
import gzip

import numpy as np
import pytest

from tests.support.files import read, saved
from tickvol.core import spool as _spool
from tickvol.errors import TickvolError
from tickvol.sources.files import FileOptions, Span, read_ticks, streams

HEADER = "time,symbol,price,size\n"


def test_each_bad_row_costs_itself_and_is_named_by_its_line(tmp_path):
    rows = [
        "1700000000,A,NaN,1",
        "1700000001,A,5,1",
        "1700000002,A,0,1",
        "1700000003,A,-1,1",
        "1700000004,A,1e999,1",
        "1700000005,A,,1",
        "yesterday,A,5,1",
        ",A,5,1",
        "1700000006,,5,1",
        "1700000007,A*,5,1",
        "1700000008,A,1,234.5,1",
        HEADER.strip(),
        "1700000009,A,6,many",
        "1700000010,A,7,-2",
        "1700000011,A,8",
    ]
    reading = read(saved(tmp_path, HEADER + "\n".join(rows)))
    assert [row[2:] for row in reading.rows] == [(5, 1), (6, None), (7, 2)]
    assert reading.bad_rows == 12
    for told in [
        "2 bad rows: the price is not a finite number, at lines 2, 6 ('NaN')",
        "2 bad rows: the price is not positive, at lines 4, 5",
        "1 bad row: the price is missing, at line 7",
        "at lines 8, 13 ('yesterday')",
        "the time is missing, at line 9",
        "the symbol is missing, at line 10",
        "the symbol must not contain ',' or '*', at line 11",
        "more than 4 fields, at line 12",
        "kept 1 row: the size is not a finite number and is left empty, at line 14",
        "the file ends in the middle of the row, at line 16",
    ]:
        assert told in reading.notes


def test_a_file_of_bad_rows_alone_is_an_error_even_among_good_files(tmp_path):
    good = saved(tmp_path, HEADER + "1700000000,A,5,1\n", "good.csv")
    with pytest.raises(TickvolError, match=r"bad.csv: no row can be read: the price is not positive"):
        read(good, saved(tmp_path, HEADER + "1700000000,A,0,1\n", "bad.csv"))
    assert "empty.csv: it has no rows" in read(good, saved(tmp_path, HEADER, "empty.csv")).notes


def test_files_in_any_order_are_merged_by_time_and_ties_keep_the_order_of_trading(tmp_path, monkeypatch):
    for name, value in (("RUN_BYTES", 4_000), ("PAGE_ROWS", 16), ("MERGE_ROWS", 32)):
        monkeypatch.setattr(_spool, name, value)
    monkeypatch.setattr(streams, "BLOCK_BYTES", 3_000)
    random = np.random.default_rng(1)
    files = []
    for number, symbols in enumerate(["AB", "CA", "DE", "BFG"]):
        stamps = 1700000000 + np.sort(random.integers(0, 150, 600))
        files.append(
            [(int(t), str(random.choice([*symbols])), 1000 * number + i + 1) for i, t in enumerate(stamps)]
        )
    files[2].sort(key=lambda row: row[1])
    files[3] = [files[3][i] for i in np.argsort(np.arange(600) + random.uniform(0, 30, 600))]
    written = [files[0], files[1][::-1], files[2], files[3]]
    rising = np.sign(np.diff([row[0] for row in files[3]])).sum() >= 0
    paths = [
        saved(
            tmp_path, "time,symbol,price\n" + "".join("{},{},{}\n".format(*row) for row in rows), f"{i}.csv"
        )
        for i, rows in enumerate(written)
    ]
    traded = [*files[0], *files[1], *files[2], *files[3][:: 1 if rising else -1]]
    expected = sorted(traded, key=lambda row: row[0])
    assert read(*paths).rows == [(stamp * 10**9, symbol, price, None) for stamp, symbol, price in expected]


def test_ticks_know_their_spans_and_can_be_read_twice(tmp_path):
    path = saved(tmp_path, HEADER + "1700000002,A,5,1\n1700000001,B,6,1\n1700000000,A,7,1\n")
    with read_ticks([path], FileOptions(), print) as ticks:
        assert ticks.spans["A"] == Span(2, 1700000000 * 10**9, 1700000002 * 10**9)
        first, second = ([batch.records.tobytes() for batch in ticks] for _ in range(2))
    assert first == second != []


def test_the_symbol_option_picks_one_of_several_and_renames_an_only_one(tmp_path):
    a, b = (saved(tmp_path, HEADER + f"1700000000,{s},{p},1\n", f"{s}.csv") for s, p in (("A", 5), ("B", 6)))
    assert [row[1:3] for row in read(a, b, symbol="B").rows] == [("B", 6)]
    assert read(a, symbol="Z").symbols == ["Z"]
    with pytest.raises(TickvolError, match="no tick has the symbol Z; the symbols are A, B"):
        read(a, b, symbol="Z")


def test_symbols_that_look_alike_are_pointed_out(tmp_path):
    reading = read(saved(tmp_path, HEADER + "1700000000,IBM,5,1\n1700000001,ibm,5,1\n"))
    assert "'IBM' and 'ibm' are spelt differently" in reading.notes


def test_a_real_file_is_read_as_python_reads_it(real_data):
    path = real_data / "ticks" / "three-stocks.csv.gz"
    with gzip.open(path, "rt") as file:
        rows = [(int(t), s, float(p), float(q)) for t, s, p, q in list(csv.reader(file))[1:]]
    assert read(path).rows == sorted(rows, key=lambda row: row[0])
