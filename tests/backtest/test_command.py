import json

import numpy as np
import polars as pl
import pytest

import tickvol as library
from tests.support.cli import tickvol

MINUTE = 60 * 10**9
START = 1_704_067_200 * 10**9
MINUTES = 6 * 1_440
CRASH = 5 * 1_440 + 15
BOOK = {"A": 1e6, "B": -2e6}


@pytest.fixture(scope="module")
def ticks():
    """Two symbols. A falls 3% at once, B rises 3% two hours later, and B is silent for part of day five."""
    moves = np.random.default_rng(0).standard_normal((2, MINUTES)) * 3e-4
    moves[0, CRASH], moves[1, CRASH + 120] = -0.03, 0.03
    minutes = np.arange(MINUTES)
    frames = [
        pl.DataFrame({"ts_ns": START + minutes * MINUTE + 10**9, "symbol": name, "price": 100 * np.exp(path)})
        for name, path in zip("AB", moves.cumsum(axis=1), strict=True)
    ]
    frames[1] = frames[1].filter((minutes < 6_000) | (minutes >= 6_120))
    return pl.concat(frames).sort("ts_ns", "symbol")


@pytest.fixture(scope="module")
def book(ticks):
    return library.backtest(ticks, BOOK, horizon="30m")


@pytest.fixture
def file(ticks, tmp_path):
    ticks.write_parquet(path := tmp_path / "ticks.parquet")
    return path


def test_a_book_s_figures_are_those_of_risk(ticks, book):
    rows = book.spans.join(library.risk(ticks, BOOK, every="30m", horizon="30m"), on="ts_ns")
    assert len(rows) == len(book.spans) == 286
    for name in ("value_at_risk_95", "value_at_risk_99", "expected_shortfall_975"):
        assert rows[name].to_list() == rows[f"{name}_right"].to_list()


def test_a_symbol_s_figures_are_those_of_replay(ticks):
    ticks = ticks.filter(symbol="A")
    spans = library.backtest(ticks, horizon="30m").spans
    rows = spans.join(library.replay(ticks, every="30m", horizon="30m"), on="ts_ns").drop_nulls("q01")
    assert len(rows) > 280
    assert rows["value_at_risk_99"].to_numpy() == pytest.approx(-np.expm1(rows["q01"].to_numpy()))


def test_a_fall_costs_the_long_and_a_rise_the_short(ticks, book):
    losses = {each["start"]: each["loss"] for each in book.summary["models"]["tickvol"]["exceptions"]["0.99"]}
    assert losses["2024-01-06T00:00:00Z"] == pytest.approx(30_000, rel=0.3)
    prices = ticks["price"].to_numpy()[-2 * 1_440 :].reshape(-1, 2)
    assert losses["2024-01-06T02:00:00Z"] == pytest.approx(-(prices[149] / prices[119] - 1) @ [1e6, -2e6])


def test_every_span_is_scored_or_explained(book):
    left_out = book.summary["left_out"]
    assert book.summary["spans"] + sum(each["spans"] for each in left_out) == len(book.spans)
    assert [
        (each["start"], each["spans"], each["symbols"]) for each in left_out if each["reason"] == "missing"
    ] == [("2024-01-05T04:00:00Z", 5, "B")]
    assert "Too few spans to judge" in str(book)


def test_no_forecast_sees_its_span_or_anything_later(ticks, book):
    cut = START + 4 * 1_440 * MINUTE
    changed = ticks.with_columns(
        price=pl.col("price") * pl.when(pl.col("ts_ns") > cut).then(0.9).otherwise(1)
    )
    before, after = (
        each.spans.filter(pl.col("ts_ns") <= cut)
        for each in (book, library.backtest(changed, BOOK, horizon="30m"))
    )
    assert before.drop("profit").equals(after.drop("profit"))
    assert before["profit"][-1] != after["profit"][-1]


def test_the_command_gives_the_function_s_report_with_a_table_and_a_plot(file, book, tmp_path):
    out, plot = tmp_path / "spans.parquet", tmp_path / "plot.svg"
    options = ["--position", "A=1e6", "--position", "B=-2e6", "--horizon", "30m"]
    done = tickvol("backtest", file, *options, "--json", "--out", out, "--plot", plot)
    assert json.loads(done.out) == book.summary
    assert pl.read_parquet(out).equals(book.spans)
    assert "RiskMetrics" in plot.read_text()


def test_a_few_days_are_too_few(file, tmp_path):
    done = tickvol("backtest", file, "--symbol", "A", "--plot", tmp_path / "plot.svg")
    assert done.status == 0
    assert "none could be scored" in done.out


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "pick one with --symbol"),
        (["--position", "a=1"], "no ticks of 'a'"),
        (["--position", "A=0"], "every position is 0"),
        (["--symbol", "A", "--horizon", "20td"], "no whole span of 20td"),
        (["--close", "25:00"], "--close: '25:00'"),
        (["--close", "16:00 Mars"], "--close: '16:00 Mars'"),
        (["--close", "16:00", "--horizon", "1h"], "whole days"),
    ],
)
def test_bad_options_name_their_cause(file, options, cause):
    done = tickvol("backtest", file, *options)
    assert done.status == 1
    assert cause in done.err


@pytest.mark.parametrize("positions", [None, {"A": -1.0}])
def test_daily_closes_get_a_whole_day_s_forecast_on_every_weekday(positions):
    dates = np.busday_offset("2022-01-03", np.arange(320))
    closes = 100 * np.exp(0.01 * np.random.default_rng(3).standard_normal(len(dates)).cumsum())
    with pytest.warns(UserWarning) as notes:
        found = library.backtest(pl.DataFrame({"date": dates, "symbol": "A", "close": closes}), positions)
    assert any("closes of daily bars" in str(note.message) for note in notes)
    assert found.summary["enough_spans"]
    assert found.summary["models"]["tickvol"]["traffic_light"] == "green"
    weekday = pl.col("ts_ns").cast(pl.Datetime("ns")).dt.weekday()
    means = found.spans[60:].group_by(weekday).agg(pl.mean("value_at_risk_95"))["value_at_risk_95"]
    assert means.to_list() == pytest.approx([0.01645] * 5, rel=0.25)
