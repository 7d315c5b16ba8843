import math

import numpy as np
import pytest
from scipy import signal

from tickvol_kernels.estimation.chains import effective_size, geweke, r_hat, summarise_chains


def noise(seed=0):
    return np.random.default_rng(seed).standard_normal((4, 10_000))


@pytest.mark.parametrize("memory", [0, 0.5, 0.9, -0.3])
def test_the_effective_size_of_an_autoregression_is_its_known_value(memory):
    draws = signal.lfilter([1], [1, -memory], noise())
    assert effective_size(draws) == pytest.approx(draws.size * (1 - memory) / (1 + memory), rel=0.15)


def test_r_hat_is_one_for_chains_that_agree_however_heavy_their_tails():
    assert r_hat(noise() / noise(1)) == pytest.approx(1, abs=0.002)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda draws: draws + np.array([[1], [0], [0], [0]]),
        lambda draws: draws * np.array([[3], [1], [1], [1]]),
        lambda draws: draws + np.linspace(0, 2, draws.shape[1]),
    ],
    ids=["centre", "spread", "drift"],
)
def test_r_hat_sees_chains_that_differ(spoil):
    assert r_hat(spoil(noise())) > 1.05


def test_a_summary_warns_of_only_the_parameters_that_have_not_mixed():
    estimates, warnings = summarise_chains({"good": 3 + noise(), "stuck": np.ones((4, 100))})
    good = estimates["good"]
    assert (good.estimate, good.sd, good.low, good.high) == pytest.approx((3, 1, 1.04, 4.96), abs=0.04)
    assert estimates["stuck"].r_hat == math.inf
    assert len(warnings) == 2
    assert all("for stuck:" in each for each in warnings)


def test_gewekes_test_keeps_its_size_on_slow_chains_and_sees_an_unsettled_start():
    chains = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(300, 2, 2_100)))[..., 100:]
    assert np.mean([geweke(each)[1] < 0.05 for each in chains]) == pytest.approx(0.05, abs=0.035)
    chains[0, 1] += 10 * 0.98 ** np.arange(2_000)
    assert geweke(chains[0])[1] < 1e-3
