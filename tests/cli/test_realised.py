import io
import math
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from statsmodels.stats.sandwich_covariance import S_hac_simple

import tickvol as library
from tests.support.cli import tickvol
from tickvol_kernels.estimation import realised

SECOND, DAY = 10**9, 86_400 * 10**9
OPEN = pd.Timestamp("2024-03-04 14:30", tz="UTC").value
VARIANCE, TICKS = 1e-4, 23_400


def market(days, half_spread=0.0, seed=0):
    """Sessions of a trade a second, at the bid or the ask, with a move of 3% each night."""
    rng = np.random.default_rng(seed)
    moves = rng.normal(0, math.sqrt(VARIANCE / TICKS), (days, TICKS))
    moves[:, 0] = 0.03
    stamps = OPEN + DAY * np.arange(days)[:, None] + SECOND * np.arange(TICKS)
    prices = 100 * np.exp(moves.cumsum() + half_spread * rng.choice([-1, 1], moves.size))
    return pl.DataFrame({"ts_ns": stamps.ravel(), "symbol": "A", "price": prices})


def measured(frame, **options):
    with warnings.catch_warnings(action="ignore"):
        return library.realised(frame, **options)


def test_variance_bipower_and_the_jump_test_match_their_definitions_on_pandas_bars():
    ticks = market(1, 1e-4).to_dict(as_series=False)
    prices = pd.Series(np.log(ticks["price"]), pd.to_datetime(ticks["ts_ns"]))
    r = prices.resample("5min", closed="right").last().diff().dropna()
    n, size = len(r), r.abs()
    variance, bipower = (r**2).sum(), (size * size.shift()).sum() * n / (n - 1) / (2 / math.pi)
    moment = stats.norm.expect(lambda z: abs(z) ** (4 / 3))
    tripower = n * n / (n - 2) * ((size * size.shift() * size.shift(2)) ** (4 / 3)).sum() / moment**3
    z = (variance - bipower) / variance / math.sqrt(0.608994 / n * max(1, tripower / bipower**2))
    (row,) = measured(pd.DataFrame(ticks)).itertuples()
    assert (row.ts_ns, row.returns) == (pd.Timestamp("2024-03-05").value, 78)
    found = row.variance, row.bipower, row.jump_z, row.jump_p
    assert found == pytest.approx((variance, bipower, z, stats.norm.sf(z)), rel=1e-5)


def test_the_kernel_matches_statsmodels_and_two_scales_match_the_sum_over_subgrids():
    prices = np.log(market(1, 2e-4)["price"].to_numpy())

    def parzen(x):
        return 1 - 6 * x**2 + 6 * x**3 if x <= 0.5 else 2 * (1 - x) ** 3

    returns = np.diff([prices[:2].mean(), *prices[2:-2], prices[-2:].mean()])
    oracle = S_hac_simple(returns, 40, lambda lags: [1, *(parzen(h / lags) for h in range(lags))]).item()
    assert realised.realised_kernel(prices, 40) == pytest.approx(oracle, rel=1e-9)
    n, (slow, fast) = TICKS - 1, (60, 2)
    mean = {k: sum(np.square(np.diff(prices[i::k])).sum() for i in range(k)) / k for k in (slow, fast)}
    share = ((n - slow + 1) / slow) / ((n - fast + 1) / fast)
    published = (mean[slow] - share * mean[fast]) / (1 - share)  # It omits the ends' share, slow / n.
    assert realised.two_scale(prices, slow, fast) == pytest.approx(published, rel=1.1 * slow / n)


@pytest.mark.parametrize("half_spread", [5e-5, 2e-4, 1e-3])
def test_bounce_biases_one_second_variance_but_not_the_kernel_or_two_scales(half_spread):
    rows = measured(market(40, half_spread), sample="1s")
    print({name: rows[name].mean() / VARIANCE for name in ("variance", "kernel", "two_scale")})
    assert rows["variance"].mean() > 2 * VARIANCE
    assert rows["kernel"].mean() == pytest.approx(VARIANCE, rel=0.05)
    assert rows["two_scale"].mean() == pytest.approx(VARIANCE, rel=0.05)
    assert rows["set_aside"].sum() == 0
    assert rows["closed_variance"][1:].mean() == pytest.approx(0.03**2, rel=0.05)


def test_the_jump_test_has_about_its_size_and_finds_jumps():
    days = np.random.default_rng(1).normal(size=(2_000, 78))
    assert 0.03 < np.mean([realised.jump_test(day)[1] < 0.05 for day in days]) < 0.08
    days[:, 40] += 10
    assert np.mean([realised.jump_test(day)[1] < 0.05 for day in days]) > 0.95


def test_bad_prints_are_set_aside_and_a_jump_is_kept():
    clean = market(1, 1e-4).with_columns(pl.col("price") * np.where(np.arange(TICKS) < 9_050, 1, 1.02))
    factors = np.ones(TICKS)
    factors[[0, 600, 3_000, 3_001, 3_002, TICKS - 1]] = 100, 0.9, 1.01, 1.01, 1.01, 0.5
    dirty = clean.with_columns(pl.col("price") * factors)
    with pytest.warns(UserWarning, match="6 bad prints"):
        row = library.realised(dirty).row(0, named=True)
    assert row["kernel"] == pytest.approx(VARIANCE + 0.02**2, rel=0.1)
    assert row["variance"] == pytest.approx(measured(clean)["variance"][0], rel=0.02)
    assert row["jump_p"] < 1e-4
    assert measured(dirty, raw=True)["variance"][0] > 1


def test_hours_add_up_to_the_day_and_quotes_give_their_mid():
    ticks = market(2)
    days, hours = (measured(ticks, every=every, sample="1m") for every in ("1d", "1h"))
    assert hours["variance"].sum() == pytest.approx(days["variance"].sum())
    quotes = ticks.select("ts_ns", "symbol", bid=pl.col("price") - 0.5, ask=pl.col("price") + 0.5)
    assert measured(quotes)["kernel"].to_list() == pytest.approx(days["kernel"].to_list())


def test_the_command_writes_the_table_the_signature_and_its_plot(tmp_path):
    market(2, 2e-4).write_csv(file := tmp_path / "ticks.csv")
    done = tickvol("realised", file, "--every", "1d", "--plot", tmp_path / "signature.svg")
    assert done.out.startswith("ts_ns,symbol,variance,bipower,kernel,two_scale,")
    assert "times the kernel" not in done.err
    assert "in 2 periods, variance is over 2 times" in tickvol("realised", file, "--sample", "1s").err
    assert "Volatility signature" in (tmp_path / "signature.svg").read_text()
    table = pl.read_csv(io.StringIO(tickvol("realised", file, "--signature").out))
    assert table["variance"][0] == pytest.approx(VARIANCE + 2 * TICKS * 2e-4**2, rel=0.03)
    assert table["variance"][-3] < 2 * VARIANCE
    for flags in ["--every", "soon"], ["--sample", "2d"], ["--calendar", "MOON"]:
        done = tickvol("realised", file, *flags)
        assert (done.status, done.err.count("\n")) == (1, 1)
        assert flags[0] in done.err


@pytest.mark.parametrize("name", ["ibm", "taq-2018"])
def test_the_measures_agree_with_each_other_on_dirty_real_ticks(real_data, name):
    rows = measured(pl.read_csv(real_data / "ticks" / f"{name}.csv.gz"), calendar="XNYS")
    assert (rows["kernel"] / rows["variance"]).is_between(0.6, 1.6).all()
    assert (rows["two_scale"] / rows["kernel"]).is_between(0.85, 1.15).all()
    assert (rows["set_aside"] < 0.001 * rows["prices"]).all()
