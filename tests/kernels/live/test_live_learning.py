import numpy as np
import pytest

from tests.support.heston import HESTON, SV, rms
from tests.support.live_bars import bars_of
from tickvol_kernels import run_filter, simulate
from tickvol_kernels.live.filters import find_live_filter
from tickvol_kernels.live.filters.interface import OPTIONS
from tickvol_kernels.live.records import EXTRAS

both = pytest.mark.parametrize("name", ["liu-west", "heston"])

NOISE = np.random.default_rng(0).standard_normal(2000)
LATER = np.arange(2000) >= 1000


def follow(name, bars, gate=0.0):
    chosen, options = find_live_filter(name), np.zeros(1, OPTIONS)
    options["gate"], bars["scale"] = gate, 1
    clouds, out = (
        np.zeros((1, chosen.cloud_rows, 512), np.float32),
        np.zeros((len(bars), EXTRAS + len(chosen.extras))),
    )
    chosen.run(np.zeros(1, chosen.state), clouds, np.zeros(len(bars), np.int64), bars, options, out)
    assert np.isfinite(out).all()
    return dict(zip(("level", "level_sd", "step", *chosen.extras), out.T, strict=True))


def test_liu_west_tracks_the_reference_series_and_learns_its_half_life_in_seconds():
    path = simulate("sv", SV, 6000, seed=1)
    found = follow("liu-west", bars_of(path.returns * 1e-4, 2e-9, exposure=5.0, elapsed=5.0))
    truth = path.log_variance + np.log(1e-8 / 5)
    best = run_filter(path.returns, "sv", SV).log_variance - path.log_variance
    assert rms((np.log(found["level"]) - found["level_sd"] ** 2 / 2 - truth)[2000:]) < rms(best[2000:]) + 0.04
    assert np.median(found["half_life_seconds"][2000:]) == pytest.approx(
        5 * np.log(0.5) / np.log(0.975), rel=0.5
    )
    assert np.median(found["vol_of_vol"][2000:]) == pytest.approx(0.71 / 2, rel=0.3)
    assert found["restarts"][-1] == 0


def test_heston_learns_leverage_and_tracks_nearly_as_well_as_if_it_knew_the_parameters():
    values = HESTON | {"mu": 0.0, "rho": -0.7}
    path = simulate("heston", values, 6000, seed=2)
    found, truth = follow("heston", bars_of(path.returns, 0.022 / 252)), path.extra["variance"]
    best = run_filter(path.returns, "heston", values).extra["variance"]
    assert rms((found["level"] * 252 - truth)[2000:]) < 1.12 * rms((best - truth)[2000:])
    assert np.median(found["rho"][2000:]) == pytest.approx(-0.7, abs=0.15)


@both
@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_a_leap_in_level_is_followed_at_once_by_starting_afresh(name, factor):
    variance = 1e-12 * np.where(LATER, factor, 1)
    noticed = np.append(variance[:3], variance[:-3])  # By the Gaussian filter, a little late.
    found = follow(name, bars_of(NOISE * np.sqrt(variance), noticed))
    assert found["restarts"][999] == 0 < found["restarts"][1010] == found["restarts"][-1]
    assert np.median(found["level"][1010:1100]) / variance[-1] == pytest.approx(1, rel=0.5)


@both
def test_a_collapse_of_the_weights_is_counted_and_recovered_from_and_the_gate_prevents_it(name):
    bars = bars_of(np.where(np.arange(2000) == 1000, 40.0, NOISE), 1.0)
    plain, gated = follow(name, bars), follow(name, bars, gate=1e-6)
    assert plain["collapses"][1000] == plain["collapses"][999] + 1
    assert np.median(plain["ess"][1005:1050]) > 256
    assert np.median(plain["level"][1200:]) == pytest.approx(1, rel=0.3)
    assert gated["collapses"][1000] == gated["collapses"][999]
    assert gated["level"][1000] == pytest.approx(gated["level"][999], rel=0.3)


@both
def test_after_a_closure_the_level_is_found_again_and_the_parameters_are_kept(name):
    variance = np.where(LATER, 9.0, 1.0)
    found = follow(
        name, bars_of(NOISE * np.sqrt(variance), variance, reopened=(np.arange(2000) == 1000) * 60_000.0)
    )
    assert found["level"][1000] > 4
    assert found["restarts"][1000] == 0
    assert found["vol_of_vol"][1000] == pytest.approx(found["vol_of_vol"][999], rel=0.3)


@both
def test_noise_in_the_price_is_left_out_of_the_level(name):
    bounce = np.diff(np.random.default_rng(1).normal(0, np.sqrt(0.5), 2001))
    found = follow(name, bars_of(NOISE + bounce, 1.0, noise=1.0))
    assert np.median(found["level"][500:]) == pytest.approx(1, rel=0.25)


@both
def test_heavy_tails_count_towards_the_level_and_collapse_nothing(name):
    wide = np.random.default_rng(2).random(2000) < 0.05
    found = follow(name, bars_of(NOISE * np.where(wide, 3, 1), 1.0, tail_weight=0.05))
    assert np.median(found["level"][500:]) == pytest.approx(1.4, rel=0.15)
    assert found["collapses"][-1] == 0


@both
def test_thousands_of_still_bars_do_no_lasting_harm(name):
    found = follow(name, bars_of(np.concatenate([NOISE, np.zeros(4000), NOISE]), 1.0, noise=1e-3))
    assert np.median(found["level"][6100:]) == pytest.approx(1, rel=0.4)
