"""The models of several series, against pymgarch 0.6, BEKKs and rmgarch."""

import numpy as np
import pytest
from scipy import stats

from tests.support.daily import daily
from tickvol_kernels import compare, fit, run_filter, run_forecast, simulate
from tickvol_kernels.models.covariance import EACH, LOWER, SQUARE, named

pytestmark = pytest.mark.filterwarnings("ignore::tickvol_kernels.ConvergenceWarning")

GARCH = {"omega": 0.05, "alpha": 0.09, "beta": 0.87}
MARGINS = {f"{name}_{series}": value for name, value in GARCH.items() for series in (1, 2)}
DCC = MARGINS | {"rho_2_1": 0.5, "a": 0.04, "b": 0.93}
ROOT = named("c", LOWER, np.linalg.cholesky([[0.04, 0.02], [0.02, 0.03]]))
BEKK = (
    ROOT
    | named("a", SQUARE, np.array([[0.25, 0.05], [-0.03, 0.22]]))
    | named("b", SQUARE, np.array([[0.94, -0.02], [0.01, 0.95]]))
)
FACTOR = {"covariance_1_1": 1, "covariance_2_1": 0.5, "covariance_2_2": 2, "alpha_1": 0.1, "beta_1": 0.85}
TRUTHS = {
    "dcc": DCC,
    "bekk": BEKK,
    "diagonal-vec": ROOT
    | named("a", LOWER, np.array([[0.1, 0], [0.04, 0.06]]))
    | named("b", LOWER, np.array([[0.85, 0], [0.85, 0.9]])),
    "factor-garch": FACTOR,
}


@pytest.fixture(scope="module")
def pair(real_data):
    second = daily(real_data, "gbpusd_1981_1985")
    first = daily(real_data, "sp500_1980_1987")[: len(second)]
    return np.column_stack([first, 0.6 * first + 0.8 * second])


def reference(pair, model):
    sample = pair.T @ pair / len(pair)
    if model in ("ccc", "dcc"):
        fixed = MARGINS | ({"a": 0.04, "b": 0.93} if model == "dcc" else {})
        return fit(pair, model, fixed=fixed).values  # Only the correlation is left to estimate.
    if model == "ogarch":
        weights = named("alpha", EACH, np.full(2, 0.09)) | named("beta", EACH, np.full(2, 0.87))
        return named("covariance", LOWER, sample) | weights
    weights = {
        "scalar-bekk": {"a": 0.05, "b": 0.92},
        "diagonal-bekk": named("a", EACH, np.full(2, 0.05**0.5)) | named("b", EACH, np.full(2, 0.92**0.5)),
        "diagonal-vec": named("a", LOWER, np.full((2, 2), 0.05)) | named("b", LOWER, np.full((2, 2), 0.92)),
        "bekk": BEKK,
    }
    return (
        named("start", LOWER, sample) | named("c", LOWER, np.linalg.cholesky(0.03 * sample)) | weights[model]
    )


SCALAR = (-2048.066269, 0.712466, 0.257182, 0.718988)


@pytest.mark.parametrize(
    ("model", "expected"),
    {
        "ccc": (-2123.386013, 0.742222, 0.579229, 0.888107),
        "dcc": (-2085.327897, 0.742222, 0.333881, 0.888107),
        "scalar-bekk": SCALAR,
        "diagonal-bekk": SCALAR,
        "diagonal-vec": SCALAR,
        "bekk": (-2117.902501, 0.547334, 0.147767, 0.732668),
        "ogarch": (-2051.384506, 0.717706, 0.119322, 0.647479),
    }.items(),
)
def test_each_recursion_gives_its_reference_likelihood_and_next_covariance(pair, model, expected):
    values = reference(pair, model)
    ahead = run_forecast(pair, model, values, horizon=1, paths=100).extra
    following = [ahead[name][0] for name in ("variance_1", "covariance_2_1", "variance_2")]
    assert (run_filter(pair, model, values).log_likelihood.sum(), *following) == pytest.approx(
        expected, abs=1e-6
    )


def test_a_portfolios_risk_gives_its_reference_values(pair):
    values = reference(pair, "dcc")
    assert values["rho_2_1"] == pytest.approx(0.713430, abs=1e-6)
    ahead = run_forecast(pair, "dcc", values, horizon=1, paths=200_000, weights="1,-1")
    deviation, z = np.sqrt(ahead.variance[0]), stats.norm.isf(0.01)
    assert deviation * np.array([z, stats.norm.pdf(z) / 0.01]) == pytest.approx(
        [2.282392, 2.614856], abs=1e-6
    )
    assert ahead.q01[0] == pytest.approx(-2.282392, rel=0.01)


def test_the_published_dcc_fit_is_reproduced(real_data):
    returns = 100 * daily(real_data, "cars_2003_2010")[:, :2]
    found = fit(returns, "dcc", mean=True)
    published = {"a": 0.043275, "b": 0.894212}
    margins = (0.040368, 0.028452, 0.070391, 0.920455), (0.018490, 0.058844, 0.092924, 0.895593)
    for series, margin in enumerate(margins, 1):
        published |= {f"{name}_{series}": each for name, each in zip(["mean", *GARCH], margin, strict=True)}
    assert {name: found.values[name] for name in published} == pytest.approx(published, abs=1e-4)
    assert found.log_likelihood == pytest.approx(-7258.016, abs=0.1)
    joint = fit(returns, "dcc", mean=True, joint=True)  # Stata's starts differently, and reaches -7258.856.
    assert joint.log_likelihood > found.log_likelihood + 0.5
    assert joint.values["rho_2_1"] == pytest.approx(0.6653973, abs=2e-3)


def test_the_published_bekk_fits_are_reproduced(real_data):
    published = {"scalar-bekk": -7417, "diagonal-bekk": -7388, "bekk": -7382}
    fits = compare(daily(real_data, "stocks_bonds_1995_2019"), list(published)).fits
    assert {name: round(each.log_likelihood) for name, each in fits.items()} == published
    assert round(fit(daily(real_data, "gold_stocks_bonds_1991_2021"), "scalar-bekk").log_likelihood) == 75089


@pytest.mark.parametrize("model", TRUTHS)
def test_a_simulation_gives_back_its_covariances_and_parameters(model):
    drawn = simulate(model, TRUTHS[model], 3_000, seed=2)
    filtered = run_filter(drawn.returns, model, TRUTHS[model])
    assert filtered.extra["covariance_2_1"][500:] == pytest.approx(
        drawn.extra["covariance_2_1"][500:], abs=1e-4
    )
    assert filtered.residual.std() == pytest.approx(1, abs=0.04)
    found = fit(drawn.returns, model)
    assert found.parameters.keys() == TRUTHS[model].keys()
    for name, each in found.parameters.items():
        assert abs(each.estimate - TRUTHS[model][name]) < np.nan_to_num(3.5 * each.sd, nan=0.25), name


def test_a_forecast_follows_the_closed_form_of_a_scalar_model():
    values, returns = ROOT | {"a": 0.1, "b": 0.8}, [[3.0, 2.0]]
    steps = np.diff(
        run_forecast(returns, "scalar-bekk", values, horizon=20).extra["covariance_2_1"], prepend=0
    )
    assert steps == pytest.approx(0.2 + (0.02 + 0.6 + 0.16 - 0.2) * 0.9 ** np.arange(20), rel=0.02)


def test_what_cannot_be_fitted_or_filtered_is_refused_with_its_cause():
    returns = simulate("dcc", DCC, 100).returns
    for given, message in [
        (returns[:, 0], "a column of returns for each of 2 to 50 series"),
        (returns[:, [0, 0]], "a copy or mix of others"),
        (returns * [1, 0], "series 2 is constant"),
        (returns * [1, np.nan], "returns of series 2 have 100 missing"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(given, "dcc")
    with pytest.raises(ValueError, match="those of 2 series, but there are returns of 3"):
        run_filter(returns[:, [0, 1, 1]], "dcc", DCC)
    with pytest.raises(ValueError, match=r"a \+ b must be below 1"):
        run_filter(returns, "dcc", DCC | {"a": 0.5})
