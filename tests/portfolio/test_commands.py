import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import tickvol as library
from tests.support.books import ticks
from tests.support.cli import tickvol


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("book") / "ticks.parquet"
    ticks(1, 2.1, {"A": 10, "B": 10, "C=F": 20}).write_parquet(path)
    return path


def test_covariance_gives_each_pair_once(file):
    rows = pl.read_csv(io.StringIO(tickvol("covariance", file, "--every", "1h", "--horizon", "1h").out))
    assert rows.columns[:5] == ["ts_ns", "symbol", "other", "covariance", "correlation"]
    last = rows.filter(pl.col("ts_ns") == pl.col("ts_ns").max())
    assert list(last["symbol"] + last["other"]) == ["AA", "AB", "AC=F", "BB", "BC=F", "C=FC=F"]
    assert list(last.filter(pl.col("symbol") == pl.col("other"))["correlation"]) == [1, 1, 1]


def test_risk_from_flags_a_config_file_and_frames_is_the_same(file, tmp_path):
    (config := tmp_path / "config.toml").write_text(
        '[portfolios.desk]\nhorizon = "1h"\npositions = { A = 1e6, "C=F" = -5e5 }'
    )
    by_flags = tickvol("risk", file, "--position", "C=F=-5e5", "--position", "A=1e6", "--horizon", "1h").out
    assert by_flags.startswith(
        "ts_ns,status,variance,value_at_risk_95,value_at_risk_99,expected_shortfall_975"
    )
    assert tickvol("risk", file, "--config", config, "--portfolio", "desk").out == by_flags
    frame = pd.DataFrame(pl.read_parquet(file).to_dict(as_series=False))
    rows = library.risk(frame, pd.Series({"A": 1_000_000, "C=F": -500_000}), horizon="1h")
    assert list(rows["variance"]) == list(pl.read_csv(io.StringIO(by_flags))["variance"])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "--position SYMBOL=VALUE"),
        ("--position A", "'A' must be a symbol and its market value"),
        ("--position A=1,000", "'A=1,000' must be a symbol and its market value"),
        ("--position A=nan", "the position in 'A' must be a market value"),
        ("--position A=1 --position A=2", "'A' is given twice"),
        ("--position a=1", "no ticks of 'a': the symbols include A"),
        ("--position A=1 --horizon 31d", "--horizon: the horizon '31d' is past the limit of 30d"),
        ("--position A=1 --every soon", "--every: 'soon' is not a span"),
        ("--portfolio desk", "no [portfolios.desk]"),
    ],
)
def test_a_mistake_is_named(file, flags, cause):
    finished = tickvol("risk", file, *flags.split())
    assert finished.status != 0
    assert cause in finished.err


def test_daily_closes_give_a_whole_day_s_risk(tmp_path):
    dates = np.busday_offset("2022-01-03", np.arange(200))
    closes = 100 * np.exp(0.01 * np.random.default_rng(3).standard_normal(len(dates)).cumsum())
    pl.DataFrame({"date": dates, "symbol": "A", "close": closes}).write_csv(path := tmp_path / "daily.csv")
    done = tickvol("risk", path, "--position", "A=1e6", "--every", "1d", "--horizon", "1td")
    assert "closes of daily bars" in done.err
    losses = pl.read_csv(io.StringIO(done.out))["value_at_risk_95"][100:]
    assert losses.min() > 10_000
    assert losses.median() == pytest.approx(16_450, rel=0.25)
