import numpy as np
import pytest

from tests.support.sv import MODELS, Case, case, mean_error, reference, rmse
from tickvol_kernels import run_filter
from tickvol_kernels.steps.resampling import SCHEMES

METHODS = pytest.mark.parametrize("method", ["particle", "auxiliary"])


def assert_unbiased(errors):
    """The likelihood is unbiased, so its logarithm falls short by half its variance."""
    assert errors.std() < 0.6
    assert abs(errors.mean() + errors.var() / 2) < 3.5 * errors.std(ddof=1) / np.sqrt(len(errors))


@pytest.mark.parametrize(("model", "most"), [("svl2", 0.355), ("svl", 0.325)])
@pytest.mark.parametrize("resampling", ["systematic", "regularised"])
def test_512_particles_meet_the_reference_errors(model, most, resampling):
    assert mean_error(model, "particle", particles=512, resampling=resampling) <= most


def test_the_gate_protects_svl_from_jumps():
    gated = mean_error("svl", "particle", source="svlj", particles=512, gate=1e-4)
    assert gated <= 0.345
    assert gated < mean_error("svl", "particle", source="svlj", particles=512) - 0.01


@METHODS
@pytest.mark.parametrize("model", MODELS)
def test_the_likelihood_agrees_with_the_grid(method, model):
    runs, particles = (200, 512) if method == "particle" else (20, 256)
    assert_unbiased(case(model).likelihood_errors(method, runs, particles=particles))


@METHODS
@pytest.mark.parametrize("scheme", SCHEMES[1:])
def test_the_likelihood_agrees_with_the_grid_under_every_scheme(method, scheme):
    runs = 60 if method == "particle" else 15
    assert_unbiased(case("svl2").likelihood_errors(method, runs, particles=256, resampling=scheme))


@METHODS
@pytest.mark.parametrize("model", ["svlj", "jpr"])
def test_every_column_agrees_with_the_grid(method, model):
    found, exact = case(model).run(method, particles=4096).columns(), case(model).exact.columns()
    for name in exact.keys() - {"residual_sum"}:
        assert rmse(found[name], exact[name]) < 0.02 * max(1, exact[name].mean()), name


@METHODS
@pytest.mark.parametrize("model", ["sv", "svl", "svl2"])
def test_a_ten_sigma_return_is_survived(method, model):
    shocked = Case(model, 120, phi=0.985, sigma=0.2, **({} if model == "sv" else {"rho": -0.3}))
    shocked.returns[60] = -10 * np.exp(shocked.path.log_variance[60] / 2)
    assert np.abs(shocked.likelihood_errors(method, 3, particles=1024)).max() < 3
    assert rmse(shocked.run(method).log_variance[-20:], shocked.exact.log_variance[-20:]) < 0.05


@METHODS
@pytest.mark.parametrize("model", ["svl", "svl2"])
def test_a_gated_return_moves_nothing(method, model):
    spoilt = Case(model, 60)
    spoilt.returns[30] = -40
    found = spoilt.run(method, gate=1e-4, particles=512)
    assert np.flatnonzero(found.extra["gated"]).tolist() == [30]
    assert np.abs(np.diff(found.log_variance[29:32])).max() < 0.3


@METHODS
def test_smooth_resampling_makes_the_likelihood_continuous(method):
    def roughness(scheme):
        results = (
            run_filter(case("svl").returns, "svl", values, method=method, particles=256, resampling=scheme)
            for values in (reference("svl", sigma=sigma) for sigma in np.linspace(0.158, 0.159, 8))
        )
        return np.abs(np.diff([each.log_likelihood.sum() for each in results], 2)).max()

    assert roughness("smooth") < 0.003 < 0.05 < roughness("systematic")


@METHODS
def test_the_seed_alone_decides_the_result(method):
    first, again, other = (
        case("svl").run(method, particles=50, seed=seed).log_variance for seed in (1, 1, 2)
    )
    assert (first == again).all()
    assert (first != other).any()
