"""Tick files that are easy to misread. Each kind has a sample in cases/, and others written here."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xlsxwriter

from tests.support.cli import tickvol
from tests.support.files import ns, read, saved
from tickvol import replay
from tickvol.core.batch import Kind, bar_columns, kinds, quote_columns
from tickvol.errors import TickvolError
from tickvol.sources.files import FileOptions, read_ticks, streams

CASES = Path(__file__).parent / "cases"
T = 1710250200  # 2024-03-12 13:30 UTC
CLOSES = [68700, 66400, 65200]
BARS = [(67000, 69000, 66800, 68700, 51), (68700, 68900, 66000, 66400, 91), (66400, 67100, 64500, 65200, 8)]


def source(folder, content):
    return saved(folder, content, "X_2024-03-12.csv") if "\n" in content else CASES / content


def timed(header, *rows):
    return f"time,{header}\n" + "".join(f"{T + i},{row}\n" for i, row in enumerate(rows))


def bars(header, pattern):
    rows = [
        pattern.format(o=o, h=h, l=low, c=c, v=v, s=T + 60 * i, e=T + 60 * i + 59, m=30 + i)
        for i, (o, h, low, c, v) in enumerate(BARS)
    ]
    return "\n".join([header] * bool(header) + rows) + "\n"


@pytest.mark.parametrize(
    ("content", "options", "prices"),
    [
        ("ib-tick-types.csv", {}, [170.12]),
        ("alpaca.jsonl", {}, [410.25]),
        ("massive_2023-03-28.csv", {}, [276.16, 276.7]),
        ("EQY_US_ALL_TRADE_20240116", {}, [130.1, 130.12, 130.15]),
        (timed("type,price", "BID,9", "TRADE,10", "ASK,11"), {}, [10]),
        (timed("event,price", "open,9", "match,10", "done,11"), {}, [10]),
        (timed("type,price", "buy,9", "sell,10"), {}, [9, 10]),
        (timed("tickType,price", "66,9", "68,10", "67,11"), {}, [10]),
        (timed("tickType,price", "2,9", "2,10"), {}, [9, 10]),
        (timed("price,cancelled", "9,False", "90,True"), {}, [9]),
        (timed("price,conditions,tape", "9,['@'],C", "8,\"['@', 'Z']\",C", "7,['B'],A"), {}, [9]),
        (timed("price,side,size", "9,bid,1", "10,ask,2"), {}, [9, 10]),
        (timed("kind,price", "x,9", "y,10"), {"where": {"kind": "y"}}, [10]),
        ("two-expiries.csv", {"where": {"expiry": "202406"}}, [5183, 5183.25]),
        ("ib-forex-ticker.csv", {}, [1.09215, 1.09235, 1.09255]),
        ("ib-bid-ask.csv", {}, [170.12, 170.13]),
        (timed("bid,ask,prev,close", "9,11,1,8", "10,12,1,8"), {}, [10, 11]),
        (timed("last,open,high,low,close", "9,8,12,7,8.5", "10,8,12,7,8.5"), {}, [9, 10]),
        (timed("bid,ask,last", "9,11,8", "9,12,8", "9,13,8"), {}, [10, 10.5, 11]),
        ("rate-beside-close.csv", {}, [5120.25, 5121.25]),
        ("Prices\n\nPrice,Close,\nTicker,A,\nDate,,\n2024-03-11,5,\n2024-03-12,6,\n", {}, [5, 6]),
        (f"ticker,time,price\n,{T},5\nA,{T},6\nA,{T},7\n", {}, [6, 7]),
        (f'[[{{"time":{T},"price":5}}],\n[{{"time":{T},"price":6}}]]', {}, [5, 6]),
        ("fred-observation-date.csv", {}, [100, 102, 101, 105]),
        ("DATE,DEXUSEU\n2024-03-11,1.09\n2024-03-12,.\n2024-03-13,1.1\n", {}, [1.09, 1.1]),
        ("treasury-32nds.csv", {"decimal": "32nds"}, [110.515625, 110.96875, 110.984375, 111]),
        ("treasury-32nds-short.csv", {}, [120.5, 120.96875, 121]),
        ("treasury-32nds-dash.csv", {}, [110.515625, 110.96875, 111]),
        (timed("price", "99-162", "99-16+", "99-166"), {}, [99 + n / 32 for n in (16.25, 16.5, 16.75)]),
        (timed("bid,ask", "99'16,99'18"), {}, [99 + 17 / 32]),
        (timed("price", "11'165", "11'480"), {}, [11165, 11480]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_the_prices_are_those_of_the_market(tmp_path, content, options, prices):
    reading = read(source(tmp_path, content), **options)
    assert reading.prices == prices


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        ("order-book-updates.csv", "order-book updates"),
        (timed("side,price,qty", "bid,9,1", "ask,11,0"), "order-book updates"),
        (timed("action,price", "add,9", "delete,11"), "order-book updates"),
        (timed("side,level,price", "buy,1,9", "buy,2,8"), "order-book updates"),
        (timed("tickType,price", "1,9", "2,11"), "--where tickType=1"),
        ("two-expiries.csv", "'expiry' varies.*--where expiry=202403.*symbol=symbol.expiry"),
        (timed("symbol,contract,price", "ES,H24,5120", "ES,M24,5123"), "'contract' varies"),
        (timed("strike,price", "100,5", "105,5.01"), "'strike' varies"),
        (timed("leg,price", "a,50", "b,70", "a,50.1", "b,70.1", "a,50", "b,70"), "'leg' parts the prices"),
        ("treasury-32nds.csv", "--decimal 32nds"),
        (bars("time,open,low,high,close", "{s},{o},{h},{l},{c}"), "do not bound"),
        (bars("", "{s},{h},{l},{o},{c},{v}"), "--columns open="),
        (bars("time,open,high,low,close", f"{T}," + "{o},{h},{l},{c}") + f"{T + 60},1,1,1,1", "share a time"),
        ("Date,Sent,Filled,Price\n2024-03-12,09:30:01,09:30:02,5\n", "--columns time=Sent or"),
        ("Time (IST),Price\n2024-03-12 09:30:01,5\n", "--timezone"),
    ],
    ids=lambda value: value[:30],
)
def test_a_file_whose_meaning_is_in_doubt_is_refused(tmp_path, content, advice):
    with pytest.raises(TickvolError, match=advice):
        read(source(tmp_path, content))


def test_a_contract_that_changes_late_in_a_file_is_still_seen(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 300)
    path = saved(tmp_path, timed("symbol,expiry,price", *["ES,202403,5"] * 50, "ES,202406,5"))
    with pytest.raises(TickvolError, match="'expiry' varies"):
        read(path)
    assert set(read(path, columns={"symbol": "symbol+expiry"}).symbols) == {"ES.202403", "ES.202406"}
    assert set(read(path, where={"expiry": "*"}).symbols) == {"ES"}


@pytest.mark.parametrize(
    ("content", "options", "seconds"),
    [
        ("date-and-unknown-time.csv", {}, [1710495001, 1710495007]),
        ("Date,Executed,Price\n2024-03-12,1:30:00 PM,5\n", {}, [T]),
        ("Date,TrdTime,Price\n20240312,133000,5\n20240312,133001,5\n", {}, [T, T + 1]),
        ("Session,Time,Price\n2024-03-13,13:30:00,5\n", {}, [T + 86400]),
        ("date-and-hhmm.csv", {}, [1710495060, 1710495120, 1710496800]),
        ("Date,Time,Price\n20240312,930,5\n20240312,1330,5\n", {}, [T - 4 * 3600, T]),
        ("Time,Price\n093000500,5\n133000000,5\n", {}, [T - 4 * 3600 + 0.5, T]),
        ("zone-in-header.csv", {}, [1710489600.605, 1710489600.665]),
        ("Time (EET),Price\n2024.07.15 10:00:00,5\n", {}, [1721026800]),
        ("Date (JST),Time,Price\n2024-03-12,22:30:00,5\n", {}, [T]),
        ("excel-date-and-time.csv", {"time_format": "excel"}, [T, T + 1]),
        ("Date,Time,Price\n45363,13:30:00,5\n", {"time_format": "excel"}, [T]),
        ("Date,Time,Price\n2024-03-12,0.5625,5\n", {"time_format": "excel"}, [T]),
        ("ib-tick-types.csv", {}, [T + 0.2]),
        ("EQY_US_ALL_TRADE_20240116", {}, [1705415400.012, 1705415401.012, 1705424404.012]),
        ("repeated-hour-ticks.csv", {"timezone": "Europe/Berlin"}, [1729980000 + 3600 * i for i in range(5)]),
        (
            "time,symbol,price\n"
            + "".join(f"2024-11-03 0{h}:00,{s},5\n" for h in (2, 1, 1, 0) for s in "AB"),
            {"timezone": "America/New_York"},
            [1730606400 + 3600 * (i // 2) for i in range(8)],
        ),
        ("20240312 083000;5.1;0\n20240312 083001;5.2;0\n", {}, [T, T + 1]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_the_times_are_whole(tmp_path, content, options, seconds):
    times = read(source(tmp_path, content), **options).times
    assert times == [round(each * 1000) * 10**6 for each in seconds]


@pytest.mark.parametrize(
    "content",
    [
        bars("", "{s}000,{o},{h},{l},{c},{v},{e}999,612000000.4,26,43,28,0"),
        bars("", "[{s},{o},{h},{l},{c},{c},{v},7]"),
        bars("", "[{s},{l},{h},{o},{c},{v}]"),
        bars("", "[{s}000,{o},{c},{h},{l},{v}]"),
        bars("", "2024.03.12,13:{m},{o},{h},{l},{c},{v}"),
        bars("", "20240312 08{m}00;{o};{h};{l};{c};0"),
        bars("open_time,open,high,low,close,volume,close_time", "{s},{o},{h},{l},{c},{v},{e}"),
        bars("close_time,open,high,low,close", "{e}999,{o},{h},{l},{c}"),
        bars("ticker,volume,open,close,high,low,window_start", "A,{v},{o},{c},{h},{l},{s}000000000"),
        bars("", '{{"t":{s}000,"o":{o},"h":{h},"l":{l},"c":{c},"v":{v}}}'),
        bars(
            "<DATE>\t<TIME>\t<OPEN>\t<HIGH>\t<LOW>\t<CLOSE>\t<TICKVOL>",
            "2024.03.12\t13:{m}:00\t{o}\t{h}\t{l}\t{c}\t1",
        ),
        bars("Start,Price,Open,High,Low", "2024-03-12 13:{m},{c},{o},{h},{l}").replace("Start", "Start time"),
        bars("Ticker,A,A,A,A\nPrice,Open,High,Low,Close\nDatetime,,,,", "2024-03-12 13:{m}Z,{o},{h},{l},{c}"),
    ],
    ids=range(13),
)
def test_a_bar_is_known_at_its_end(tmp_path, content):
    table = read(saved(tmp_path, content)).table
    assert table.select("ts_ns", "seconds", "open", "high", "low", "price").rows() == [
        ((T + 60 * (i + 1)) * 10**9, 60, *bar[:4]) for i, bar in enumerate(BARS)
    ]


def test_vendors_bars_are_read_exactly():
    ends = [(1709647200 + 3600 * i) * 10**9 for i in (1, 2, 3)]
    rows = list(zip(ends, "XXX", CLOSES, [5100.5, 9100.1, 8000.3], strict=True))
    assert read(CASES / "bars-ccxt.json", symbol="X").rows == rows
    assert read(CASES / "bars-binance-klines.csv").prices == [*CLOSES, 63800]
    assert [row[:3] for row in read(CASES / "yfinance-one-ticker.csv").rows] == [
        ((T + 60 * (i + 1)) * 10**9, "MSFT", close) for i, close in enumerate([407.5, 407.9, 407.2])
    ]


def test_an_unknown_vendors_time_is_the_bars_end_unless_told(tmp_path):
    path = saved(tmp_path, bars("time,open,high,low,close", "{s},{o},{h},{l},{c}"))
    assert (read(path).times[0], "--stamp" in read(path).notes) == (T * 10**9, True)
    assert read(path, stamp="start").times[0] == (T + 60) * 10**9
    assert read(path, stamp="start", bar_length="30s").times[0] == (T + 30) * 10**9


def test_a_days_bar_ends_with_its_day_and_missing_bars_do_not_lengthen_the_others(tmp_path):
    daily = "Date,Open,High,Low,Close\n2024-03-08,5,6,4,5\n2024-03-11,5,6,4,5\n"
    assert read(saved(tmp_path, daily)).times == [ns("2024-03-09T00:00:00"), ns("2024-03-12T00:00:00")]
    thin = "ts_ns,open,high,low,close\n" + "".join(
        f"{T + 60 * i}000000000,5,6,4,5\n" for i in (0, 2, 4, 5, 9)
    )
    assert set(read(saved(tmp_path, thin)).table["seconds"]) == {60}


def test_a_repeated_bar_is_left_out_and_a_broken_range_keeps_its_close(tmp_path):
    text = bars("time,open,high,low,close", "{s},{o},{h},{l},{c}")
    reading = read(saved(tmp_path, text + text.splitlines()[-1] + f"\n{T + 180},5,6,4,7\n"))
    assert (reading.prices, reading.table["high"][-1]) == ([*CLOSES, 7], None)
    assert "repeat an earlier bar" in reading.notes
    assert "do not bound the open and close, so only the close is used, at line 6" in reading.notes


def test_histdata_is_read_in_its_own_zone_with_a_caution(tmp_path):
    path = saved(tmp_path, bars("", "2024.03.12,08:{m},{o},{h},{l},{c},0"), "DAT_MT_EURUSD_M1_2024.csv")
    assert (read(path).times[0], "daylight saving" in read(path).notes) == ((T + 60) * 10**9, True)
    assert read(path, timezone="America/New_York").times[0] == (T + 60 - 3600) * 10**9


def test_trades_quotes_and_bars_reach_the_engine_as_such_and_survive_convert(tmp_path):
    text = (
        f'{{"symbol":"B","ts":{T + 2},"seconds":60,"open":5,"high":7,"low":4,"close":6,"volume":123456789}}\n'
        f'{{"symbol":"Q","ts":{T + 1},"bid":9,"ask":11,"bid_size":3}}\n'
        f'{{"symbol":"Q","ts":{T},"price":10.5,"size":2}}\n'
    )
    path, out = saved(tmp_path, text), tmp_path / "out.csv"
    tickvol("convert", path, "--out", out)
    assert read(out).table.equals(read(path).table)
    assert [row[2:] for row in read(out).rows] == [(10.5, 2), (10, None), (6, 123456789)]
    with read_ticks([out], FileOptions(), print) as ticks:
        (records,) = (batch.records for batch in ticks)
    assert kinds(records).tolist() == [Kind.TRADE, Kind.QUOTE, Kind.BAR]
    assert [quote_columns(records[1:2])[name][0] for name in ("bid", "ask", "bid_size")] == [9, 11, 3]
    assert [each[0] for each in bar_columns(records[2:]).values()][:5] == pytest.approx([60, 5, 7, 4, 6])


def test_a_frame_from_yfinance_is_replayed_as_its_file_is(tmp_path):
    close = 100 * np.exp(np.random.default_rng(1).normal(0, 1e-3, 300).cumsum())
    fields = {"Close": close, "High": close * 1.001, "Low": close / 1.001, "Open": close}
    times = pd.date_range("2024-03-12 13:30Z", periods=300, freq="min", name="Datetime")
    frame = pd.DataFrame({(field, "MSFT"): values for field, values in fields.items()}, times)
    frame.to_csv(tmp_path / "saved.csv")
    with pytest.warns(UserWarning, match="marks a bar's start"):
        rows = replay(frame)
    last = (rows["ts_ns"].iloc[-1], rows["symbol"].iloc[-1], rows["price"].iloc[-1])
    assert last == ((T + 300 * 60) * 10**9, "MSFT", pytest.approx(close[-1]))
    assert read(tmp_path / "saved.csv").rows[-1][:3] == last


@pytest.mark.parametrize(
    ("content", "is_total"),
    [
        ("cumulative-volume.csv", True),
        (timed("price,volume", *(f"5,{i % 40 * 3 + 1}" for i in range(80))), True),
        (timed("symbol,price,vol", "A,5,900", "B,6,50", "A,5,910", "B,6,52"), True),
        (timed("price,volume", "5,100", "5,200", "5,300"), False),
    ],
    ids=range(4),
)
def test_a_running_total_is_not_taken_for_sizes(tmp_path, content, is_total):
    reading = read(source(tmp_path, content))
    assert ("running total" in reading.notes, reading.rows[-1][3] is None) == (is_total, is_total)


def test_another_price_or_time_that_varies_is_pointed_out(tmp_path):
    assert "'Hour' may be" in read(saved(tmp_path, "Date,Hour,Price\n20240312,9,5\n20240312,10,6\n")).notes
    assert "not from 'Rate'" in read(CASES / "rate-beside-close.csv").notes


def test_a_workbooks_sheet_is_read_as_a_table(tmp_path):
    path, moment = tmp_path / "book.xlsx", datetime.datetime(2024, 3, 12, 13, 30, 0, 250_000)
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yy hh:mm"}) as book:
        book.add_worksheet("About").write("A1", "Exported prices")
        for name, price in (("Spot", 1.2345678912e-7), ("Future", 1.234)):
            sheet = book.add_worksheet(name)
            sheet.write("B1", "Trades, by time")
            sheet.write_row("B3", ["Time", "Price", "Size"])
            for row, value in enumerate([price, "#N/A", price]):
                sheet.write_row(3 + row, 1, [moment + datetime.timedelta(seconds=row), value, 2])
    with pytest.raises(TickvolError, match="the sheets Spot, Future: pass --sheet"):
        read(path)
    reading = read(path, sheet="spot")
    assert reading.rows == [((T + i) * 10**9 + 250_000_000, "book", 1.2345678912e-7, 2) for i in (0, 2)]
    assert "at line 5" in reading.notes
