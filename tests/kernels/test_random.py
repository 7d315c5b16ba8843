import numpy as np
import pytest
from scipy import stats

from tickvol_kernels.numerics.random import fill_antithetic, fill_normal, normal, stream, uniform


def seed(key, step=0, purpose=0):
    return np.uint64(stream(np.uint64(key), step, purpose))


def normals(count, *source, fill=fill_normal):
    row = np.full(count + 16, 99, np.float32)
    fill(row, count, seed(*source))
    assert (row[count:] == 99).all()
    return row[:count].astype(float)


def test_vector_draws_are_normal_into_the_tails():
    draws = normals(1 << 21, 1)
    assert stats.kstest(draws[:200_000], "norm").pvalue > 0.01
    assert draws.var() == pytest.approx(1, abs=0.003)
    assert np.mean(np.abs(draws) > 4) == pytest.approx(2 * stats.norm.sf(4), rel=0.3)


def test_scalar_draws_have_their_distributions():
    source = seed(2)
    assert stats.kstest([uniform(source, i) for i in range(5000)], "uniform").pvalue > 0.01
    assert stats.kstest([normal(source, i) for i in range(5000)], "norm").pvalue > 0.01


@pytest.mark.parametrize("other", [(2, 0, 0), (1, 1, 0), (1, 0, 1)])
def test_keys_steps_and_purposes_give_unrelated_streams(other):
    assert abs(np.corrcoef(normals(1 << 16, 1, 0, 0), normals(1 << 16, *other))[0, 1]) < 0.015


@pytest.mark.parametrize("lag", [1, 16, 32])
def test_neighbouring_draws_are_unrelated_in_sign_and_size(lag):
    draws = normals(1 << 18, 3)
    for series in draws, draws**2:
        assert abs(np.corrcoef(series[lag:], series[:-lag])[0, 1]) < 0.008


@pytest.mark.parametrize("count", [16, 48, 64])
@pytest.mark.parametrize("fill", [fill_normal, fill_antithetic])
def test_every_place_of_a_short_row_is_standard_normal(fill, count):
    rows = np.array([normals(count, 4, step, fill=fill) for step in range(2000)])
    assert np.abs(rows.mean(axis=0)).max() < 0.09
    assert np.abs(rows.std(axis=0) - 1).max() < 0.07
