"""The helpers that any family can use, on independent normal returns, where the answers are known."""

import math

import numpy as np
import pytest
from scipy import stats

from tickvol_kernels.estimation.likelihood import maximise
from tickvol_kernels.estimation.metropolis import sample_posterior
from tickvol_kernels.filters.interface import Problem
from tickvol_kernels.models.interface import Model, Parameter

PARAMETERS = Parameter("mean", ""), Parameter("variance", "", 0), Parameter("idle", "", 0, 1, default=0.5)
NORMAL = Model(name="normal", summary="", parameters=PARAMETERS, simulate=None, default_method="")


def log_densities(returns):
    return lambda at: (
        -(math.log(2 * math.pi * at["variance"]) + (returns - at["mean"]) ** 2 / at["variance"]) / 2
    )


def best(returns, start, **options):
    return maximise(Problem(NORMAL, {}, returns), log_densities(returns), [start], **options).fit()


@pytest.mark.parametrize("scale", [1e-5, 1, 1e4])
def test_the_maximum_and_its_errors_are_the_textbook_ones_at_any_scale(scale):
    returns = scale * np.random.default_rng(0).normal(1, 2, 500)
    mean, variance = best(returns, {"mean": 0, "variance": scale**2}).parameters.values()
    assert (mean.estimate, variance.estimate) == pytest.approx((returns.mean(), returns.var()), rel=1e-3)
    assert mean.sd == pytest.approx(returns.std() / math.sqrt(500), rel=0.01)
    assert variance.sd == pytest.approx(returns.var() * math.sqrt(2 / 500), rel=0.01)
    assert mean.high - mean.low == pytest.approx(2 * 1.96 * mean.sd, rel=1e-3)


def test_sandwich_errors_allow_for_fat_tails():
    returns = np.random.default_rng(0).laplace(size=2000)
    variance = best(returns, {"mean": 0, "variance": 1}, sandwich=True).parameters["variance"]
    assert variance.sd == pytest.approx(np.std((returns - returns.mean()) ** 2) / math.sqrt(2000), rel=0.02)


def test_a_parameter_with_no_effect_is_named_and_costs_the_others_nothing():
    result = best(np.random.default_rng(0).normal(size=400), {"mean": 0, "variance": 1, "idle": 0.5})
    assert [each.split(":")[0] for each in result.warnings] == ["no standard error for idle"]
    assert math.isnan(result.parameters["idle"].sd)
    assert result.parameters["mean"].sd == pytest.approx(0.05, rel=0.05)


def test_the_sampler_finds_a_conjugate_posterior_and_its_evidence():
    returns = np.random.default_rng(0).normal(0, 2, 12)
    terms, prior = log_densities(returns), stats.invgamma(3, scale=4)

    def exact(at):
        return terms(at).sum()

    result = sample_posterior(
        Problem(NORMAL, {"mean": 0.0}, returns),
        exact,
        lambda at: math.log(32) - 4 * math.log(at["variance"]) - 4 / at["variance"],
        {"variance": 1},
        chains=2,
        draws=1500,
        seed=0,
    )

    posterior, found = stats.invgamma(9, scale=4 + returns @ returns / 2), result.parameters["variance"]
    assert found.estimate == pytest.approx(posterior.mean(), rel=0.03)
    assert (found.low, found.high) == pytest.approx(posterior.interval(0.95), rel=0.08)
    evidence = exact({"mean": 0, "variance": 3}) + prior.logpdf(3) - posterior.logpdf(3)
    assert result.evidence.log_evidence == pytest.approx(evidence, abs=3.5 * result.evidence.error)
    assert result.evidence.error < 0.06
