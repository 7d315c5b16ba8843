"""What the filters add to a forecast, and forecasts on a coarse price grid."""

import numpy as np
import pytest

from benchmarks.scoring import Trial
from tests.support.engines import table
from tests.support.markets import SECOND, market


def test_realised_variance_makes_long_bars_nearly_as_good_as_short_ones():
    """A minute's return alone would leave an error of about 22%."""
    errors = []
    for simulated in (market(seed, 12 * 3_600) for seed in (1, 2, 3)):
        rows = table(simulated.records, clock="time:1m", headline="gaussian")
        errors.extend(np.log(rows["vol"] / simulated.true_vol(rows["ts_ns"] - 30 * SECOND))[30:])
    assert np.sqrt(np.mean(np.square(errors))) < 0.15


def test_a_named_headline_expects_a_burst_to_fade():
    records = market(2, 7_300, spread=0.3, factor=lambda at: np.where(at < 7_270, 1, 3)).records
    second, hour = (
        table(records, span * SECOND, headline="gaussian")["variance"] / span for span in (1, 3_600)
    )
    assert hour[-1] < 0.9 * second[-1]


def test_a_named_headline_learns_the_jumps_that_its_filter_leaves_out():
    records, random = market(3, 86_400, pace=1, spread=0).records, np.random.default_rng(4)
    jumps = (random.random(len(records)) < 1 / 400) * random.choice([-1, 1], len(records)) * 2e-3
    records["price"] *= np.exp(np.cumsum(jumps))  # They nearly double the variance.
    trial = Trial.of(records, 60)
    ratios = trial.returns**2 / trial.tickvol(headline="gaussian")["variance"]
    assert ratios.mean() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("seconds", [5, 15, 60])
def test_forecasts_allow_for_returns_of_zero_or_a_whole_tick(seconds):
    # A tick is the usual move of about a minute and a half.
    records = market(5, 12 * 3_600, spread=0.2, bounce=2e-4, grid=0.1).records
    trial = Trial.of(records, seconds)
    ours = trial.tickvol()
    assert np.mean(trial.returns == 0) > 0.4
    assert np.mean(trial.returns**2 / ours["variance"]) == pytest.approx(1, abs=0.45)
    assert np.mean(np.abs(trial.returns) > ours["q95"]) < 0.12
    assert np.mean(np.abs(trial.returns) > ours["q99"]) < 0.03
    assert (ours["q99"] > ours["q95"]).all()
