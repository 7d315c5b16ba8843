import numpy as np
import pytest

from tests.support.live_bars import bars_of, run_live
from tests.support.sv import Case, rmse
from tickvol_kernels.live.records import LEARNING

FILTERS = [
    ("svl", "svl", "gaussian"),
    ("svlj", "svlj", "gaussian"),
    ("gaussian-linear", "svl2", "gaussian-linear"),
]
NAMES = [name for name, _, _ in FILTERS]


def bars_for(known, unit=1.0):
    """Bars as the default filter would describe them, had it learnt the true parameters."""
    bars = bars_of(known.returns * np.sqrt(unit), unit, without=LEARNING)
    for name in "phi", "sigma", "rho":
        bars[name] = known.values[name]
    bars["mu"] = bars["prior_mean"] = known.values["mu"] + np.log(unit)
    bars["prior_variance"] = 0.025 / (1 - 0.975**2)
    return bars


@pytest.mark.parametrize("unit", [1e-16, 1e-2])
@pytest.mark.parametrize(("name", "model", "method"), FILTERS)
def test_the_stream_follows_the_offline_filter_at_any_scale(name, model, method, unit):
    known = Case(model, 5000)
    found, offline = run_live(name, bars_for(known, unit)), known.run(method)
    most = 0.04 if name == "svlj" else 1e-9  # It learns the jumps, which the offline filter is given.
    level = offline.log_variance + offline.log_variance_sd**2 / 2
    assert rmse(np.log(found["level"] / unit), level) < most
    assert rmse(np.log(found["step"][:-1] / unit), np.log(offline.predicted_variance[1:])) < most + 0.005


def test_svlj_marks_a_jump_and_keeps_it_out_of_the_level():
    known = Case("svl", 600)
    known.returns[500] = -15 * np.exp(known.path.log_variance[500] / 2)
    plain, with_jumps = (run_live(name, bars_for(known)) for name in ("svl", "svlj"))
    assert with_jumps["jump_probability"][500] > 0.99
    assert (
        with_jumps["level"][501] / with_jumps["level"][499] < 1.5 < plain["level"][501] / plain["level"][499]
    )


@pytest.mark.parametrize("name", NAMES)
def test_noise_season_and_bar_length_do_not_inflate_it(name):
    known, rng = Case("svl", 10_000), np.random.default_rng(2)
    bars = bars_for(known)
    bars["without"] = 0
    bars["exposure"], bars["season"], bars["noise"] = (
        rng.uniform(1, 9, 10_000),
        np.repeat([0.5, 2.0] * 50, 100),
        2.0,
    )
    bars["move"] = known.returns * np.sqrt(bars["exposure"] * bars["season"]) + np.diff(
        rng.normal(size=10_001)
    )
    assert run_live(name, bars)["step"].mean() == pytest.approx(
        np.exp(known.path.log_variance).mean(), rel=0.08
    )


@pytest.mark.parametrize("name", NAMES)
def test_it_recovers_from_stillness_and_wild_moves(name):
    known = Case("svl", 4000)
    clean = run_live(name, bars_for(known))["level"]
    known.returns[1000:2000], known.returns[2000:2004] = 0, [1e12, -1e12, 1e3, 50]
    found = run_live(name, bars_for(known))
    assert all(np.isfinite(found[column]).all() and (found[column] > 0).all() for column in ("level", "step"))
    assert np.abs(np.log(found["level"] / clean)[2500:]).max() < 0.15
