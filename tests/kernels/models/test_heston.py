import numpy as np
import pytest
from scipy import stats

from tests.support.heston import FRACTIONAL, HESTON, VASICEK, noise_covariance
from tickvol_kernels import simulate
from tickvol_kernels.models import fractional_noise as fractional
from tickvol_kernels.models.heston import draw_paths


def test_heston_has_its_mean_variance_reversion_and_leverage():
    path = simulate("heston", HESTON | {"theta": 0.22, "rho": -0.7}, 200_000, seed=1)
    v = path.extra["variance"]
    assert np.exp(path.log_variance) == pytest.approx(v, rel=1e-12)
    assert v.mean() == pytest.approx(0.22, rel=0.02)
    assert v.var() == pytest.approx(0.22 * 0.618**2 / (2 * 11.35), rel=0.08)
    assert path.returns.var() * 252 == pytest.approx(0.22, rel=0.03)
    assert (1 - np.corrcoef(v[1:], v[:-1])[0, 1]) * 252 == pytest.approx(11.35, rel=0.05)
    assert np.corrcoef(path.returns[1:], np.diff(v))[0, 1] == pytest.approx(-0.7, abs=0.02)


@pytest.mark.parametrize(("dt", "share"), [(1 / 252, 0.01), (1 / 52, 0.06), (1 / 12, 0.2)])
def test_variance_stays_positive_where_the_published_scheme_goes_negative(dt, share):
    noises = np.random.default_rng(0).standard_normal((2, 200, 525))
    v, published = np.full(200, 0.04), np.empty((200, 525))
    for t in range(525):
        v = published[:, t] = v + 11.35 * (0.022 - v) * dt + 0.618 * np.sqrt(abs(v) * dt) * noises[0, :, t]
    _, ours = draw_paths(HESTON, np.full(200, 0.04), np.full(525, dt), *noises)
    so_far_positive = np.minimum.accumulate(published, axis=1) > 0
    assert np.mean(published < 0) == pytest.approx(share, rel=0.3)
    assert ours[so_far_positive] == pytest.approx(published[so_far_positive], rel=1e-6)
    assert ours.min() > 0


def test_a_very_long_step_forgets_the_variance_without_overshooting():
    path = simulate("heston", HESTON | {"theta": 0.22}, elapsed=np.full(5000, 1e4), seed=2)
    v = path.extra["variance"]
    assert v.mean() == pytest.approx(0.22, rel=0.03)
    assert abs(np.corrcoef(v[1:], v[:-1])[0, 1]) < 0.05


def test_fractional_heston_with_both_indices_at_one_half_draws_hestons_path():
    halves = HESTON | {"hurst_variance": 0.5, "hurst_price": 0.5}
    plain, other = simulate("heston", HESTON, 300, seed=3), simulate("fractional-heston", halves, 300, seed=3)
    assert np.array_equal(plain.returns, other.returns)
    assert np.array_equal(plain.log_variance, other.log_variance)


def test_fractional_returns_are_correlated_as_their_noise_is():
    returns = simulate("fractional-heston", FRACTIONAL | {"rho": 0.0}, 50_000, seed=4).returns
    assert np.corrcoef(returns[1:], returns[:-1])[0, 1] == pytest.approx(0.1487, abs=0.02)


@pytest.mark.parametrize(("hurst", "first"), [(0.6, 0.148698), (0.4, -0.129449)])
def test_the_noise_has_the_reference_autocovariance(hurst, first):
    found = fractional.autocovariance(hurst, 30)
    assert found[1] == pytest.approx(first, abs=1e-6)
    assert found == pytest.approx(noise_covariance(hurst, 31)[0], abs=1e-12)


@pytest.mark.parametrize("hurst", [0.1, 0.85])
def test_drawn_noise_has_that_covariance_at_every_lag(hurst):
    rng = np.random.default_rng(5)
    draws = np.array([fractional.draw_noise(hurst, 6, rng) for _ in range(3000)])
    assert np.cov(draws.T) == pytest.approx(noise_covariance(hurst, 6), abs=0.08)


def test_the_recursive_density_of_noise_is_the_dense_one_and_truncation_costs_little():
    rng, hurst = np.random.default_rng(6), np.array([0.3, 0.8])
    noises = np.array([fractional.draw_noise(each, 100, rng) for each in hurst])
    dense = sum(
        stats.multivariate_normal(cov=noise_covariance(each, 100)).logpdf(row)
        for each, row in zip(hurst, noises, strict=True)
    )
    assert fractional.log_densities(hurst, noises, 100).sum() == pytest.approx(dense, abs=1e-8)
    assert fractional.log_densities(hurst, noises, 64).sum() == pytest.approx(dense, abs=0.5)


def test_vasicek_has_its_stationary_law_and_decay_on_uneven_steps():
    path = simulate("vasicek", VASICEK, elapsed=np.tile([0.5, 12.0], 20_000), seed=7)
    x = path.log_variance
    assert (x.mean(), x.var()) == pytest.approx((3, 4.5), rel=0.04)
    assert np.corrcoef(x[::2], x[1::2])[0, 1] == pytest.approx(np.exp(-1), abs=0.02)
    assert np.std(path.returns - x) == pytest.approx(0.5, rel=0.02)
