import math

import pytest

from tickvol_kernels import compare, simulate
from tickvol_kernels.estimation.compare import jeffreys

pytestmark = pytest.mark.filterwarnings("ignore::tickvol_kernels.ConvergenceWarning")

RETURNS = simulate("svl", {"mu": 0, "phi": 0.93, "sigma": 0.35, "rho": -0.8}, 500, seed=1).returns


def test_strong_leverage_is_decisive_and_the_bayes_factor_repeats_within_its_error():
    first, second = (compare(RETURNS, ["sv", "svl"], chains=2, draws=150, seed=seed) for seed in (1, 2))
    assert (first.ranked_by, list(first.fits)) == ("log_evidence", ["svl", "sv"])
    (size, error), (again, _) = first.log_bayes_factor("svl", "sv"), second.log_bayes_factor("svl", "sv")
    assert 0 < abs(size - again) < 4 * error < 1
    assert first.to_dict()["bayes_factors"] == [
        {"model": "svl", "against": "sv", "log_bayes_factor": size, "error": error, "strength": "decisive"}
    ]
    assert f"{size:.2f} ± {error:.2f}" in first.summary()


def test_a_family_without_evidence_is_ranked_by_bic_and_gets_only_its_own_options():
    result = compare(RETURNS, ["garch", "svl"], chains=1, draws=50, shocks="t")
    assert (result.ranked_by, list(result.fits)) == ("bic", ["svl", "garch"])
    assert "nu" in result.fits["garch"].parameters
    with pytest.raises(ValueError, match="garch was fitted without a marginal likelihood"):
        result.log_bayes_factor("svl", "garch")


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        (["sv", "sv"], {}, "at least two different models"),
        (["sv", "svl2"], {"method": "qml"}, "not svl2"),
        (["sv", "svl"], {"shocks": "t"}, "no estimator here has the option 'shocks'"),
        (["sv", "wcsvl"], {}, "needs the elapsed time"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_fitted(models, options, message):
    started = []
    with pytest.raises(ValueError, match=message):
        compare(RETURNS, models, progress=started.append, **options)
    assert not started


def test_jeffreys_words_change_at_each_half_power_of_ten():
    words = [jeffreys(math.log(factor)) for factor in (3, 3.3, 11, 33, 101)]
    assert words == ["barely worth mentioning", "substantial", "strong", "very strong", "decisive"]
