import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tickvol_kernels.steps.quadrature import condition, condition_lagged

X = np.linspace(-12, 14, 20_001)


def summary(masses, values):
    mean = np.average(values, weights=masses)
    return mean, np.average((values - mean) ** 2, weights=masses)


@pytest.mark.parametrize("y", [0.0, 0.3, -2.5, 6.0, -25.0])
@pytest.mark.parametrize(("noise", "tail_weight"), [(0.0, 0.0), (0.5, 0.0), (0.0, 0.05), (0.5, 0.05)])
def test_one_update_matches_numerical_integration(y, noise, tail_weight):
    mean, variance, leverage = 0.2, 0.3, -0.1
    prior = stats.norm.pdf(X, mean, variance**0.5) * (X[1] - X[0])
    centre, rest = leverage * (X - mean) / variance - leverage / 2, 1 - leverage**2 / variance
    usual, tail = (
        weight
        * prior
        * stats.norm.pdf(y, np.sqrt(s * np.exp(X)) * centre, np.sqrt(s * np.exp(X) * rest + noise))
        for weight, s in ((1 - tail_weight, 1), (tail_weight, 9))
    )
    mass = usual.sum() + tail.sum()
    expected = *summary(usual + tail, X), np.log(mass), tail.sum() / mass
    assert condition(mean, variance, y, leverage, noise, tail_weight, 9.0) == pytest.approx(
        expected, abs=2e-3
    )


@pytest.mark.parametrize("y", [0.0, -1.0, 7.0])
def test_a_lagged_update_with_noise_and_jumps_matches_numerical_integration(y):
    phi, sigma, rho, x = 0.9, 0.3, -0.6, np.tile(X, 2)
    spread = np.exp(x) + np.repeat([0.4, 10.4], len(X))
    masses = (
        stats.norm.pdf(x, 0.2, 0.3**0.5) * stats.norm.pdf(y, 0, spread**0.5) * np.repeat([0.98, 0.02], len(X))
    )
    ahead, between = summary(masses, phi * x + sigma * rho * y * np.exp(x / 2) / spread)
    within = np.average(sigma**2 * (1 - rho**2 * np.exp(x) / spread), weights=masses)
    density, jumped = np.log(masses.sum() * (X[1] - X[0])), masses[len(X) :].sum() / masses.sum()
    expected = *summary(masses, x), density, ahead, between + within, jumped
    assert condition_lagged(0.2, 0.3, y, phi, sigma, rho, 0.4, 0.02, 10.0) == pytest.approx(
        expected, abs=2e-3
    )


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda power: 10.0**power)


@given(
    variance=powers_of_ten(-8, 1.5),
    y=st.just(0.0) | powers_of_ten(-12, 12),
    rho=st.floats(-0.99, 0.99),
    noise=st.just(0.0) | powers_of_ten(-12, 12),
    tail_weight=st.sampled_from([0.0, 0.03]),
)
def test_any_finite_input_gives_a_usable_belief(variance, y, rho, noise, tail_weight):
    found = condition(0.0, variance, y, rho * variance**0.5, noise, tail_weight, 9.0)
    assert np.isfinite(found).all()
    assert found[1] > 0
    assert 0 <= found[3] <= 1
