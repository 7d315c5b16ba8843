import numpy as np
import pytest

from tests.support.live_bars import bars_of, run_live

VARIANCE = 1e-8


def run(deviations, seed=0, **fields):
    moves = VARIANCE**0.5 * deviations * np.random.default_rng(seed).standard_normal(len(deviations))
    return run_live("regime", bars_of(moves, VARIANCE, **fields))


def test_it_labels_spells_and_learns_their_duration_in_seconds():
    rng = np.random.default_rng(1)
    turbulent = np.repeat([False, True] * 60, rng.geometric([1 / 600, 1 / 300] * 60))
    found = run(np.where(turbulent, 3.0, 1.0), elapsed=2.0, prior_mean=np.log(VARIANCE * 9.0**turbulent))
    assert np.mean((found["turbulent_probability"] > 0.5) == turbulent) > 0.96
    assert found["expected_duration_seconds"][-1] == pytest.approx(600, rel=0.3)
    assert np.median(found["level"][turbulent]) == pytest.approx(9 * VARIANCE, rel=0.15)


def test_steady_volatility_one_outlier_and_the_time_of_day_are_not_turbulence():
    season = np.repeat([1.0, 9.0, 1.0], 3_000)
    deviations = np.sqrt(season)
    deviations[1_500] = 50
    found = run(deviations, season=season)
    assert found["turbulent_probability"].max() < 0.5
    assert found["level"][-1] == pytest.approx(VARIANCE, rel=0.15)


def test_a_rise_that_lasts_becomes_the_calm_level():
    deviations = np.repeat([1.0, 3.0], [2_000, 30_000])
    found = run(deviations, prior_mean=np.log(VARIANCE * deviations**2))["turbulent_probability"]
    assert found[2_050:3_000].mean() > 0.9
    assert found[-3_000:].mean() < 0.05


def test_quiet_hours_do_not_make_the_usual_ones_turbulent():
    deviations = np.tile(np.repeat([1.0, 0.3], [700, 300]), 20)
    found = run(deviations, prior_mean=np.log(VARIANCE * deviations**2))
    assert np.mean(found["turbulent_probability"] > 0.5) < 0.01
