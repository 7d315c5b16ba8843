import numpy as np
import pytest
from scipy import stats

from tests.support.sv import MODELS, Case, case, reference
from tickvol_kernels import run_filter, run_forecast, simulate, smooth
from tickvol_kernels.filters.registry import FILTERS

OWN_METHODS = ("gaussian", "gaussian-linear", "particle", "auxiliary", "kalman", "unscented", "grid")
PAIRINGS = pytest.mark.parametrize(
    ("model", "method"),
    [(model, method) for model in MODELS for method in OWN_METHODS if method in FILTERS.methods_for(model)],
)


@PAIRINGS
def test_rescaling_the_returns_only_shifts_the_log_variance(model, method):
    plain = case(model, 30)
    expected = plain.run(method)
    for scale in 1e-8, 1e6:
        values = plain.values | {"mu": 0.25 + 2 * np.log(scale)}
        values |= {"jump_variance": 10 * scale**2} if model == "svlj" else {}
        found = run_filter(plain.returns * scale, model, values, method=method, elapsed=plain.elapsed)
        assert found.log_variance - 2 * np.log(scale) == pytest.approx(expected.log_variance, abs=1e-5)
        assert found.log_variance_sd == pytest.approx(expected.log_variance_sd, abs=1e-5)
        assert found.log_likelihood + np.log(scale) == pytest.approx(expected.log_likelihood, abs=1e-5)


@PAIRINGS
def test_no_row_depends_on_later_returns(model, method):
    changed = Case(model, 30)
    before = changed.run(method).log_variance
    changed.returns[20:] *= -2
    after = changed.run(method).log_variance
    assert after[:20] == pytest.approx(before[:20], abs=1e-4)
    assert after[-1] != before[-1]


@PAIRINGS
def test_runs_of_zeros_and_a_wild_return_leave_every_column_finite(model, method):
    dirty = Case(model, 60)
    dirty.returns[:20], dirty.returns[30] = 0, 300
    assert np.isfinite(list(dirty.run(method).columns().values())).all()


@pytest.mark.parametrize("method", ["gaussian", "particle", "auxiliary", "grid"])
@pytest.mark.parametrize("model", ["svlj", "svl2"])
def test_the_first_forecast_is_the_filters_own_prediction(model, method):
    known = case(model, 30)
    ahead = run_forecast(known.returns[:-1], model, known.values, horizon=1, method=method, paths=100)
    assert ahead.variance[0] == pytest.approx(known.run(method).predicted_variance[-1], rel=0.02)


def test_forecasts_decay_to_the_stationary_law():
    ahead = case("svl").run("gaussian", run_forecast, horizon=400, paths=100)
    spread = 0.025 / (1 - 0.975**2)
    assert (ahead.log_variance[-1], ahead.log_variance_sd[-1] ** 2) == pytest.approx((0.25, spread), abs=1e-3)
    assert np.diff(ahead.variance)[-1] == pytest.approx(np.exp(0.25 + spread / 2), rel=1e-3)


def test_forecasts_are_calibrated_on_what_follows():
    values, below, ratios = reference("svl"), [], []
    for seed, returns in enumerate(simulate("svl", values, 60_000, seed=3).returns.reshape(-1, 60)):
        ahead = run_forecast(returns[:50], "svl", values, horizon=10, paths=400, seed=seed)
        total = returns[50:].sum()
        below.append([total < ahead.q05[-1], total > ahead.q95[-1]])
        ratios.append(total**2 / ahead.variance[-1])
    assert np.mean(below, axis=0) == pytest.approx([0.05, 0.05], abs=0.02)
    assert np.mean(ratios) == pytest.approx(1, abs=3 * stats.sem(ratios))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"returns": []}, "there are no returns"),
        ({"returns": [1, np.nan, np.inf]}, "2 missing or infinite values, the first in row 2"),
        ({"returns": [[1, 2]]}, "one column"),
        ({"returns": ["up"]}, "must be numbers"),
        (
            {"method": "gaussian-linear"},
            "filters jpr, svl2, not svl: for svl choose from auxiliary, gaussian",
        ),
        ({"method": "magic"}, "unknown method 'magic'"),
        ({"particles": 10}, "no option 'particles' for svl: .* from auxiliary, particle"),
        ({"method": "particle", "particles": 0}, "particles must be a whole number"),
        ({"method": "particle", "gate": 0.9}, "gate is a tail probability"),
        ({"method": "particle", "false_alarm_steps": "rare"}, "false_alarm_steps must be"),
        ({"method": "auxiliary", "resampling": "best"}, "unknown resampling 'best'"),
        ({"seed": -1}, "seed must be"),
        ({"elapsed": [1, 0]}, "row 2 has 0"),
        ({"elapsed": [1]}, "1 elapsed times for 2 returns"),
        ({"parameters": reference("svl", mu=-5000)}, "too far from the returns"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        run_filter(**{"returns": [0.1, -0.2], "model": "svl", "parameters": reference("svl")} | changes)


def test_a_method_with_no_smoother_names_those_that_have_one():
    with pytest.raises(ValueError, match="grid cannot smooth sv: choose from kalman, particle"):
        case("sv").run("grid", smooth)
