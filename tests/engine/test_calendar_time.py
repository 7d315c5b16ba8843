"""Forecasts in calendar time, against a simulated exchange whose true variances are known."""

import logging
import math
import tomllib
import zoneinfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import integrate, stats

import tickvol
from benchmarks.scoring import load
from tests.support.engines import engine, estimates, feed
from tests.support.markets import trades
from tests.support.sessions import MINUTE_VARIANCE, NIGHT_VARIANCE, OPENING_FACTOR, exchange
from tickvol.core import calendars, zones
from tickvol.core.spans import SECOND, Horizon
from tickvol.engine import Engine, forecast
from tickvol.engine.losses import losses
from tickvol.engine.timetables import TIMETABLES
from tickvol.offline.replay.toml import table_lines

OPENING_HOUR = (30 * OPENING_FACTOR + 30) * MINUTE_VARIANCE
DAY_VARIANCE = NIGHT_VARIANCE + OPENING_HOUR + 330 * MINUTE_VARIANCE
FRIDAY = "2024-10-25"


@pytest.fixture(scope="module")
def stock():
    return exchange("2024-09-03", "2024-11-08")


def fed(market, local, **settings):
    running = engine(particles=64, **settings)
    return running, estimates(feed(running, market.until(local)).messages())


def ask(running, horizon, from_ns=None, levels=()):
    return forecast(running.outlook("A"), "A", Horizon.parse(horizon), from_ns, levels)


@pytest.mark.parametrize("settings", [{}, {"calendar": "XNYS"}, {"headline": "gaussian"}], ids=str)
def test_a_fridays_day_is_nearly_nil_and_its_trading_day_reaches_monday(stock, settings):
    running, published = fed(stock, f"{FRIDAY} 16:00", **settings)
    day, trading_day, week = (ask(running, horizon) for horizon in ("1d", "1td", "1w"))
    assert day.open_seconds == 0 and day.variance < 0.03 * DAY_VARIANCE
    assert (trading_day.seconds, trading_day.open_seconds) == (3 * 86_400, 23_400)
    assert trading_day.variance == pytest.approx(DAY_VARIANCE, rel=0.25)
    assert week.variance == pytest.approx(5 * DAY_VARIANCE, rel=0.15)
    assert published[-1].vol_30d == pytest.approx(math.sqrt(20 * DAY_VARIANCE * 365 / 30), rel=0.08)
    assert published[-1].vol_30d ** 2 * 30 / 365 == pytest.approx(ask(running, "30d").variance, rel=1e-3)
    if "calendar" in settings:
        assert day.vol is None
        assert trading_day.vol == pytest.approx(math.sqrt(252 * trading_day.variance), rel=0.01)


def test_an_hour_from_the_open_holds_the_gap_and_one_from_noon_does_not(stock):
    running, _ = fed(stock, "2024-10-24 16:00")
    for local in ("09:30", "09:30:20"):
        opening = ask(running, "1h", stock.ns(f"{FRIDAY} {local}"))
        assert opening.variance == pytest.approx(NIGHT_VARIANCE + OPENING_HOUR, rel=0.3)
    noon = ask(running, "1h", stock.ns(f"{FRIDAY} 12:00"))
    assert noon.variance == pytest.approx(60 * MINUTE_VARIANCE, rel=0.3)
    assert (noon.open_seconds, noon.from_ts_ns) == (3_600, stock.ns(f"{FRIDAY} 12:00"))


def test_variance_never_falls_with_the_horizon_from_any_start(stock):
    running, _ = fed(stock, f"{FRIDAY} 15:22")
    state, spans = running.forecast_state("A"), np.geomspace(SECOND, 30 * 86_400 * SECOND, 600).astype(int)
    for later in (0, 100, 2_000, 7_200, 200_000, 3_000_000):
        variances = np.array([state.variance(span, state.ts_ns + later * SECOND) for span in spans])
        assert (np.diff(variances) >= -1e-6 * variances[1:]).all() and variances[-1] > 0


def test_hours_are_unknown_for_a_day_and_then_a_weekend_is_presumed(stock):
    running, published = fed(stock, "2024-09-04 12:00")
    first_day = [each for each in published if each.ts_ns <= stock.ns("2024-09-04 00:00")]
    assert {each.vol_30d for each in first_day} == {None} and published[-1].vol_30d > 0
    assert ask(running, "1w").open_seconds == 5 * 23_400


def test_a_market_that_never_closes_keeps_its_weekend():
    prices = 100 * np.exp(np.random.default_rng(1).normal(0, MINUTE_VARIANCE**0.5, 4_320).cumsum())
    running = engine(particles=64)
    last = estimates(feed(running, trades(60 * np.arange(4_320), prices)).messages())[-1]
    assert ask(running, "1w").open_seconds == 7 * 86_400 and ask(running, "3td").seconds == 3 * 86_400
    assert last.vol_30d == pytest.approx(math.sqrt(MINUTE_VARIANCE * 525_600), rel=0.1)
    assert last.usual_vol == pytest.approx(last.vol_30d, rel=0.3)


def test_a_lunch_break_is_learnt_and_usual_vol_follows_the_time_of_day():
    hours = (("09:30", "11:30"), ("13:00", "15:00"))
    market = exchange("2024-09-02", "2024-09-27", "Asia/Shanghai", hours)
    running, published = fed(market, "2024-09-27 11:00")
    assert ask(running, "3h").open_seconds == 5_400
    usual = {each.ts_ns: each.usual_vol for each in published}
    ratio = usual[market.ns("2024-09-27 09:42")] / usual[market.ns("2024-09-27 10:52")]
    assert ratio == pytest.approx(OPENING_FACTOR**0.5, rel=0.25)


@pytest.mark.parametrize(
    ("zone", "first", "monday"),
    [
        ("America/New_York", "2024-10-14", "2024-11-04"),
        ("America/Chicago", "2024-02-26", "2024-03-11"),
        ("Europe/Berlin", "2024-03-04", "2024-04-01"),
        ("Australia/Sydney", "2024-09-23", "2024-10-07"),
        ("Asia/Tokyo", "2024-10-14", "2024-11-04"),
    ],
)
def test_a_clock_change_is_inferred_from_one_opening_and_the_next_is_foreseen(zone, first, monday):
    market = exchange(first, monday, zone)
    running, _ = fed(market, f"{monday} 10:00")
    state = running.forecast_state("A")
    for weeks in (0, 1, 26):
        day = (pd.Timestamp(monday) + pd.Timedelta(weeks=weeks, days=1)).strftime("%F")
        opened = [state.is_open(market.ns(f"{day} {time}")) for time in ("09:20", "09:40", "15:50", "16:10")]
        assert opened == [False, True, True, False]


def test_a_given_zone_foresees_the_first_change(stock):
    running, _ = fed(stock, "2024-11-01 12:00", timezone="America/New_York")
    trading_day = ask(running, "1td")
    assert (trading_day.seconds, trading_day.open_seconds) == (3 * 86_400 + 3_600, 23_400)


@pytest.mark.parametrize(
    ("rule", "zone", "since"),
    [
        ("north-america", "America/New_York", "1987"),
        ("europe", "Europe/Paris", "1996"),
        ("australia", "Australia/Sydney", "2009"),
    ],
)
def test_the_fixed_rules_agree_with_the_zone_data(rule, zone, since):
    days = np.arange(since, "2026", dtype="M8[D]").astype(np.int64)
    assert (zones.rule_minutes(rule, days) == zones.zone_minutes(zone, days)).all()


def test_a_calendar_adds_holidays_and_half_days_however_far_ahead(stock):
    running, _ = fed(stock, "2024-09-06 16:00", calendar="XNYS")
    thanksgiving, after = (ask(running, "1d", stock.ns(f"2024-11-{day} 00:00")) for day in (28, 29))
    assert (thanksgiving.variance, thanksgiving.vol, after.open_seconds) == (0, None, 3.5 * 3_600)
    assert ask(running, "1td", stock.ns("2024-11-27 12:00")).seconds == 2 * 86_400


def test_a_restored_instrument_keeps_its_days_until_it_is_configured_again(stock, monkeypatch):
    running, _ = fed(stock, "2024-10-18 16:00", calendar="XNYS")
    stored, later = running.snapshot("A"), stock.records[stock.records["ts_ns"] > stock.ns("2024-10-19")]
    expected = [(each.vol, each.vol_30d) for each in estimates(feed(running, later).messages())]
    changed, row = TIMETABLES.days.copy(), TIMETABLES.row_of(None, "XNYS")
    first = int(np.datetime64("2024-11-11").astype(int) - np.datetime64("1985-01-01").astype(int))
    changed["sessions"][row, first] = changed["summer"][row, first - 20 : first] = 0
    monkeypatch.setattr(TIMETABLES, "days", changed)
    restored = Engine()
    restored.restore(stored)
    assert [(each.vol, each.vol_30d) for each in estimates(feed(restored, later).messages())] == expected
    assert ask(restored, "1td").seconds == 3 * 86_400
    restored.configure("A", restored.settings("A"))
    assert ask(restored, "1td").seconds == 4 * 86_400


def test_weekly_hours_carry_on_past_a_calendars_years_with_a_warning(caplog):
    calendars._warn_of_unknown_years.cache_clear()
    shanghai = zoneinfo.ZoneInfo("Asia/Shanghai")
    times = ["2040-03-05 10:00", "2040-03-05 12:00", "2040-03-05 16:00", "2040-03-10 10:00"]
    with caplog.at_level(logging.WARNING):
        opened = [calendars.is_open("XSHG", pd.Timestamp(time, tz=shanghai).value) for time in times]
    assert opened == [True, False, False, False] and caplog.text.count("XSHG is known only") == 1
    assert calendars.seconds_per_year("XDFM") == pytest.approx(252 * 5 * 3_600, rel=0.03)


def test_a_scheduled_move_is_added_where_the_market_can_first_react(stock):
    earnings = [{"name": "earnings", "at": "2024-09-10T16:30:00-04:00", "move": 0.05}]
    plain, running = (fed(stock, "2024-09-10 15:00", scheduled=events)[0] for events in ([], earnings))
    added = [ask(running, horizon).variance - ask(plain, horizon).variance for horizon in ("4h", "1td")]
    assert added == pytest.approx([0, 0.05**2], abs=1e-9)


def test_a_names_effect_is_learnt_and_kept_out_of_the_pattern():
    times = [f"{day:%F} 14:00" for day in pd.date_range("2024-09-04", periods=9, freq="7D")]
    moves = [(time, 0.02 * (-1) ** i) for i, time in enumerate(times)]
    market = exchange("2024-09-03", "2024-10-30", moves=moves)
    events = [{"name": "rates", "at": market.ns(time)} for time in times]
    running, _ = fed(market, "2024-10-30 13:30", scheduled=events)
    assert ask(running, "1h").variance == pytest.approx(0.02**2, rel=0.2)
    assert ask(running, "1h", market.ns("2024-11-06 13:30")).variance < 3 * 60 * MINUTE_VARIANCE


def test_quantiles_lean_towards_the_side_with_the_large_moves():
    rng, count = np.random.default_rng(3), 200 * 288
    returns = rng.normal(0, 1e-3, count) - 8e-3 * ((rng.random(count) < 0.01) - 0.01)
    running = engine(particles=64)
    feed(running, trades(300 * np.arange(count), 100 * np.exp(returns.cumsum())))
    hour, truth = ask(running, "1h"), np.quantile(returns.reshape(-1, 12).sum(1), [0.05, 0.95])
    assert hour.q05 / hour.q95 == pytest.approx(truth[0] / truth[1], rel=0.12) and -hour.q05 > 1.1 * hour.q95


@pytest.mark.parametrize("level", [0.8, 0.975, 0.999])
def test_losses_at_any_level_match_a_student_t(level):
    law = stats.t(5, scale=0.01)
    shortfall = integrate.quad(lambda x: -math.expm1(x) * law.pdf(x), -np.inf, law.ppf(1 - level))[0]
    expected = (-math.expm1(law.ppf(1 - level)), shortfall / (1 - level))
    assert losses(law.ppf(0.05), law.ppf(0.01), level) == pytest.approx(expected, rel=2e-3)


def test_a_replays_marks_agree_with_the_stored_forecast_from_the_same_start(stock):
    records = stock.records[stock.records["ts_ns"] < stock.ns("2024-09-17")]
    frame = pl.DataFrame({"ts_ns": records["ts_ns"], "price": records["price"], "symbol": "A"})
    rows = tickvol.replay(frame, every="30m", horizon="4h", config={"particles": 64})
    for local in ("2024-09-12 14:00", "2024-09-13 07:00", "2024-09-14 12:00", "2024-09-16 09:30"):
        asked = ask(fed(stock, local)[0], "4h", stock.ns(local))
        row = rows.filter(pl.col("ts_ns") == stock.ns(local)).select("variance", "q01", "open_seconds")
        assert row.row(0) == (asked.variance, asked.q01, asked.open_seconds)


def calibrated(running):
    return tomllib.loads("\n".join(table_lines(("A",), running.calibration("A"))))["A"]


def test_a_warm_start_knows_the_hours_at_once_even_after_the_clocks_change(stock):
    settings = {"timezone": "America/New_York"}
    learnt, published = fed(stock, f"{FRIDAY} 16:00", **settings)
    running = engine(**settings, **calibrated(learnt))
    first = estimates(feed(running, exchange("2024-12-02", "2024-12-02").records[:10]).messages())[-1]
    assert first.vol_30d == pytest.approx(published[-1].vol_30d, rel=0.1)
    state = running.forecast_state("A")
    assert [state.is_open(stock.ns(f"2024-12-03 {time}")) for time in ("09:20", "15:50")] == [False, True]


def test_one_day_teaches_a_warm_start_its_time_of_day_pattern(real_data):
    records, running = load("ibm", folder=real_data / "ticks"), engine(particles=64)
    opens, closes = (pd.Timestamp(f"2013-10-07 {time}", tz="UTC").value for time in ("13:30", "20:00"))
    feed(running, records[(records["ts_ns"] >= opens) & (records["ts_ns"] < closes)])
    season = np.array(calibrated(running)["start"]["season"])
    opening, noon, night = season[162:166].mean(), season[195:220].mean(), season[:160].max()
    assert opening > 1.3 * noon and night == 0


def test_extended_hours_under_a_calendar_count_until_they_usually_end():
    market = exchange("2024-09-09", "2024-09-13", sessions=(("07:00", "20:00"),))
    evening, night = (fed(market, f"2024-09-13 {time}", calendar="XNYS")[0] for time in ("18:00", "20:00"))
    assert ask(evening, "1d").variance == pytest.approx(120 * MINUTE_VARIANCE, rel=0.35)
    assert ask(night, "1d").variance < 5 * MINUTE_VARIANCE


def test_a_market_whose_close_is_ragged_keeps_some_variance_just_after_it():
    random, variances = np.random.default_rng(4), []
    for ends in (np.full(20, 360), 360 + np.resize([0, 0, 25], 20)):
        seconds = np.concatenate([day * 86_400 + np.arange(0, 60 * end, 20) for day, end in enumerate(ends)])
        running = engine(particles=64)
        records = trades(seconds, 100 * np.exp(random.normal(0, 1e-4, len(seconds)).cumsum()))
        feed(running, records)
        variances.append(ask(running, "15m", int(records["ts_ns"][-1]) + 320 * SECOND).variance / (45 * 1e-8))
    assert variances[0] < 0.1 < 0.25 < variances[1] < 1


def test_storms_that_come_out_of_calm_raise_the_calm_days_forecasts():
    """A storm every ninth day has 25 times the variance, so the memories are lowest just before it."""
    random, day = np.random.default_rng(6), 288
    sds = np.repeat(np.where(np.arange(270) % 9 == 8, 5e-4, 1e-4), day)
    returns = sds * random.standard_normal(len(sds))
    records, running, ratios = (
        trades(300.0 * np.arange(len(sds)), 100 * np.exp(returns.cumsum())),
        engine(particles=64),
        [],
    )
    for start in range(day, len(sds), day):
        feed(running, records[start - day : start])
        ratios.append(np.sum(returns[start : start + day] ** 2) / ask(running, "1d").variance)
    assert np.mean(ratios[-90:]) < 0.8 * np.mean(ratios[26:44])
