import gzip

import numpy as np
import pytest

from tests.support.files import saved
from tickvol.errors import TickvolError
from tickvol.sources.files import FileOptions, read_dated_series

SERIES = [-0.32, 1.5, 0.0, 2.25]


def read(folder, content, **options):
    notes = []
    series = read_dated_series(saved(folder, content), FileOptions(**options), notes.append).returns
    return series.tolist(), "\n".join(notes)


@pytest.mark.parametrize(
    "content",
    [
        "-0.32\n1.5\n0\n2.25",
        "anything\n-0.32\n1.5\n\n0\n2.25\n",
        "Daily returns, in percent\n\nreturn\n-0.32\n1.5\n0\n2.25\n",
        "S&P 500\n-0.32\n1.5\n0\n2.25\n",
        "(0.32)\n1.5\n0\n2.25\n",
        "x\n0.32-\n1.5\n0\n2.25\n",
        "x;y\n1;-3.200e-01\n2;1,5\n3;0\n4;2,25\n",
        "Rendite\n-0,32\n1,5\n0\n2,25\n",
        "-0,32\n1,5\n0\n2,25\n",
        "r\n\u22120.32%\n1.5%\n0%\n2.25%\n",
        "  -3.2e-01\n   1.5e+00\n   0.0e+00\n   2.25e+00\n",
        ",x\n0,-0.32\n1,1.5\n2,0\n3,2.25\n",
        '"x"\n"1" -0.32\n"2" 1.5\n"3" 0\n"4" 2.25\n',
        "1,-0.32\n2,1.5\n3,0\n4,2.25\n",
        "log_variance,Log Return\n5,-0.32\n6,1.5\n4,0\n5,2.25\n",
        "Date;GBP\n01/02/2024;-0,32\n02/02/2024;1,5\n05/02/2024;0\n06/02/2024;2,25\n",
        "Date,GBP\n06/02/2024,2.25\n05/02/2024,0\n02/02/2024,1.5\n01/02/2024,-0.32\n",
        "19650104,-0.32\n19650105,1.5\n19650106,0\n19650107,2.25\n",
        "day,x\n1955-01-07,2.25\n1955-01-04,-0.32\n1955-01-06,0\n1955-01-05,1.5\n",
        "date,x\n45306,2.25\n45303,0\n45302,1.5\n45301,-0.32\n",
        "month,x\n2024-04,2.25\n2024-03,0\n2024-02,1.5\n2024-01,-0.32\n",
        "name,x\na,-0.32\nb,1.5\nc,0\nd,2.25\nTotal,3.43\n",
        "[-0.32, 1.5, 0, 2.25]",
        "[\n -0.32,\n 1.5,\n 0,\n 2.25\n]",
        '{"returns": [-0.32, 1.5, 0, 2.25]}',
        "".join(f'{{"return": {value}}}\n' for value in SERIES),
        "x\r\n-0.32\r\n1.5\r\n0\r\n2.25\r\n".encode("utf-16"),
        gzip.compress(b"-0.32\n1.5\n0\n2.25\n", mtime=0),
    ],
    ids=range(28),
)
def test_a_saved_series_is_read_as_given_oldest_first(tmp_path, content):
    assert read(tmp_path, content)[0] == SERIES


def test_a_real_series_is_read_exactly(real_data):
    path = real_data / "daily" / "gbpusd_1981_1985.csv"
    assert np.array_equal(
        read_dated_series(path, FileOptions(), pytest.fail).returns, np.loadtxt(path, skiprows=1)
    )


def test_values_that_are_not_numbers_are_left_out_and_named(tmp_path):
    series, notes = read(tmp_path, "r\nNaN\n1.5\n#DIV/0!\n-2\ninf\n3\n4\n")
    assert series == [1.5, -2, 3, 4]
    assert "3 bad rows: the value is not a finite number, at lines 2, 4, 6" in notes


def test_several_numeric_columns_need_a_choice(tmp_path):
    content = "date,GBP,JPY\n2024-01-02,0.1,0.3\n2024-01-03,-0.2,0.4\n"
    with pytest.raises(TickvolError, match=r"\('GBP', 'JPY'\): pass --column"):
        read(tmp_path, content)
    assert read(tmp_path, content, column="jpy")[0] == read(tmp_path, content, column="3")[0] == [0.3, 0.4]


def test_prices_give_log_returns_of_the_adjusted_close_in_time_order(tmp_path):
    content = "Date,Open,Close,Adj Close\n2024-01-04,1,9,121\n2024-01-03,2,9,110\n2024-01-02,4,9,100\n"
    series, notes = read(tmp_path, content, prices=True)
    assert series == pytest.approx([np.log(1.1)] * 2)
    assert "reversed" in notes


def test_elapsed_times_stay_with_their_returns(tmp_path):
    content = "date,wait,x\n2024-01-05,4,8\n2024-01-04,0,5\n2024-01-03,2,2\n2024-01-02,,1\n"
    for prices, expected in ((False, [2, 8]), (True, np.log([2, 4]))):
        series = read_dated_series(
            saved(tmp_path, content), FileOptions(prices=prices), print, elapsed="wait"
        )
        returns, elapsed = series.returns, series.beside["elapsed"]
        assert (returns, elapsed.tolist()) == (pytest.approx(expected), [2, 4])


def test_returns_given_as_prices_are_refused(tmp_path):
    with pytest.raises(TickvolError, match="leave out --prices"):
        read(tmp_path, "0.1\n-0.2\n0.3\n-0.1\n0.2\n", prices=True)


def test_the_chosen_column_is_named_unless_it_is_called_return(tmp_path):
    assert read(tmp_path, "Return,other\n-0.1,5\n0.2,3\n") == ([-0.1, 0.2], "")
    assert "reading column 'log_return'" in read(tmp_path, "log_return,other\n-0.1,5\n0.2,3\n")[1]


def test_prices_given_as_returns_draw_a_hint(tmp_path):
    assert "--prices" in read(tmp_path, "\n".join(str(100.5 + i % 3) for i in range(30)))[1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no values"),
        ("return\n", "no values"),
        ("a,b\nx,y1\n", "no table of numbers|no column"),
        ("symbol,return\nA,0.1\nB,0.2\n", "mixes the series of 'A' and 'B'"),
        ("date,return\n01/02/2024,0.1\n02/01/2024,0.2\n", "ambiguous"),
    ],
)
def test_a_file_with_no_one_series_is_refused(tmp_path, content, cause):
    with pytest.raises(TickvolError, match=cause):
        read(tmp_path, content)
