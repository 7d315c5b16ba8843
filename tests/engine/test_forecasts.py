import numpy as np
import pytest
from scipy import stats

from benchmarks.scoring import load
from tests.support.engines import engine, estimates, events, feed, run, table
from tests.support.markets import SECOND, START_NS, YEAR, market, trades
from tickvol.core.instruments import InstrumentSettings
from tickvol.engine import forecast
from tickvol.errors import StateError, TickvolError

DAY = 86_400
DIRTY = {"bounce": 5e-5, "grid": 0.01, "bad_prints": 5e-4}


def live_rows(simulated, horizon_ns=None, **settings):
    columns = table(simulated.records, horizon_ns, **settings)
    live = columns["status"] == 1
    return {name: column[live] for name, column in columns.items()}, simulated.true_vol(
        columns["ts_ns"][live]
    )


@pytest.mark.parametrize("clock", ["auto", "time:5s", "ticks:20", "trade"])
def test_vol_is_unbiased_and_its_band_covers_the_truth(clock):
    runs = [live_rows(market(seed, 6 * 3_600, **DIRTY), clock=clock) for seed in range(3)]
    assert np.mean([np.mean(rows["vol"] / truth) for rows, truth in runs]) == pytest.approx(1, abs=0.05)
    assert (
        0.85
        <= np.mean([np.mean((rows["vol_lo"] < truth) & (truth < rows["vol_hi"])) for rows, truth in runs])
        <= 0.95
    )
    assert all(rows["ts_ns"][0] - START_NS < 300 * SECOND for rows, _ in runs)


@pytest.mark.parametrize("seconds", [None, 5, 60, 450])
def test_variance_leaves_out_bounce_at_any_horizon(seconds):
    simulated = market(
        3, 12 * 3_600, spread=0.3, bounce=2e-4, grid=0.01
    )  # The bounce is seven seconds' variance.
    rows, truth = live_rows(simulated, seconds and seconds * SECOND)
    assert rows["variance"].mean() == pytest.approx(np.mean(truth**2 / YEAR * rows["seconds"]), rel=0.2)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("seconds", [3_600, DAY])
def test_a_young_instrument_s_long_forecasts_rest_on_many_returns(seconds, seed):
    rows = table(market(seed, 1_200, spread=0, **DIRTY).records, seconds * SECOND)
    assert np.sqrt(rows["variance"][-1] / seconds * YEAR) == pytest.approx(0.6, rel=0.2)


def test_jumps_are_in_the_variance_but_not_in_the_level():
    simulated = market(4, 2 * DAY, pace=1, spread=0)
    random, count = np.random.default_rng(5), len(simulated.records)
    jumps = (random.random(count) < 1 / 400) * random.choice([-1, 1], count) * 20 * 0.6 / np.sqrt(YEAR)
    simulated.records["price"] *= np.exp(np.cumsum(jumps))  # They double the variance.
    rows, _ = live_rows(simulated, 300 * SECOND)
    later = rows["ts_ns"] > START_NS + DAY * SECOND
    assert np.median(rows["vol"][later]) == pytest.approx(0.6, rel=0.1)
    assert rows["variance"][later].mean() == pytest.approx(2 * 0.36 * 300 / YEAR, rel=0.2)


def test_quantiles_are_exceeded_as_often_as_they_say_and_the_scorecard_knows():
    records, running = market(6, 2 * DAY, pace=3).records, engine(60 * SECOND)
    rows = feed(running, records).table()
    chosen = np.flatnonzero(rows["ts_ns"] % (60 * SECOND) == 0)[30:-2]
    later = np.searchsorted(records["ts_ns"], rows["ts_ns"][chosen] + 60 * SECOND) - 1
    returns = np.log(records["price"][later] / rows["price"][chosen])
    assert np.mean((returns < rows["q05"][chosen]) | (returns > rows["q95"][chosen])) == pytest.approx(
        0.1, abs=0.02
    )
    assert np.mean((returns < rows["q01"][chosen]) | (returns > rows["q99"][chosen])) == pytest.approx(
        0.02, abs=0.008
    )

    rival, losses = returns[:10].var(), []
    for square, ours in zip(returns**2, rows["variance"][chosen], strict=True):
        losses.append(np.log(ours / rival) + square / ours - square / rival)
        rival = 0.94 * rival + 0.06 * square
    [score] = (score for score in running.report("A").scorecard if score.seconds == 60)
    assert score.forecasts == pytest.approx(2 * DAY / 60, rel=0.1)
    assert score.loss_vs_riskmetrics == pytest.approx(np.mean(losses), abs=0.025)
    assert score.loss_vs_riskmetrics < 0
    assert (score.outside_90, score.outside_98) == (
        pytest.approx(0.1, abs=0.02),
        pytest.approx(0.02, abs=0.01),
    )


def test_risk_figures_match_the_normal_where_returns_are_normal():
    running = engine()
    feed(running, market(7, DAY, spread=0, leverage=0).records)
    answer = forecast(running.outlook("A"), "A", 10 * SECOND)
    sd = np.sqrt(answer.variance)
    assert answer.vol == pytest.approx(0.6, rel=0.1)
    for level in (0.95, 0.99):
        assert answer.value_at_risk[str(level)] == pytest.approx(sd * stats.norm.ppf(level), rel=0.08)
        assert answer.expected_shortfall[str(level)] == pytest.approx(
            sd * stats.norm.expect(lb=stats.norm.ppf(level), conditional=True), rel=0.12
        )


def test_variance_never_falls_as_the_horizon_grows(real_data):
    records, running = load("taq-2018", folder=real_data / "ticks"), engine()
    spans = np.unique(np.geomspace(10**6, DAY * SECOND, 200).astype(int)).tolist()
    for part in np.array_split(records, 40):
        feed(running, part)
        variances = [forecast(running.outlook("A"), "A", span).variance for span in spans]
        assert variances == sorted(variances) and variances[0] > 0


def test_named_horizons_ride_on_the_feed_and_equal_the_queried_ones():
    running = engine(horizons=["90s", "1d"])
    last = estimates(feed(running, market(8, 600).records).messages())[-1]
    for span, seconds in (("90s", 90), ("1d", DAY)):
        asked, carried = forecast(running.outlook("A"), "A", seconds * SECOND), last.forecasts[span]
        assert (carried.seconds, carried.variance, carried.q01) == (seconds, asked.variance, asked.q01)


def test_a_forecast_is_null_until_the_price_moves_and_refused_if_damaged():
    running = engine()
    feed(running, trades(np.arange(5), np.full(5, 100.0)))
    outlook = running.outlook("A")
    assert forecast(outlook, "A", SECOND).value_at_risk == {"0.95": None, "0.99": None}
    with pytest.raises(StateError, match="damaged"):
        forecast(outlook[:-1], "A", SECOND)


@pytest.mark.parametrize("headline", ["gaussian", "particle"])
def test_the_headline_can_be_one_filter(headline):
    for each in estimates(run(market(9, 600).records, headline=headline)[0])[5:]:
        assert (each.vol, each.next.variance) == pytest.approx(
            (each.filters[headline]["vol"], each.filters[headline]["variance"])
        )


def test_parameters_are_learnt_from_the_stream():
    def learnt(**kind):
        return run(market(10, DAY, **kind).records)[1].parameters

    wild, calm = (
        learnt(spread=0.8, leverage=-0.7, persistence=600, bounce=5e-5),
        learnt(spread=0, leverage=0, grid=0.01),
    )
    assert wild["leverage"] == pytest.approx(-0.7, abs=0.15)
    assert wild["vol_of_vol"] == pytest.approx(0.4, rel=0.25)
    assert 300 < wild["persistence_seconds"] < 1_800
    assert wild["bounce"] == pytest.approx(5e-5, rel=0.25)
    assert (wild["price_grid"], calm["price_grid"]) == (None, 0.01)
    assert calm["vol_of_vol"] < 0.1
    assert calm["long_run_vol"] == pytest.approx(0.6, rel=0.1)


def trading_days(seed, days):
    """Open from 14:30 to 21:00 UTC, and three times as wild in the first half hour."""
    simulated = market(
        seed,
        days * DAY,
        pace=0.5,
        spread=0.2,
        step=10.0,
        factor=lambda at: np.where(abs(at % DAY - 53_100) <= 900, 3, 1),
    )
    time_of_day = (simulated.records["ts_ns"] - START_NS) / SECOND % DAY
    return simulated.records[(time_of_day >= 52_200) & (time_of_day < 75_600)]


def test_the_time_of_day_is_learnt_so_that_the_open_is_expected():
    rows = table(trading_days(11, 10), 600 * SECOND)
    at = (rows["ts_ns"] - START_NS) / SECOND - 9 * DAY
    opening, noon, close = (
        rows["variance"][(at > start) & (at < start + 30)].mean() for start in (52_200, 62_000, 75_500)
    )
    assert opening / (9 * 0.36 * 600 / YEAR) == pytest.approx(1, abs=0.5)
    assert noon / (0.36 * 600 / YEAR) == pytest.approx(1, abs=0.4)
    assert close < 0.5 * noon


def test_a_calendar_sets_the_year_and_the_status_and_explains_the_nights():
    records = trading_days(12, 3)  # a Wednesday to a Friday in November
    after_hours = trades(2 * DAY + 76_000 + np.arange(20), np.full(20, records["price"][-1]))
    plain, _ = run(np.concatenate([records, after_hours]))
    messages, report = run(np.concatenate([records, after_hours]), calendar="XNYS")
    assert (len(events(plain, "gap")), len(events(messages, "gap"))) == (3, 0)
    assert (report.status, estimates(messages)[-1].status, estimates(messages)[-100].status) == (
        "closed",
        "closed",
        "live",
    )
    ours, theirs = estimates(messages)[-100], estimates(plain)[-100]
    assert ours.seconds_per_year == pytest.approx(252 * 6.5 * 3_600, rel=0.01)
    assert ours.vol / theirs.vol == pytest.approx(np.sqrt(ours.seconds_per_year / YEAR))
    assert ours.next == theirs.next


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"calendar": "Mars"}, "not a known calendar"),
        ({"filters": ["magic"]}, "choose from .*particle"),
        ({"headline": "garch"}, "headline must be"),
        ({"start": {"vol": -1}}, "start.vol"),
    ],
)
def test_bad_settings_are_refused_by_name(values, reason):
    with pytest.raises(TickvolError, match=reason):
        InstrumentSettings.checked(values)


@pytest.mark.parametrize("clock", ["auto", "ticks:10"])
def test_a_calibration_starts_an_instrument_warm(clock):
    records, teacher = trading_days(13, 8), engine(clock=clock)
    history = records["ts_ns"] < START_NS + 7 * DAY * SECOND
    feed(teacher, records[history])
    found = estimates(run(records[~history], clock=clock, **teacher.calibration("A"))[0])
    assert found[1].status == "live"
    assert found[1].vol == pytest.approx(1.8, rel=0.4)
    assert np.median([each.vol for each in found[-500:]]) == pytest.approx(0.6, rel=0.2)


def test_a_year_stays_finite_and_accurate_in_constant_memory():
    simulated = market(14, 365 * DAY, pace=0.05, spread=0.8, persistence=3 * DAY, step=300.0, **DIRTY)
    running, sizes, errors = engine(particles=64), set(), []
    for month in np.array_split(simulated.records, 12):
        output = feed(running, month)
        rows = output.table()
        assert not output.failures and np.isfinite(rows["q99"][5:]).all()
        errors.append(np.log(rows["vol"] / simulated.true_vol(rows["ts_ns"]))[5:])
        sizes.add(len(running.snapshot("A")))
    assert len(sizes) == 1
    assert abs(np.concatenate(errors).mean()) < 0.05
    assert max(np.sqrt(np.mean(month**2)) for month in errors) < 0.12
