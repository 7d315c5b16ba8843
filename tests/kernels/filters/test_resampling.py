import numpy as np
import pytest

from tickvol_kernels.steps.resampling import SCHEMES, draw_ancestors, resample, systematic

COUNT = 32
WEIGHTS = np.random.default_rng(0).dirichlet(np.full(COUNT, 0.5)).astype(np.float32)
BY_INDEX = ["systematic", "multinomial", "stratified", "residual"]


def offspring(scheme, weights, seed):
    ancestors = np.full(len(weights) + 1, -1, np.int32)
    draw_ancestors(SCHEMES.index(scheme), weights.astype(np.float32), np.uint64(seed), ancestors)
    counts = np.bincount(ancestors[:-1], minlength=len(weights))
    assert len(counts) == len(weights)
    return counts


def resampled(scheme, particles, weights, seed):
    particles, weights = particles.astype(np.float32), weights.astype(np.float32)
    mean = np.average(particles.astype(float), weights=weights)
    variance = np.average((particles - mean) ** 2, weights=weights)
    work = np.zeros((3, len(particles) + 1), np.float32)
    resample(SCHEMES.index(scheme), particles, weights, 0.0, mean, variance, np.uint64(seed), work)
    assert (weights == np.float32(1 / len(weights))).all()
    return particles


@pytest.mark.parametrize("scheme", BY_INDEX)
def test_offspring_are_unbiased_and_no_noisier_than_multinomial(scheme):
    counts = np.array([offspring(scheme, WEIGHTS, seed) for seed in range(3000)])
    multinomial = COUNT * WEIGHTS * (1 - WEIGHTS)
    assert (np.abs(counts.mean(axis=0) - COUNT * WEIGHTS) < 4 * np.sqrt(multinomial / 3000) + 1e-3).all()
    ratio = counts.var(axis=0).sum() / multinomial.sum()
    assert 0.95 < ratio < 1.05 if scheme == "multinomial" else ratio < 0.5


def test_systematic_inverts_the_cumulative_weights():
    ancestors = np.empty(COUNT + 1, np.int32)
    for offset in np.linspace(0.01, 0.99, 20):
        systematic(WEIGHTS, offset, ancestors)
        assert (
            ancestors[:-1] == np.searchsorted(WEIGHTS.cumsum(), (np.arange(COUNT) + offset) / COUNT)
        ).all()


@pytest.mark.parametrize("offset", [2.0**-53, 1 - 2.0**-53])
def test_weights_that_sum_to_just_under_one_never_elect_a_dead_particle(offset):
    weights, ancestors = np.zeros(1024, np.float32), np.empty(1025, np.int32)
    weights[1:1001] = np.nextafter(np.float32(0.001), np.float32(0))
    systematic(weights, offset, ancestors)
    assert (weights[ancestors[:-1]] > 0).all()


@pytest.mark.parametrize("scheme", BY_INDEX)
@pytest.mark.parametrize("value", [0.0, 1e-45, np.nan, np.inf])
def test_weights_that_all_underflow_or_break_count_as_equal(scheme, value):
    counts = offspring(scheme, np.full(COUNT, value), 1)
    assert counts.sum() == COUNT
    assert counts.max() < 6


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_keeps_the_weighted_mean_and_variance(scheme):
    particles = np.random.default_rng(1).normal(size=1 << 16)
    found = resampled(scheme, particles, np.exp(particles - particles**2 / 2), 2)
    assert (found.mean(), found.var()) == pytest.approx((0.5, 0.5), abs=0.012)
    assert (len(np.unique(found)) > 0.95 * len(found)) == (scheme in ("smooth", "regularised"))


def test_regularising_a_small_cloud_does_not_widen_it():
    particles = np.random.default_rng(1).normal(size=16)
    spreads = [
        np.mean((resampled("regularised", particles, np.ones(16), s) - particles.mean()) ** 2)
        for s in range(500)
    ]
    assert np.mean(spreads) == pytest.approx(particles.var(), rel=0.05)
