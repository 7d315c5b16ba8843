"""Dates through the model functions and commands, comparisons out of sample, and priors."""

import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from arch import arch_model
from scipy import stats

import tickvol as library
import tickvol_kernels as kernels
from tests.support.cli import tickvol
from tickvol_kernels.estimation.out_of_sample import diebold_mariano

pytestmark = pytest.mark.filterwarnings("ignore::tickvol_kernels.ConvergenceWarning")

GARCH = {"omega": 0.05, "alpha": 0.1, "beta": 0.85}
SV = {"mu": 0.0, "phi": 0.95, "sigma": 0.25}
DAYS = pd.bdate_range(end="2024-03-07", periods=600, name="day")  # The last is a Thursday.
RETURNS = pd.Series(kernels.simulate("garch", GARCH, 600, seed=1).returns, DAYS)
AHEAD = ["2024-03-08", "2024-03-11", "2024-03-12"]


@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_a_pandas_index_comes_back_with_the_same_numbers(zone):
    returns = RETURNS.tz_localize(zone)
    fit = kernels.fit(returns, "garch")
    frame, plain = fit.to_frame(), kernels.run_filter(returns.to_numpy(), "garch", fit.values)
    assert frame.index.equals(returns.index)
    assert type(kernels.run_filter(returns, "garch", fit).log_variance) is np.ndarray
    assert plain.index is None
    assert frame["volatility"].to_numpy() == pytest.approx(np.sqrt(261 * plain.predicted_variance), rel=2e-3)
    assert fit.to_frame(252)["volatility"].to_numpy() == pytest.approx(
        np.sqrt(252 * plain.predicted_variance)
    )
    assert kernels.smooth(returns, "sv", SV, method="kalman").to_frame().index.equals(returns.index)
    ahead = kernels.run_forecast(returns, "garch", fit, horizon=3).to_frame()
    assert list(ahead.index) == list(pd.to_datetime(AHEAD).tz_localize(zone))


def test_polars_dates_come_back_last_and_a_series_gives_a_frame():
    frame = pl.DataFrame({"day": DAYS.to_numpy("datetime64[D]"), "r": RETURNS.to_numpy()})
    assert kernels.run_filter(frame, "garch", GARCH).to_frame()[:, -1].equals(frame["day"], check_names=True)
    ahead = kernels.run_forecast(frame, "garch", GARCH, horizon=3).to_frame()
    assert ahead["day"].cast(pl.String).to_list() == AHEAD
    assert kernels.run_filter(frame["r"], "garch", GARCH).to_frame().height == 600
    with pytest.warns(UserWarning, match="newest first"):
        kernels.run_filter(frame.reverse(), "garch", GARCH)


def test_forecast_minutes_run_on_as_the_clocks_change():
    times = pd.date_range("2024-03-09 16:00", periods=602, freq="min", tz="America/New_York", unit="us")
    stamps = (
        pl.Series(times.tz_convert(None).to_numpy())
        .dt.replace_time_zone("UTC")
        .dt.convert_time_zone("America/New_York")
    )
    for returns in RETURNS.set_axis(times[:600]), pl.DataFrame({"t": stamps[:600], "r": RETURNS.to_numpy()}):
        assert list(kernels.run_forecast(returns, "garch", GARCH, horizon=2).index) == list(times[600:])


def test_regimes_and_several_series_keep_dates_and_are_plotted_against_them():
    both = pd.DataFrame({"a": RETURNS, "b": RETURNS / 2 + np.random.default_rng(2).normal(size=600)})
    for returns, model in (RETURNS, "ms-garch"), (both, "dcc"), (RETURNS, "garch"):
        fit = kernels.fit(returns, model)
        assert fit.to_frame().index.equals(DAYS)
        state = kernels.plot(returns, fit).axes[1]
        assert state.lines[0].get_xdata()[-1] == DAYS[-1]
    assert state.lines[0].get_ydata() == pytest.approx(fit.to_frame()["volatility"].to_numpy())


def test_heston_s_variance_is_already_annual():
    values = {"mu": 0.0, "kappa": 3, "theta": 0.04, "sigma": 0.3, "rho": -0.5}
    returns = pd.Series(kernels.simulate("heston", values, 600, seed=1).returns, DAYS)
    frame = kernels.run_filter(returns, "heston", values, method="grid").to_frame(252)
    assert frame["volatility"].mean() == pytest.approx(returns.std() * 252**0.5, rel=0.15)


def test_options_are_priced_from_a_heston_fit_s_last_variance():
    values, terms = {"kappa": 3, "sigma": 0.3, "rho": -0.5}, {"strike": 100, "forward": 100, "years": 1}
    returns = kernels.simulate("heston", values | {"mu": 0, "theta": 0.04}, 100, seed=1).returns
    fit = kernels.fit(returns, "heston", fixed=values | {"mu": 0})
    values |= {"theta": fit.values["theta"], "v": fit.run_filter().extra["variance"][-1]}
    assert (
        kernels.price_options("heston", fit, **terms).price
        == kernels.price_options("heston", values, **terms).price
    )
    with pytest.raises(ValueError, match="only heston"):
        kernels.price_options("black", fit, **terms)


def test_a_fit_stands_for_its_own_model_s_parameters_only():
    fit = kernels.fit(RETURNS, "garch")
    assert np.array_equal(
        kernels.simulate("garch", fit, 9).returns, kernels.simulate("garch", fit.values, 9).returns
    )
    with pytest.raises(ValueError, match="the fit is of garch, not egarch"):
        kernels.run_filter(RETURNS, "egarch", fit)


def test_files_keep_their_dates_after_the_other_columns(tmp_path):
    np.exp(RETURNS.cumsum() / 100).rename("Close")[::-1].to_csv(file := tmp_path / "prices.csv")
    given = ["--prices", "--model", "garch", "--set", "omega=5e-6", "--set", "alpha=.1", "--set", "beta=.85"]
    table = pd.read_csv(io.StringIO(tickvol("filter", file, *given).out))
    assert table.iloc[:, -1].to_list() == list(DAYS[1:].strftime("%Y-%m-%d"))
    assert (
        pd.read_csv(io.StringIO(tickvol("filter", file, *given, "--forecast", 3).out))["date"].to_list()
        == AHEAD
    )
    flags = ["--model", "garch,gjr", "--refit", "expanding", "--window", 500, "--refit-every", 50, "--json"]
    done = tickvol("compare", file, "--prices", *flags, "--forecasts", tmp_path / "out.csv")
    assert json.loads(done.out)["out_of_sample"]["forecasts"] == 99
    assert pd.read_csv(tmp_path / "out.csv")["date"].to_list() == table["date"][500:].to_list()
    assert "need --refit" in tickvol("compare", file, "--prices", "--window", 100).err


@pytest.mark.parametrize("refit", ["rolling", "expanding"])
def test_refits_forecast_as_arch_does(refit):
    result = kernels.compare(RETURNS, ["garch", "gjr"], refit=refit, window=400, refit_every=100)
    expected = []
    for start in 400, 500:
        model = arch_model(RETURNS[start - 400 if refit == "rolling" else 0 : start + 100], mean="Zero")
        fitted = model.fit(last_obs=DAYS[start], disp="off")
        expected += list(fitted.forecast(start=DAYS[start - 1]).variance["h.1"][:-1])
    frame = result.out_of_sample.to_frame()
    assert frame.index.equals(DAYS[400:])
    assert frame["variance_garch"].to_list() == pytest.approx(expected, rel=5e-3)
    loss = np.mean(np.log(expected) + RETURNS[400:] ** 2 / expected)
    assert result.out_of_sample.qlike["garch"] == pytest.approx(loss, abs=1e-3)
    assert list(result.fits) == list(result.out_of_sample.qlike)
    assert result.fits["garch"].index[-1] == DAYS[499]


def test_no_forecast_sees_its_own_return_or_a_later_one():
    models, options = ["garch", "egarch", "sv"], {"refit": "expanding", "window": 400, "refit_every": 200}
    changed = RETURNS * np.where(np.arange(600) < 450, 1, 5)
    ours, theirs = (kernels.compare(each, models, **options).out_of_sample for each in (RETURNS, changed))
    for name in models:
        assert ours.variances[name][:51] == pytest.approx(theirs.variances[name][:51], rel=1e-9)
        assert ours.variances[name][51] != theirs.variances[name][51]


def test_diebold_mariano_is_a_newey_west_t_test():
    differences = np.convolve(np.random.default_rng(0).normal(0.1, 1, 300), [1, 0.5], "valid")
    oracle = sm.OLS(differences, np.ones(299)).fit(
        cov_type="HAC", cov_kwds={"maxlags": 5, "use_correction": True}, use_t=True
    )
    assert diebold_mariano(differences) == pytest.approx((oracle.tvalues[0], oracle.pvalues[0]))


def test_a_prior_gives_the_posterior_and_evidence_that_quadrature_does():
    returns, held = kernels.simulate("sv", SV, 150, seed=3).returns, {"mu": 0.0, "sigma": 0.25}
    grid = np.linspace(0.5025, 0.9975, 100)
    likelihood = [
        kernels.run_filter(returns, "sv", held | {"phi": phi}, method="grid").log_likelihood.sum()
        for phi in grid
    ]
    prior = stats.uniform(0.5, 1)  # Half of it lies beyond φ's limit.
    weights = np.exp(likelihood - np.max(likelihood))
    fit = kernels.fit(returns, "sv", method="mcmc", fixed=held, priors={"phi": prior}, chains=2, draws=600)
    assert fit.draws["phi"].min() > 0.5
    assert fit.values["phi"] == pytest.approx(weights @ grid / weights.sum(), abs=0.03)
    assert fit.evidence.log_evidence == pytest.approx(np.max(likelihood) + np.log(weights.mean()), abs=0.2)


def test_the_command_takes_priors_and_names_a_bad_one(tmp_path):
    RETURNS[:150].rename("return").to_csv(file := tmp_path / "returns.csv")
    command = [
        "fit",
        file,
        "--model",
        "sv",
        "--method",
        "mcmc",
        "--chains",
        2,
        "--draws",
        100,
        "--json",
        "--prior",
    ]
    fitted = json.loads(tickvol(*command, "mu=normal(2, 0.01)").out)["parameters"]
    assert fitted["mu"]["estimate"] == pytest.approx(2, abs=0.02)
    for prior, cause in (
        ("rho=normal(0,1)", "no parameter"),
        ("phi=normal(9,.1)", "outside"),
        ("mu=flat", "write one"),
        ("mu=normal(0,-1)", "improper"),
    ):
        done = tickvol(*command, prior)
        assert (done.status, cause in done.err) == (1, True)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("every", [None, "1m"])
def test_replay_gives_events_a_scorecard_and_several_horizons(every):
    prices = 100 * np.exp(np.random.default_rng(0).normal(0, 1e-4, 3_000).cumsum())
    prices[2_000] *= 2
    ticks = pd.DataFrame(
        {"ts_ns": (1_700_000_000 + np.arange(3_000)) * 10**9, "symbol": "A", "price": prices}
    )
    rows, events, scorecard = library.replay(ticks, every=every, horizons=["5m", "1h"], full=True)
    plain = library.replay(ticks, every=every)
    pd.testing.assert_frame_equal(rows[plain.columns], plain)
    assert rows["q01_1h"].equals(library.replay(ticks, every=every, horizon="1h")["q01"])
    assert prices[2_000] in events.query("kind == 'outlier'")["price"].to_list()
    assert set(scorecard["symbol"]) == {"A"}
    assert scorecard["forecasts"].max() > 0
