import numpy as np
import pytest
from arch import arch_model

from tests.support.live_bars import bars_of, run_live
from tickvol_kernels import simulate
from tickvol_kernels.live.filters import garch as live

MODELS = {
    "garch": {"omega": 0.05, "alpha": 0.15, "beta": 0.8},
    "gjr": {"omega": 0.02, "alpha": 0.02, "gamma": 0.12, "beta": 0.9},
    "egarch": {"omega": 0.0, "alpha": 0.25, "gamma": -0.1, "beta": 0.95},
}


@pytest.mark.parametrize("name", MODELS)
def test_with_its_parameters_held_the_stream_equals_arch(name):
    values, returns = MODELS[name], simulate(name, MODELS[name], 500).returns
    kind = {"vol": "EGARCH" if name == "egarch" else "GARCH", "o": int(name != "garch")}
    expected = arch_model(returns, mean="Zero", **kind).fix(list(values.values())).conditional_volatility ** 2
    alpha, gamma, beta = values["alpha"], values.get("gamma", 0), values["beta"]
    if name == "egarch":
        held = [0, np.log(alpha), np.log(1 - beta), -gamma / alpha]
    else:
        response = alpha + gamma / 2
        held = [0, np.log(response), np.log(1 - response - beta), gamma / 2 / response]

    states, bars, found = np.zeros(1, live.STATE), bars_of(returns, 1.0), []
    states["variance"] = expected[0]
    for t in range(len(bars) - 1):
        states["parameters"], states["covariance"] = held, 0  # Certain of them, it learns nothing.
        states["mean_size"], states["mean_square"] = np.sqrt(2 / np.pi), 1
        found.append(run_live(name, bars[t : t + 1], states)["step"][0])
    np.testing.assert_allclose(found, expected[1:], rtol=1e-12)


@pytest.mark.parametrize("unit", [1e-16, 1e-2])
@pytest.mark.parametrize("name", MODELS)
def test_it_learns_the_parameters_at_any_scale(name, unit):
    drawn = simulate(name, MODELS[name], 30_000, seed=1)
    found = run_live(name, bars_of(drawn.returns * np.sqrt(unit), 3 * unit))
    for parameter in MODELS[name].keys() - {"omega"}:
        assert found[parameter][-1] == pytest.approx(MODELS[name][parameter], abs=0.025)
    errors = np.log(found["step"][5_000:-1] / unit) - drawn.log_variance[5_001:]
    assert np.sqrt(np.mean(errors**2)) < 0.06


@pytest.mark.parametrize("name", MODELS)
def test_noise_season_and_bar_length_do_not_inflate_it(name):
    rng = np.random.default_rng(2)
    exposure, season = rng.uniform(1, 9, 20_000), np.repeat([0.5, 2.0] * 100, 100)
    moves = rng.normal(size=20_000) * np.sqrt(exposure * season + 4)
    found = run_live(name, bars_of(moves, 2.0, exposure=exposure, season=season, noise=4))
    assert found["step"][5_000:].mean() == pytest.approx(1, rel=0.06)


@pytest.mark.parametrize("name", MODELS)
def test_it_recovers_from_a_frozen_price_and_a_vast_move(name):
    moves = np.random.default_rng(3).normal(size=9_000)
    moves[1_000:6_000], moves[7_000] = 0, 1e6
    found = run_live(name, bars_of(moves, 1.0, noise=1e-3))
    assert np.isfinite(list(found.values())).all()
    for start in (6_200, 7_200):
        assert 0.6 < np.median(found["step"][start : start + 200]) < 1.6


@pytest.mark.parametrize("name", MODELS)
def test_a_price_that_seldom_moves_does_not_drag_it_down(name):
    rng, chance, ratios = np.random.default_rng(4), 0.15 * np.exp(np.sin(np.arange(1_000) / 300)), []
    for _ in range(40):
        moves = rng.choice([-1, 1], 1_000) * (rng.random(1_000) < chance)
        ratios.append(moves[101:] ** 2 / run_live(name, bars_of(moves, chance))["step"][100:-1])
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)
