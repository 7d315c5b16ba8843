"""Regimes, several series and price paths, through the commands."""

import io
import json

import numpy as np
import polars as pl
import pytest

from tests.support.cli import tickvol
from tickvol_kernels import fit

MARGINS = [
    f"--set={name}_{i}={value}"
    for name, value in [("omega", 0.05), ("alpha", 0.1), ("beta", 0.85)]
    for i in "12"
]
DCC = ["--model", "dcc", *MARGINS, "--set=rho_2_1=0.5", "--set=a=0.05", "--set=b=0.9"]
COLUMNS = ["--column", "return_1,return_2"]


@pytest.fixture
def pair(tmp_path):
    assert tickvol("simulate", *DCC, "--steps", 600, "--out", tmp_path / "pair.csv").status == 0
    return tmp_path / "pair.csv"


def test_several_series_are_fitted_drawn_and_forecast(pair, tmp_path):
    done = tickvol(
        "fit", pair, "--model", "dcc", *COLUMNS, "--json", "--diagnose", "--plot", tmp_path / "a.svg"
    )
    report = json.loads(done.out)
    assert report["parameters"].keys() >= {"a", "b"}
    assert report["details"]["next_correlation"][0][0] == pytest.approx(1)
    drawn = (tmp_path / "a.svg").read_text()
    assert "Predicted correlations" in drawn
    assert "Autocorrelation of squared residuals" in drawn
    ahead = pl.read_csv(io.StringIO(tickvol("filter", pair, *DCC, *COLUMNS, "--forecast", 3).out))
    parts = ahead["variance_1"] + ahead["variance_2"] + 2 * ahead["covariance_2_1"]
    assert ahead["variance"].to_numpy() == pytest.approx(parts.to_numpy() / 4)


def test_gaps_in_different_rows_never_shift_one_series_against_another(pair, tmp_path):
    returns = pl.read_csv(pair).select("return_1", "return_2").to_numpy() / 100
    prices = np.exp(np.vstack([[0, 0], returns]).cumsum(axis=0))
    prices[100, 0] = prices[300, 1] = np.nan
    pl.DataFrame(prices, ["x", "y"]).fill_nan(None).write_csv(tmp_path / "prices.csv")
    done = tickvol("fit", tmp_path / "prices.csv", "--model", "ccc", "--column", "x,y", "--prices", "--json")
    expected = fit(np.delete(returns, [99, 100, 299, 300], axis=0), "ccc")
    assert json.loads(done.out)["log_likelihood"] == pytest.approx(expected.log_likelihood, abs=1e-3)
    assert "kept the 596 periods" in done.err

    prices[:280, 0] = prices[320:, 1] = np.nan
    pl.DataFrame(prices, ["x", "y"]).fill_nan(None).write_csv(tmp_path / "prices.csv")
    done = tickvol("fit", tmp_path / "prices.csv", "--model", "ccc", "--column", "x,y", "--prices")
    assert done.status
    assert "do not line up" in done.err


def test_a_wrong_number_of_series_is_refused(pair):
    assert "--column A,B" in tickvol("fit", pair, "--model", "dcc").err
    assert "choose one kind" in tickvol("compare", pair, "--model", "dcc,garch", *COLUMNS).err


def test_a_regime_fit_writes_filtered_and_smoothed_probabilities(real_data, tmp_path):
    given = real_data / "daily" / "smi_1990_2000.csv"
    done = tickvol("fit", given, "--model", "ms-garch", "--json", "--path", tmp_path / "path.csv")
    share = json.loads(done.out)["details"]["turbulent_share"]
    for name in "turbulent_probability", "smoothed_turbulent_probability":
        assert pl.read_csv(tmp_path / "path.csv")[name].mean() == pytest.approx(share, abs=0.15)


def test_hestons_price_paths_are_those_behind_its_forecast(tmp_path):
    model = [
        "--model",
        "heston",
        *(f"--set={each}" for each in ["mu=0", "kappa=3", "theta=0.04", "sigma=0.3", "rho=-0.5"]),
    ]
    tickvol("simulate", *model, "--steps", 20, "--out", tmp_path / "y.csv")
    wanted = [
        "--method",
        "grid",
        "--forecast",
        5,
        "--option",
        "paths=200",
        "--price-paths",
        tmp_path / "p.csv",
    ]
    ahead = pl.read_csv(io.StringIO(tickvol("filter", tmp_path / "y.csv", *model, *wanted).out))
    last = pl.read_csv(tmp_path / "p.csv").filter(step=5)["price"].to_numpy()
    assert len(last) == 200
    assert np.quantile(np.log(last), 0.05) == pytest.approx(ahead["q05"][-1])
