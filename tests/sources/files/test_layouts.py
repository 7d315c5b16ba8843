import pytest

from tests.support.files import ns, read, saved
from tickvol.core.batch import id_key
from tickvol.errors import TickvolError

# Each file's count of ticks and its earliest one, worked out from its text and its vendor's conventions.
DOWNLOADS = {
    "20131007_ibm_Trade_Tick.csv": (300, ns("2013-10-07T04:00:30-04:00", 270_000_000), "IBM", 181.52, 283),
    "BCHEUR.csv": (300, 1672620536 * 10**9, "BCHEUR", 90.07, 1.1),
    "BTC-USDT-aggtrades-2023-11-18.csv": (15, 1700239040621 * 10**6, "BTC-USDT", 35914.3, 0.00132007),
    "BTCUSDT-aggTrades-2026-09-17.csv": (10, 1789655280294 * 10**6, "BTCUSDT", 76988.7, 0.037),
    "BTCUSDT-trades-2025-01-01.csv": (10, 1735689600010866000, "BTCUSDT", 93576, 0.00136),
    "BTCUSDT-trades-2026-09-16.csv": (10, 1789588800037 * 10**6, "BTCUSDT", 76043.5, 0.001),
    "DAT_ASCII_EURUSD_T_202001.csv": (300, ns("2020-01-01T22:00:00", 65_000_000), "EURUSD", 1.12146, None),
    "FXSUSDT-aggTrades-2023-10-29.csv": (5, 1698623884463 * 10**6, "FXSUSDT", 6, 1),
    "MSFT_2012-06-21_34200000_37800000_message_50.csv": (
        59,
        ns("2012-06-21T10:00:00-04:00", 418_616_860),
        "MSFT",
        30.88,
        100,
    ),
    "bitmex.csv": (6, ns("2019-05-01T00:00:07", 733_633_000), "ADAM19", 1.347e-05, 900),
    "bybit.csv": (15, 1696982287492200000, "FXSUSDT", 5.239, 0.86),
    "databento-fixed-point.csv": (120, 1719878281218218853, "118", 5528.75, 2),
    "databento.csv": (120, 1719878281218218853, "ESU4", 5528.75, 2),
    "metatrader.tsv": (2, ns("2024-01-02T00:00:12", 108_000_000), "metatrader", 1.10454, None),
    "taq.csv": (1, ns("2025-03-03T04:06:02-05:00", 246_831_104), "A", 128.69, 1),
    "tardis.csv": (299, 1582329602111000000, "BTCUSDT", 9682, 0.132),
    "truefx.csv": (4, ns("2016-05-02T00:00:00", 959_000_000), "EUR/USD", 1.14603, None),
}


@pytest.mark.parametrize("name", DOWNLOADS)
def test_a_vendors_file_is_read_with_no_options(real_data, name):
    reading = read(real_data / "layouts" / name)
    assert (len(reading.rows), *reading.rows[0]) == DOWNLOADS[name]
    assert reading.times == sorted(reading.times)
    assert reading.bad_rows == 0


@pytest.mark.parametrize("name", DOWNLOADS)
def test_a_layout_is_told_by_its_content_and_not_its_name(real_data, tmp_path, name):
    original = real_data / "layouts" / name
    date = {"2013": "2013-10-07", "MSFT": "2012-06-21"}.get(name[:4], "")
    renamed = read(saved(tmp_path, original.read_bytes(), f"download {date}.txt"))
    assert (renamed.times, renamed.prices) == (read(original).times, read(original).prices)


def test_two_forms_of_the_same_trades_agree(real_data):
    pretty, fixed = (read(real_data / "layouts" / f"databento{form}.csv") for form in ("", "-fixed-point"))
    assert (pretty.times, pretty.prices) == (fixed.times, fixed.prices)


@pytest.mark.parametrize(
    ("name", "symbol"),
    [
        ("ETHUSDT-trades-2024-03.zip.csv", "ETHUSDT"),
        ("1000SHIBUSDT2023-10-11.csv.gz", "1000SHIBUSDT"),
        ("BTC-USD-SWAP-trades-2023-01-02.csv", "BTC-USD-SWAP"),
        ("EURUSD_202401020000_202401022359.csv", "EURUSD"),
        ("BRK.B (1).csv", "BRK.B"),
        ("trades_AAPL_20240102.txt", "AAPL"),
        ("2024-01-02_ESH4.csv", "ESH4"),
        ("7203.csv", "7203"),
        ("a,b*.csv", "a_b_"),
    ],
)
def test_the_symbol_comes_from_the_files_name_where_no_column_has_it(tmp_path, name, symbol):
    assert read(saved(tmp_path, "time,price\n1700000000,5\n", name)).symbols == [symbol]


@pytest.mark.parametrize(
    "rows",
    [
        "1700000000,100.5,3\n1700000001,100.6,70\n1700000002,100.4,9",
        "1700000000,3,100.5\n1700000001,70,100.6\n1700000002,9,100.4",
        "0,1700000000,100.5,3\n1,1700000001,100.6,70\n2,1700000002,100.4,9",
        "1700000000,buy,100.5,3\n1700000001,sell,100.6,70\n1700000002,buy,100.4,9",
        "11/14/2023,22:13:20,100.5,100.4,100.5,3\n11/14/2023,22:13:21,100.6,100.5,100.6,70\n"
        "11/14/2023,22:13:22,100.4,100.4,100.5,9",
        "1700000000,7000001,100.5,3\n1700000001,7000005,100.6,70\n1700000002,7000006,100.4,9",
        "3454067270,1700000000000,100.5,3\n3454067274,1700000001000,100.6,70\n"
        "3454067279,1700000002000,100.4,9",
        "20231114 221320;100.5;3\n20231114 221321;100.6;70\n20231114 221322;100.4;9",
        "2023-11-14 22:13:20   100.5  3\n2023-11-14 22:13:21   100.6  70\n2023-11-14 22:13:22   100.4  9",
        "4400000001,100.5,3,301.5,1700000000000,true\n4400000002,100.6,70,7042,1700000001000,true\n"
        "4400000003,100.4,9,903.6,1700000002000,false",
    ],
)
def test_columns_with_no_header_are_told_by_their_shape(tmp_path, rows):
    expected = [(100.5, 3), (100.6, 70), (100.4, 9)]
    assert read(saved(tmp_path, rows, "X.csv")).rows == [
        ((1700000000 + i) * 10**9, "X", *trade) for i, trade in enumerate(expected)
    ]


def test_a_large_price_is_not_a_time_and_a_doubt_about_the_time_is_an_error(tmp_path):
    won = read(saved(tmp_path, "1700000000,150000000,0.1\n1700000007,150001000,2\n1700000009,149999000,1\n"))
    assert won.prices == [150000000, 150001000, 149999000]
    with pytest.raises(TickvolError, match="--columns time=1 or --columns time=3"):
        read(saved(tmp_path, "1454067270,5.5,1700000000123\n1454067274,5.6,1700000001123\n"))


def test_ids_that_each_exchange_counts_apart_are_not_used(tmp_path):
    assert read(saved(tmp_path, "time,price,exchange,id\n1700000000,5,N,1\n1700000001,5,Q,1\n")).ids == [0, 0]


def test_a_guess_at_the_columns_is_told_and_can_be_overruled(tmp_path):
    path = saved(tmp_path, "1700000000,100,101\n1700000001,100,101\n")
    assert "--columns time=1,bid=2,ask=3" in read(path).notes
    assert read(path, columns={"price": "2", "size": "3"}).rows[0][2:] == (100, 101)


@pytest.mark.parametrize(
    "header",
    [
        "Timestamp,Ticker,Last Price,Qty",
        "DATE/TIME,INSTRUMENT,PX,VOLUME",
        "<TIME>,<TICKER>,<LAST>,<VOL>",
        "tradeTime,productId,Price (USD),Amount [BTC]",
        "# ts,sym,price_usd,size",
        "Zeit,Symbol,Kurs,Menge",
        ",symbol,price,size",
    ],
)
def test_the_usual_names_of_columns_are_known(tmp_path, header):
    path = saved(tmp_path, f"{header}\n2023-11-14T22:13:20Z,A,5.5,2\n")
    assert read(path).rows == [(1700000000 * 10**9, "A", 5.5, 2)]


def test_unknown_columns_are_listed_and_can_be_named(tmp_path):
    path = saved(tmp_path, "wann,was,wert\n1700000000,A,5.5\n")
    with pytest.raises(TickvolError, match=r"no price column among 'wann', 'was', 'wert'.*--columns price="):
        read(path)
    assert read(path, columns={"price": "WERT", "symbol": "2"}).rows == [(1700000000 * 10**9, "A", 5.5, None)]
    with pytest.raises(TickvolError, match="there is no column 'cost'"):
        read(path, columns={"price": "cost"})


def test_an_empty_side_of_a_quote_is_that_symbols_last(tmp_path):
    rows = "time,symbol,bid,ask\n1700000000,A,10,\n1700000001,A,,12\n1700000002,B,50,52\n1700000003,A,11,\n"
    reading = read(saved(tmp_path, rows))
    assert [row[1:3] for row in reading.rows] == [("A", 11), ("B", 51), ("A", 11.5)]
    assert "1 row: one side of the quote is not known" in reading.notes


def test_trades_are_taken_before_the_quotes_among_them(tmp_path):
    path = saved(tmp_path, "time,bid,ask,last\n1700000000,10,12,\n1700000001,10,12,12\n")
    assert (read(path).prices, read(path).bad_rows) == ([12], 0)
    assert read(path, columns={"bid": "bid", "ask": "ask"}).prices == [11, 11]


def test_off_market_and_cancelled_us_trades_are_left_out(tmp_path):
    rows = [("@ TI", "00", ""), ("4 W", "00", ""), ("@", "08", ""), ("F", "00", "B")]
    text = "DATE,TIME_M,SYM_ROOT,SYM_SUFFIX,TR_SCOND,SIZE,PRICE,TR_CORR\n" + "".join(
        f"20240701,9:30:0{i}.5,BRK,{suffix},{condition},1,{400 + i},{correction}\n"
        for i, (condition, correction, suffix) in enumerate(rows)
    )
    assert read(saved(tmp_path, text)).rows == [
        (ns("2024-07-01T13:30:00", 500_000_000), "BRK", 400, 1),
        (ns("2024-07-01T13:30:03", 500_000_000), "BRK.B", 403, 1),
    ]


def test_only_the_trades_of_a_book_feed_are_read(tmp_path):
    text = "ts_event,rtype,action,price,size\n" + "".join(
        f"170000000000000000{i},160,{action},{price},1\n"
        for i, (action, price) in enumerate([("A", 9 * 10**9), ("T", 5 * 10**9), ("T", 2**63 - 1)])
    )
    reading = read(saved(tmp_path, text))
    assert (reading.prices, reading.bad_rows) == ([5], 1)


def test_ids_are_keyed_as_at_ingest(tmp_path):
    ids = ["7001", "", "ab-12", "9" * 19]
    text = "time,price,trade_id\n" + "".join(f"1700000000,5,{each}\n" for each in ids)
    assert read(saved(tmp_path, text)).ids == [id_key(each) for each in ids]
