import numpy as np
import pandas as pd
import pytest

from tickvol.core.spans import Horizon
from tickvol.offline.backtest.prices import MINUTE, Prices
from tickvol.offline.backtest.schedule import Close, close_to_close

NEW_YORK = "America/New_York"
DAY = Horizon(trading_days=1)


def stamps(*texts):
    return pd.DatetimeIndex(texts, tz=NEW_YORK).as_unit("ns").asi8


def stock(without=(), extra=()):
    """Five-minute bars of the regular session, across the change to summer time."""
    times = pd.date_range("2024-02-26", "2024-04-06", freq="5min", tz=NEW_YORK).as_unit("ns")
    times = times[times.indexer_between_time("09:35", "16:00")]
    times = times[(times.day_of_week < 5) & ~times.strftime("%m-%d").isin(without)]
    ts_ns = np.sort(np.append(times.asi8, stamps(*extra)))
    return Prices(ts_ns, np.ones(len(ts_ns)))


def local(marks):
    return list(pd.to_datetime(marks, utc=True).tz_convert(NEW_YORK).strftime("%m-%d %H:%M"))


def test_days_run_close_to_close_over_weekends_holidays_and_clock_changes():
    members = [stock(without=["03-29"], extra=["2024-03-09 12:00"])]
    close = Close.usual(members, [])
    assert str(close) == "16:00 America/New_York"
    schedule = close_to_close(members, DAY, close)
    marks = local(schedule.marks)
    assert len(marks) == 29
    assert marks[9:11] == ["03-08 16:00", "03-11 16:00"]
    assert marks[23:25] == ["03-28 16:00", "04-01 16:00"]
    assert not schedule.has_gap.any()
    assert local(close_to_close(members, Horizon(trading_days=5), close).marks) == marks[::5]
    assert (~close_to_close(members, Horizon.parse("1d"), close).traded).sum() == 11


def test_a_lost_week_is_a_gap_and_a_day_cut_short_is_no_span():
    whole = stock(without=[f"03-{day}" for day in range(18, 23)])
    members = [Prices(whole.ts_ns[:-20], whole.values[:-20])]
    schedule = close_to_close(members, DAY, Close.parse(f"16:00 {NEW_YORK}"))
    assert local(schedule.marks[:-1][schedule.has_gap]) == ["03-15 16:00"]
    assert local(schedule.marks[-1:]) == ["04-04 16:00"]


def test_a_market_that_never_closes_is_valued_at_midnight_and_has_no_holidays():
    ts_ns = np.delete(np.arange(1, 30 * 1_440 + 1), np.s_[14_400:15_840]) * MINUTE
    members = [Prices(ts_ns, np.ones(len(ts_ns)))]
    close = Close.usual(members, [])
    assert str(close) == "00:00 UTC"
    assert np.flatnonzero(close_to_close(members, DAY, close).has_gap).tolist() == [9]


@pytest.mark.parametrize(
    ("values", "step_ns", "expected"),
    [
        ([100] * 6 + [90] + [100] * 6, 10**9, 100),  # A bad print.
        ([100] * 6 + [90], 10**9, 100),  # One that ends the session.
        ([100] * 6 + [90] * 7, 10**9, 90),  # A fall that lasts.
        ([100] * 6 + [90] + [100] * 6, 1_440 * MINUTE, 90),  # A crash and a rebound, in daily closes.
    ],
)
def test_only_a_bad_print_is_replaced(values, step_ns, expected):
    prices, bad = Prices(np.arange(len(values)) * step_ns, np.array(values, float)).at(
        np.array([6 * step_ns])
    )
    assert prices == pytest.approx([expected])
    assert bad.tolist() == [6] * (expected == 100)


@pytest.mark.parametrize(("next_day", "expected"), [(89, 90), (101, 100)])
def test_the_next_session_says_whether_a_last_print_was_real(next_day, expected):
    ts_ns = np.append(np.arange(7), 1_440 + np.arange(5)) * MINUTE
    prices, _ = Prices(ts_ns, np.array([100.0] * 6 + [90] + [next_day] * 5)).at(np.array([10 * MINUTE]))
    assert prices == pytest.approx([expected])
