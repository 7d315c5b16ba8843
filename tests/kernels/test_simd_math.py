import numpy as np
import pytest
from numba import njit
from scipy import stats

from tickvol_kernels.numerics.simd import load, store
from tickvol_kernels.numerics.simd_math import exp32, exp64, inverse_root32, log32, normal_tail


def apply(function, values, dtype=np.float32):
    """The function's results, and the values as it saw them."""

    @njit
    def each(row, out):
        for i in range(0, len(row), 64 // row.itemsize):
            store(out, i, function(load(row, i)))

    row, out = values.astype(dtype), np.empty(len(values), dtype)
    each(row, out)
    return out, row.astype(float)


def test_exp_in_single_precision():
    found, x = apply(exp32, np.linspace(-80, 80, 4096))
    assert found == pytest.approx(np.exp(x), rel=1e-5, abs=0)


def test_exp_in_double_precision():
    found, x = apply(exp64, np.linspace(-690, 690, 4096), np.float64)
    assert found == pytest.approx(np.exp(x), rel=1e-12, abs=0)


def test_log_over_the_whole_range():
    found, x = apply(log32, np.geomspace(1e-35, 1e35, 4096))
    assert found == pytest.approx(np.log(x), rel=1e-6, abs=1e-6)


def test_inverse_root_over_the_whole_range():
    found, x = apply(inverse_root32, np.geomspace(1e-35, 1e35, 4096))
    assert found == pytest.approx(x**-0.5, rel=5e-6, abs=0)


def test_the_normal_tail_keeps_its_relative_accuracy_far_out():
    found, z = apply(normal_tail, np.linspace(-8, 8, 4096))
    assert found == pytest.approx(stats.norm.sf(z), rel=3e-3, abs=0)
